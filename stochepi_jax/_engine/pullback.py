"""Reverse mode through a function of one path, for a whole tile, in few kernels.

Under `vmap`, JAX sums over the paths once for each use of a shared value, and XLA makes a kernel of
each sum. Here each path has its own cotangent of each shared value, and all are summed together.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.fusion import summed
from .._core.graphs import Graph, union

_SHARED, _OWN = frozenset({"shared"}), frozenset({"own"})


def pulled_back(
    function: Callable[[Any, Any, Any], Any], shared: Any, state: Any, given: Any, cotangent: Any
) -> tuple[Any, Any]:
    """The cotangents of `shared` and `state`, from that of `function(shared, state, given)`.

    The function is of one path. All arguments but `shared` have an entry for each path.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (state, given))
    graph = Graph(function, shared, *one)
    border = _border(graph, len(jax.tree.leaves(shared)))
    values, to_shared = jax.vjp(lambda x: graph.evaluate(border, x, *one), shared)

    def of_one_path(state: Any, given: Any, cotangent: Any) -> tuple[list[Array], Any]:
        def rest(values: list[Array], state: Any) -> list[Array]:
            known = dict(zip(border, values, strict=True))
            return graph.evaluate(graph.jaxpr.outvars, shared, state, given, known=known)

        return jax.vjp(rest, values, state)[1](jax.tree.leaves(cotangent))

    by_values, by_state = jax.vmap(of_one_path)(state, given, cotangent)
    return to_shared(summed(by_values))[0], by_state


def _border(graph: Graph, count: int) -> list[Any]:
    """The last values that follow from the first `count` inputs and are the same on all paths."""
    marks = graph.spread([_SHARED] * count + [_OWN] * (len(graph.jaxpr.invars) - count), union)
    needed = graph.leading_to(graph.jaxpr.outvars)
    meeting = [operation for operation in needed if marks(operation.outvars[0]) >= _OWN]
    used = [*(v for operation in meeting for v in operation.invars), *graph.jaxpr.outvars]
    found = (v for v in used if marks(v) == _SHARED and jnp.issubdtype(v.aval.dtype, jnp.floating))
    return list(dict.fromkeys(found))
