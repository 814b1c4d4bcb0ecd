"""Gradients in many numbers, through functions that JAX can differentiate only forward."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import stochepi_jax as se
from stochepi_jax._montecarlo.estimates.estimator import in_reverse
from stochepi_jax._montecarlo.statistics.final_value import FinalValue
from tests.support import ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
RATES = dict.fromkeys("abcdefg", 0.1)
PLACES = ("drift", "diffusion", "define", "initial", "function")


def looped(x):
    """The identity, as a loop whose length JAX does not know."""
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x / 2), (0, 0 * x))[1]


@jax.custom_jvp
def slope_on_the_host(x):
    return x


@slope_on_the_host.defjvp
def _(x, change):
    like = jax.ShapeDtypeStruct(jnp.shape(x[0]), x[0].dtype)
    return x[0], jax.pure_callback(np.asarray, like, change[0], vmap_method="expand_dims")


@jax.custom_jvp
def looped_in_its_rule(x):
    return x


looped_in_its_rule.defjvp(lambda x, change: (looped(x[0]), change[0]))


def decay(place, identity=looped):
    """Geometric Brownian motion, whose mean is I0 exp(-t sum(RATES)), and a function for it."""
    at = {name: identity if name == place else lambda x: x for name in PLACES}
    model = se.Model(
        lambda t, y, p: {"I": -p.rate * at["drift"](y.I)},
        lambda t, y, p: {"B": {"I": p.sigma * at["diffusion"](y.I)}},
        {**RATES, "sigma": 0.05, "I0": 2.0},
        {"I": lambda p: at["initial"](p.I0)},
        define={"rate": lambda t, y, p: at["define"](sum(p[name] for name in RATES))},
        infected=["I"],
    )
    return model, lambda y: at["function"](y.I)


def goes_in_reverse(model, function):
    return in_reverse(model, model.equations, tuple(RATES), FinalValue(model.equations, function))


@pytest.mark.parametrize("identity", [looped, slope_on_the_host, looped_in_its_rule])
@pytest.mark.parametrize("place", PLACES)
def test_forward_mode_takes_over(place, identity):
    assert not goes_in_reverse(*decay(place, identity))


@pytest.mark.parametrize("place", PLACES)
def test_a_loop_of_known_length_keeps_reverse_mode(place):
    found = decay(place, lambda x: lax.fori_loop(0, 2, lambda _, s: s + x / 2, 0 * x))
    assert goes_in_reverse(*found)


@pytest.mark.parametrize(
    "place", [PLACES[0], *(pytest.param(x, marks=pytest.mark.slow) for x in PLACES[1:])]
)
def test_the_gradient_of_a_mean(place):
    (model, function), size = decay(place), {"t_end": 1, "dt": 0.02, "paths": 1024}

    def mean(p):
        return se.expectation(model.with_parameters(p), function, **size).value

    found, share = jax.grad(mean)({**RATES, "I0": 2.0}), np.exp(-0.7)
    for name, truth in {**dict.fromkeys(RATES, -2 * share), "I0": share}.items():
        assert found[name] == pytest.approx(truth, rel=4 * 0.05 / 32)


@pytest.mark.slow
def test_the_gradient_of_an_exponent():
    model = se.Model(
        lambda t, y, p: {
            "S": 1 - y.S,
            "I": (p.beta * looped(y.S) - sum(p[name] for name in RATES)) * looped(y.I),
        },
        parameters={**RATES, "beta": 1.0},
        initial={"S": 1.0, "I": 0.01},
        infected=["I"],
    )
    found = se.lyapunov(model, gradient=[*RATES, "beta"])
    assert found.value == pytest.approx(0.3, rel=1e-3)
    assert [x.value for x in found.gradient.values()] == pytest.approx([-1] * 7 + [1], rel=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_chance_of_extinction():
    size = {"t_end": 1, "dt": 0.02, "paths": 4096, "gradient": list(RATES), "method": "plain"}
    found, plain = (
        se.extinction_probability(decay(place)[0], 1.0, **size) for place in ("drift", None)
    )
    assert 0.2 < plain.value < 0.8
    for name, slope in plain.gradient.items():
        assert found.gradient[name].value == pytest.approx(slope.value, abs=4 * slope.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["drift", "density", "argument"])
def test_the_gradient_of_a_filter(place):
    data = {"time": [0.5, 1.0, 1.5], "x": [1.5, 0.9, 0.7]}

    def gradient(identity):
        model = decay(place, identity)[0]
        law = {
            "drift": se.Law("normal", lambda t, y, p: y.I, lambda t, y, p: 0.2),
            "argument": se.Law("normal", lambda t, y, p: identity(y.I), lambda t, y, p: 0.2),
            "density": se.Law(lambda x, t, y, p: -12.5 * (x - identity(y.I)) ** 2),
        }[place]
        own = {"observe": {"x": law}, "particles": 64, "replicates": 2, "dt": 0.05}
        found = jax.grad(lambda p: se.log_likelihood(model.with_parameters(p), data, **own).value)
        return list(map(float, found(RATES).values()))

    plain = gradient(lambda x: x)
    assert np.all(plain)
    assert gradient(looped) == pytest.approx(plain, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["drift", "function"])
def test_a_policy_with_many_parameters(place):
    # With s the sum of the rates, 2 exp(-s) + s is least at s = ln 2.
    model, function = decay(place)
    outcomes = {"cost": lambda t, y, p: function(y) + p.rate}
    free = dict.fromkeys(RATES, (0, 0.5))
    found = se.optimize(model, "cost", free, outcomes=outcomes, t_end=1, dt=0.05, paths=1024)
    assert sum(found.parameters.values()) == pytest.approx(np.log(2), abs=0.02)
