"""The kernel of every likelihood: the engine's loop, from one observation to the next."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.xla import compiled
from .._model.equations import Equations, Values
from .._model.model import Model
from .._montecarlo.plan import start_of
from .._solve import adjoint
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import NOT_SAVED, Segments
from .._solve.history import with_history_times
from .._solve.loop import Loop
from .._solve.random.normals import Stream, shared_uniform
from .._solve.schemes import Scheme
from .schedule import COUNTING_STARTS
from .updates import BootstrapFilter, GaussianTransition, Observed, with_totals_cleared

# Beyond so many kept values, the gradient keeps only every so-many-th state, and retraces the rest.
_MOST_KEPT = 2**26
_MOST_FORWARD = 6


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on. `original` are the equations before any nudging."""

    original: Equations
    equations: Equations
    scheme: Scheme
    update: BootstrapFilter | GaussianTransition
    paths: int
    dtype: np.dtype
    pairs: int
    jump_capacity: int


class Pass(NamedTuple):
    """One run through the data. `gradient` follows the leaves that were asked for."""

    value: Any
    gradient: Any
    seen: Observed
    underflowed: Any


@compiled(static_argnums=(0, 1))
def run_filter(
    program: Program,
    wrt: tuple[int, ...],
    model: Model,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Any,
) -> Pass:
    """`wrt` holds places among the model's leaves."""
    leaves, structure = jax.tree.flatten(model)
    moving = {name for place, name in enumerate(sorted(model.parameters)) if place in wrt}
    # Forward mode compiles several times faster, which decides where each run is cheap.
    cheap = program.paths == 1 or isinstance(program.update, GaussianTransition)
    # Reverse mode does not retrace the past of a delay.
    forward = (cheap and len(wrt) <= _MOST_FORWARD) or bool(program.original.delays)

    def total(chosen: list[Array]) -> tuple[Array, Any]:
        changed = dict(zip(wrt, chosen, strict=True))
        own = jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        seen, underflowed = _through(
            program, own, None if forward else moving, segments, values, stream, memory
        )
        return seen.terms.sum(), (seen.terms.sum(), seen, underflowed)

    if not wrt:
        value, seen, underflowed = total([])[1]
        return Pass(value, jnp.zeros(0), seen, underflowed)
    differentiate = jax.jacfwd if forward else jax.grad
    slopes, (value, seen, underflowed) = differentiate(total, has_aux=True)(
        [leaves[i] for i in wrt]
    )
    return Pass(value, jnp.stack(slopes), seen, underflowed)


def _through(
    program: Program,
    model: Model,
    moving: set[str] | None,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Any,
) -> tuple[Observed, Array]:
    """`moving` names the parameters for reverse mode. Without them the loop is the ordinary one."""

    def cast(x: Any) -> Array:
        return jnp.asarray(x, program.dtype if jnp.result_type(x).kind == "f" else None)

    p, y0 = (
        dict(model.parameters),
        start_of(program.original, model),
    )
    segments = split_at_discontinuities(program.original, p, segments, program.jump_capacity)
    p, y0, segments = jax.tree.map(cast, (p, y0, segments))
    p = with_history_times(p, lax.stop_gradient(segments))
    free = {name: p[name] for name in moving or ()}
    fixed = {name: value for name, value in p.items() if name not in free}
    times = ("t_start", "dt") if has_discontinuities(program.original) else ()
    make = functools.partial(_loop, program)

    def observe(t: Any, slot: Array, batch: Any, weights: Array) -> tuple[Any, Array, Observed]:
        uniform = shared_uniform(stream, slot, weights.dtype)
        return program.update(t, batch, weights, values[slot], p, uniform, memory)

    def step(carry: Any, segment: Segments) -> tuple[Any, Observed]:
        changing = free, {name: getattr(segment, name) for name in times}
        if moving is None:
            batch = make(p, stream).advance(carry[0], segment)
        else:
            batch = adjoint.advance(make, program.pairs, carry[0], changing, fixed, segment, stream)
        arguments = segment.t_end, segment.slot, batch, carry[1]

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def finish(*arguments: Any) -> Any:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, *arguments)[2])

            def go_on(t: Any, slot: Array, batch: Any, weights: Array) -> Any:
                cleared = with_totals_cleared(batch, program.original, slot == COUNTING_STARTS)
                return cleared, weights, blank

            return lax.cond(arguments[1] >= 0, observe, go_on, *arguments)

        batch, weights, seen = finish(*arguments)
        return (batch, weights), seen

    start = make(p, stream).start(y0, segments.t_start[0], segments.dt[0]), jnp.zeros(program.paths)
    size = program.paths * (len(y0) + 4)
    (batch, _), seen = _scanned(step, start, segments, size)
    rows = jnp.nonzero(segments.slot >= 0, size=len(values))[0]
    seen = jax.tree.map(lambda x: x[rows], seen)
    terms = program.update.terms(seen.terms, values, program.paths)
    return seen._replace(terms=terms), (batch.underflow > 0).any()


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
