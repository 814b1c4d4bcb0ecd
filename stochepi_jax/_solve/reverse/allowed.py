"""Whether reverse mode can go back through a user's own functions.

It cannot through a `lax.while_loop`, for one. Forward mode can, and then takes its place.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.graphs import eagerly
from ..._base.types import Numeric, PyTree
from ..._model.equations import Equations, Values
from ..._model.fingerprint import as_tree, calls_in, user_code_in
from ..clock import Clock
from ..propagator import PathStatistic


def allows_reverse_mode(
    thing: object, equations: Equations, statistics: Iterable[PathStatistic] = ()
) -> bool:
    """Whether all of the user's functions in a model, or in any part of one, and these do."""
    return _allow(tuple(user_code_in(thing)), equations, tuple(statistics))


@functools.lru_cache(maxsize=64)
def _allow(
    functions: tuple[object, ...], equations: Equations, statistics: tuple[PathStatistic, ...]
) -> bool:
    zero = np.float64(0)
    calls = [(functools.partial(_one_step, x), (zero, *equations.blank(zero))) for x in statistics]
    with eagerly():
        return all(_goes_back(*call) for call in (*calls_in(functions, equations), *calls))


def _one_step(statistic: PathStatistic, t: Numeric, y: Values, p: Values) -> PyTree:
    state = statistic.update(statistic.init(t, y, p), Clock(t, t), y, y, p)
    return statistic.finalize(state, t, y, p)


def _goes_back(function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> bool:
    def total(given: tuple[PyTree, ...]) -> Numeric:
        return sum((jnp.sum(x) for x in jax.tree.leaves(as_tree(function(*given)))), 0.0)

    # Milstein's term and the exponent hold a slope already, which has to go back too.
    def slope(given: tuple[PyTree, ...]) -> Numeric:
        return sum(jax.jvp(total, (given,), (given,)))

    # What cannot be called on made-up arguments shows nothing either way.
    return all(_traces(jax.grad(f), arguments) or not _traces(f, arguments) for f in (total, slope))


def _traces(function: Callable[..., PyTree], arguments: PyTree) -> bool:
    try:
        jax.eval_shape(function, arguments)
    except Exception:  # JAX refuses with several kinds of error, and a user's code with any.
        return False
    return True
