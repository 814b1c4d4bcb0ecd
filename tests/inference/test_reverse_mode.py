"""The filter's own reverse pass, against JAX's forward mode through the ordinary loop."""

import diffrax
import jax
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._inference import filtering
from stochepi_jax._inference.problem import Problem
from stochepi_jax._solve import tuning
from stochepi_jax._solve.random.normals import Stream
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
SIS = """
{top}
[parameters]
beta = 0.9
gamma = 0.4
s = 0.3
change = 1.234
I0 = 8
[initial]
S = "100 - I0"
I = "I0"
[flows]
infection = "S -> I: beta*S*I/100{factor}"
recovery = "I -> S: gamma*I/change"
[observe]
cases = "normal(infection, 10)"
{part}
"""
WHITE = '[noise]\nbeta = "s"'
REVERTING = '[noise]\nbeta = { kind = "log-ou", sigma = "s", reversion = "change" }'
DATA = se.Data(np.array([0.35, 1.0, 3.3]), {"cases": np.array([3.0, 6.0, 40.0])})


def slow(name, parts, **settings):
    return pytest.param(parts, settings, id=name, marks=pytest.mark.slow)


def assert_modes_agree(model, names=("I0", "beta", "change", "gamma", "s"), **settings):
    problem = Problem.of(model, DATA, {"particles": 64, "dt": 0.05, "float64": True, **settings})
    given = problem.segments, problem.values, Stream.of(3), 1.0

    def total(model, moving, segments, *rest):
        return filtering._one_pass(problem.program, model, moving, segments, *rest).value

    def slopes(differentiate, moving):
        found = jax.jit(differentiate(lambda m, *x: total(m, moving, *x)))(model, *given)
        return np.array([found.parameters[name] for name in names])

    with jax.enable_x64():
        forward, reverse = slopes(jax.jacfwd, None), slopes(jax.grad, set(names))
    assert forward.all()
    # Paths at a bound part the two in the seventh digit.
    np.testing.assert_allclose(reverse, forward, rtol=1e-6, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "settings"),
    [
        pytest.param({}, {"solver": "euler"}, id="euler"),
        slow("a number of paths that does not fold", {}, solver="milstein", particles=67),
        slow("Runge-Kutta", {}, solver=diffrax.Heun()),
        slow("the fast path", {}),
        slow("guards", {"part": '[noise]\nbeta = "9*s"'}),
        slow("a switch", {"factor": "*where(t < change, 1, 0.5)"}, solver="weak2"),
        slow("reverting", {"part": REVERTING}, solver="euler"),
        slow("demographic", {"top": 'demographic = "diffusion"'}, solver="euler"),
        slow(
            "jumps",
            {"part": WHITE + '\n[[jump]]\nrate = "2"\nchange = { I = "-s*I" }'},
            solver="euler",
        ),
    ],
)
def test_reverse_mode_agrees_with_forward_mode(load, parts, settings):
    text = SIS.format(**{"top": "", "factor": "", "part": WHITE, **parts})
    assert_modes_agree(load(text), **settings)


@pytest.mark.slow
def test_so_it_does_unrolled_and_with_two_levels_of_checkpoints(load, monkeypatch):
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    monkeypatch.setattr(filtering, "_MOST_KEPT", 0)
    assert_modes_agree(load(SIS.format(top="", factor="", part=WHITE)), solver="euler")


def test_an_estimate_by_a_runge_kutta_solver_has_a_gradient():
    def mean(r):
        model = gbm(s=0.0).with_parameters(r=r)
        return se.expectation(model, lambda y: y.I, t_end=1, paths=64, solver=diffrax.Heun()).value

    assert jax.grad(mean)(0.3) == pytest.approx(np.exp(0.3), rel=1e-3)


@pytest.mark.slow
def test_an_estimate_by_a_stochastic_runge_kutta_solver_has_a_gradient():
    def mean(r):
        model, own = gbm(s=0.01).with_parameters(r=r), {"t_end": 1, "paths": 256}
        return se.expectation(model, lambda y: y.I, solver=diffrax.SPaRK(), **own).value

    assert jax.grad(mean)(0.3) == pytest.approx(np.exp(0.3), rel=4 * 0.01 / 16)


def test_a_solver_does_not_reuse_its_slope_after_a_restart():
    model = se.Model(lambda t, y, p: {"X": -y.X}, initial={"X": 1})
    rows = np.array([1.0, 5.0, 0.2, 3.0])
    found = se.log_likelihood(
        model, se.Data(np.arange(4.0), {"X": rows}), solver=diffrax.Tsit5(), dt=0.1
    )
    variance = np.mean((rows[1:] - rows[:-1] / np.e) ** 2)
    assert found.value == pytest.approx(-1.5 * (1 + np.log(2 * np.pi * variance)), abs=1e-6)
