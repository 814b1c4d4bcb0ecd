"""What each kind of estimate takes from a batch of paths."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model.equations import Values
from ..._solve.grid import Segments
from ..._solve.loop import Batch, Health
from ..._solve.random.normals import shared_uniform
from ..._solve.terms import Clock
from ..ensemble.trajectories import Inputs
from ..statistics.first_passage import FirstPassage
from .resampling import spread_evenly
from .sampling import CoupledLevels, Kernel, Request


@dataclass(frozen=True)
class AtTheEnd:
    """One row: a function of (t, y, p) at the last time."""

    function: Callable[[Any, Values, Values], Any]

    def __call__(self, kernel: Kernel, inputs: Inputs, request: Request) -> tuple[Array, Health]:
        pair = CoupledLevels(kernel, inputs, request)
        tiles = pair.through(inputs.segments)
        end = inputs.segments.t_end[-1]
        values = jax.vmap(jax.vmap(lambda y: self.function(end, y, inputs.p)))(tiles.y)
        return values[:, None].astype(end.dtype), pair.health(tiles)


@dataclass(frozen=True)
class Growth:
    """How fast some running totals grow between saved times 1 and 3, which follow a burn-in.

    A row for each total, and then one for each total's trend from the first half to the second.
    """

    totals: tuple[str, ...]
    tidy: Callable[[Values], Values] | None = None

    def __call__(self, kernel: Kernel, inputs: Inputs, request: Request) -> tuple[Array, Health]:
        pair, segments = CoupledLevels(kernel, inputs, request, tidy=self.tidy), inputs.segments

        def advance(carry: tuple[Batch, Array], segment: Segments) -> tuple[Any, None]:
            tiles = pair.advance(carry[0], segment)
            totals = jnp.stack([tiles.y[name] for name in self.totals], axis=1)
            # Starting each total afresh keeps its digits.
            kept = jnp.where(segment.slot < 0, totals, 0)
            y = {**tiles.y, **{name: kept[:, row] for row, name in enumerate(self.totals)}}
            marks = carry[1].at[segment.slot].set(totals, mode="drop", wrap_negative_indices=False)
            return (tiles._replace(y=y), marks), None

        marks = jnp.zeros((4, 2, len(self.totals), kernel.batch_size), segments.dt.dtype)
        (tiles, marks), _ = lax.scan(advance, (pair.start(), marks), segments)
        half = segments.t_end[-1] - jnp.where(segments.slot == 2, segments.t_end, 0).sum()
        first, second = marks[2] / half, marks[3] / half
        return jnp.concatenate([(first + second) / 2, second - first], axis=1), pair.health(tiles)


@dataclass(frozen=True)
class Reaching:
    """The probability that has reached the level by each of `rows` evenly spaced times.

    Interacting paths are spread evenly over the logarithm of the infected total after each segment,
    of which `stride` make a row.
    """

    passage: FirstPassage
    rows: int
    stride: int

    def __call__(self, kernel: Kernel, inputs: Inputs, request: Request) -> tuple[Array, Health]:
        pair, passage = CoupledLevels(kernel, inputs, request, watcher=self.passage), self.passage

        def living(tiles: Batch) -> Array:
            return (tiles.seen[0] > 0) & jnp.array([[True], [request.with_half_step]])

        def broken(tiles: Batch) -> Array:
            return living(tiles) & pair.health(tiles).failed

        def resampled(tiles: Batch, weight: Array, step: Array) -> tuple[Batch, Array]:
            # The half-step partner is copied along, so that the two stay coupled.
            alive = living(tiles) & ~broken(tiles)
            totals = lax.stop_gradient(passage.total(tiles.y))
            height = jnp.log(jnp.where(alive[0], totals[0], totals[1]))
            uniform = shared_uniform(request.stream, step, weight.dtype)
            chosen, weight = spread_evenly(height, weight * alive.any(axis=0), uniform)
            return jax.tree.map(lambda x: x[..., chosen], tiles), weight

        def advance(carry: Any, segment: Segments) -> tuple[Any, None]:
            before, weight, reached, curve, failed = carry
            tiles = pair.advance(before, segment)
            reached += weight * (passage.survival(before.seen) - passage.survival(tiles.seen))
            row = jnp.where(segment.slot < 0, self.rows, -(-segment.slot // self.stride))
            curve = curve.at[row].set(reached, mode="drop")
            failed |= broken(tiles)
            tiles, weight = lax.cond(
                request.interacting & (segment.steps > 0),
                resampled,
                lambda tiles, weight, _: (tiles, weight),
                *(tiles, weight, segment.first_step),
            )
            return (tiles, weight, reached, curve, failed), None

        tiles = pair.start()
        reached = 1 - tiles.seen[0]
        curve = jnp.zeros((self.rows, *reached.shape), reached.dtype)
        carry = (tiles, jnp.ones_like(reached[0]), reached, curve, jnp.zeros(reached.shape, bool))
        (tiles, _, _, curve, failed), _ = lax.scan(advance, carry, inputs.segments)
        health = pair.health(tiles)
        # What a path does once it has reached the level does not matter.
        health = jax.tree.map(lambda x: jnp.where(living(tiles), x, jnp.zeros_like(x)), health)
        return jnp.moveaxis(curve, 0, 1), health._replace(failed=failed)


@dataclass(frozen=True)
class Ever:
    """A row for each test of (t, y, p): 1 if it was true after any step. It is its own watcher."""

    tests: tuple[Callable[[Any, Values, Values], Any], ...]

    def start(self, t: Array, y: Values, p: Values) -> list[Array]:
        return [jnp.asarray(test(t, y, p), t.dtype) for test in self.tests]

    def update(self, seen: Any, clock: Clock, y0: Values, y1: Values, p: Values) -> list[Array]:
        return list(map(jnp.maximum, seen, self.start(clock.t + clock.dt, y1, p)))

    def __call__(self, kernel: Kernel, inputs: Inputs, request: Request) -> tuple[Array, Health]:
        pair = CoupledLevels(kernel, inputs, request, watcher=self)
        tiles = pair.through(inputs.segments)
        return jnp.stack(tiles.seen, axis=1), pair.health(tiles)
