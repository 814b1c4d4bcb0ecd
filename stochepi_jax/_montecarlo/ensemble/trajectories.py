"""The kernel that runs one batch through the whole time span and records it along the way."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.kernels import compiled
from ..._base.types import PyTree
from ..._model.equations import Equations, Values
from ..._solve.exact import loop_for
from ..._solve.grid import NOT_SAVED, Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.propagator import Batch, PathHealth, PathStatistic, Propagator, finalize, propagate
from ..._solve.random.normals import Stream
from ..._solve.schemes import Scheme
from ..plan import PATHS, Plan
from ..reducers.histograms import Counting


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on, beside the precision and the number of segments.

    Attributes:
        retained: how many of the batch's `paths`, the first ones, are returned at the saved times.
        mesh: each of its devices runs a batch, and their outputs are joined along the paths.
        halvable: whether it heeds `Stream.halved`.
        in_turn: the most batches that run one after another, and are joined likewise. The paths of
            the `Counting` say how many do.
    """

    equations: Equations
    scheme: Scheme
    saves: int
    paths: int
    retained: int
    statistics: tuple[PathStatistic, ...] = ()
    mesh: jax.sharding.Mesh | None = None
    halvable: bool = True
    in_turn: int = 1

    @staticmethod
    def whole(plan: Plan, paths: int) -> "Program":
        """One that returns each path, at the step or at half of it."""
        return Program(plan.equations, plan.scheme, plan.grid.saves, paths, paths)

    @staticmethod
    def of_ensemble(plan: Plan, retained: int, *statistics: PathStatistic) -> "Program":
        return dataclasses.replace(
            Program.whole(plan, plan.batch_size),
            retained=retained,
            statistics=statistics,
            mesh=plan.mesh,
            # On a CPU the branch for half steps is worth keeping: without it XLA merges the draws
            # into the steps, and runs a third slower.
            halvable=not plan.accelerated,
        )


class Trajectories(NamedTuple):
    """`saved` has shape (saves, rows, retained), and `sums` (batches, saves, rows, 5).

    `final` holds each quantity at the end. It and the `statistics` have the paths first.
    `redone` is the share of each path's steps that the fast path left to the guards.
    `largest` is each path's largest cell at a saved time. It is kept only for whole people in
    groups, and only if all paths are retained.
    """

    saved: PyTree
    final: PyTree
    health: PathHealth
    statistics: PyTree
    sums: PyTree
    counts: PyTree
    redone: PyTree
    largest: PyTree

    @staticmethod
    def joined(batches: list["Trajectories"]) -> "Trajectories":
        """The paths of several batches, in order, as NumPy arrays."""
        if len(batches) == 1:
            return jax.tree.map(np.asarray, batches[0])
        rest = jax.tree.map(lambda *x: np.concatenate(x), *(each[1:] for each in batches))
        return Trajectories(np.concatenate([each.saved for each in batches], axis=-1), *rest)


@compiled(static=1, donated=4)
def trajectories(
    program: Program,
    inputs: Inputs,
    stream: Stream,
    counting: Counting | None = None,
    counts: Array | None = None,
) -> Trajectories:
    """Run the paths of a stream. With `counting`, add them to the histograms in `counts`.

    The paths have the precision of the inputs, and the saved rows the widest that JAX allows.
    """
    if program.in_turn > 1 and counting is not None:
        return _in_turn(program, inputs, stream, counting, counts)
    if program.mesh is None:
        return _one_batch(program, inputs, stream, counting, counts)

    def shard(inputs: Inputs, stream: Stream, *histograms: PyTree) -> Trajectories:
        own = _of_batch(stream, lax.axis_index(PATHS), program.paths)
        return _one_batch(program, inputs, own, *histograms)

    whole, split = jax.P(), jax.P(PATHS)
    by_path = None if counting is None else Counting._make((whole, split, split))
    return jax.shard_map(
        shard,
        mesh=program.mesh,
        in_specs=(whole, whole, by_path, split),
        out_specs=Trajectories._make((jax.P(None, None, PATHS), *[split] * 7)),
        check_vma=False,
    )(inputs, stream, counting, counts)


def _of_batch(stream: Stream, index: Array, paths: int) -> Stream:
    return stream._replace(first_path=stream.first_path.at[0].add(index.astype(jnp.uint32) * paths))


def _in_turn(
    program: Program, inputs: Inputs, stream: Stream, counting: Counting, counts: PyTree
) -> Trajectories:
    """Several batches in one launch, so that a core seldom waits for Python."""
    counted, weight = (x.reshape(program.in_turn, -1) for x in counting[1:])

    # One trace serves both for the shapes and for the loop.
    @jax.jit
    def batch(index: Array, counts: Array) -> tuple[Array, Trajectories]:
        own = Counting(counting.bins, counted[index], weight[index])
        found = _one_batch(program, inputs, _of_batch(stream, index, program.paths), own, counts)
        return found.counts, found._replace(counts=None)

    def add(index: Array, so_far: tuple[Array, Trajectories]) -> tuple[Array, Trajectories]:
        counts, found = batch(index, so_far[0])
        return counts, jax.tree.map(lambda rows, x: rows.at[index].set(x), so_far[1], found)

    like = batch.eval_shape(jnp.int32(0), counts)[1]
    blank = jax.tree.map(lambda x: jnp.zeros((program.in_turn, *x.shape), x.dtype), like)
    wanted = (counted | (weight != 0)).any(axis=1).sum(dtype=jnp.int32)
    counts, each = lax.fori_loop(jnp.int32(0), wanted, add, (counts, blank))
    saved = jnp.moveaxis(each.saved, 0, -2).reshape(*like.saved.shape[:-1], -1)
    joined = jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), each)
    return joined._replace(saved=saved, counts=counts)


def _one_batch(
    program: Program, inputs: Inputs, stream: Stream, counting: Counting | None, counts: PyTree
) -> Trajectories:
    equations, scheme, segments = program.equations, program.scheme, inputs.segments
    names, dtype, row_dtype = equations.rows, segments.dt.dtype, jnp.result_type(float)
    of_paths = functools.partial(jax.enable_x64, dtype == jnp.float64)
    with of_paths():
        p = with_history_times(inputs.p, segments)
        stream = stream._replace(halved=program.halvable and stream.halved)
        loop = loop_for(equations, scheme, p, stream, program.paths, program.statistics)
        batch = loop.start(inputs.y0, segments.t_start[0], segments.dt[0])
        batch = batch._replace(redone=jnp.zeros_like(batch.underflow))

    def row_values(t: Array, batch: Batch) -> Values:
        with of_paths():
            return equations.over_paths(lambda y: equations.row_values(t, y, loop.p))(batch.y)

    def at_end(batch: Batch, records: PyTree, segment: Segments) -> tuple[Batch, PyTree, None]:
        def save(records: PyTree) -> PyTree:
            saved, sums, counts, largest = records
            values = row_values(segment.t_end, batch)
            values = {name: values[name] for name in equations.recorded.quantities}
            rows = equations.recorded.of(jax.tree.map(lambda x: x.astype(row_dtype), values))
            saved = saved.at[segment.slot].set(rows[:, : program.retained])
            if counting is not None:
                first, at_once = segment.slot * len(rows), scheme.tuning.rows_at_once
                counts, found = counting.summarise(counts, first, rows, at_once)
                sums = sums.at[segment.slot].set(found)
            if largest is not None:
                each = (abs(x).reshape(-1, program.paths).max(0) for x in values.values())
                largest = functools.reduce(jnp.maximum, each, largest)
            return saved, sums, counts, largest

        if len(segments.slot) == program.saves:
            return batch, save(records), None
        return batch, lax.cond(segment.slot != NOT_SAVED, save, lambda x: x, records), None

    has_cells = equations.counts and equations.groups and program.retained == program.paths
    largest = jnp.zeros(program.paths, dtype) if has_cells else None
    saved, sums = (
        jnp.zeros((program.saves, len(names), x), row_dtype) for x in (program.retained, 5)
    )
    batch, (saved, sums, counts, largest), _ = propagate(
        _InItsPrecision(loop), batch, segments, at_end, (saved, sums, counts, largest)
    )
    with of_paths():
        end = segments.t_end[-1]
        final = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), row_values(end, batch))
        found = finalize(equations, program.statistics, batch, end, p)
        redone, health = 2 * batch.redone / segments.steps.sum(), loop.health(batch)
    return Trajectories(saved, final, health, found, sums[None], counts, redone, largest)


@dataclass(frozen=True)
class _InItsPrecision:
    """Keeps a propagator's arithmetic in the precision of its steps, where JAX allows more."""

    inner: Propagator

    def start(self, y0: Values, t: Array, dt: Array) -> Batch:
        return self.inner.start(y0, t, dt)

    def advance(self, batch: Batch, segment: Segments) -> Batch:
        with jax.enable_x64(segment.dt.dtype == jnp.float64):
            return self.inner.advance(batch, segment)

    def health(self, batch: Batch) -> PathHealth:
        return self.inner.health(batch)
