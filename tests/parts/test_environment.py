"""Regimes, jumps, random rates and delays, against formulas."""

from math import factorial

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import stochepi_jax as se
from tests.support import assert_estimates, assert_mean, gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
HEAD = """
infected = ["I"]
[initial]
I = 1
[equations]
dI = "r*I dt + s*I dB"
"""
REGIMES = """
[parameters]
up = 0.5
[regimes]
switching = [[0, "up"], [1.0, 0]]
parameters = { r = [-0.4, 0.9], s = [0.2, 0.6] }
"""
JUMPS = """
[parameters]
r = 0.1
s = 0.3
nu = 0.8
c = -0.3
[[jump]]
rate = "nu"
change = { I = "c*I" }
"""


def assert_exponent(model, truth):
    found = se.lyapunov(model)
    assert found.value == pytest.approx(truth, abs=0.002, rel=0.005)
    assert_estimates(found, truth, slack=abs(found.step_error))


@pytest.mark.parametrize("up", [0.5, 3.0])
@pytest.mark.slow
def test_the_exponent_with_regimes(load, up):
    truth = (1.0 * (-0.4 - 0.2**2 / 2) + up * (0.9 - 0.6**2 / 2)) / (1.0 + up)
    assert_exponent(load(HEAD + REGIMES).with_parameters(up=up), truth)


@pytest.mark.parametrize(("nu", "c"), [(0.8, -0.3), (2.0, 0.5)])
@pytest.mark.heavy
def test_the_exponent_with_jumps(load, nu, c):
    model = load(HEAD + JUMPS).with_parameters(nu=nu, c=c)
    assert_exponent(model, 0.1 - 0.3**2 / 2 + nu * np.log(1 + c))


@pytest.mark.parametrize("tau", [2.0, 0.0, 9.37])
@pytest.mark.slow
def test_the_exponent_and_r0_with_a_delay(tau):
    model, gain = se.models.sir_saturated_delay(tau=tau), 0.15 / 0.3
    root = optimize.brentq(lambda z: z + 0.23 - gain * np.exp(-(0.1 + z) * tau), -0.23, 1)
    assert_exponent(model, root)
    assert se.r0(model) == pytest.approx(gain * np.exp(-0.1 * tau) / 0.23)
    assert se.equilibria(model)[0].growth_rate == pytest.approx(root, abs=1e-4)


@pytest.mark.slow
def test_the_mean_with_regimes_and_jumps_together(load):
    model = load(HEAD + REGIMES + '[[jump]]\nrate = "regime"\nchange = { I = "-0.2*I" }')
    run = se.simulate(model, t_end=2, paths=16_384, track=["regime"])
    generator = np.array([[-0.5, 0.5], [1, -1]])
    growth = np.diag([-0.4 - 0.2, 0.9 - 0.4])
    assert_mean(run, "I", linalg.expm(2 * (generator + growth))[0].sum())
    assert_mean(run, "regime", 1 + linalg.expm(2 * generator)[0, 1])


def test_python_says_what_a_file_says(load):
    regimes = se.Regimes([[0, 0.5], [1.0, 0]], {"r": [-0.4, 0.9], "s": [0.2, 0.6]})
    options = {"t_end": 1, "paths": 256, "float64": True}
    ours, theirs = (se.simulate(x, **options) for x in (gbm(regimes=regimes), load(HEAD + REGIMES)))
    assert ours.kept["I"] == pytest.approx(theirs.kept["I"])


def _inflow(t, y, p):
    return {"X": p.beta}


def integrated(kind, **noise):
    noise = {"beta": se.Noise(kind, "s", **noise)}
    return se.Model(_inflow, None, {"beta": 2, "s": 0.6}, {"X": 0}, signed=["X"], noise=noise)


def test_mean_reverting_noise():
    options, theta, end = {"t_end": 3, "paths": 16_384}, 0.7, 3

    def variance(t):
        return 0.6**2 * (1 - np.exp(-2 * theta * t)) / (2 * theta)

    run = se.simulate(integrated("ou", reversion=theta), **options)
    spread = integrate.quad(lambda t: (0.6 * (1 - np.exp(-theta * t)) / theta) ** 2, 0, end)[0]
    assert_mean(run, "X", 2 * end)
    assert run.sd["X"][-1] == pytest.approx(spread**0.5, rel=4 / (2 * run.paths) ** 0.5)
    run = se.simulate(integrated("log-ou", reversion=theta), **options)
    assert_mean(run, "X", integrate.quad(lambda t: 2 * np.exp(variance(t) / 2), 0, end)[0])


@pytest.mark.heavy
def test_gamma_noise_adds_up_to_a_gamma_variable():
    run = se.simulate(integrated("gamma"), t_end=1, paths=8192, per_path=True)
    law = stats.gamma(1 / 0.36, scale=2 * 0.36)
    assert stats.kstest(run.final["X"], law.cdf).pvalue > 1e-3


def test_seir_stays_positive_and_closed():
    run = se.simulate(se.models.seir(sigma=0.5), paths=512, keep=512, float64=True)
    people = np.array(list(run.kept.values()))
    assert people.min() >= 0
    assert people.sum(axis=0) == pytest.approx(763)
    assert run.sd["E"].max() > 10


LAGGED = """
signed = ["X"]
[parameters]
tau = 1
[initial]
X = 1
[equations]
dX = "-delay(X, tau) dt"
"""


def by_steps(t, tau):
    """The solution of X' = -X(t - tau) from a history of 1."""
    return sum((-1) ** k * max(t - (k - 1) * tau, 0) ** k / factorial(k) for k in range(30))


@pytest.mark.slow
def test_a_delay_equation_and_its_gradient_in_the_lag(load):
    model, options = load(LAGGED), {"t_end": 5, "paths": 1}
    for tau in (1, 0.737):
        run = se.simulate(model.with_parameters(tau=tau), **options)
        assert run.mean["X"] == pytest.approx([by_steps(t, tau) for t in run.t], abs=1e-4)

    def final(tau):
        return se.expectation(model.with_parameters(tau=tau), lambda y: y.X, **options).value

    slope = (by_steps(5, 0.738) - by_steps(5, 0.736)) / 0.002
    assert jax.grad(final)(0.737) == pytest.approx(slope, rel=0.02)


def test_a_gradient_is_right_or_refused(load):
    def slope(model, name):
        at = model.parameters[name]
        return jax.grad(lambda x: se.lyapunov(model.with_parameters({name: x}), paths=512).value)(
            at
        )

    regimes, jumps = load(HEAD + REGIMES), load(HEAD + JUMPS)
    assert slope(jumps, "c") == pytest.approx(0.8 / 0.7, rel=0.02)
    for model, name in ((regimes, "up"), (jumps, "nu")):
        with pytest.raises(se.InputError, match=f"{name} sets how often"):
            slope(model, name)
    with pytest.raises(se.InputError, match="pass the level at once"):
        se.extinction_probability(jumps, gradient=["r"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REGIMES.replace("[1.0, 0]", "[1.0]"), "square table"),
        (REGIMES.replace("[1.0, 0]", "[0.3, 0.7]"), "not probabilities"),
        (REGIMES.replace("up = 0.5", "up = -1"), "0 or more"),
        (REGIMES.replace("[0.2, 0.6]", "[0.2]"), "list of 2 values"),
        (REGIMES.replace('"up"', '"up*I"'), "parameters alone"),
        (JUMPS.replace("{ I =", "{ J ="), "no initial value"),
        (JUMPS.replace("rate", "rat"), "did you mean 'rate'"),
        (JUMPS + '[noise]\nr = { kind = "ou", sigma = "s" }', "reversion"),
        (JUMPS + '[noise]\nr = { kind = "gama", sigma = "s" }', "did you mean 'gamma'"),
        (JUMPS + '[define]\nx = "delay(I, I)"', "parameters alone"),
        (JUMPS + '[define]\nx = "delay(I, c)"', "0 or more"),
    ],
)
def test_a_faulty_part_is_refused_with_the_fix(load, text, message):
    with pytest.raises(se.InputError, match=message):
        load(HEAD + text)
