"""Reverse mode through the steps of one path, for a whole batch, in few kernels.

Under `vmap`, JAX sums over the paths once for each use of a shared value, and XLA makes a kernel of
each sum. Here each path has its own cotangent of each shared value. Those of values that stay the
same from step to step add up along the path, and are summed once.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.graphs import Graph, Variable, is_float
from ..._base.types import PyTree
from ..._base.xla import fuse, in_few_kernels, sum_together, unfused, written_out

OverPaths = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]
# Of the shared values, a step's number, and one path's state and whatever else it is given.
Step = Callable[[PyTree, Array, PyTree, PyTree], PyTree]
# From a step's number, the batch's state before it and what else it is given, with the paths last.
AtStep = Callable[[Array], tuple[PyTree, PyTree]]
# The way back through a step of up to so many operations and cotangents is quickest as one kernel.
_MOST_OPERATIONS, _MOST_IN_ONE_KERNEL = 350, 32


def pull_back(
    step: Step,
    shared: PyTree,
    at: AtStep,
    steps: Array,
    of_last: PyTree,
    over_paths: OverPaths,
    in_pairs: bool,
) -> tuple[PyTree, PyTree]:
    """The cotangents of the first state and of `shared`, from that of the state after `steps`.

    Args:
        in_pairs: whether there are enough steps to take two at a time, though one may be idle.
    """
    zero = jnp.zeros_like(steps)
    batch = jax.eval_shape(at, zero)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), batch)
    graph = Graph(step, shared, zero, *one)
    is_small = len(jax.tree.leaves((shared, of_last))) <= _MOST_IN_ONE_KERNEL
    if is_small:
        whole = Graph(unfused(step), shared, zero, *one)
        is_small = _operations_on_a_path(whole) <= _MOST_OPERATIONS
        graph = whole if is_small else graph
    steady, passing = _border(graph)
    # Each use of a parameter may have a value of its own, and each value costs a pass over memory.
    own = graph.inputs[: len(jax.tree.leaves(shared))]
    steady = min(steady, [x for x in own if is_float(x)], key=len)
    lasting, to_shared = jax.vjp(lambda x: graph.evaluate(steady, x, zero, *one), shared)

    def back(done: Array, cotangents: PyTree) -> PyTree:
        k, (of_state, of_steady, of_shared) = jnp.maximum(steps - 1 - done, 0), cotangents
        now, from_passing = jax.vjp(lambda x: graph.evaluate(passing, x, k, *one), shared)

        def of_one_path(state: PyTree, given: PyTree, cotangent: PyTree) -> PyTree:
            def rest(lasting: list[Array], now: list[Array], state: PyTree) -> list[Array]:
                known = dict(zip([*steady, *passing], [*lasting, *now], strict=True))
                return graph.evaluate(graph.results, shared, k, state, given, known=known)

            return jax.vjp(rest, lasting, now, state)[1](jax.tree.leaves(cotangent))

        more, of_passing, of_state = over_paths(in_few_kernels(of_one_path))(*at(k), of_state)
        of_steady = list(map(jnp.add, of_steady, more))
        unless_idle = functools.partial(jax.tree.map, functools.partial(jnp.where, done < steps))
        found = unless_idle((of_state, of_steady), cotangents[:2]), of_passing
        (of_state, of_steady), of_passing = (
            fuse(found, _MOST_IN_ONE_KERNEL) if is_small else fuse(found)
        )
        more = jax.tree.map(jnp.add, of_shared, from_passing(_summed(of_passing))[0])
        return of_state, of_steady, unless_idle(more, of_shared)

    paths = jax.tree.leaves(of_last)[0].shape[-1]
    zeros = [jnp.zeros((*x.shape, paths), x.dtype) for x in lasting]
    start = of_last, zeros, jax.tree.map(jnp.zeros_like, shared)
    # A second step writes where the first one read, so XLA need not copy each cotangent.
    count = 2 if in_pairs and is_small else 1
    of_first, of_steady, of_shared = lax.fori_loop(
        zero, -(-steps // count), lambda k, x: written_out(back, count, paths, k * count, x), start
    )
    return of_first, jax.tree.map(jnp.add, of_shared, to_shared(_summed(of_steady))[0])


def pull_back_arrays(
    step: Step, shared: PyTree, at: AtStep, steps: Array, of_last: PyTree, over_paths: OverPaths
) -> tuple[PyTree, PyTree]:
    """The same where shared values are arrays, which would be too large to keep for each path."""

    def back(done: Array, cotangents: PyTree) -> PyTree:
        k = steps - 1 - done
        state, given = at(k)

        def of_batch(shared: PyTree, state: PyTree) -> PyTree:
            return over_paths(lambda *own: step(shared, k, *own))(state, given)

        more, of_state = jax.vjp(of_batch, shared, state)[1](cotangents[0])
        return fuse(of_state), jax.tree.map(jnp.add, cotangents[1], more)

    return lax.fori_loop(0, steps, back, (of_last, jax.tree.map(jnp.zeros_like, shared)))


def _summed(arrays: list[Array]) -> list[Array]:
    return sum_together([jnp.moveaxis(x, -1, 0) for x in arrays]) if arrays else []


def _operations_on_a_path(graph: Graph) -> int:
    marks = graph.dependence("", "", "own", "own").of
    return sum(bool(marks(x.outputs[0])) for x in graph.leading_to(graph.results))


def _border(graph: Graph) -> tuple[list[Variable], list[Variable]]:
    """The last values that follow from the first argument and are the same on all paths: those
    that are the same at each step, and the others."""
    marks = graph.dependence("shared", "step", "own", "own").of
    needed = graph.leading_to(graph.results)
    meeting = [operation for operation in needed if "own" in marks(operation.outputs[0])]
    used = [*(v for operation in meeting for v in operation.inputs), *graph.results]
    found = dict.fromkeys(v for v in used if marks(v) - {"step"} == {"shared"} and is_float(v))
    return [v for v in found if "step" not in marks(v)], [v for v in found if "step" in marks(v)]
