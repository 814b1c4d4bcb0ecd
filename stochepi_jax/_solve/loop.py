"""The fixed-step loop: a batch, one array a compartment, through a solver under vmap."""

import copy
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.elementary import vectorised
from .._base.types import Numeric, PyTree
from .._base.xla import either, fuse, in_few_kernels, least, written_out
from .._model.components.events import OVERDRAWN
from .._model.components.inventory import own_value
from .._model.equations import Equations, Values
from .._model.groups.directions import direction_of
from .._model.structure import has_slow_functions, with_constants_worked_out
from . import underflow
from .clock import Clock
from .extras import extras_of
from .grid import Segments
from .history import History
from .interruptions import Interruptions, seen_by
from .propagator import Batch, PathHealth, PathStatistic, finite_paths, not_finite
from .random.antithetic import partners
from .random.event_rng import FIRST_CHANNEL, EventRNG
from .random.normals import Normals, Stream
from .running_sums import places_of
from .schemes import Scheme
from .solvers.base import Solver
from .solvers.splitting import GuardedSplitting
from .terms import Terms

# Steps come in pairs, as the normals do. A chunk of pairs is what a fast path may have to redo.
PAIRS_IN_A_CHUNK = 10
# Writing both steps of a pair out is faster to run, but twice as slow to compile.
_MOST_UNROLLED = 12
# The paths that need guards are redone in blocks, each a share of the batch but of enough values.
_BLOCKS = 16
# The variances of W and of the Lévy areas H and K, in units of dt.
_VARIANCES = (1.0, 1 / 12, 1 / 720)


# From one path's state and the history of its delays to the same, rescaled.
Renormalize = Callable[[Values, Values], tuple[Values, Values]]


class FixedStepLoop:
    """The propagator that takes fixed steps with a solver.

    Args:
        statistics: updated at every step.
        renormalize: applied to each path every few steps.
        axis: the names of any `vmap` over parameters or batches.
    """

    def __init__(
        self,
        equations: Equations,
        scheme: Scheme,
        p: Values,
        stream: Stream,
        paths: int,
        statistics: tuple[PathStatistic, ...] = (),
        renormalize: Renormalize | None = None,
        axis: str | tuple[str, ...] | None = None,
    ) -> None:
        self.equations, self.scheme, self.statistics = equations, scheme, statistics
        self.p = p = with_constants_worked_out(equations, p)
        self.paths, self.renormalize, self.axis = paths, renormalize, axis
        self.directions = list(map(direction_of, equations.noises))
        self.channels = channels = equations.layout.size(self.directions) * scheme.solver.increments
        # A solver gets a path's own parameters with the others, and spends no work on moving them.
        self.own = tuple(map(own_value, equations.per_path_parameters))
        self.solved = dataclasses.replace(equations, per_path_parameters=())
        is_few = len(self.solved.states) <= _MOST_UNROLLED and not equations.groups
        self.unroll = scheme.tuning.unroll_for(channels) * is_few
        self.normals = Normals.of(stream, channels, paths)._replace(antithetic=scheme.antithetic)
        self.events, memory, timed, triggers = extras = extras_of(equations)
        given = equations, extras, p, stream, paths, statistics
        self.interruptions = Interruptions(*given) if timed or triggers else None
        self.is_interrupted = bool(self.interruptions and self.interruptions.in_steps)
        ring = scheme.history_slots, stream.halved
        self.history = History(equations, memory, p, *ring) if memory else None
        if self.events:
            channels = sum(event.channels for event in self.events)
            self.event_keys = Normals.of(stream, channels, paths, FIRST_CHANNEL)[:2]

    def start(self, y0: Values, t: Array, dt: Array) -> Batch:
        """The batch at its start. A value may have a last axis for the paths."""
        y = fuse({name: self._on_each_path(name, value) for name, value in y0.items()})
        past = self.history and self.history.start(y)
        y = self._with_delayed(y, past, t, t)
        y = self.interruptions.at_start(y, t) if self.interruptions else y
        terms, _ = self._terms(Clock(t, dt), jnp.zeros(self.channels, dt.dtype))

        def one_path(y: Values) -> tuple[Numeric, Numeric]:
            p = self.equations.parameters_on(y, self.p)
            state = self.scheme.solver.init(terms, jnp.zeros_like(dt), dt, self._moving(y), p)
            return state, tuple(each.init(t, y, self.p) for each in self.statistics)

        state, statistics = self.equations.over_paths(one_path)(y)
        zeros = jnp.zeros(self.paths, dt.dtype)
        lost = zeros if self.events else None
        cells = self.equations.layout.lengths(self.equations.cells_over)
        distance = jnp.broadcast_to(zeros, (*cells, self.paths))
        return Batch(y, state, distance, jnp.zeros(self.paths, jnp.int32), statistics, lost, past)

    def advance(self, batch: Batch, segment: Segments) -> Batch:
        """Take the steps of one segment, and then apply the events at its end."""
        return self.ending(self.take_steps(batch, segment), segment)

    def ending(self, batch: Batch, segment: Segments) -> Batch:
        if not self.interruptions:
            return batch
        return self.interruptions.at_end(batch, segment.t_start, segment.t_end)

    def take_steps(self, batch: Batch, segment: Segments) -> Batch:
        def chunks(halved: Numeric) -> Batch:
            loop = copy.copy(self)
            loop.normals = self.normals._replace(halved=halved)
            chunk = functools.partial(loop.chunk, segment)
            return lax.fori_loop(0, self.chunks(segment), chunk, batch)

        if self.unroll:
            # A branch inside an unrolled block would cut its kernel in two.
            after = either(self.normals.halved, lambda: chunks(True), lambda: chunks(False))
        else:
            after = chunks(self.normals.halved)
        end_time = segment.t_start + segment.steps.astype(segment.dt.dtype) * segment.dt
        return after._replace(y=self._with_delayed(after.y, after.past, end_time, end_time))

    @property
    def pairs_in_a_chunk(self) -> int:
        return self.unroll or PAIRS_IN_A_CHUNK

    def chunks(self, segment: Segments) -> Array:
        """How many chunks of steps a segment has."""
        first, end = _pairs_of(segment)
        return -((first - end) // self.pairs_in_a_chunk)

    def chunk(self, segment: Segments, index: Array, batch: Batch) -> Batch:
        """Take the steps of one chunk."""
        (first, end), pairs = _pairs_of(segment), self.pairs_in_a_chunk
        start = first + index * pairs
        after = self._chunk(batch, segment, start, jnp.minimum(start + pairs, end))
        return self.ending_a_chunk(batch, after)

    def ending_a_chunk(self, before: Batch, after: Batch) -> Batch:
        """The batch after a chunk's steps, watched for underflow and rescaled."""
        y, marks = underflow.mark(self.equations, before.y, after.y, after.underflow)
        return self._renormalized(after._replace(y=y, underflow=marks))

    def draw_normals(self, index: Array, dtype: DTypeLike) -> tuple[Numeric, Numeric]:
        """Draw the normals of a pair of steps."""
        draw = self.normals.apart if self.unroll else self.normals.pair
        return draw(index, dtype) if self.equations.noises else (None, None)

    def step_path(
        self,
        solver: Solver,
        segment: Segments,
        step: Array,
        path: Batch,
        normals: PyTree,
        number: Array,
    ) -> Batch:
        """Take one step of a segment on the path with this `number`."""
        clock = _clock(segment, step)
        if self.events:
            path = self._happen(clock, segment.first_step + step, path, number)
        return self._step(solver, clock, segment.first_step + step, path, normals, number)

    def unsafe_paths(self, trial: Batch) -> Array:
        """Those on which a guard would have acted in the steps that the fast path took."""
        layout, near = self.equations.layout, ~(trial.solver_state >= 0)
        return layout.any_by_path([(near, self.equations.cells_over), *not_finite(layout, trial.y)])

    def count(self, paths: Array) -> Array:
        """How many paths a mask holds, in whichever batch of a launch has most."""
        count = jnp.where(paths, np.float32(1), 0).sum()
        return (lax.pmax(count, self.axis) if self.axis else count).astype(jnp.int32)

    def health(self, batch: Batch) -> PathHealth:
        # XLA would take most of a minute to fold a maximum of zeros over a GPU's batch.
        lost = jnp.zeros(batch.underflow.shape, batch.least_distance.dtype)
        lost = self._by_path(batch.solver_state, "max") if self.scheme.is_guarded else lost
        failed = ~finite_paths(self.equations.layout, batch.y)
        failed = self.unsafe_paths(batch) if self.scheme.on_trial else failed
        return PathHealth(
            failed=failed | partners(failed) if self.scheme.antithetic else failed,
            left_domain=self._by_path(batch.least_distance < 0, "any"),
            lost_time=lost + batch.lost if self.events else lost,
            underflowed=batch.underflow >= underflow.SUNK,
            rebounded=batch.underflow == underflow.REBOUNDED,
            overdrawn=batch.y[OVERDRAWN] > 0 if OVERDRAWN in batch.y else jnp.zeros_like(failed),
        )

    def _by_path(self, cells: Array, how: str) -> Array:
        return self.equations.layout.by_path(cells, self.equations.cells_over, how)

    def _on_each_path(self, name: str, value: Numeric) -> Array:
        shape = self.equations.layout.shape(name)
        is_shared = shape and jnp.ndim(value) == len(shape)
        return jnp.broadcast_to(value[..., None] if is_shared else value, (*shape, self.paths))

    def _with_delayed(self, y: Values, past: PyTree, t: Array, latest: Array) -> Values:
        return y | self.history.recall(past, t, latest, y) if self.history else y

    def _renormalized(self, batch: Batch) -> Batch:
        if self.renormalize is None:
            return batch
        y, past = self.equations.over_paths(self.renormalize)(batch.y, batch.past or {})
        return batch._replace(y=y, past=past or None)

    def _chunk(self, batch: Batch, segment: Segments, start: Array, end: Array) -> Batch:
        def guarded(loop: FixedStepLoop, batch: Batch) -> Batch:
            return loop._pairs(self.scheme.solver, batch, segment, start, end)

        if self.scheme.fast_path is None:
            return guarded(self, batch)
        fresh = batch._replace(solver_state=jnp.zeros_like(batch.least_distance))
        trial = self._pairs(self.scheme.fast_path, fresh, segment, start, end)
        kept = ("y", "statistics", "past", *("lost", "least_distance") * bool(self.events))
        after = batch._replace(**{name: getattr(trial, name) for name in kept})
        unsafe, width = self.unsafe_paths(trial), self._redone_at_once
        count = self.count(unsafe)

        # The two agree wherever no guard acts, so a path does not depend on its neighbours.
        def redo() -> Batch:
            if width == self.paths:
                return guarded(self, batch)
            places = places_of(unsafe, self.paths + -self.paths % width)

            def block(index: Array, after: Batch) -> Batch:
                own = lax.dynamic_slice_in_dim(places, index * width, width)
                chosen = functools.partial(jnp.take, indices=own, axis=-1, mode="clip")
                loop = copy.copy(self)
                loop.normals = self.normals._replace(paths=chosen(self.normals.paths))
                done = guarded(loop, jax.tree.map(chosen, batch))
                return jax.tree.map(lambda x, y: x.at[..., own].set(y, mode="drop"), after, done)

            return lax.fori_loop(jnp.int32(0), -(-count // width), block, after)

        after = lax.cond(count > 0, redo, lambda: after)
        if batch.redone is None:
            return after
        return after._replace(redone=batch.redone + unsafe * (end - start))

    @property
    def _redone_at_once(self) -> int:
        """How many of the paths that the fast path left are gathered for the guarded solver."""
        fewest = self.scheme.tuning.fewest_redone // self.equations.cells
        width = max(self.paths // _BLOCKS, fewest, 8)
        whole = self.history or self.unroll or 2 * width > self.paths
        return self.paths if whole else width

    def _pairs(
        self, solver: Solver, batch: Batch, segment: Segments, start: Array, end: Array
    ) -> Batch:
        pair = functools.partial(self._pair, solver, segment)
        if not (self.unroll and self._is_small(solver)):
            return self._repeat(start, end, pair, batch)
        # Steps beyond the segment's end leave the batch as it is.
        return written_out(pair, self.unroll, len(self.normals.paths), start, batch)

    def _repeat(
        self, start: Numeric, end: Numeric, body: Callable[[Array, Batch], Batch], batch: Batch
    ) -> Batch:
        """`lax.fori_loop`, with few tiny kernels in a pass on a GPU."""
        if self.scheme.tuning.unroll:
            body = functools.partial(written_out, body, 1, len(self.normals.paths))
        return lax.fori_loop(start, end, body, batch)

    def _pair(self, solver: Solver, segment: Segments, index: Array, batch: Batch) -> Batch:
        both, over_paths = self.draw_normals(index, segment.dt.dtype), self.equations.over_paths

        def take(half: Numeric, batch: Batch, normals: Array | None) -> Batch:
            step = 2 * index + half - segment.first_step
            clock = _clock(segment, step)
            # A segment may begin or end in the middle of a pair.
            taken = (step >= 0) & (step < segment.steps)
            past, before = batch.past, batch._replace(past=None)
            recalled_at = clock.t if self.equations.discrete else clock.t + clock.dt / 2
            now = before._replace(y=self._with_delayed(batch.y, past, recalled_at, clock.t))
            if self.events:
                happen = functools.partial(self._happen, clock, 2 * index + half)
                now = over_paths(happen)(now, self.normals.paths)
            one_path = functools.partial(self._step, solver, clock, 2 * index + half)
            if self._is_small(solver) and not (self.unroll or self.equations.groups):
                one_path = in_few_kernels(one_path)
            numbers = self.normals.paths if self.is_interrupted else None
            after = _select(before, over_paths(one_path)(now, normals, numbers), taken)
            if self.history and past:
                past = self.history.write(past, clock, now.y, after.y, taken)
            return after._replace(past=past)

        if self._is_small(solver):
            return take(1, take(0, batch, both[0]), both[1])

        def take_either(half: Array, batch: Batch) -> Batch:
            return take(half, batch, jax.tree.map(functools.partial(jnp.where, half), *both[::-1]))

        if self.scheme.tuning.unroll or self.axis:
            return self._repeat(0, 2, take_either, batch)
        # A week of daily steps would otherwise cost eight.
        step = 2 * index - segment.first_step
        return lax.fori_loop(
            jnp.maximum(-step, 0), jnp.minimum(segment.steps - step, 2), take_either, batch
        )

    def _is_small(self, solver: Solver) -> bool:
        """Whether a step is so little code that several may be written out."""
        plain = not (self.events or self.history or self.is_interrupted)
        plain &= not isinstance(solver, GuardedSplitting)
        return plain and len(self.solved.states) <= _MOST_UNROLLED

    def _happen(self, clock: Clock, step: Array, path: Batch, number: Array) -> Batch:
        rng = EventRNG(*self.event_keys, number, step.astype(jnp.uint32), self.normals.halved)
        p = self.equations.parameters_on(path.y, self.p)
        for event in self.events:
            y, lost, rate = event(clock, path.y, p, rng)
            # A rate that is negative by rounding alone does not count.
            distance = least(rate * clock.dt + 1e-6, path.least_distance)
            # An array that a step leaves alone is not copied.
            lost = path.lost if lost is None else path.lost + lost * clock.dt
            path = path._replace(y=y, lost=lost, least_distance=distance)
            rng = rng.after(event.channels)
        return path

    def _step(
        self,
        solver: Solver,
        clock: Clock,
        step: Array,
        path: Batch,
        normals: PyTree,
        number: PyTree,
    ) -> Batch:
        move = functools.partial(self._move, solver)
        if self.interruptions and self.is_interrupted:
            rng = self.interruptions.rng(number, step)
            return self.interruptions.step(self._vectorised(move), clock, path, normals, rng)

        def seen(path: Batch) -> Batch:
            after = move(clock, path, normals)
            return seen_by(self.statistics, after._replace(y=path.y), clock, after.y, self.p)

        return self._vectorised(seen)(path)

    def _vectorised(self, step: Callable[..., Batch]) -> Callable[..., Batch]:
        """It takes a second trace, which only a core and such a model gain by."""
        pays = not (self.scheme.tuning.unroll or self.equations.counts)
        return vectorised(step) if pays and has_slow_functions(self.equations, self.p) else step

    def _move(self, solver: Solver, clock: Clock, path: Batch, normals: Array | None) -> Batch:
        (terms, directions), t0 = self._terms(clock, normals), jnp.zeros_like(clock.dt)
        p = self.equations.parameters_on(path.y, self.p)
        y, state = solver.step(
            terms, t0, clock.dt, self._moving(path.y), p | directions, path.solver_state
        )
        y, least_distance = y | {name: path.y[name] for name in self.own}, path.least_distance
        if not (solver is self.scheme.fast_path or self.scheme.on_trial):
            domain, in_each_cell = self.equations.domain, self.equations.in_each_cell
            distances = (in_each_cell(x.distance(y, p), x.compartment) for x in domain)
            least_distance = least(*distances, least_distance)
        return path._replace(y=y, solver_state=state, least_distance=least_distance)

    def _moving(self, y: Values) -> Values:
        return {name: value for name, value in y.items() if name not in self.own}

    def _terms(self, clock: Clock, normals: PyTree) -> tuple[Terms, Values]:
        """A step's terms, and the directions of any noise by label."""
        count, layout, directions = len(self.equations.noises), self.equations.layout, {}
        if self.equations.noises_by_label:
            drawn = layout.split(normals, self.directions)
            directions = {name: z for name, z in drawn.items() if layout.over(name)}
            normals = [1.0 if name in directions else z for name, z in drawn.items()]
        increments = tuple(
            tuple(normals[kind * count + k] * jnp.sqrt(variance * clock.dt) for k in range(count))
            for kind, variance in enumerate(_VARIANCES[: self.scheme.solver.increments])
        )
        terms = Terms.of(self.solved, self.scheme.calculus, clock, increments)
        return terms, directions


def _pairs_of(segment: Segments) -> tuple[Array, Array]:
    """The first pair of steps that a segment has a part in, and the one after its last."""
    return segment.first_step // 2, (segment.first_step + segment.steps + 1) // 2


def _clock(segment: Segments, step: Array) -> Clock:
    return Clock(segment.t_start + step.astype(segment.dt.dtype) * segment.dt, segment.dt)


def _select(old: Batch, new: Batch, where: Array) -> Batch:
    """The new batch, or else the old, with all that a step changes computed in one kernel."""
    leaves, structure = jax.tree.flatten(old)
    changed = {
        index: jnp.where(where, after, leaves[index])
        for index, after in enumerate(jax.tree.leaves(new))
        if after is not leaves[index]
    }
    changed |= fuse({i: x for i, x in changed.items() if x.dtype.kind == "f"})
    return jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
