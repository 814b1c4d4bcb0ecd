"""Euler's scheme on a linear equation has a closed form, so its error is known exactly."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import stochepi_jax as se
from stochepi_jax._inference.intervals import step_error
from stochepi_jax._inference.problem import Problem
from stochepi_jax._solve import tuning
from tests.inference import chains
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


def test_a_guided_twin_measures_an_error_that_the_filters_scatter_would_hide(load):
    model, data = load(LINEAR).with_parameters(a=1.25), se.Data(TIMES, {"x": SEEN})
    found = se.log_likelihood(model, data, observe=LAW, dt=0.005)
    expected = 2 * (kalman(1.25, 0.5, 0.005) - kalman(1.25, 0.5, 0.0025))
    assert abs(found.step_error - expected) < 4 * found.record["step_error_stderr"] < -expected
    assert found.record["step_error_stderr"] < found.stderr / 2


@pytest.mark.parametrize(("lost", "expected"), [(1, 0.2), (8, np.inf)])
def test_twins_that_lose_every_path_count_only_if_all_do(load, monkeypatch, lost, expected):
    model, values = load(LINEAR), np.linspace(-1, 1, 8)
    problem = Problem.of(model, se.Data(TIMES, {"x": SEEN}), {"observe": LAW})
    finer = np.where(np.arange(8) < lost, -np.inf, values - 0.1)
    monkeypatch.setattr(step_error, "_values", lambda _, __, replicates: finer[replicates])
    error = step_error.step_error_of(problem, model, range(8), values, twins=1)
    assert error.least(4) == pytest.approx(expected)


def test_too_few_replicates_for_a_step_error_are_noted(load):
    found = se.log_likelihood(load(LINEAR), se.Data(TIMES, {"x": SEEN}), observe=LAW, replicates=4)
    assert np.isnan(found.step_error)
    assert "leaves out the step error" in found.record["notes"][-1]


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    ("chain", "arguments", "settings"),
    [
        (chains.reverting, (1, 0.5, 0.3), {"dt": 0.25}),
        (chains.geometric, (-0.07, 0.3, 0.25), {"dt": 0.05, "particles": 20_000}),
        (chains.geometric, (0.1, 0.1, 0.25, 0.2), {"dt": 1, "particles": 20_000}),
        (chains.whole_people, (200, 0.5, 0.2, 5), {"dt": 0.2}),
    ],
)
def test_intervals_hold_the_equations_own_likelihood(load, chain, arguments, settings):
    chain, held, alone = chain(*arguments), 0, 0
    model = load(chain.text)
    for seed in range(16):
        data, truth = chain.data(15, seed)
        own = {"observe": {"x": chain.law}, "seed": seed, "states": False}
        found = se.log_likelihood(model, data, **own, **settings)
        held += found.low <= truth <= found.high
        alone += abs(found.value - truth) < 2.365 * found.stderr
    # At 95%, three or more of 16 miss with chance 4%.
    assert held >= 14 > alone


@pytest.mark.heavy
@pytest.mark.parametrize(("dt", "trusted"), [(0.25, True), (1, False)])
def test_a_longer_step_is_not_trusted_where_step_changes_cut_it_short(load, dt, trusted):
    chain = chains.whole_people(200, 0.5, 0.2, 5)
    # The switch ends a step at each day.
    model = load(chain.text.replace("0.2*X", "0.2*X*(1 + floor(t)/1000)"))
    data = se.Data(np.array([4.0, 8, 12]), {"x": np.array([14.0, 47, 85])})
    problem = Problem.of(model, data, {"observe": {"x": chain.law}, "dt": dt})
    error = step_error._at_a_longer_step(problem, model, np.linspace(-12, -11, 8))
    assert np.isfinite(error.value) == trusted


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_surge_that_a_longer_step_would_miss_does_not_mislead_the_interval(load):
    model = load(
        'demographic = "counts"\n[initial]\nX = 0\n[flows]\nleave = "X -> : 26*X"\n'
        'arrive = "-> X: 60 + 3526*exp(-((t - 0.1003)/0.004)^2)"\n'
    )
    ends, seen = np.arange(1, 13) / 52, np.array([0, 1, 1, 2, 1, 10, 8, 5, 4, 2, 2, 1.0])
    # Each week, those present are thinned, and a Poisson number arrive and stay.
    n = np.arange(200)
    belief, truth = 1.0 * (n == 0), 0.0
    for end, x in zip(ends, seen, strict=True):
        t = np.linspace(end - 1 / 52, end, 20_001)
        staying = (60 + 3526 * np.exp(-(((t - 0.1003) / 0.004) ** 2))) * np.exp(26 * (t - end))
        kept = belief @ stats.binom.pmf(n, n[:, None], np.exp(-0.5))
        belief = np.convolve(kept, stats.poisson.pmf(n, np.trapezoid(staying, t)))[:200]
        belief *= stats.binom.pmf(x, n, 0.6)
        truth, belief = truth + np.log(belief.sum()), belief / belief.sum()
    own = {"observe": {"x": "binomial(X, 0.6)"}, "dt": 1 / 730, "states": False}
    data = se.Data(ends, {"x": seen})
    found = [se.log_likelihood(model, data, seed=seed, **own) for seed in range(32)]
    left = np.array([x.value - x.step_error - truth for x in found])
    assert abs(left.mean()) < 4 * left.std(ddof=1) / 32**0.5


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("states", [True, False])
def test_twins_in_a_wide_launch_give_the_same_step_error(load, monkeypatch, states):
    model, data = load(LINEAR), se.Data(TIMES, {"x": SEEN})
    own = {"observe": LAW, "dt": 0.05, "particles": 256, "replicates": 20, "float64": True}

    def run():
        found = se.log_likelihood(model, data, states=states, **own)
        return found.low, found.high, found.step_error

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-6)


def test_paths_that_a_filter_loses_are_reported(load):
    # The root is undefined once X is negative, as it is with chance 16% after the first step.
    model = load('signed = ["X"]\n[initial]\nX = 1\n[equations]\ndX = "0 dt + sqrt(X) dB"')
    data = se.Data(np.array([2.0]), {"x": np.array([1.0])})
    with pytest.warns(se.AccuracyWarning, match="1[56]% of the paths are infinite or NaN at obs"):
        se.log_likelihood(model, data, observe=LAW, dt=1, solver="euler", replicates=4)
