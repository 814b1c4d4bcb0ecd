import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import stochepi_jax as se
from stochepi_jax._solve.clock import Clock
from stochepi_jax._solve.schemes import scheme_for
from stochepi_jax._solve.terms import Terms
from tests.support import assert_mean, gbm, ignore_accuracy, normals, slope

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("solver", "order"),
    [("euler", 0.5), ("auto", 0.5), ("milstein", 1), ("weak2", 1), (diffrax.Heun(), 1)],
)
def test_strong_order(solver, order):
    r, s, paths, counts = 0.1, 0.3, 2048, [64, 128, 256, 512]
    errors = []
    for steps in counts:
        options = {"t_end": 1, "dt": 1 / steps, "paths": paths, "saves": 2, "keep": paths}
        run = se.simulate(gbm(r, s), solver=solver, float64=True, **options)
        exact = np.exp(r - s * s / 2 + s * normals(0, paths, steps)[:, 0].sum(0) / np.sqrt(steps))
        errors.append(abs(run.kept["I"][:, -1] - exact).mean())
    assert -slope(counts, errors) == pytest.approx(order, abs=0.1)


def one_step_mean(model, solver, dt, function):
    """The exact mean after one step, by quadrature over the increments and the signs of H."""
    scheme, count = scheme_for(solver, model, dt, jax.devices()[0]), len(model.noises)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    picks = np.array(list(itertools.product(*[range(9)] * count, *[(0, 1)] * count)))
    weight = weights[picks[:, :count]].prod(1)

    def step(z, sign):
        increments = (tuple(z * dt**0.5), tuple(sign))[: scheme.solver.increments]
        terms = Terms.of(model.equations, "ito", Clock(0.0, jnp.asarray(dt)), increments)
        y = {name: jnp.asarray(value) for name, value in model.initial.items()}
        arguments = (terms, jnp.asarray(0.0), jnp.asarray(dt), y, dict(model.parameters))
        return function(scheme.solver.step(*arguments, scheme.solver.init(*arguments))[0])

    with jax.enable_x64():
        values = jax.jit(jax.vmap(step))(nodes[picks[:, :count]], 2.0 * picks[:, count:] - 1)
        return np.average(values, weights=weight)


A = np.array([[-0.5, 0.3], [0.4, -0.2]])
B = np.array([[[0.6, 0.0], [0.5, 0.0]], [[0.0, 0.7], [0.0, -0.4]]])
START = np.array([1.0, 2.0])


def linear(matrix, y):
    return dict(zip("XY", jnp.asarray(matrix) @ jnp.array([y.X, y.Y]), strict=True))


@pytest.mark.parametrize(
    ("solver", "order"), [("euler", 1), ("milstein", 1), ("auto", 1), ("weak2", 2)]
)
def test_weak_order_with_noises_that_do_not_commute(solver, order):
    """A weak order of p is an error of order p + 1 in one step."""
    model = se.Model(
        lambda t, y, p: linear(A, y),
        lambda t, y, p: {"B1": linear(B[0], y), "B2": linear(B[1], y)},
        initial=dict(zip("XY", START, strict=True)),
        signed=["X", "Y"],
    )
    second = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(b, b) for b in B)
    steps = [0.02, 0.01, 0.005]
    errors = [
        one_step_mean(model, solver, dt, lambda y: y["X"] ** 2)
        - (expm(second * dt) @ np.kron(START, START))[0]
        for dt in steps
    ]
    assert slope(steps, errors) - 1 == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("solver", "order"), [("euler", 1), ("milstein", 1), ("auto", 1), ("weak2", 2)]
)
def test_weak_order_of_a_nonlinear_equation_that_depends_on_time(solver, order):
    # X = sinh(1 + t²/2 + t + B), so the mean of X² is (exp(2t) cosh(2 + t² + 2t) - 1)/2.
    model = se.Model(
        lambda t, y, p: {"X": y.X / 2 + (1 + t) * jnp.sqrt(1 + y.X**2)},
        lambda t, y, p: {"B": {"X": jnp.sqrt(1 + y.X**2)}},
        initial={"X": np.sinh(1)},
        signed=["X"],
    )
    steps = [0.004, 0.002, 0.001]
    errors = [
        one_step_mean(model, solver, dt, lambda y: y["X"] ** 2)
        - (np.exp(2 * dt) * np.cosh(2 + dt * dt + 2 * dt) - 1) / 2
        for dt in steps
    ]
    assert slope(steps, errors) - 1 == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("auto", 2), (diffrax.Bosh3(), 3)])
def test_order_without_noise(solver, order):
    model = se.Model(lambda t, y, p: {"I": jnp.cos(t) * y.I * (1 - y.I)}, initial={"I": 0.2})
    exact, steps = 1 / (1 + 4 * np.exp(-np.sin(2))), [0.04, 0.02, 0.01]
    options = {"t_end": 2, "paths": 1, "saves": 2, "solver": solver, "float64": True}
    errors = [se.simulate(model, dt=dt, **options).mean["I"][-1] - exact for dt in steps]
    assert slope(steps, errors) == pytest.approx(order, abs=0.15)


class GivenPath(diffrax.AbstractBrownianPath):
    path: diffrax.LinearInterpolation
    t0, t1, levy_area = 0.0, np.inf, diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        return self.path.evaluate(t0, t1)


@pytest.mark.parametrize("name", ["siqs", "sir_saturated"])
@pytest.mark.parametrize(
    ("solver", "peer"), [("euler", diffrax.Euler()), ("milstein", diffrax.ItoMilstein())]
)
@pytest.mark.slow
def test_same_increments_give_the_paths_of_diffeqsolve(name, solver, peer):
    model, steps, dt = se.load_model(name), 99, 1 / 32
    options = {"t_end": steps * dt, "dt": dt, "paths": 4, "saves": 34, "seed": 7}
    run = se.simulate(model, solver=solver, float64=True, **options)
    increments = normals(7, 4, steps, len(model.noises))[..., 3] * np.sqrt(dt)
    with jax.enable_x64():
        brownian = np.vstack([0 * increments[:1], increments.cumsum(0)])
        path = diffrax.LinearInterpolation(jnp.arange(steps + 1) * dt, jnp.asarray(brownian))
        terms, y0 = model.to_diffrax(GivenPath(path))
        saves = diffrax.SaveAt(ts=run.t)
        expected = diffrax.diffeqsolve(terms, peer, 0, steps * dt, dt, y0, saveat=saves).ys
    found = np.stack([run.kept[name][3] for name in model.compartments], axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("calculus", "solver"),
    [
        ("ito", diffrax.StratonovichMilstein()),
        ("ito", diffrax.GeneralShARK()),
        ("ito", diffrax.Midpoint()),
        ("stratonovich", diffrax.EulerHeun()),
        ("stratonovich", "auto"),
    ],
)
def test_the_calculus_is_converted_for_the_solver(calculus, solver):
    run = se.simulate(gbm(0.1, 0.5, calculus=calculus), t_end=1, solver=solver, saves=2)
    assert_mean(run, "I", np.exp(0.1 + 0.125 * (calculus == "stratonovich")))


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.ShARK(), diffrax.Heun, "eular"])
def test_a_solver_that_does_not_fit_is_refused(solver):
    with pytest.raises(se.InputError, match=r"diffrax\.Heun|did you mean 'euler'"):
        se.simulate(gbm(), t_end=1, solver=solver)


@pytest.mark.parametrize("solver", [diffrax.ReversibleHeun(), diffrax.LeapfrogMidpoint()])
def test_a_solver_that_recalls_earlier_steps_is_refused(solver):
    model = se.Model(lambda t, y, p: {"I": -y.I}, initial={"I": 1})
    with pytest.raises(se.InputError, match="builds on its earlier steps"):
        se.simulate(model, t_end=1, solver=solver)


def test_a_solver_for_additive_noise_gives_the_ornstein_uhlenbeck_variance():
    model = se.Model(
        lambda t, y, p: {"X": -y.X}, lambda t, y, p: {"B": {"X": 1}}, initial={"X": 0}, signed="X"
    )
    run = se.simulate(model, t_end=2, dt=0.1, solver=diffrax.ShARK(), saves=2)
    assert run.sd["X"][-1] ** 2 == pytest.approx((1 - np.exp(-4)) / 2, rel=4 * np.sqrt(2e-4))
