"""Forecasts in which the epidemic is far faster than in the data. The truth is SciPy's solution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi_jax as se

SIR = """
infected = ["I"]
parameters = { beta = 0.3, visitors = 0 }
initial = { S = 999000, I = 1000 }
run = { dt = 0.25 }
observe = { ill = "poisson(I)" }
[flows]
infection = "S -> I: beta*S*I/1e6"
recovery = "I -> : 0.1*I"
arrival = "-> I: visitors*exp(-((t - 12.3137)/0.01)^2)/0.01/sqrt(pi)"
"""
DELAYED = """
infected = ["I"]
parameters = { b = 0.1 }
initial = { I = 200 }
run = { dt = 0.5 }
observe = { y = "poisson(I)" }
equations = { dI = "b*(I + delay(I, 1)) dt" }
"""


def solved(beta, start, times):
    def rates(_, y):
        return -beta * y[0] * y[1] / 1e6, beta * y[0] * y[1] / 1e6 - 0.1 * y[1]

    return solve_ivp(rates, (times[0], times[-1]), start, t_eval=times, rtol=1e-10).y


PAST = solved(0.3, [999000, 1000], np.arange(11.0))
DATA = {"t": np.arange(1, 11), "ill": PAST[1, 1:].round()}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    file = tmp_path_factory.mktemp("sir") / "sir.toml"
    file.write_text(SIR)
    return se.load_model(file)


@pytest.fixture(scope="module")
def fit(model):
    return se.fit(model, DATA, ["beta"], starts=1)


def assert_centred_on(forecast, truth):
    low, middle, high = forecast.values[..., 0]
    assert np.all(abs(middle - truth) < 0.2 * (high - low))
    assert not forecast.to_dict()["warnings"]


def test_a_step_that_did_for_the_data_is_kept_while_nothing_changes(fit):
    found = fit.forecast(4, quantiles=[0.05, 0.5, 0.95])
    assert_centred_on(found, solved(0.3, PAST[:, -1], np.arange(5.0))[1, 1:])
    assert not found.to_dict()["notes"]


@pytest.mark.parametrize(("beta", "every"), [(1.5, 1), (4.0, 2)])
def test_a_faster_scenario_gets_a_finer_step(fit, beta, every):
    found = fit.forecast(4, scenario={"beta": beta}, total_every=every, quantiles=[0.05, 0.5, 0.95])
    truth = solved(beta, PAST[:, -1], np.arange(5.0))[1, 1:]
    assert_centred_on(found, truth.reshape(-1, every).sum(axis=1))
    assert "used dt" in found.to_dict()["notes"][0]


def test_a_pulse_that_comes_only_after_the_data_is_followed(fit):
    found = fit.forecast(4, scenario={"visitors": 1e4}, quantiles=[0.05, 0.5, 0.95])
    before = solved(0.3, PAST[:, -1], [10, 11, 12, 12.3137])
    after = solved(0.3, before[:, -1] + [0, 1e4], [12.3137, 13, 14])
    assert_centred_on(found, np.r_[before[1, 1:3], after[1, 1:]])


def test_the_past_of_a_delay_is_refined_too(load):
    def solved_by_steps(later, fine=10_000):
        x = np.full(13 * fine + 1, 200.0)
        for k in range(fine, 13 * fine):
            x[k + 1] = x[k] + (0.1 if k < 9 * fine else later) * (x[k] + x[k - fine]) / fine
        return x[2 * fine :: fine]

    truth = solved_by_steps(1.5)
    own = se.fit(load(DELAYED), {"t": np.arange(1, 9), "y": truth[:8].round()}, ["b"], starts=1)
    assert_centred_on(own.forecast(4, scenario={"b": 1.5}, quantiles=[0.05, 0.5, 0.95]), truth[8:])


def test_a_solver_that_keeps_its_step_warns_of_its_error_and_of_negative_paths(model):
    with pytest.warns(se.AccuracyWarning):
        rough = se.fit(model, DATA, ["beta"], starts=1, solver="euler", dt=1)
    with pytest.warns(se.AccuracyWarning):
        messages = rough.forecast(4, scenario={"beta": 4.0}).to_dict()["warnings"]
    assert any("step error" in x for x in messages)
    assert any("went negative" in x for x in messages)
