"""Data, covariates, forecasts, plots and saved fits share one calendar."""

import numpy as np
import pytest
from matplotlib import dates, pyplot
from scipy import stats

import stochepi_jax as se

STEADY = """
parameters = { a = 10 }
initial = { C = 0 }
flows = { infection = "-> C: a" }
observe = { cases = "poisson(infection)" }
"""


def exact(counts, days):
    """The log-likelihood of ten cases a day."""
    return stats.poisson.logpmf(counts, 10 * np.asarray(days)).sum()


@pytest.fixture
def steady(load):
    return load(STEADY + "run = { dt = 1 }")


@pytest.mark.parametrize(
    ("content", "options", "t_start", "days"),
    [
        ("day,cases\n0,9\n1,11\n2,12", {}, None, [1, 1, 1]),
        ("t,cases\n50,9\n52,11\n54,12", {}, None, [2, 2, 2]),
        ("date,cases\n2021-03-08,9\n2021-03-15,11\n2021-03-22,12", {}, "2021-01-01", [7, 7, 7]),
        ("month,cases\n2020-01,9\n2020-02,11\n2020-03,12", {}, "2019-10-05", [31, 29, 31]),
        ("month,cases\n2020-02,9\n2020-03,11\n2020-06,12", {}, None, [29, 31, 30]),
        ("week,cases\n2020-W52,9\n2020-W53,11\n2021-W02,12", {}, None, [7, 7, 7]),
        (
            "week,cases\n2020-W52,9\n2020-W53,11\n2021-W02,12",
            {"absent": "folded"},
            None,
            [7, 7, 14],
        ),
        ("date,cases\n2021-03-01,9\n2021-03-02,11\n2021-03-05,12", {}, None, [1, 1, 3]),
        ("date,cases\n2021-03-01,9\n2021-03-02,11\n2021-03-05,12", {"absent": "missing"}, None, 1),
        (
            "from,to,cases\n2021-03-01,2021-03-03,9\n2021-03-04,2021-03-08,11\n"
            "2021-03-20,2021-03-20,12",
            {},
            None,
            [3, 5, 1],
        ),
        (
            "t,cases\n1,50\n2,100\n3,109\n4,120\n5,132\n6,150",
            {"cumulative": True, "since": 3, "until": 5},
            None,
            1,
        ),
    ],
)
def test_each_count_is_compared_with_its_own_interval(
    steady, read, content, options, t_start, days
):
    found = se.log_likelihood(steady, read(content, **options), t_start=t_start)
    assert found.value == pytest.approx(exact([9, 11, 12], days))


def test_the_filter_leaves_out_the_burn_in_too(load, read):
    model = load('demographic = "counts"' + STEADY + "run = { dt = 1 }")
    found = se.log_likelihood(model, read("t,cases\n70,70\n77,65\n84,80"), particles=512)
    # A Poisson count of a Poisson total.
    totals = np.arange(200)[:, None]
    truth = np.log((stats.poisson.pmf(totals, 70) * stats.poisson.pmf([70, 65, 80], totals)).sum(0))
    assert abs(found.value - truth.sum()) < 4 * found.stderr < 0.2


def test_a_first_count_that_the_model_covers_in_part_is_left_out(steady, read):
    data = read("week,cases\n2021-W01,9\n2021-W02,71\n2021-W03,72")
    with pytest.warns(se.AccuracyWarning, match="first"):
        found = se.log_likelihood(steady, data, t_start="2021-01-07")
    assert found.value == pytest.approx(exact([71, 72], 7))


@pytest.mark.parametrize(
    ("content", "later", "days"),
    [
        ("week,cases\n2020-W51,70\n2020-W52,70", ["2020-12-28", "2021-01-04"], [7, 7]),
        ("week ending,cases\n2021-03-06,70\n2021-03-13,70", ["2021-03-20", "2021-03-27"], [7, 7]),
        ("month,cases\n2020-11,300\n2020-12,310", ["2021-01-01", "2021-02-01"], [31, 28]),
    ],
)
def test_a_saved_fit_forecasts_the_next_periods(steady, read, tmp_path, content, later, days):
    large = content.replace("0\n", "0000\n") + "000"
    se.fit(steady.with_parameters(a=9000), read(large), ["a"], starts=1).save(tmp_path / "fit.nc")
    forecast = se.load_result(tmp_path / "fit.nc").forecast(2)
    assert forecast.to_dict()["time"] == later
    np.testing.assert_allclose(forecast.quantile(0.5)["cases"], 10_000 * np.array(days), rtol=2e-3)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_dated_covariates(cases, read):
    data = read("week,cases\n2021-W01,70\n2021-W02,70\n2021-W03,700\n2021-W04,700")
    model = se.load_model(cases / "dated_covariate.toml")
    se.fit(model, data, ["a"], starts=1, t_start="2020-12-23", dt=1).save(cases / "fit.nc")
    (cases / "open.csv").unlink()
    fit = se.load_result(cases / "fit.nc")
    assert fit.parameters["a"].value == pytest.approx(10, rel=1e-3)
    run = se.simulate(fit.model, t_end="2021-01-20", paths=1, saves=2, dt=1)
    assert run.mean["C"][-1] == pytest.approx(26 * 10 + 2 * 100, rel=1e-3)
    figure = run.plot()
    shown = dates.num2date(figure.axes[0].lines[0].get_xydata()[[0, -1], 0])
    pyplot.close(figure)
    assert [str(x.date()) for x in shown] == ["2020-12-23", "2021-01-20"]


def test_a_model_in_weeks_counts_its_dates_in_weeks(load, read):
    run = 'run = { time_unit = "week", t_start = 2020-12-28 }'
    model = load(STEADY.replace(": a", ": a*t") + run)
    found = se.log_likelihood(model, read("week,cases\n2021-W01,14\n2021-W02,27"))
    assert found.value == pytest.approx(exact([14, 27], [1.5, 2.5]))
