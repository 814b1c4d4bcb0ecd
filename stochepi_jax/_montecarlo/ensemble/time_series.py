"""What `simulate` reports: summaries at the saved times, and the paths that are kept."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import psutil
from jax import Array

from ..._base.errors import InputError
from ..._base.types import Numeric
from ..._runtime import hosts
from ..._runtime.workers import batches, map_in_order
from ..._solve.random.normals import Stream
from ..plan import Plan, bytes_a_path
from ..reducers.histograms import Counting, Histograms, by_path, moments_from, summarise_saved
from ..reducers.moments import Moments
from ..reducers.sketch import BINS, Bins, levels_for, sample_quantiles
from ..statistics.peaks import Peaks
from .intervals import Interval
from .pilot import MOST_PILOT_PATHS, Pilot
from .run import EnsembleTask, Launched, Summary, survivors
from .trajectories import Program, Trajectories, trajectories

# Up to this many paths the samples take little more room than histograms, and are exact.
MOST_EXACT_PATHS = 16_384
# A launch on a core holds so many batches, within these saved values and these steps of a cell.
_MOST_IN_TURN, _SAVED_IN_A_LAUNCH, _WORK_IN_A_LAUNCH = 8, 2**20, 2**27
_SORTED_AT_ONCE = 2**18


class TimeSeries(EnsembleTask):
    """Keeps the histograms' `counts`, and arrays with the paths along their last axis: `alive`,
    `kept` and `samples` (times, rows, paths), and `per_path` (3, rows, paths)."""

    def __init__(self, plan: Plan, pilot: Pilot, keep: int, per_path: bool) -> None:
        super().__init__(plan, pilot)
        statistics = [Peaks(plan.equations)] * per_path
        program = Program.of_ensemble(plan, _retained(plan, keep), *statistics)
        self._program = dataclasses.replace(program, in_turn=_in_turn(plan, program.retained))
        self._width = plan.paths_in_a_call * self._program.in_turn
        shape, exact = pilot.values.shape[:-1], plan.paths <= MOST_EXACT_PATHS
        self._shapes = {
            "kept": (*shape, keep),
            "samples": (*shape, plan.paths * exact),
            "alive": (plan.paths * exact,),
            "per_path": (3, shape[1], plan.paths * per_path),
        }
        self._histograms = None if exact else Histograms(_bins(plan, pilot), plan.mesh)
        self._whole_batch = self._counting(np.ones(self._width, bool), 0)
        self._workers = sum(hosts.gather(len(plan.runner.devices), "devices"))

    def batches(self, first: int) -> Iterator[range]:
        """Launches get shorter towards the end, so that all cores finish together."""
        plan, size = self.plan, self.plan.paths_in_a_call
        brief = _WORK_IN_A_LAUNCH // (size * plan.grid.steps * plan.equations.cells)
        while first < self.end:
            share = (self.end - first) // (2 * self._workers * size)
            count = max(min(self._program.in_turn, brief, share), 1)
            yield (launch := next(batches(self.end, count * size, first)))
            first = launch.stop

    def empty(self) -> Summary:
        arrays = {name: np.zeros(x, self.plan.row_dtype) for name, x in self._shapes.items()}
        return super().empty()._replace(arrays=arrays | {"counts": np.zeros((), np.int64)})

    def merge(self, summary: Summary, more: Summary, batch: range) -> Summary:
        for name, piece in more.arrays.items():
            if piece.size:
                summary.arrays[name][..., batch.start : batch.start + piece.shape[-1]] = piece
        return super().merge(summary, more, batch)

    def simulate(self, paths: range) -> Launched:
        stream = Stream.of(self.plan.seed, paths.start)
        found = dict.fromkeys([*self._shapes, "counts"], np.empty(0))
        if self._histograms is None:
            result = trajectories(self._program, self.inputs, stream)
            alive, saved = survivors(result, paths), np.asarray(result.saved)
            moments = [Moments.of(np.compress(alive, saved, axis=-1))]
            found |= {"samples": saved[..., : len(paths)], "alive": alive[: len(paths)]}
        else:
            result, moments = self._count(self._histograms, stream, paths)
        if kept := len(range(self._shapes["kept"][-1])[paths.start : paths.stop]):
            found["kept"] = np.asarray(result.saved)[..., :kept]
        for peaks in result.statistics:
            values = np.moveaxis(np.asarray(peaks), 0, -1)
            found["per_path"] = np.where(survivors(result, paths), values, np.nan)[
                ..., : len(paths)
            ]
        return result, moments, found

    def values(self, result: Trajectories) -> np.ndarray:
        return np.asarray(result.saved)

    def settle(self, summary: Summary) -> Summary:
        if self._histograms is not None:
            drained = hosts.gather(self._histograms.drain(), "histograms")
            summary.arrays["counts"] = sum(drained, summary.arrays["counts"])
        return summary

    def quantiles(self, summary: Summary) -> tuple[np.ndarray, np.ndarray]:
        """The levels, and the quantiles with the level last."""
        moments, _, arrays = summary
        levels = levels_for(moments.samples)
        if self._histograms is not None:
            whole = self.plan.equations.whole_rows
            # Whole people are all ties, and rounding finds them.
            pilot = np.where(whole[:, None], np.nan, self.pilot.values)
            values = self._histograms.quantiles(arrays["counts"], moments, levels, pilot)
            values[:, whole] = values[:, whole].round()
            return levels, values

        def of_times(samples: np.ndarray) -> np.ndarray:
            return sample_quantiles(np.compress(arrays["alive"], samples, axis=-1), levels)

        samples = arrays["samples"]
        parts = np.array_split(samples, min(len(samples), samples.size // _SORTED_AT_ONCE + 1))
        return levels, np.concatenate([*map_in_order(of_times, parts, self.plan.runner.devices)])

    def in_whole_people(self, quantiles: Interval, corrected: bool) -> Interval:
        """A count's quantile is whole, so its interval reaches to whole numbers."""
        if not (rows := self.plan.equations.whole_rows).any():
            return quantiles
        if corrected:
            quantiles.value[:, rows] = quantiles.value[:, rows].round()
        quantiles.low[:, rows] = np.floor(quantiles.low[:, rows] + 0.25)
        quantiles.high[:, rows] = np.ceil(quantiles.high[:, rows] - 0.25)
        return quantiles._replace(
            low=np.minimum(quantiles.low, quantiles.value),
            high=np.maximum(quantiles.high, quantiles.value),
        )

    def _counting(self, counted: np.ndarray, already: Numeric) -> Numeric:
        masks = (by_path(x, self.plan.mesh) for x in (counted, counted.astype(np.int32) - already))
        return self._histograms and Counting(self._histograms.bins, *masks)

    def _count(
        self, histograms: Histograms, stream: Stream, paths: range
    ) -> tuple[Trajectories, list[Moments]]:
        plan, width = self.plan, self._width

        def run(counting: Counting, counts: Array) -> Trajectories:
            if not plan.shares_pilot_kernel:
                return trajectories(self._program, self.inputs, stream, counting, counts)
            result = trajectories(self._program, self.inputs, stream)
            counts, sums = summarise_saved(counting, counts, result.saved)
            return result._replace(counts=counts, sums=sums)

        def count(counting: Counting) -> Trajectories:
            return histograms.count(len(paths), functools.partial(run, counting))

        counted = asked = np.arange(width) < len(paths)
        result = count(self._whole_batch if len(paths) == width else self._counting(asked, 0))
        if (result.health.failed if plan.accelerated else np.asarray(result.health.failed)).any():
            counted = survivors(result, paths)
            # Only now is it known which paths fail. The same noise retraces them, to take them out.
            result = count(self._counting(counted, asked))
        sizes = counted.reshape(-1, plan.batch_size).sum(axis=1)
        ran = -(-len(paths) // plan.batch_size)
        return result, list(map(moments_from, np.asarray(result.sums)[:ran], sizes.tolist()))


def _bins(plan: Plan, pilot: Pilot) -> Bins:
    """The same in every process, and after a restart on another machine."""
    *shape, paths = pilot.values.shape
    own, key = Bins.fitted(pilot.values.reshape(np.prod(shape), paths), plan.row_dtype), "bins"
    checkpoint = plan.runner.checkpoint
    return checkpoint.remember(f"{key} {plan.row_dtype}", own, lambda: hosts.gather(own, key)[0])


def _in_turn(plan: Plan, retained: int) -> int:
    """The most batches in a launch."""
    is_counted = plan.paths > MOST_EXACT_PATHS and not plan.shares_pilot_kernel
    if not is_counted or plan.accelerated or plan.scheme.antithetic or "tile" in plan.given:
        return 1
    fitting = _SAVED_IN_A_LAUNCH // (plan.grid.saves * len(plan.equations.rows) * retained)
    return int(np.clip(fitting, 1, _MOST_IN_TURN))


def _retained(plan: Plan, keep: int) -> int:
    whole = plan.paths <= MOST_EXACT_PATHS or keep > MOST_PILOT_PATHS or plan.scheme.antithetic
    return plan.batch_size if whole else min(plan.batch_size, MOST_PILOT_PATHS)


def check_memory(plan: Plan, keep: int, per_path: bool) -> None:
    """Refuse a run that cannot fit, naming what takes the most room."""
    rows, workers = len(plan.equations.rows), len(plan.runner.devices)
    cells, exact = plan.grid.saves * rows, plan.paths <= MOST_EXACT_PATHS
    summaries = (plan.paths if exact else BINS * workers // 2) + 12 * len(levels_for(plan.paths))
    cells_in_flight = bytes_a_path(plan.equations, plan) // 8
    needs = {
        "keep fewer paths": keep * cells,
        "ask for per-path values of fewer paths": per_path * 3 * rows * plan.paths,
        "use fewer saves" + ", or split by fewer groups" * bool(plan.equations.by): cells
        * (summaries + 3 * _retained(plan, keep) * workers),
        "use a smaller tile": max(40 * rows, cells_in_flight) * plan.batch_size * workers,
    }
    needed, free = 8 * sum(needs.values()), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB "
            f"is free; {max(needs, key=needs.__getitem__)}"
        )
    if not exact and cells * BINS >= 2**31:
        raise InputError(f"{cells:,} saved values a path are too many to count; use fewer saves")
