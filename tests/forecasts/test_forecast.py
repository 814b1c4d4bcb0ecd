"""Forecasts and backtests of a random walk with drift, whose answers are normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochepi_jax as se
from tests.forecasts.cases import WALK, walk_forecast

X = np.array([0.9, 1.1, 2.6, 2.9, 4.4, 5.5, 5.2, 7.0])
LEVELS = (stats.norm.cdf(-1), 0.5, stats.norm.cdf(1))
WEEKS = pd.date_range("2024-01-06", periods=8, freq="7D").strftime("%Y-%m-%d")
OWN = {"posterior": True, "particles": 64}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    file = tmp_path_factory.mktemp("walk") / "walk.toml"
    file.write_text(WALK.replace("run = {", 'run = { time_unit = "week",'))
    return se.load_model(file)


@pytest.fixture(scope="module")
def fit(model):
    return se.fit(model, {"date": WEEKS[:4], "x": X[:4]}, **OWN)


def assert_normal(forecast, mean, variance):
    low, middle, high = forecast.values[..., 0]
    # Some 200 draws of the drift set the error.
    assert np.all(abs(middle - mean) < 0.25 * np.sqrt(variance))
    np.testing.assert_allclose((high - low) / 2, np.sqrt(variance), rtol=0.15)


def test_it_has_the_uncertainty_of_the_state_and_of_the_parameters(fit):
    mean, covariance = walk_forecast(X[:4], 4)
    assert_normal(fit.forecast(4, quantiles=LEVELS), mean, np.diag(covariance))
    assert_normal(fit.forecast(4, total_every=4, quantiles=LEVELS), mean.sum(), covariance.sum())


@pytest.mark.parametrize("rows", [slice(4, 6), slice(0, 6), slice(3, 6)])
def test_newer_rows_are_taken_in(fit, rows):
    found = fit.forecast(2, data={"date": WEEKS[rows], "x": X[rows]}, quantiles=LEVELS)
    mean, covariance = walk_forecast(X[:6], 2)
    assert found.to_dict()["time"] == list(WEEKS[6:])
    assert_normal(found, mean, np.diag(covariance))


@pytest.mark.heavy
def test_a_scenario_starts_at_the_last_observation(fit):
    slow, quick = (fit.forecast(4, scenario={"r": r}).quantile(0.5)["x"] for r in (0, 3))
    np.testing.assert_allclose(quick - slow, [3, 6, 9, 12], atol=0.05)
    mean = walk_forecast(X[:4], 2)[0]
    np.testing.assert_allclose(slow, 2 * mean[0] - mean[1], atol=0.2)


def test_the_commands_write_and_score_a_hubs_file(fit, stochepi):
    fit.save("fit.nc")
    done = stochepi("forecast fit.nc --hub h.csv --location 06 --json --out f.nc --plot f.png")
    assert done.json["time"] == list(WEEKS[4:])
    assert se.load_result("f.nc").to_dict()["time"] == list(WEEKS[4:])
    table = pd.read_csv("h.csv", dtype={"location": str})
    assert table.shape == (4 * 23, 8)
    assert ({*table.location}, {*table.reference_date}) == ({"06"}, {WEEKS[4]})
    assert list(table.target_end_date) == [WEEKS[4 + k] for k in table.horizon]
    pd.DataFrame({"date": WEEKS, "x": X}).to_csv("truth.csv", index=False)
    assert stochepi("score h.csv truth.csv --json --plot s.png").json["count"] == 4
    assert "no multiple" in stochepi("forecast fit.nc --horizon 4 --total-every 7").err
    assert "--location" in stochepi("forecast fit.nc --hub h.csv").err


@pytest.mark.heavy
def test_a_backtest_uses_only_what_was_known(model):
    # Each week is first reported 2 too low, and is corrected a week later.
    first = pd.DataFrame({"known": WEEKS, "date": WEEKS, "x": X - 2})
    later = pd.DataFrame({"known": WEEKS[1:], "date": WEEKS[:-1], "x": X[:-1]})
    found = se.backtest(model, pd.concat([first, later]), as_of="known", horizon=1, **OWN)
    truth = [walk_forecast(np.r_[X[:k], X[k] - 2], 1)[0][0] for k in range(2, 7)]
    np.testing.assert_allclose(found.arrays["quantiles"][:, 11], truth, atol=0.35)
    np.testing.assert_array_equal(found.arrays["observed"], [*X[3:7], X[7] - 2])


@pytest.mark.slow
def test_a_backtest_by_maximum_likelihood(model):
    data = {"date": WEEKS, "x": X}
    found = se.backtest(model.with_parameters(s=0), data, ["r"], origins=2, horizon=1)
    t = np.arange(1, 8)
    truth = [(k + 1) * (t[:k] @ X[:k]) / (t[:k] @ t[:k]) for k in (6, 7)]
    np.testing.assert_allclose(found.arrays["quantiles"][:, 11], truth, atol=0.2)
