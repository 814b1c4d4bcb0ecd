"""Our own logarithms, exponentials and powers, against NumPy's and JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import stochepi_jax as se
from stochepi_jax._base import elementary
from stochepi_jax._model.equations import Equations
from stochepi_jax._model.structure import has_slow_functions
from stochepi_jax._montecarlo.derivatives.derived import is_nudged, safe_to_differentiate
from stochepi_jax._montecarlo.ensemble.trajectories import Program, trajectories
from stochepi_jax._montecarlo.plan import Plan
from stochepi_jax._solve.random.normals import Stream
from tests.support import ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
DECAY = """
[parameters]
k = 0.3
alpha = 0.5
[initial]
I = 100
[flows]
loss = "I -> : {rate}"
"""


def test_the_polynomials_match_their_functions():
    p = np.r_[10 ** np.linspace(-30, -1e-6, 9999), np.linspace(0.01, 0.99, 999)].astype(np.float32)
    exact, hazard = p.astype(float), -20 * p
    np.testing.assert_allclose(elementary.log(p), np.log(exact), rtol=4e-7)
    np.testing.assert_allclose(elementary.log_complement(p), np.log1p(-exact), rtol=5e-7)
    found = elementary.exp_complement(hazard)
    np.testing.assert_allclose(found, -np.expm1(hazard.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(elementary.exp(3 * hazard), np.exp(3 * hazard), rtol=4e-6)
    slopes = jax.vmap(jax.grad(elementary.exp))(hazard)
    np.testing.assert_allclose(slopes, np.exp(hazard), rtol=4e-6)
    with jax.enable_x64():
        x = jnp.asarray(np.r_[np.linspace(0, 40, 999), 1e8])
        np.testing.assert_allclose(elementary.scaled_tail(x), special.erfcx(x / 2**0.5) / 2, 1e-12)
        x = jnp.asarray(np.r_[-20 * exact, 0, -39, -41, -1e300, -np.inf, np.nan])
        np.testing.assert_allclose(jax.jit(elementary.exp_complement)(x), -np.expm1(x), 1e-15)


def test_a_quick_power_keeps_the_special_cases():
    values = np.float32([0, 1e-3, 1, 2.5, 3e4, -2]), np.float32([0, 0.976, 2, 3, -1])
    base, power = np.meshgrid(*values)
    with np.errstate(all="ignore"):
        exact = base.astype(float) ** power
    found = elementary.vectorised(jnp.power)(base, power)
    np.testing.assert_allclose(found, exact, rtol=4e-6)


def test_the_logarithm_and_the_power_keep_their_digits_in_float64():
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-290, 290, 999), rng.uniform(-1, 1, 999), -1e-20, 0]
    base = np.r_[10 ** rng.uniform(-3, 9, 999), 0, 0, 0, -2, -2, np.inf, np.nan]
    power = np.r_[rng.uniform(-2, 2, 999), 0, 1.5, -1, 3, 0.5, 0.5, 2]
    with jax.enable_x64(), np.errstate(all="ignore"):
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(elementary.log1p)))(x)
        np.testing.assert_allclose([found, slopes], [np.log1p(x), 1 / (1 + x)], rtol=1e-15)
        found = elementary.vectorised(jnp.power)(base, power)
        np.testing.assert_allclose(found, base**power, rtol=2e-14)


def test_a_logarithm_in_float64_and_its_slope_are_numpys():
    x = np.r_[np.geomspace(1e-300, 1e300, 2001), 1 + np.linspace(-1e-6, 1e-6, 101)]
    with jax.enable_x64():
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(elementary.log_in_full)))(x)
        ends = elementary.log_in_full(np.array([0, np.inf, np.nan]))
    np.testing.assert_allclose(found, np.log(x), 1e-15)
    np.testing.assert_allclose(slopes, 1 / x, 1e-15)
    np.testing.assert_array_equal(ends, [-np.inf, np.inf, np.nan])


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("moved", [0, 1])
def test_the_slopes_of_a_power_are_those_of_jax(float64, moved):
    # A negative base has no slope in its exponent.
    bases = [0, 1e-3, 1, 2.5, 3e4, *[-2] * (moved == 0)]
    base, power = map(np.ravel, np.meshgrid(bases, [0.976, 1, 2, 2.5, -1]))
    with jax.enable_x64(float64):
        ours, plain = (
            jax.vmap(jax.grad(f, moved))(base, power)
            for f in (elementary.vectorised(jnp.power), jnp.power)
        )
    np.testing.assert_allclose(ours, plain, rtol=1e-13 if float64 else 5e-6)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_vectorised_logarithm_keeps_the_special_cases(name):
    x = np.array([-np.inf, -2, -1, -0.5, -1e-20, 0, 1e-20, 1, 1e300, np.inf, np.nan])
    with jax.enable_x64(), np.errstate(all="ignore"):
        found = jax.jit(elementary.vectorised(getattr(jnp, name)))(x)
        np.testing.assert_allclose(found, getattr(np, name)(x), rtol=1e-15)


@pytest.mark.parametrize(
    ("rate", "call"), [("k*I^alpha", "stablehlo.power"), ("2*alpha*k*I*log(I)", "stablehlo.log ")]
)
def test_a_step_on_a_core_leaves_no_function_of_the_state_to_the_c_library(load, rate, call):
    text = DECAY.format(rate=rate) + "[noise]\nk = 0.1\n"
    plan = Plan.of(load(text), {"t_end": 1, "dt": 0.1, "float64": True}, 2)
    with jax.enable_x64():
        run = jax.jit(lambda x: trajectories(Program.whole(plan, 640), x, Stream.of(3)))
        lines = run.lower(plan.inputs()).as_text().splitlines()
    assert any("640xf64" in x for x in lines)
    assert not [x for x in lines if call in x and "640xf64" in x]


def test_a_rate_that_is_nudged_for_its_slope_has_our_own_power(load):
    model = load(DECAY.format(rate="k*I^alpha"))
    equations = safe_to_differentiate(model.equations, model)
    slope = jax.grad(lambda y, p: equations.drift(0.0, y, p)["I"], (0, 1))
    given = {"I": 100.0}, dict(model.parameters)
    assert is_nudged(equations)
    assert "stablehlo.power" not in jax.jit(slope).lower(*given).as_text()
    by_state, by_parameter = slope(*given)
    found = by_state["I"], by_parameter["k"], by_parameter["alpha"]
    np.testing.assert_allclose(found, [-0.015, -10, -3 * np.log(100)], rtol=2e-6)


@pytest.mark.parametrize(
    ("rate", "exact"),
    [("k*I^alpha", (10 - 0.3) ** 2), ("2*alpha*k*I*log(I)", 100 ** np.exp(-0.6))],
)
def test_a_decay_by_a_power_or_a_logarithm_follows_its_formula(load, rate, exact):
    run = se.simulate(load(DECAY.format(rate=rate)), t_end=2, dt=0.002, paths=64, float64=True)
    assert run.mean.I[-1] == pytest.approx(exact, rel=2e-6)


def test_a_power_is_found_in_equations_that_read_a_parameter_which_they_do_not_list():
    def drift(t, y, p):
        return {"I": -(y.I ** p["unlisted"])}

    equations = Equations(drift, None, ("I",), (), ())
    assert has_slow_functions(equations, {"unlisted": 0.5})
