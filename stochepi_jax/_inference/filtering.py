"""The kernel of every likelihood: a propagator, from one observation to the next."""

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import Numeric, PyTree
from .._base.xla import compiled
from .._model.equations import Equations, Values
from .._model.model import Model, numbers_of, with_numbers
from .._montecarlo.measurement import Health
from .._montecarlo.plan import start_of
from .._solve.adjoint import AdjointLoop
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.grid import Inputs, Segments
from .._solve.history import with_history_times
from .._solve.loop import FixedStepLoop
from .._solve.propagator import AtSegmentEnd, Batch, propagate
from .._solve.random.normals import Stream, shared_uniform
from .._solve.schemes import Scheme
from .schedule import COUNTING_STARTS
from .updates import BootstrapFilter, GaussianTransition, Observed, with_totals_cleared

# Beyond so many kept values, the gradient keeps only every so-many-th state, and retraces the rest.
_MOST_KEPT = 2**26
_MOST_FORWARD = 6


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on.

    Attributes:
        original: the equations before any nudging.
        pairs: the most pairs of steps in a segment.
        jump_capacity: the most discontinuities that are placed.
    """

    original: Equations
    equations: Equations
    scheme: Scheme
    update: BootstrapFilter | GaussianTransition
    paths: int
    dtype: np.dtype
    pairs: int
    jump_capacity: int

    def loop(self, p: Values, stream: Stream) -> FixedStepLoop:
        return FixedStepLoop(self.equations, self.scheme, p, stream, self.paths)


class Pass(NamedTuple):
    """One run through the data. `health` is that of the last paths, with all their ancestors."""

    value: Numeric
    gradient: Numeric
    observed: Observed
    health: Health


@compiled(static_argnums=(0, 1))
def run_filter(
    program: Program,
    wrt: tuple[str, ...],
    model: Model,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Numeric,
) -> Pass:
    """Compute the log-likelihood of `values`, which has a row for each slot of the segments.

    Args:
        wrt: those of `numbers_of(model)` to give the gradient in.
        memory: the share of its weight's derivative that a path keeps at each observation.
    """
    # Forward mode compiles several times faster, which decides where each run is cheap.
    cheap = program.paths == 1 or isinstance(program.update, GaussianTransition)
    # Reverse mode does not retrace the past of a delay.
    forward = (cheap and len(wrt) <= _MOST_FORWARD) or bool(program.original.delays)

    def total(chosen: Values) -> tuple[Array, Pass]:
        own, adjoint_wrt = with_numbers(model, chosen), None if forward else wrt
        found = _one_pass(program, own, adjoint_wrt, segments, values, stream, memory)
        return found.value, found

    if not wrt:
        return total({})[1]
    differentiate = jax.jacfwd if forward else jax.grad
    gradient, found = differentiate(total, has_aux=True)({k: numbers_of(model)[k] for k in wrt})
    return found._replace(gradient=jnp.stack([gradient[name] for name in wrt]))


def _one_pass(
    program: Program,
    model: Model,
    adjoint_wrt: Container[str] | None,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Numeric,
) -> Pass:
    """`adjoint_wrt` names the parameters for reverse mode. With None the loop is the plain one."""
    p, original = dict(model.parameters), program.original
    segments = split_at_discontinuities(original, p, segments, program.jump_capacity)
    p, y0, segments = Inputs(p, start_of(original, model), segments).astype(program.dtype)
    p = with_history_times(p, lax.stop_gradient(segments))
    loop = (
        program.loop(p, stream)
        if adjoint_wrt is None
        else AdjointLoop(
            program.loop, program.pairs, p, stream, adjoint_wrt, has_discontinuities(original)
        )
    )

    def observe(batch: Batch, weights: Array, segment: Segments) -> tuple[Batch, Array, Observed]:
        uniform = shared_uniform(stream, segment.slot, weights.dtype)
        row = values[segment.slot]
        return program.update(segment.t_end, batch, weights, row, p, uniform, memory)

    at_end = jax.checkpoint(at_observations(observe, original), prevent_cse=False)
    batch = loop.start(y0, segments.t_start[0], segments.dt[0])
    large = len(segments.slot) * program.paths * (len(y0) + 4) > _MOST_KEPT
    batch, _, observed = propagate(loop, batch, segments, at_end, jnp.zeros(program.paths), large)
    rows = jnp.nonzero(segments.slot >= 0, size=len(values))[0]
    observed = jax.tree.map(lambda x: x[rows], observed)
    terms = program.update.terms(observed.terms, values, program.paths)
    health = Health.of(lax.stop_gradient(loop.health(batch)), jnp.ones(program.paths, bool))
    return Pass(terms.sum(), jnp.zeros(0), observed._replace(terms=terms), health)


def at_observations(observe: AtSegmentEnd, equations: Equations) -> AtSegmentEnd:
    """Call `observe` after each segment that ends at a row of data, and give zeros elsewhere."""

    def go_on(batch: Batch, carry: PyTree, segment: Segments) -> tuple[Batch, PyTree, PyTree]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, batch, carry, segment)[2])
        return with_totals_cleared(batch, equations, segment.slot == COUNTING_STARTS), carry, blank

    return lambda *arguments: lax.cond(arguments[2].slot >= 0, observe, go_on, *arguments)
