"""A filter runs in float32 beside sums in float64, so a model's own constants must not widen it."""

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import ignore_accuracy

DATA = se.Data(np.arange(1.0, 4), {"x": np.array([3.0, 5, 8])})
ONE = np.float64(1)
FLOWS = {
    "arrival": se.Flow(None, "I", lambda t, y, p: 2 * ONE),
    "recovery": se.Flow("I", None, lambda t, y, p: ONE * p.b * y.I),
}
PARTS = {
    "jump": {"jumps": [se.Jump(0.5, {"I": 1})]},
    "gamma": {"noise": {"b": se.Noise("gamma", lambda t, y, p: 0.3 * ONE)}},
    "ceiling and delay": {
        "noise": {"b": 0.1},
        "ceilings": {"I": lambda p: 50 * ONE},
        "define": {"past": se.Delay(lambda t, y, p: ONE * y.I, ONE)},
    },
}


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("part", PARTS)
def test_numbers_written_into_a_model_give_the_likelihood_of_float64(part):
    own = {"parameters": {"b": 0.3}, "initial": {"I": 5}, "infected": ["I"]}
    model = se.Model.from_flows(FLOWS, **own, **PARTS[part])
    law = "poisson(I + past/9)" if "define" in PARTS[part] else "poisson(I)"
    single, double = (
        se.log_likelihood(model, DATA, observe={"x": law}, dt=0.25, float64=x, states=False)
        for x in (False, True)
    )
    assert abs(single.value - double.value) < 4 * double.stderr


@pytest.mark.parametrize("level", [20, "N", lambda p: p.N])
def test_a_ceiling_is_a_number_a_name_or_a_function(level):
    own = {"parameters": {"b": 0.3, "N": 20}, "infected": ["I"], "ceilings": {"I": level}}
    with pytest.raises(se.InputError, match="no more than its ceiling, 20"):
        se.Model.from_flows(FLOWS, initial={"I": 25}, **own).start()
