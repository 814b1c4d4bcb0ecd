"""Reverse mode through a function of one path, for a whole batch, in few kernels.

Under `vmap`, JAX sums over the paths once for each use of a shared value, and XLA makes a kernel of
each sum. Here each path has its own cotangent of each shared value, and all are summed together.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._base.graphs import Graph, Variable, is_float
from .._base.types import PyTree
from .._base.xla import sum_together

_SHARED, _OWN = frozenset({"shared"}), frozenset({"own"})


def pull_back(
    function: Callable[[PyTree, PyTree, PyTree], PyTree],
    shared: PyTree,
    state: PyTree,
    given: PyTree,
    cotangent: PyTree,
    over_paths: Callable[[Callable[..., PyTree]], Callable[..., PyTree]],
) -> tuple[PyTree, PyTree]:
    """The cotangents of `shared` and `state`, from that of `function(shared, state, given)`.

    The function is of one path. All arguments but `shared` have a last axis for the paths.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), (state, given))
    graph = Graph(function, shared, *one)
    border = _border(graph)
    values, to_shared = jax.vjp(lambda x: graph.evaluate(border, x, *one), shared)

    def of_one_path(state: PyTree, given: PyTree, cotangent: PyTree) -> tuple[list[Array], PyTree]:
        def rest(values: list[Array], state: PyTree) -> list[Array]:
            known = dict(zip(border, values, strict=True))
            return graph.evaluate(graph.results, shared, state, given, known=known)

        return jax.vjp(rest, values, state)[1](jax.tree.leaves(cotangent))

    by_values, by_state = over_paths(of_one_path)(state, given, cotangent)
    by_values = [jnp.moveaxis(x, -1, 0) for x in by_values]
    return to_shared(sum_together(by_values))[0], by_state


def _border(graph: Graph) -> list[Variable]:
    """The last values that follow from the first argument and are the same on all paths."""
    marks = graph.dependence("shared", "own", "own").of
    needed = graph.leading_to(graph.results)
    meeting = [operation for operation in needed if marks(operation.outputs[0]) >= _OWN]
    used = [*(v for operation in meeting for v in operation.inputs), *graph.results]
    found = (v for v in used if marks(v) == _SHARED and is_float(v))
    return list(dict.fromkeys(found))
