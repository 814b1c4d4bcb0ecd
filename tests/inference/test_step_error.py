"""Euler's scheme on a linear equation has a closed form, so its error is known exactly."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import stochepi_jax as se
from tests.support import ignore_accuracy

LINEAR = """
signed = ["X"]
[parameters]
a = 1
s = 0.5
[initial]
X = 8
[equations]
dX = "-a*X dt + s dB"
[run]
solver = "euler"
"""
LAW, BLUR = {"x": "normal(X, 0.3)"}, 0.3
TIMES = np.arange(1, 13) / 2
SEEN = 8 * np.exp(-TIMES) + 0.4 * np.random.default_rng(0).normal(size=12)


def transition(a, s, dt):
    """The factor and the variance over half a time unit: by Euler's scheme, or exact at dt 0."""
    if not dt:
        return np.exp(-a / 2), s**2 * (1 - np.exp(-a)) / (2 * a)
    keep, steps = 1 - a * dt, round(0.5 / dt)
    return keep**steps, s**2 * dt * (1 - keep ** (2 * steps)) / (1 - keep**2)


def kalman(a, s, dt):
    (keep, added), mean, variance, total = transition(a, s, dt), 8.0, 0.0, 0.0
    for x in SEEN:
        mean, variance = keep * mean, keep**2 * variance + added
        total += stats.norm.logpdf(x, mean, (variance + BLUR**2) ** 0.5)
        gain = variance / (variance + BLUR**2)
        mean, variance = mean + gain * (x - mean), variance * (1 - gain)
    return total


def best(function):
    return minimize_scalar(lambda x: -function(x), bounds=(0.1, 3)).x


def test_a_filter_reports_and_warns_of_its_step_error(load):
    model, data = load(LINEAR).with_parameters(a=1.25), se.Data(TIMES, {"x": SEEN})
    with pytest.warns(se.AccuracyWarning, match="step error of the log-likelihood"):
        found = se.log_likelihood(model, data, observe=LAW, dt=0.125, particles=40_000)
    expected = 2 * (kalman(1.25, 0.5, 0.125) - kalman(1.25, 0.5, 0.0625))
    assert abs(found.step_error - expected) < 4 * found.record["step_error_stderr"] < -expected / 2
    assert "step error" in repr(found)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:the step error of the log-likelihood")
@pytest.mark.parametrize("s", [0, 0.5])
def test_a_fit_reports_and_warns_of_how_far_the_step_moved_it(load, s):
    model, data = load(LINEAR).with_parameters(s=s), se.Data(TIMES, {"x": SEEN})
    with pytest.warns(se.AccuracyWarning, match="the step error moves a by about -0"):
        fit = se.fit(model, data, ["a"], observe=LAW, dt=0.25, starts=1)
    truth = best(lambda a: kalman(a, s, 0.25)) - best(lambda a: kalman(a, s, 0))
    unsure = fit.record["parameter_step_error_stderr"]["a"]
    # The estimate is of first order in the step, and a dt is a quarter.
    assert abs(fit.parameters.a.step_error - truth) < 4 * unsure + abs(truth) / 4
    assert unsure < abs(truth) / 10


@pytest.mark.filterwarnings(ignore_accuracy)
def test_transitions_give_the_step_error_of_each_parameter(load):
    keep, variance = transition(1, 0.5, 0)
    path = [0.0]
    for shock in np.random.default_rng(1).normal(size=300):
        path.append(keep * path[-1] + variance**0.5 * shock)
    x = np.array(path)
    fit = se.fit(load(LINEAR), se.Data(np.arange(301) / 2, {"X": x}), ["a", "s"], dt=1 / 32)

    def maximum(dt):
        factor = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
        a = best(lambda a: -abs(transition(a, 1, dt)[0] - factor))
        return np.array(
            [a, (np.mean((x[1:] - factor * x[:-1]) ** 2) / transition(a, 1, dt)[1]) ** 0.5]
        )

    for name, truth in zip("as", maximum(1 / 32) - maximum(0), strict=True):
        unsure = fit.record["parameter_step_error_stderr"][name]
        # A first-order estimate is 8% low here, and moves by 7% with the seed of the maximum.
        assert abs(fit.parameters[name].step_error - truth) < 4 * unsure + abs(truth) / 4


def test_a_fine_step_raises_no_alarm(load):
    model, data = load(LINEAR), se.Data(TIMES, {"x": SEEN})
    found = [se.log_likelihood(model, data, observe=LAW, dt=0.005, seed=k) for k in range(20)]
    assert not any(each.record["warnings"] for each in found)
    errors = np.array([each.step_error for each in found])
    truth = kalman(1, 0.5, 0.005) - kalman(1, 0.5, 0)
    assert abs(errors.mean() - truth) < 4 * errors.std(ddof=1) / 20**0.5


def test_paths_that_a_filter_loses_are_reported(load):
    # The root is undefined once X is negative, as it is with chance 16% after the first step.
    model = load('signed = ["X"]\n[initial]\nX = 1\n[equations]\ndX = "0 dt + sqrt(X) dB"')
    data = se.Data(np.array([2.0]), {"x": np.array([1.0])})
    with pytest.warns(se.AccuracyWarning, match="1[56]% of the paths are infinite or NaN at obs"):
        se.log_likelihood(model, data, observe=LAW, dt=1, solver="euler", replicates=4)
