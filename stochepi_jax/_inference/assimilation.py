"""The kernel of every likelihood: the engine's loop, from one observation to the next."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.plan import start_of
from .._core.equations import Equations, Values
from .._core.model import Model
from .._engine import reversible
from .._engine.compiled import compiled
from .._engine.grid import NOT_SAVED, Segments
from .._engine.history import timed
from .._engine.loop import Loop
from .._engine.noise import Stream, shared_uniform
from .._engine.schemes import Scheme
from .._engine.switches import has_switches, split_at_jumps
from .schedule import COUNTING_STARTS
from .updates import Restarting, Seen, Weighing, with_totals_cleared

# Beyond so many kept values, the gradient keeps only every so-many-th state, and retraces the rest.
_MOST_KEPT = 2**26
_MOST_FORWARD = 6


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on. `original` are the equations before any nudging."""

    original: Equations
    equations: Equations
    scheme: Scheme
    update: Weighing | Restarting
    paths: int
    dtype: np.dtype
    pairs: int
    jump_room: int


class Pass(NamedTuple):
    """One run through the data. `slope` follows the leaves that were asked for."""

    value: Any
    slope: Any
    seen: Seen
    underflowed: Any


@compiled(static_argnums=(0, 1))
def assimilated(
    program: Program,
    by: tuple[int, ...],
    model: Model,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Any,
) -> Pass:
    """`by` holds places among the model's leaves."""
    leaves, structure = jax.tree.flatten(model)
    moving = {name for place, name in enumerate(sorted(model.parameters)) if place in by}
    # Forward mode compiles several times faster, which decides where each run is cheap.
    cheap = program.paths == 1 or isinstance(program.update, Restarting)
    # Reverse mode does not retrace the past of a delay.
    forward = (cheap and len(by) <= _MOST_FORWARD) or bool(program.original.delays)

    def total(chosen: list[Array]) -> tuple[Array, Any]:
        changed = dict(zip(by, chosen, strict=True))
        own = jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        seen, underflowed = _through(
            program, own, None if forward else moving, segments, values, stream, memory
        )
        return seen.terms.sum(), (seen.terms.sum(), seen, underflowed)

    if not by:
        value, seen, underflowed = total([])[1]
        return Pass(value, jnp.zeros(0), seen, underflowed)
    differentiate = jax.jacfwd if forward else jax.grad
    slopes, (value, seen, underflowed) = differentiate(total, has_aux=True)([leaves[i] for i in by])
    return Pass(value, jnp.stack(slopes), seen, underflowed)


def _through(
    program: Program,
    model: Model,
    moving: set[str] | None,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Any,
) -> tuple[Seen, Array]:
    """`moving` names the parameters for reverse mode. Without them the loop is the ordinary one."""

    def cast(x: Any) -> Array:
        return jnp.asarray(x, program.dtype if jnp.result_type(x).kind == "f" else None)

    p, y0 = (
        dict(model.parameters),
        start_of(program.original, model),
    )
    segments = split_at_jumps(program.original, p, segments, program.jump_room)
    p, y0, segments = jax.tree.map(cast, (p, y0, segments))
    p = timed(p, lax.stop_gradient(segments))
    free = {name: p[name] for name in moving or ()}
    fixed = {name: value for name, value in p.items() if name not in free}
    times = ("t_start", "dt") if has_switches(program.original) else ()
    make = functools.partial(_loop, program)

    def observe(t: Any, slot: Array, tile: Any, weights: Array) -> tuple[Any, Array, Seen]:
        uniform = shared_uniform(stream, slot, weights.dtype)
        return program.update(t, tile, weights, values[slot], p, uniform, memory)

    def step(carry: Any, segment: Segments) -> tuple[Any, Seen]:
        changing = free, {name: getattr(segment, name) for name in times}
        if moving is None:
            tile = make(p, stream).advance(carry[0], segment)
        else:
            tile = reversible.advance(
                make, program.pairs, carry[0], changing, fixed, segment, stream
            )
        arguments = segment.t_end, segment.slot, tile, carry[1]

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def finish(*arguments: Any) -> Any:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, *arguments)[2])

            def go_on(t: Any, slot: Array, tile: Any, weights: Array) -> Any:
                cleared = with_totals_cleared(tile, program.original, slot == COUNTING_STARTS)
                return cleared, weights, blank

            return lax.cond(arguments[1] >= 0, observe, go_on, *arguments)

        tile, weights, seen = finish(*arguments)
        return (tile, weights), seen

    start = make(p, stream).start(y0, segments.t_start[0], segments.dt[0]), jnp.zeros(program.paths)
    size = program.paths * (len(y0) + 4)
    (tile, _), seen = _scanned(step, start, segments, size)
    rows = jnp.nonzero(segments.slot >= 0, size=len(values))[0]
    seen = jax.tree.map(lambda x: x[rows], seen)
    terms = program.update.terms(seen.terms, values, program.paths)
    return seen._replace(terms=terms), (tile.underflow > 0).any()


def _loop(program: Program, p: Values, stream: Stream) -> Loop:
    return Loop(program.equations, program.scheme, p, stream, program.paths)


def _scanned(step: Any, start: Any, segments: Segments, size: int) -> Any:
    """`lax.scan`, in two levels if the states that reverse mode keeps would take much room."""
    count = len(segments.slot)
    if count * size <= _MOST_KEPT:
        return lax.scan(step, start, segments)
    inner = math.isqrt(count)
    padding = -count % inner
    padded = jax.tree.map(lambda x: jnp.pad(x, (0, padding), mode="edge"), segments)
    real = jnp.arange(count + padding) < count
    padded = padded._replace(
        steps=padded.steps * real, slot=jnp.where(real, padded.slot, NOT_SAVED)
    )
    group = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    end, seen = lax.scan(group, start, jax.tree.map(lambda x: x.reshape(-1, inner), padded))
    return end, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], seen)
