"""The kernel that runs one tile through the whole time span and saves it along the way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.equations import Equations, Values
from .compiled import compiled
from .grid import Segments
from .loop import Health, Loop, Tile, Watcher
from .noise import Stream
from .schemes import Scheme


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on, beside shapes and the precision."""

    equations: Equations
    scheme: Scheme
    saves: int
    watcher: Watcher | None = None


class Inputs(NamedTuple):
    """The numbers of a run. They are traced, so changing one compiles nothing."""

    p: Values
    y0: Values
    segments: Segments

    def astype(self, dtype: Any) -> "Inputs":
        def cast(values: Any) -> Any:
            return jax.tree.map(lambda value: np.asarray(value, dtype), values)

        segments = self.segments
        segments = segments._replace(t_start=cast(segments.t_start), dt=cast(segments.dt))
        return Inputs(cast(self.p), cast(self.y0), segments)


class Trajectories(NamedTuple):
    """`saved` has shape (saves, compartments, paths)."""

    saved: Any
    health: Health
    seen: Any


@compiled(static_argnums=(0, 1))
def trajectories(program: Program, paths: int, inputs: Inputs, stream: Stream) -> Trajectories:
    names, segments = program.equations.compartments, inputs.segments
    loop = Loop(program.equations, program.scheme, inputs.p, stream, paths, program.watcher)

    def save(saved: Array, slot: Any, tile: Tile) -> Array:
        for row, name in enumerate(names):
            where = (jnp.int32(slot), jnp.int32(row), jnp.int32(0))
            saved = lax.dynamic_update_slice(saved, tile.y[name][None, None], where)
        return saved

    def advance(carry: tuple[Tile, Array], segment: Segments) -> tuple[tuple[Tile, Array], None]:
        tile = loop.advance(carry[0], segment)
        return (tile, save(carry[1], segment.slot, tile)), None

    tile = loop.start(inputs.y0, segments.t_start[0], segments.dt[0])
    saved = save(jnp.empty((program.saves, len(names), paths), segments.dt.dtype), 0, tile)
    (tile, saved), _ = lax.scan(advance, (tile, saved), segments)
    return Trajectories(saved, loop.health(tile), tile.seen)
