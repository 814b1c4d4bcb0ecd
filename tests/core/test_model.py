import math
import pickle

import diffrax
import jax
import numpy as np
import pytest

import stochepi_jax as se
from tests.support import gbm


def decay(t, y, p):
    return {"I": -p.gamma * y.I}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, y, p: {"i": 0}}, "returns 'i'.*did you mean 'I'"),
        ({"drift": lambda t, y, p: {}}, "no rate for 'I'"),
        ({"drift": {"recovery": "I -> : I"}}, "use Model.from_flows"),
        ({"diffusion": 0.1}, "must be a function of"),
        ({"drift": lambda t, y, p: [0]}, "must return a dict"),
        ({"drift": lambda t, y, p: {"I": p.gama}}, "no parameter 'gama'; did you mean 'gamma'"),
        ({"drift": lambda t, y, p: {"I": math.exp(y.I)}}, "jax.numpy"),
        ({"drift": lambda t, y, p: {"I": y.I * np.ones(2)}}, "one real number"),
        ({"diffusion": lambda t, y, p: {"I": y.I}}, "noise -> compartment"),
        ({"diffusion": lambda t, y, p: {"B": {"S": y.I}}}, "returns 'S'"),
        ({"initial": {"I": -1}}, "make it 0 or more"),
        ({"initial": {"I": math.nan}}, "finite"),
        ({"initial": {}}, "needs initial values"),
        ({"parameters": {"gamma": "1"}}, "one real number"),
        ({"infected": ["J"]}, "no compartment 'J'"),
        ({"run": {"tend": 1}}, "did you mean 't_end'"),
        ({"calculus": "riemann"}, "'ito' or 'stratonovich'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(se.InputError, match=message):
        se.Model(**{"drift": decay, "parameters": {"gamma": 1}, "initial": {"I": 1}, **changes})


def test_changes_make_a_copy_and_initial_values_follow_parameters():
    model = se.Model(decay, parameters={"gamma": 1, "N": 1e8}, initial={"I": lambda p: p.N - 1})
    assert model.with_parameters(N=1e9).initial.I == 999_999_999
    assert model.with_initial(I=3).with_parameters(N=5).initial["I"] == 3
    assert model.parameters == {"gamma": 1, "N": 1e8}
    with pytest.raises(AttributeError):
        model.parameters.N = 2
    with pytest.raises(se.InputError, match="initial value of I"):
        se.simulate(model.with_parameters(N=0))


def test_a_model_is_a_pytree_of_its_numbers():
    model = se.models.siqs()
    gradient = jax.grad(lambda m: m.parameters.beta * m.initial.S)(model)
    assert (gradient.parameters.beta, gradient.initial.S) == (4, 0.5)
    assert jax.tree.structure(model) == jax.tree.structure(se.models.siqs(sigma=1))
    assert pickle.loads(pickle.dumps(model)).parameters == model.parameters


def test_plain_terms_suit_a_stratonovich_solver():
    brownian = diffrax.VirtualBrownianTree(0, 1, 1e-3, (1,), jax.random.key(0))
    terms, y0 = gbm(0.1, 0.5).to_diffrax(brownian, calculus="stratonovich")
    final = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 0.004, y0).ys[-1, 0]
    assert final == pytest.approx(np.exp(0.1 - 0.125 + 0.5 * brownian.evaluate(0, 1)[0]), rel=1e-3)


def test_a_name_in_place_of_an_expectations_function_is_refused_with_an_example():
    with pytest.raises(se.InputError, match=r"lambda y: y\.I, not 'I'"):
        se.expectation(se.models.siqs(), "I")
