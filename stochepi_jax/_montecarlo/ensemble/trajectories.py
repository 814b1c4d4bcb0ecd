"""The kernel that runs one batch through the whole time span and records it along the way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.xla import compiled
from ..._model.equations import Equations, Values
from ..._runtime.export_cache import exported
from ..._solve.grid import NOT_SAVED, Segments
from ..._solve.history import with_history_times
from ..._solve.loop import Batch, Health, Loop, Watcher
from ..._solve.random.normals import Stream
from ..._solve.schemes import Scheme
from ..reducers.histograms import Counting

PATHS = "paths"


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on, beside the precision and the number of segments.

    Of the batch's `paths`, the first `retained` are returned at each of the saved times. With
    a `mesh`, each of its devices runs a batch, and their outputs are joined along the paths.
    Only a `halvable` one heeds `Stream.halved`.
    """

    equations: Equations
    scheme: Scheme
    saves: int
    paths: int
    retained: int
    watcher: Watcher | None = None
    mesh: Any = None
    halvable: bool = True


class Inputs(NamedTuple):
    """The numbers of a run. They are traced, so changing one compiles nothing."""

    p: Values
    y0: Values
    segments: Segments

    def astype(self, dtype: Any) -> "Inputs":
        def cast(value: Any) -> np.ndarray:
            return np.asarray(value, dtype if np.result_type(value).kind == "f" else None)

        with np.errstate(over="ignore"):
            return jax.tree.map(cast, self)


class Trajectories(NamedTuple):
    """`saved` has shape (saves, rows, retained), and `sums` (batches, saves, rows, 5)."""

    saved: Any
    final: Values
    health: Health
    seen: Any
    sums: Any
    counts: Any


@exported(Trajectories, Health, donated=4)
@compiled(static_argnums=0, donate_argnums=4)
def trajectories(
    program: Program,
    inputs: Inputs,
    stream: Stream,
    counting: Counting | None = None,
    counts: Array | None = None,
) -> Trajectories:
    if program.mesh is None:
        return _one_tile(program, inputs, stream, counting, counts)

    def shard(inputs: Inputs, stream: Stream, counting: Any, counts: Any) -> Trajectories:
        offset = lax.axis_index(PATHS).astype(jnp.uint32) * program.paths
        own = stream._replace(first_path=stream.first_path.at[0].add(offset))
        return _one_tile(program, inputs, own, counting, counts)

    whole, split = jax.P(), jax.P(PATHS)
    by_path = None if counting is None else Counting._make((whole, split, split))
    return jax.shard_map(
        shard,
        mesh=program.mesh,
        in_specs=(whole, whole, by_path, split),
        out_specs=Trajectories._make((jax.P(None, None, PATHS), *[split] * 5)),
        check_vma=False,
    )(inputs, stream, counting, counts)


def _one_tile(
    program: Program, inputs: Inputs, stream: Stream, counting: Counting | None, counts: Any
) -> Trajectories:
    equations, segments = program.equations, inputs.segments
    names, dtype = equations.rows, segments.dt.dtype
    p, stream = (
        with_history_times(inputs.p, segments),
        stream._replace(halved=program.halvable and stream.halved),
    )
    loop = Loop(equations, program.scheme, p, stream, program.paths, program.watcher)
    at_once = program.scheme.tuning.rows_at_once
    row_values = jax.vmap(equations.row_values, in_axes=(None, 0, None))

    def save(batch: Batch, segment: Segments, records: tuple[Any, ...]) -> tuple[Any, ...]:
        saved, sums, counts = records
        values = row_values(segment.t_end, batch.y, inputs.p)
        rows = jnp.stack([values[name] for name in names])
        saved = saved.at[segment.slot].set(rows[:, : program.retained])
        if counting is not None:
            counts, found = counting.summarise(counts, segment.slot * len(rows), rows, at_once)
            sums = sums.at[segment.slot].set(found)
        return saved, sums, counts

    def advance(carry: tuple[Batch, Any], segment: Segments) -> tuple[tuple[Batch, Any], None]:
        batch, records = loop.advance(carry[0], segment), carry[1]
        if len(segments.slot) == program.saves:
            return (batch, save(batch, segment, records)), None
        wanted = segment.slot != NOT_SAVED
        return (
            batch,
            lax.cond(wanted, lambda r: save(batch, segment, r), lambda r: r, records),
        ), None

    shape = (program.saves, len(names))
    records = jnp.zeros((*shape, program.retained), dtype), jnp.zeros((*shape, 5), dtype), counts
    batch = loop.start(inputs.y0, segments.t_start[0], segments.dt[0])
    (batch, (saved, sums, counts)), _ = lax.scan(advance, (batch, records), segments)
    final = row_values(segments.t_end[-1], batch.y, inputs.p)
    return Trajectories(saved, final, loop.health(batch), batch.seen, sums[None], counts)
