"""The kernel that runs one batch through the whole time span and records it along the way."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.types import PyTree
from ..._base.xla import compiled
from ..._model.equations import Equations
from ..._solve.exact import loop_for
from ..._solve.grid import NOT_SAVED, Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.propagator import Batch, PathHealth, PathStatistic, finalize, propagate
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
    """

    equations: Equations
    scheme: Scheme
    saves: int
    paths: int
    retained: int
    statistics: tuple[PathStatistic, ...] = ()
    mesh: jax.sharding.Mesh | None = None
    halvable: bool = True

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
    """

    saved: PyTree
    final: PyTree
    health: PathHealth
    statistics: PyTree
    sums: PyTree
    counts: PyTree
    redone: PyTree


@compiled(static=1, donated=4)
def trajectories(
    program: Program,
    inputs: Inputs,
    stream: Stream,
    counting: Counting | None = None,
    counts: Array | None = None,
) -> Trajectories:
    """Run the paths of a stream. With `counting`, add them to the histograms in `counts`."""
    if program.mesh is None:
        return _one_batch(program, inputs, stream, counting, counts)

    def shard(inputs: Inputs, stream: Stream, *histograms: PyTree) -> Trajectories:
        offset = lax.axis_index(PATHS).astype(jnp.uint32) * program.paths
        own = stream._replace(first_path=stream.first_path.at[0].add(offset))
        return _one_batch(program, inputs, own, *histograms)

    whole, split = jax.P(), jax.P(PATHS)
    by_path = None if counting is None else Counting._make((whole, split, split))
    return jax.shard_map(
        shard,
        mesh=program.mesh,
        in_specs=(whole, whole, by_path, split),
        out_specs=Trajectories._make((jax.P(None, None, PATHS), *[split] * 6)),
        check_vma=False,
    )(inputs, stream, counting, counts)


def _one_batch(
    program: Program, inputs: Inputs, stream: Stream, counting: Counting | None, counts: PyTree
) -> Trajectories:
    equations, scheme, segments = program.equations, program.scheme, inputs.segments
    names, dtype = equations.rows, segments.dt.dtype
    p = with_history_times(inputs.p, segments)
    stream = stream._replace(halved=program.halvable and stream.halved)
    loop = loop_for(equations, scheme, p, stream, program.paths, program.statistics)

    def at_end(batch: Batch, records: PyTree, segment: Segments) -> tuple[Batch, PyTree, None]:
        def save(records: PyTree) -> PyTree:
            saved, sums, counts = records
            rows = equations.rows_of_paths(segment.t_end, batch.y, loop.p)
            saved = saved.at[segment.slot].set(rows[:, : program.retained])
            if counting is not None:
                first, at_once = segment.slot * len(rows), scheme.tuning.rows_at_once
                counts, found = counting.summarise(counts, first, rows, at_once)
                sums = sums.at[segment.slot].set(found)
            return saved, sums, counts

        if len(segments.slot) == program.saves:
            return batch, save(records), None
        return batch, lax.cond(segment.slot != NOT_SAVED, save, lambda x: x, records), None

    shape, end = (program.saves, len(names)), segments.t_end[-1]
    records = jnp.zeros((*shape, program.retained), dtype), jnp.zeros((*shape, 5), dtype), counts
    batch = loop.start(inputs.y0, segments.t_start[0], segments.dt[0])
    batch = batch._replace(redone=jnp.zeros_like(batch.underflow))
    batch, (saved, sums, counts), _ = propagate(loop, batch, segments, at_end, records)
    final = equations.over_paths(lambda y: equations.row_values(end, y, loop.p))(batch.y)
    final = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), final)
    found = finalize(equations, program.statistics, batch, end, p)
    redone = 2 * batch.redone / segments.steps.sum()
    return Trajectories(saved, final, loop.health(batch), found, sums[None], counts, redone)
