"""The time loop in reverse mode, in memory that does not grow with the steps of a segment.

A stack keeps the state before some of the chunks. Each chunk is reached again from the latest of
them, and is then retraced. So many states as the stack has slots cost one pass forward, and half
their square costs two (Griewank 1992).
"""

import functools
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.graphs import is_traced
from ..._base.types import PyTree
from ..._model.equations import Values
from ..grid import Segments
from ..loop import PAIRS_IN_A_CHUNK, FixedStepLoop
from ..propagator import Batch, PathHealth
from ..random.normals import Stream
from .retracing import (
    Retracing,
    Smooth,
    blank_rows,
    row_of,
    smooth_part,
    with_row,
    with_smooth_part,
)

# From parameters and a stream.
LoopMaker = Callable[[Values, Stream], FixedStepLoop]
_FEWEST_SLOTS, MOST_SLOTS = 12, 64


class Memory(NamedTuple):
    """How a segment is retraced: whole, if it has at most so many `pairs` of steps, or else in
    chunks from a stack of so many `slots`. If that is `kept` from the first pass, a pass is saved.
    """

    pairs: int | None = None
    slots: int = 0
    kept: bool = False


def memory_for(segments: Segments, slots: int = MOST_SLOTS) -> Memory:
    """A stack is kept for each of a few segments. With more, a small one is made afresh."""
    if len(segments.slot) <= 8:
        return Memory(slots=slots, kept=True)
    return Memory(slots=_FEWEST_SLOTS)


def rows_kept(segments: Segments, slots: int) -> int:
    """At most how many states of a path are held at once, to go back through the segments."""
    memory = memory_for(segments, slots)
    # A segment keeps its first state, and about as much again for what is done at its end.
    each = 2 + (memory.slots + 1) * memory.kept
    return len(segments.slot) * each + memory.slots + 4 * PAIRS_IN_A_CHUNK


def slots_for(segments: Segments) -> int:
    """How many a stack that is kept can use. Each costs time even when it is empty.

    There are few sizes, so that another step seldom compiles anything.
    """
    if is_traced(segments.steps):
        return MOST_SLOTS
    chunks = int(segments.steps.max()) // (2 * PAIRS_IN_A_CHUNK) + 1
    return next((x for x in (_FEWEST_SLOTS, 2 * _FEWEST_SLOTS) if chunks <= x), MOST_SLOTS)


@dataclass
class AdjointLoop:
    """The fixed-step loop as a propagator that reverse mode can differentiate.

    Attributes:
        wrt: the parameters that the gradient is wanted in.
        moving_times: whether the segments' times move with those parameters.
    """

    make: LoopMaker
    memory: Memory
    p: Values
    stream: Stream
    wrt: Container[str]
    moving_times: bool

    def start(self, y0: Values, t: Array, dt: Array) -> Batch:
        return self.make(self.p, self.stream).start(y0, t, dt)

    def advance(self, batch: Batch, segment: Segments) -> Batch:
        free, fixed = eqx.partition(self.p, {name: name in self.wrt for name in self.p})
        times = {"t_start": segment.t_start, "dt": segment.dt} if self.moving_times else {}
        after: PyTree = _advance(
            self.make, self.memory, batch, (free, times), fixed, segment, self.stream
        )
        return self.make(self.p, self.stream).ending(after, segment)

    def health(self, batch: Batch) -> PathHealth:
        return self.make(self.p, self.stream).health(batch)


class _Stack(NamedTuple):
    """The states before the `chunks` with these numbers, of which the first `held` count.

    The last row is spare.
    """

    states: Smooth
    chunks: Array
    held: Array

    @staticmethod
    def of(batch: Batch, slots: int) -> "_Stack":
        states = with_row(blank_rows(smooth_part(batch), slots + 1), 0, smooth_part(batch))
        return _Stack(states, jnp.zeros(slots + 1, jnp.int32), jnp.int32(1))

    def advance(
        self, loop: FixedStepLoop, batch: Batch, segment: Segments, end: Array
    ) -> tuple[Batch, "_Stack"]:
        """Go from the latest state up to the chunk `end`, and keep some states on the way."""
        slots, latest = len(self.chunks) - 1, self.held - 1

        def chunk(index: Array, carry: PyTree) -> PyTree:
            batch, (states, chunks, held), due = carry
            slot, left, free = jnp.where(index == due, held, slots), end - index, slots - held
            gap = jnp.where(left <= free, 1, -(-2 * left // (free + 1)))
            states, chunks = with_row((states, chunks), slot, (smooth_part(batch), index))
            stack = _Stack(states, chunks, held + (index == due))
            return (
                loop.chunk(segment, index, batch),
                stack,
                jnp.where(index == due, index + gap, due),
            )

        first = self.chunks[latest]
        start = with_smooth_part(batch, row_of(self.states, latest))
        return lax.fori_loop(first, end, chunk, (start, self._replace(held=latest), first))[:2]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _advance(
    make: LoopMaker,
    memory: Memory,
    batch: Batch,
    moving: PyTree,
    fixed: Values,
    segment: Segments,
    stream: Stream,
) -> Batch:
    """`moving` holds the parameters, and the segment's fields, that a derivative is wanted in."""
    loop = make(eqx.combine(moving[0], fixed), stream)
    return loop.take_steps(batch, segment._replace(**moving[1]))


def _forward(make: LoopMaker, memory: Memory, *arguments: PyTree) -> tuple[Batch, PyTree]:
    if not memory.kept:
        return _advance(make, memory, *arguments), (arguments, None)
    batch, moving, fixed, segment, stream = arguments
    loop = make(eqx.combine(moving[0], fixed), stream)
    after, stack = _Stack.of(batch, memory.slots).advance(
        loop, batch, segment, loop.chunks(segment)
    )
    return after, (arguments, stack)


def _backward(
    make: LoopMaker, memory: Memory, residuals: PyTree, cotangent: Batch
) -> tuple[PyTree, ...]:
    (batch, moving, fixed, segment, stream), stack = residuals

    def loop_with(free: Values) -> FixedStepLoop:
        return make(eqx.combine(free, fixed), stream)

    loop, first, of_last = loop_with(moving[0]), segment.first_step // 2, smooth_part(cotangent)

    def chunk(done: Array, carry: PyTree) -> PyTree:
        index, (stack, of_state, of_moving), pairs = count - 1 - done, carry, loop.pairs_in_a_chunk
        before, stack = stack.advance(loop, batch, segment, index)

        def ended(part: Smooth) -> Smooth:
            return smooth_part(loop.ending_a_chunk(before, with_smooth_part(before, part)))

        retracing = Retracing(loop_with, moving, before, segment, first + index * pairs, pairs)
        of_state, more = retracing.cotangents(of_state, ended)
        return stack, of_state, jax.tree.map(jnp.add, of_moving, more)

    if memory.pairs is not None:
        found = Retracing(loop_with, moving, batch, segment, first, memory.pairs).cotangents(
            of_last
        )
    else:
        # Of two levels, one often has nothing to pass back.
        matters = loop.count(jnp.array([(x != 0).any() for x in jax.tree.leaves(of_last)])) > 0
        count, zeros = loop.chunks(segment) * matters, jax.tree.map(jnp.zeros_like, moving)
        start = stack or _Stack.of(batch, memory.slots), of_last, zeros
        found = lax.fori_loop(jnp.int32(0), count, chunk, start)[1:]
    of_batch = with_smooth_part(Batch._make([None] * len(batch)), found[0])
    return of_batch, found[1], None, None, None


_advance.defvjp(_forward, _backward)
