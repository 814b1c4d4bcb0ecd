"""How a batch of paths moves through time, whatever moves it, and what is recorded on the way."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.types import Numeric, PyTree
from .._model.equations import Equations, Values
from .._model.groups.layout import Layout, Over
from .clock import Clock
from .grid import NOT_SAVED, Segments


class PathStatistic(Protocol):
    """Something to measure on one path, which sees every step. Its methods are JAX functions.

    As an outcome of `study`, it gets `y` and `p` as a drift does, with each flow's running total in
    `y`. A step runs from `clock.t` for `clock.dt`. The engine's own statistics are hashable.
    """

    def init(self, t: Array, y: Values, p: Values) -> PyTree:
        """Its state at the start."""
        ...

    def update(self, state: PyTree, clock: Clock, y0: Values, y1: Values, p: Values) -> PyTree:
        """Its state after a step from `y0` to `y1`."""
        ...

    def finalize(self, state: PyTree, t: Array, y: Values, p: Values) -> Array:
        """Its value at the end."""
        ...


class Batch(NamedTuple):
    """Paths in flight. Each array has one entry a path, along its last axis.

    Attributes:
        least_distance: the least distance to a bound so far, if that was negative. With groups
            it is kept for each cell.
        statistics: the state of each path statistic.
        lost, past: the time that events lost, and the history of delays, where there are any.
        redone: the pairs of steps that the fast path left to the guards, where that is counted.
    """

    y: Values
    solver_state: PyTree
    least_distance: Array
    underflow: Array
    statistics: tuple[PyTree, ...]
    lost: Numeric = None
    past: Values | None = None
    redone: Numeric = None


class PathHealth(NamedTuple):
    """What went wrong on each path."""

    failed: Numeric
    left_domain: Numeric
    lost_time: Numeric
    underflowed: Numeric
    rebounded: Numeric
    overdrawn: Numeric


class Propagator(Protocol):
    """Moves one batch through time. It is built and used while JAX traces."""

    def start(self, y0: Values, t: Array, dt: Array) -> Batch: ...

    def advance(self, batch: Batch, segment: Segments) -> Batch: ...

    def health(self, batch: Batch) -> PathHealth: ...


# From the batch, what is carried along and the segment: the batch, the carry and an output.
AtSegmentEnd = Callable[[Batch, PyTree, Segments], tuple[Batch, PyTree, PyTree]]


def propagate(
    propagator: Propagator,
    batch: Batch,
    segments: Segments,
    at_end: AtSegmentEnd = lambda batch, carry, _: (batch, carry, None),
    carry: PyTree = None,
    rematerialize: bool = False,
) -> tuple[Batch, PyTree, PyTree]:
    """Advance a batch over all the segments, and return it with the carry and the stacked outputs.

    Args:
        at_end: saves, observes or resamples the batch after each segment.
        rematerialize: have reverse mode keep only about the square root of the segments' states.
    """

    def step(state: tuple[Batch, PyTree], segment: Segments) -> tuple[tuple[Batch, PyTree], PyTree]:
        batch, carry, output = at_end(propagator.advance(state[0], segment), state[1], segment)
        return (batch, carry), output

    if not rematerialize:
        end, outputs = lax.scan(step, (batch, carry), segments)
        return *end, outputs
    count = len(segments.slot)
    inner = math.isqrt(count)
    padded = jax.tree.map(lambda x: jnp.pad(x, (0, -count % inner), mode="edge"), segments)
    real = jnp.arange(len(padded.slot)) < count
    padded = padded._replace(
        steps=padded.steps * real, slot=jnp.where(real, padded.slot, NOT_SAVED)
    )
    group = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    groups = jax.tree.map(lambda x: x.reshape(-1, inner), padded)
    end, outputs = lax.scan(group, (batch, carry), groups)
    return *end, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], outputs)


def finalize(
    equations: Equations, statistics: tuple[PathStatistic, ...], batch: Batch, t: Array, p: Values
) -> list[Array]:
    """Each statistic's values, with the paths along the first axis."""

    def of_path(states: tuple[PyTree, ...], y: Values) -> list[Array]:
        return [each.finalize(x, t, y, p) for each, x in zip(statistics, states, strict=True)]

    found = equations.over_paths(of_path)(batch.statistics, batch.y)
    return [jnp.moveaxis(values, -1, 0) for values in found]


def finite_paths(layout: Layout, y: Values) -> Array:
    return ~layout.any_by_path(not_finite(layout, y))


def not_finite(layout: Layout, y: Values) -> list[tuple[Array, Over]]:
    return [(~jnp.isfinite(x), layout.over(name)) for name, x in y.items()]


def in_one_launch(run: Callable[..., PyTree], axis: str, *stacked: Array) -> PyTree:
    """Map a run over the leading axis of some arrays, under a `vmap` of that name.

    A single one runs as it is, since `vmap` turns some of a core's branches into extra work.
    """
    if len(stacked[0]) > 1:
        return jax.vmap(run, axis_name=axis)(*stacked)
    return jax.tree.map(lambda x: jnp.asarray(x)[None], run(*(x[0] for x in stacked)))
