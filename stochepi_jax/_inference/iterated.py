"""Iterated filtering (IF2, Ionides et al. 2015), which climbs without a gradient.

Each particle carries parameters of its own, which wander less with each pass through the data.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.plan import start_of
from .._core.equations import own_value
from .._core.model import Model
from .._engine.compiled import compiled
from .._engine.grid import Segments
from .._engine.history import timed
from .._engine.loop import Loop, Tile
from .._engine.noise import Stream, shared_uniform
from .._engine.switches import split_at_jumps
from .assimilation import Program
from .schedule import COUNTING_STARTS
from .space import Space
from .surface import Surface
from .updates import with_totals_cleared

_PASSES = 25
# On the open scale, how far a parameter wanders in the first pass and in the last.
_FIRST_REACH, _LAST_REACH = 0.4, 0.04
_FIRST_REPLICATE = 2**31


def by_iterated_filtering(surface: Surface, points: Any) -> tuple[np.ndarray, list[list[float]]]:
    """Where a swarm from each point ends, and the log-likelihood in each pass."""
    problem, space = surface.problem, surface.space
    equations = dataclasses.replace(problem.program.original, wandering=space.names)
    update = dataclasses.replace(problem.program.update, equations=equations)
    program = dataclasses.replace(problem.program, equations=equations, update=update)
    segments = split_at_jumps(
        problem.program.original, dict(space.model.parameters), problem.segments
    )
    fixed = space.model, (space.low, space.high, space.units), segments, problem.values

    def passed(number: int, reach: float, job: tuple[int, Any]) -> Any:
        replicate = _FIRST_REPLICATE + number * len(points) + job[0]
        stream = Stream.of(problem.seed, replicate << 32)
        with jax.enable_x64():
            return jax.device_get(_pass(program, space.places, *fixed, job[1], reach, stream))

    def all_passed(number: int, reach: float, swarms: Any) -> tuple[Any, ...]:
        found = problem.in_parallel(functools.partial(passed, number, reach), enumerate(swarms))
        return tuple(map(np.array, zip(*found, strict=True)))

    swarms, history = np.repeat(points[:, None], program.paths, axis=1), []
    for number, reach in enumerate(np.geomspace(_FIRST_REACH, _LAST_REACH, _PASSES)):
        compute = functools.partial(all_passed, number, reach, swarms)
        swarms, values = surface.checkpoint.remembered(f"swarms {number}", (0, 0), compute)
        history.append(values)
        problem.progress(number + 1, 2 * _PASSES)
    return np.median(swarms, axis=1), np.transpose(history).tolist()


@compiled(static_argnums=(0, 1))
def _pass(
    program: Program,
    places: tuple[int, ...],
    model: Model,
    scales: Any,
    segments: Segments,
    values: Array,
    swarm: Array,
    reach: Array,
    stream: Stream,
) -> tuple[Array, Array]:
    def cast(x: Any) -> Array:
        return jnp.asarray(x, program.dtype if jnp.result_type(x).kind == "f" else None)

    space = Space(model, program.equations.wandering, places, *scales)
    key = jax.random.fold_in(jax.random.wrap_key_data(stream.seed), stream.first_path[1])
    names = list(map(own_value, space.names))

    def swarm_in(tile: Tile) -> Any:
        # Rounding may have put a value on its bound.
        z = space.scaled(jnp.stack([tile.y[name] for name in names], axis=1))
        return jnp.where(jnp.isfinite(z), z, swarm)

    def holding(z: Array) -> dict[str, Array]:
        return dict(zip(names, cast(space.values(z)).T, strict=True))

    def shaken(z: Array, number: Any, size: Any) -> Array:
        return z + size * jax.random.normal(jax.random.fold_in(key, number), z.shape, jnp.float32)

    p, segments = jax.tree.map(cast, (dict(model.parameters), segments))
    loop = Loop(program.equations, program.scheme, timed(p, segments), stream, program.paths)

    def observe(tile: Tile, segment: Segments) -> tuple[Tile, Array]:
        uniform, weights = shared_uniform(stream, segment.slot, float), jnp.zeros(program.paths)
        row = values[segment.slot]
        tile, _, seen = program.update(segment.t_end, tile, weights, row, p, uniform, 1.0)
        z = shaken(swarm_in(tile), segment.slot + 1, reach / len(values) ** 0.5)
        return tile._replace(y=tile.y | holding(z)), seen.terms

    def go_on(tile: Tile, segment: Segments) -> tuple[Tile, Array]:
        now = segment.slot == COUNTING_STARTS
        return with_totals_cleared(tile, program.equations, now), jnp.zeros(())

    def step(tile: Tile, segment: Segments) -> tuple[Tile, Array]:
        arguments = loop.advance(tile, segment), segment
        return lax.cond(segment.slot >= 0, observe, go_on, *arguments)

    z = shaken(swarm, 0, reach / 2)
    y0 = jax.vmap(lambda z: start_of(program.equations, space.model_at(z)))(z)
    tile = loop.start(jax.tree.map(cast, y0) | holding(z), segments.t_start[0], segments.dt[0])
    tile, terms = lax.scan(step, tile, segments)
    return swarm_in(tile), terms.sum()
