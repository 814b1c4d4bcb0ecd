"""A few steps in reverse mode: forward again to find each state, and then back through them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.types import Numeric, PyTree
from ..._base.xla import fuse, written_out
from ..._model.equations import Values
from ..grid import Segments
from ..loop import FixedStepLoop
from ..propagator import Batch
from ..solvers.base import Solver
from .pullback import pull_back, pull_back_arrays

# The part of a batch that has a derivative: the state, and that of each path statistic.
Smooth = tuple[Values, tuple[PyTree, ...]]
_FEWEST_IN_PAIRS = 8


def smooth_part(batch: Batch) -> Smooth:
    return batch.y, batch.statistics


def with_smooth_part(batch: Batch, part: Smooth) -> Batch:
    return batch._replace(y=part[0], statistics=part[1])


class Retracing:
    """The steps of a segment that fall in some pairs, from a batch at the first of them.

    Args:
        loop_with: makes the loop from the parameters in `moving`.
        moving: the parameters, and the segment's fields, that a derivative is wanted in.
        first, pairs: the number of the first pair, and how many there are at most.
    """

    def __init__(
        self,
        loop_with: Callable[[Values], FixedStepLoop],
        moving: PyTree,
        batch: Batch,
        segment: Segments,
        first: Array,
        pairs: int,
    ) -> None:
        self.loop_with, self.loop = loop_with, loop_with(moving[0])
        self.batch, self.moving, self.segment, self.rows = batch, moving, segment, 2 * pairs + 1
        before = 2 * first - segment.first_step
        self.offset, self.skipped = jnp.maximum(before, 0), jnp.maximum(-before, 0)
        self.steps = jnp.minimum(before + 2 * pairs, segment.steps) - self.offset

        def draw(index: Array, normals: PyTree) -> PyTree:
            even, odd = self.loop.draw_normals(first + index, segment.dt.dtype)
            return with_row(with_row(normals, 2 * index, even), 2 * index + 1, odd)

        like = jax.eval_shape(lambda: self.loop.draw_normals(first, segment.dt.dtype)[0])
        needed = (self.skipped + self.steps + 1) // 2
        self.normals = lax.fori_loop(0, needed, draw, blank_rows(like, 2 * pairs))

    def cotangents(
        self, of_last: Smooth, then: Callable[[Smooth], Smooth] | None = None
    ) -> tuple[Smooth, PyTree]:
        """Those of the first state and of `moving`, from that of the last, or of `then` of it."""
        solver, fast_path = self.loop.scheme.solver, self.loop.scheme.fast_path

        def by(solver: Solver, states: Smooth) -> PyTree:
            last = row_of(states, self.steps)
            return self._pull(
                solver, states, jax.vjp(then, last)[1](of_last)[0] if then else of_last
            )

        def by_solver() -> PyTree:
            return by(solver, self._states(solver, self.batch)[0])

        if fast_path is None:
            return by_solver()
        fresh = self.batch._replace(solver_state=jnp.zeros_like(self.batch.least_distance))
        states, trial = self._states(fast_path, fresh)
        is_safe = self.loop.count(self.loop.unsafe_paths(trial)) == 0
        return lax.cond(is_safe, lambda: by(fast_path, states), by_solver)

    def _states(self, solver: Solver, start: Batch) -> tuple[Smooth, Batch]:
        """The paths, with a row for the start and for the end of each step, and the last batch."""
        watched = solver is self.loop.scheme.fast_path

        def step(k: Array, carry: PyTree) -> PyTree:
            states, latest, state = carry
            one_path = functools.partial(self._step, solver, k, self.moving)
            given = self._given(k, start._replace(solver_state=state))
            end = self.loop.equations.over_paths(one_path)(latest or row_of(states, k), given)
            part, margin = fuse((smooth_part(end), end.solver_state if watched else None))
            return with_row(states, k + 1, part), latest and part, margin if watched else state

        first = with_row(blank_rows(smooth_part(start), self.rows), 0, smooth_part(start))
        # With groups, XLA would copy all the rows at each step if the step read one of them.
        carry = (
            first,
            smooth_part(start) if self.loop.equations.groups else None,
            start.solver_state,
        )
        # A function of time, left among the reads of a row, would be worked out for each path.
        apart = functools.partial(written_out, step, 1, self.loop.paths)
        states, _, last = lax.fori_loop(jnp.int32(0), self.steps, apart, carry)
        return states, start._replace(y=row_of(states, self.steps)[0], solver_state=last)

    def _pull(self, solver: Solver, states: Smooth, of_last: Smooth) -> tuple[Smooth, PyTree]:
        """No solver's state moves a path, so it needs no cotangent."""

        def step(moving: PyTree, k: Array, part: Smooth, given: PyTree) -> Smooth:
            return smooth_part(self._step(solver, k, moving, part, given))

        def at(k: Array) -> tuple[Smooth, PyTree]:
            return row_of(states, k), self._given(k, self.batch)

        equations = self.loop.equations
        given = step, self.moving, at, self.steps, of_last, equations.over_paths
        if equations.groups:
            return pull_back_arrays(*given)
        return pull_back(*given, in_pairs=self.rows > _FEWEST_IN_PAIRS)

    def _given(self, k: Array, batch: Batch) -> tuple[Batch, PyTree, Array]:
        normals = row_of(self.normals, k + self.skipped)
        if normals is not None and not self.loop.equations.groups:
            # Several reads of one row would stop the step's kernel being vectorised.
            normals = fuse(list(normals))
        return batch, normals, self.loop.normals.paths

    def _step(self, solver: Solver, k: Array, moving: PyTree, part: Smooth, given: PyTree) -> Batch:
        (path, normals, number), segment = given, self.segment._replace(**moving[1])
        loop, path = self.loop_with(moving[0]), with_smooth_part(path, part)
        return loop.step_path(solver, segment, self.offset + k, path, normals, number)


def blank_rows(like: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda x: lax.empty((rows, *x.shape), x.dtype), like)


def row_of(arrays: PyTree, k: Numeric) -> PyTree:
    read = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: read(x, k, keepdims=False), arrays)


def with_row(arrays: PyTree, k: Numeric, row: PyTree) -> PyTree:
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: write(x, new, k, 0), arrays, row)
