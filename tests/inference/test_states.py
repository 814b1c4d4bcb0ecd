"""The hidden states, against the Kalman smoother and formulas for Rt."""

import numpy as np
import pandas
import pytest
from matplotlib import pyplot

import stochepi_jax as se
from stochepi_jax._inference.problem import Problem
from stochepi_jax._inference.states import summary
from stochepi_jax._io.examples import example_text
from stochepi_jax._solve import tuning
from tests.support import ignore_accuracy

LINEAR = """
signed = ["X"]
initial = { X = 0 }
equations = { dX = "-0.1*X dt + 0.4 dB" }
observe = { x = "normal(X, 0.6)" }
run = { dt = 1, solver = "euler", discrete = true }
"""


def kalman(seen):
    """The filtered and the smoothed (mean, variance) of that model."""
    filtered, mean, variance = [], 0.0, 0.0
    for x in seen:
        mean, variance = 0.9 * mean, 0.81 * variance + 0.16
        gain = variance / (variance + 0.36) if np.isfinite(x) else 0
        mean, variance = mean + gain * (np.nan_to_num(x) - mean), (1 - gain) * variance
        filtered.append((mean, variance))
    smoothed = [filtered[-1]]
    for mean, variance in filtered[-2::-1]:
        ahead, (later, spread) = 0.81 * variance + 0.16, smoothed[0]
        gain = 0.9 * variance / ahead
        smoothed.insert(
            0, (mean + gain * (later - 0.9 * mean), variance + gain**2 * (spread - ahead))
        )
    return np.array([filtered, smoothed])


def test_the_smoother_is_kalmans_all_along_700_rows(load):
    random, path = np.random.default_rng(0), [0.0]
    for shock in random.normal(size=700):
        path.append(0.9 * path[-1] + 0.4 * shock)
    seen = path[1:] + 0.6 * random.normal(size=700)
    seen[300:310] = np.nan
    states = se.log_likelihood(load(LINEAR), se.Data(np.arange(1.0, 701), {"x": seen})).states
    mean, variance = np.moveaxis(kalman(seen), -1, 0)
    assert states.ancestors.min() > 60
    # Each is a mean over no fewer paths than that.
    errors = (states.mean[..., 0] - mean) / np.sqrt(variance / states.ancestors)
    assert np.sqrt(np.mean(errors**2)) < 1.3
    assert abs(errors).max() < 5
    ratios = states.sd[..., 0] ** 2 / variance
    assert ratios.reshape(2, 7, 100).mean(axis=-1) == pytest.approx(1, abs=0.07)
    upper = (states.smoothed(0.95).X - mean[1]) / np.sqrt(variance[1])
    assert upper.mean() == pytest.approx(1.645, abs=0.06)


@pytest.mark.parametrize(
    ("rates", "formula"),
    [
        (
            '[flows]\na = "S -> E: 2*S*(I + 0.2*E)/(S + E + I + R)"\nb = "E -> I: E"\n'
            'c = "I -> R: 0.5*I/(1 + 0.01*I)"',
            lambda y: 2 * y.S / 100 * (0.2 + (1 + 0.01 * y.I) / 0.5),
        ),
        (
            '[equations]\n"S\'" = "-0.03*S*I/(1 + 0.1*I)"\n"E\'" = "0.03*S*I/(1 + 0.1*I) - E"\n'
            '"I\'" = "E - 0.5*I"\n"R\'" = "0.5*I"',
            lambda y: 0.03 * y.S / (1 + 0.1 * y.I) / 0.5,
        ),
    ],
    ids=["flows", "equations"],
)
def test_rt_is_what_a_case_would_cause_now(load, rates, formula):
    model = load(f'infected = ["E", "I"]\ninitial = {{ S = 90, E = 0, I = 10, R = 0 }}\n{rates}')
    data = {"t": [1, 3, 6], "n": [10, 20, 20]}
    found = se.log_likelihood(model, data, observe={"n": "poisson(I)"}).states.smoothed()
    assert found.Rt == pytest.approx(formula(found), rel=1e-6)


def test_the_states_reach_the_json_the_table_the_file_and_the_plot(stochepi, tmp_path):
    (tmp_path / "flu.csv").write_text(example_text("boarding_school"))
    line = "fit sir flu.csv --set sigma=0 --free beta,gamma,k --track infection --json --out a.nc"
    found = stochepi(line, "--observe", "in_bed ~ negbin(I, k)").json
    states, fit = found["states"], se.load_result("a.nc")
    assert found["loglik_start"]["value"] < found["loglik"]["value"]
    assert list(states["smoothed"]["0.5"]) == ["S", "I", "R", "infection", "Rt"]
    assert states["filtered"]["0.05"]["Rt"] == fit.states.filtered(0.05).Rt.tolist()
    # Without noise, the first band is that of beta/gamma, by the delta method.
    spread = np.sqrt([1, -1, 0] @ fit.arrays["covariance"] @ [1, -1, 0])
    low, high = (states["smoothed"][level]["Rt"][0] for level in ("0.05", "0.95"))
    assert np.log(high / low) == pytest.approx(2 * 1.645 * spread, rel=0.12)
    lost = -np.diff(np.r_[fit.model.initial.S, fit.states.mean[1, :, 0]])
    assert fit.states.mean[1, :, 3] == pytest.approx(lost, rel=1e-6)
    fit.save("a.csv")
    table = pandas.read_csv("a.csv").query(
        "kind == 'smoothed' and name == 'Rt' and quantile == 0.95"
    )
    assert table.value.tolist() == pytest.approx(states["smoothed"]["0.95"]["Rt"])
    figure = fit.plot()
    assert {"Rt", "infection", "S"} <= {ax.get_ylabel() for ax in figure.axes}
    pyplot.close(figure)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_filters_in_one_launch_give_what_they_give_one_by_one(monkeypatch):
    model, data = se.models.sir(), {"t": [1, 2, 3], "n": [3, 8, 26]}
    settings = {
        "observe": {"n": "negbin(I, k)"},
        "particles": 64,
        "float64": True,
        "dt": 0.1,
        "solver": "euler",
    }
    models = [model.with_parameters(beta=beta) for beta in (1.5, 1.7, 2.0)]

    def run():
        problem = Problem.of(model, data, settings, ["beta"])
        each = problem.run_all(models, [4, 4, 5], lambda x, _: [x.value, *x.gradient], ("beta",))
        found = se.log_likelihood(model, data, **settings)
        return [*np.ravel(each), found.value, found.step_error, *found.states.mean.ravel()]

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-6)


def test_summaries_of_the_states_pass_over_nan():
    draws = np.random.default_rng(0).normal(size=(2, 3, 4, 50))
    whole = summary._summaries(draws)
    np.testing.assert_allclose(whole[0][1], np.quantile(draws[1], summary.LEVELS, axis=-1))
    draws[0, 0, 0], draws[1, 2, 3, 10:] = np.nan, np.nan
    quantiles, mean, sd = summary._summaries(draws)
    assert np.isnan([*quantiles[0, :, 0, 0], mean[0, 0, 0], sd[0, 0, 0]]).all()
    assert quantiles[1, 3, 2, 3] == pytest.approx(np.median(draws[1, 2, 3, :10]))
    np.testing.assert_allclose(sd[:, 1], whole[2][:, 1])
