"""The time loop in reverse mode. Only the state at the start of each short segment is kept."""

import functools
from collections.abc import Callable, Container
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.types import Numeric, PyTree
from .._base.xla import fuse
from .._model.equations import Values
from .grid import Segments
from .loop import FixedStepLoop
from .propagator import Batch, PathHealth
from .pullback import pull_back
from .random.normals import Stream
from .schemes import Solver

# From parameters and a stream.
LoopMaker = Callable[[Values, Stream], FixedStepLoop]


@dataclass
class AdjointLoop:
    """The fixed-step loop as a propagator that reverse mode can differentiate.

    Attributes:
        pairs: the most pairs of steps in a segment.
        wrt: the parameters that the gradient is wanted in.
        moving_times: whether the segments' times move with those parameters.
    """

    make: LoopMaker
    pairs: int
    p: Values
    stream: Stream
    wrt: Container[str]
    moving_times: bool

    def start(self, y0: Values, t: Array, dt: Array) -> Batch:
        return self.make(self.p, self.stream).start(y0, t, dt)

    def advance(self, batch: Batch, segment: Segments) -> Batch:
        free, fixed = eqx.partition(self.p, {name: name in self.wrt for name in self.p})
        times = {"t_start": segment.t_start, "dt": segment.dt} if self.moving_times else {}
        return _advance(self.make, self.pairs, batch, (free, times), fixed, segment, self.stream)

    def health(self, batch: Batch) -> PathHealth:
        return self.make(self.p, self.stream).health(batch)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _advance(
    make: LoopMaker,
    pairs: int,
    batch: Batch,
    moving: PyTree,
    fixed: Values,
    segment: Segments,
    stream: Stream,
) -> Batch:
    """`moving` holds the parameters, and the segment's fields, that a derivative is wanted in."""
    loop = make(eqx.combine(moving[0], fixed), stream)
    return loop.advance(batch, segment._replace(**moving[1]))


def _forward(make: LoopMaker, pairs: int, *arguments: PyTree) -> tuple[Batch, PyTree]:
    return _advance(make, pairs, *arguments), arguments


def _backward(
    make: LoopMaker, pairs: int, arguments: PyTree, cotangent: Batch
) -> tuple[PyTree, ...]:
    retracing = _Retracing(make, pairs, *arguments)
    batch, loop = retracing.batch, retracing.loop
    solver, fast_path = loop.scheme.solver, loop.scheme.fast_path

    def by_solver() -> PyTree:
        return retracing.pull(solver, retracing.states(solver, batch)[0], cotangent.y)

    if fast_path is None:
        by_y, by_moving = by_solver()
    else:
        fresh = batch._replace(solver_state=jnp.zeros_like(batch.least_distance))
        states, trial = retracing.states(fast_path, fresh)
        is_safe = loop.count(loop.unsafe_paths(trial)) == 0
        by_y, by_moving = lax.cond(
            is_safe,
            lambda: retracing.pull(fast_path, states, cotangent.y),
            by_solver,
        )
    return Batch._make((by_y, *[None] * (len(batch) - 1))), by_moving, None, None, None


_advance.defvjp(_forward, _backward)


class _Retracing:
    """One segment again: forward to find the state before each step, and then back through them."""

    def __init__(
        self,
        make: LoopMaker,
        pairs: int,
        batch: Batch,
        moving: PyTree,
        fixed: Values,
        segment: Segments,
        stream: Stream,
    ) -> None:
        self.loop_with = lambda free: make(eqx.combine(free, fixed), stream)
        self.loop, self.batch, self.moving = self.loop_with(moving[0]), batch, moving
        self.segment, self.rows = segment, 2 * pairs + 1

        def pair(index: Array) -> PyTree:
            return jax.tree.map(
                lambda *x: jnp.stack(x), *self.loop.draw_normals(index, segment.dt.dtype)
            )

        drawn = lax.map(pair, segment.first_step // 2 + jnp.arange(pairs, dtype=jnp.int32))
        self.normals = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), drawn)

    def states(self, solver: Solver, start: Batch) -> tuple[Values, Batch]:
        """The paths, with a row for the start and for the end of each step, and the last batch."""

        def step(k: Array, carry: tuple[Values, PyTree]) -> tuple[Values, PyTree]:
            one_path = functools.partial(self._step, solver, k, self.moving)
            given = self._given(k, start._replace(solver_state=carry[1]))
            end = self.loop.equations.over_paths(one_path)(_row(carry[0], k), given)
            return _with_row(carry[0], k + 1, fuse(end.y)), end.solver_state

        blank = jax.tree.map(lambda x: lax.empty((self.rows, *x.shape), x.dtype), start.y)
        first = _with_row(blank, 0, start.y), start.solver_state
        states, last = lax.fori_loop(0, self.segment.steps, step, first)
        return states, start._replace(y=_row(states, self.segment.steps), solver_state=last)

    def pull(self, solver: Solver, states: Values, by_last: Values) -> tuple[Values, PyTree]:
        """The cotangents of the first row and of `moving`. No solver's state moves a path."""

        def step(done: Array, cotangents: tuple[Values, PyTree]) -> tuple[Values, PyTree]:
            k = self.segment.steps - 1 - done
            more, by_y = pull_back(
                lambda *arguments: self._step(solver, k, *arguments).y,
                *(self.moving, _row(states, k), self._given(k, self.batch), cotangents[0]),
                self.loop.equations.over_paths,
            )
            return fuse(by_y), jax.tree.map(jnp.add, cotangents[1], more)

        zeros = jax.tree.map(jnp.zeros_like, self.moving)
        return lax.fori_loop(0, self.segment.steps, step, (by_last, zeros))

    def _given(self, k: Array, batch: Batch) -> tuple[Batch, PyTree, Array]:
        normals = _row(self.normals, k + self.segment.first_step % 2)
        if normals is not None and not self.loop.equations.groups:
            normals = list(normals)
        return batch, normals, self.loop.normals.paths

    def _step(self, solver: Solver, k: Array, moving: PyTree, y: Values, given: PyTree) -> Batch:
        (path, normals, number), segment = given, self.segment._replace(**moving[1])
        loop = self.loop_with(moving[0])
        return loop.step_path(solver, segment, k, path._replace(y=y), normals, number)


def _row(arrays: PyTree, k: Numeric) -> PyTree:
    read = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: read(x, k, keepdims=False), arrays)


def _with_row(arrays: PyTree, k: Numeric, row: PyTree) -> PyTree:
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: write(x, new, k, 0), arrays, row)
