"""The kernel of every likelihood: a propagator, from one observation to the next."""

import functools
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.kernels import compiled
from .._base.types import Numeric, PyTree
from .._model.entries import owners_of, vector_of, with_numbers, with_vector
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.starting import start_of
from .._montecarlo.measurement import Health
from .._solve.discontinuities import has_discontinuities, split_at_discontinuities
from .._solve.exact import loop_for
from .._solve.grid import Inputs, Segments
from .._solve.history import with_history_times
from .._solve.loop import FixedStepLoop
from .._solve.propagator import AtSegmentEnd, Batch, propagate
from .._solve.random.normals import Stream, shared_uniform
from .._solve.reverse.adjoint import AdjointLoop, Memory
from .._solve.reverse.allowed import allows_reverse_mode
from .._solve.schemes import Scheme
from .schedule import COUNTING_STARTS
from .updates import BootstrapFilter, GaussianTransition, Observed, with_totals_cleared

# Beyond so many kept values, the gradient keeps only every so-many-th state, and retraces the rest.
_MOST_KEPT = 2**26
_MOST_FORWARD = 6
FILTERS = "filters"


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on.

    Attributes:
        original: the equations before any nudging.
        pairs: the most pairs of steps in a segment.
        jump_capacity: the most discontinuities that are placed.
        keeps_paths: whether a pass has room for its `Genealogy`, where that needs no reverse mode.
        width: how many filters run at once.
    """

    original: Equations
    equations: Equations
    scheme: Scheme
    update: BootstrapFilter | GaussianTransition
    paths: int
    dtype: np.dtype
    pairs: int
    jump_capacity: int
    keeps_paths: bool = False
    width: int = 1

    def loop(self, p: Values, stream: Stream) -> FixedStepLoop:
        axis = FILTERS if self.width > 1 else None
        return loop_for(self.equations, self.scheme, p, stream, self.paths, axis=axis)


class Genealogy(NamedTuple):
    """The paths at each row, before resampling, and those chosen to go on. The last row is spare.

    The `states` have shape (rows + 1, cells, paths), and the rest (rows + 1, paths). There are
    `states` if the program keeps its paths, and log `densities` if the pass had a `Guide`.
    """

    states: Numeric
    chosen: Numeric
    densities: Numeric = None


class Guide(NamedTuple):
    """Another pass's `chosen` paths. If it is `followed`, they replace this pass's own choice."""

    chosen: Numeric
    followed: Numeric


class Pass(NamedTuple):
    """One run through the data.

    Attributes:
        health: that of the last paths, with all their ancestors.
        twin_densities: those of the same paths at half the step, if they were run.
    """

    value: Numeric
    gradient: Numeric
    observed: Observed
    health: Health
    genealogy: Genealogy | None = None
    twin_densities: Numeric = None


@compiled(static=2)
def run_filter(
    program: Program,
    wrt: tuple[str, ...],
    model: Model,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Numeric,
    varying: Values,
    recording: Numeric,
    guide: Guide | None = None,
) -> Pass:
    """Compute the log-likelihood of `values`, which has a row for each slot of the segments.

    Args:
        wrt: those of `numbers_of(model)`, or entries of them, to give the gradient in. It is a
            vector, in which an array has all of its entries.
        memory: the share of its weight's derivative that a path keeps at each observation.
        varying: numbers that replace the model's. With a `width` above 1, these, the stream's
            first path, the guide's choices and the result have an entry for each filter.
        recording: whether to fill in the genealogy. Memory that is left untouched costs no time.
    """
    # Forward mode compiles several times faster, which decides where each run is cheap.
    cheap = program.paths == 1 or isinstance(program.update, GaussianTransition)
    # Reverse mode does not retrace the past of a delay.
    count = len(vector_of(model, wrt)) if wrt else 0
    forward = (cheap and count <= _MOST_FORWARD) or bool(program.original.delays)
    if wrt and not forward:
        forward = not allows_reverse_mode((model, program.update), program.original)

    def one(own: Values, first_path: Array, guide: Guide | None) -> Pass:
        given = segments, values, stream._replace(first_path=first_path), memory, recording, guide
        here, adjoint_wrt = with_numbers(model, own), None if forward else owners_of(wrt)

        def total(chosen: Array) -> tuple[Array, Pass]:
            found = _one_pass(program, with_vector(here, wrt, chosen), adjoint_wrt, *given)
            return found.value, found

        if not wrt:
            return _one_pass(program, here, adjoint_wrt, *given)
        differentiate = jax.jacfwd if forward else jax.grad
        gradient, found = differentiate(total, has_aux=True)(vector_of(here, wrt))
        return found._replace(gradient=gradient)

    axes = 0, 0, guide and Guide(0, None)
    each = jax.vmap(one, axes, axis_name=FILTERS) if program.width > 1 else one
    return each(varying, stream.first_path, guide)


def _one_pass(
    program: Program,
    model: Model,
    adjoint_wrt: Container[str] | None,
    segments: Segments,
    values: Array,
    stream: Stream,
    memory: Numeric,
    recording: Numeric = False,
    guide: Guide | None = None,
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
            program.loop,
            Memory(program.pairs),
            p,
            stream,
            adjoint_wrt,
            has_discontinuities(original),
        )
    )

    def observe(batch: Batch, weights: Array, segment: Segments) -> tuple[Batch, Array, Observed]:
        uniform = shared_uniform(stream, segment.slot, weights.dtype)
        row, chosen = values[segment.slot], None
        if guide is not None:
            place = jnp.where(guide.followed, segment.slot, len(values))
            chosen = jnp.where(guide.followed, guide.chosen[place], -1)
        return program.update(segment.t_end, batch, weights, row, p, uniform, memory, chosen)

    at_end = jax.checkpoint(at_observations(observe, original), prevent_cse=False)

    def record(batch: Batch, carry: PyTree, segment: Segments) -> tuple[Batch, PyTree, Observed]:
        after, weights, observed = at_end(batch, carry[0], segment)
        tree, row = carry[1], jnp.where(recording & (segment.slot >= 0), segment.slot, len(values))
        if tree is not None:
            states = lax.stop_gradient(_stacked(batch.y, original.states, program.paths))
            kept = states if program.keeps_paths else None
            now = Genealogy(kept, observed.chosen, observed.densities)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            tree = jax.tree.map(write, tree, now)
        return after, (weights, tree), observed._replace(chosen=None, densities=None)

    batch, tree = loop.start(y0, segments.t_start[0], segments.dt[0]), None
    cells = original.layout.size(original.states)
    if (program.keeps_paths or guide) and not adjoint_wrt:
        # Forward mode would take an empty array to differ for each tangent.
        blank = jnp.zeros if adjoint_wrt is None else lax.empty
        rows, paths = len(values) + 1, program.paths
        tree = Genealogy(
            blank((rows, cells, paths), program.dtype) if program.keeps_paths else None,
            blank((rows, paths), jnp.int32),
            guide and blank((rows, paths), float),
        )
    large = len(segments.slot) * program.paths * program.width * (cells + 4) > _MOST_KEPT
    carry = jnp.zeros(program.paths), tree
    batch, (_, tree), observed = propagate(loop, batch, segments, record, carry, large)
    rows = jnp.nonzero(segments.slot >= 0, size=len(values))[0]
    observed = jax.tree.map(lambda x: x[rows], observed)
    terms = program.update.terms(observed.terms, values, program.paths)
    health = Health.of(lax.stop_gradient(loop.health(batch)), jnp.ones(program.paths, bool))
    return Pass(terms.sum(), jnp.zeros(0), observed._replace(terms=terms), health, tree)


def _stacked(y: Values, names: tuple[str, ...], paths: int) -> Array:
    return jnp.concatenate([y[name].reshape(-1, paths) for name in names])


def at_observations(observe: AtSegmentEnd, equations: Equations) -> AtSegmentEnd:
    """Call `observe` after each segment that ends at a row of data, and give zeros elsewhere."""

    def go_on(batch: Batch, carry: PyTree, segment: Segments) -> tuple[Batch, PyTree, PyTree]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, batch, carry, segment)[2])
        return with_totals_cleared(batch, equations, segment.slot == COUNTING_STARTS), carry, blank

    return lambda *arguments: lax.cond(arguments[2].slot >= 0, observe, go_on, *arguments)
