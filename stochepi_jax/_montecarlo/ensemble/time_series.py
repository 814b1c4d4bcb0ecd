"""Collect what `simulate` reports: summaries at the saved times, and the paths that are kept."""

import functools
from typing import Any

import numpy as np
import psutil

from ..._base.errors import InputError
from ..._runtime import hosts
from ..._solve.random.normals import Stream
from ..plan import Plan
from ..reducers.histograms import Counting, Histograms, by_path, moments_from, summarised
from ..reducers.moments import Moments
from ..reducers.sketch import BINS, Bins, levels_for, sample_quantiles
from ..statistics.peaks import Peaks
from .ensemble_run import Arrays, Outcome, survivors
from .pilot import MOST_PILOT_PATHS, Pilot
from .trajectories import Trajectories, trajectories

# Up to this many paths the samples take little more room than histograms, and are exact.
MOST_EXACT_PATHS = 16_384


class TimeSeries:
    """Collects `kept` and `samples` (times, rows, paths), and `per_path` (3, rows, paths)."""

    def __init__(self, plan: Plan, pilot: Pilot, keep: int, per_path: bool) -> None:
        self._plan, self._inputs = plan, plan.inputs()
        watcher = Peaks(plan.equations) if per_path else None
        self._program = plan.ensemble_program(_retained(plan, keep), watcher)
        self._shape = pilot.values.shape[:-1]
        exact = plan.paths <= MOST_EXACT_PATHS
        self._shapes = {
            "kept": (*self._shape, keep),
            "samples": (*self._shape, plan.paths * exact),
            "alive": (plan.paths * exact,),
            "per_path": (3, self._shape[1], plan.paths * per_path),
        }
        self.by_path = tuple(self._shapes)
        self._histograms = None if exact else Histograms(_bins(plan, pilot), plan.mesh)
        self._whole_tile = self._counting(np.ones(plan.width, bool), 0)

    def empty(self) -> Arrays:
        arrays = {name: np.zeros(shape, self._plan.dtype) for name, shape in self._shapes.items()}
        return arrays | {"counts": np.zeros((), np.int64)}

    def run(self, paths: range) -> tuple[Trajectories, Moments, Arrays]:
        stream, nothing = Stream.of(self._plan.seed, paths.start), np.empty(0)
        found = dict.fromkeys(self.by_path, nothing)
        if self._histograms is None:
            result = trajectories(self._program, self._inputs, stream)
            alive, saved = survivors(result, paths), np.asarray(result.saved)
            moments = Moments.of(np.compress(alive, saved, axis=-1))
            found |= {"samples": saved[..., : len(paths)], "alive": alive[: len(paths)]}
        else:
            result, moments = self._count(self._histograms, stream, paths)
        if kept := len(range(self._shapes["kept"][-1])[paths.start : paths.stop]):
            found["kept"] = np.asarray(result.saved)[..., :kept]
        if self._program.watcher:
            names = self._plan.equations.rows
            values = [[part[name] for name in names] for part in (result.final, *result.seen)]
            values = np.where(survivors(result, paths), values, np.nan)
            found["per_path"] = values[..., : len(paths)]
        return result, moments, found

    def values(self, result: Trajectories) -> Any:
        return result.saved

    def settled(self, arrays: Arrays) -> Arrays:
        if self._histograms is None:
            return arrays
        counts = sum(hosts.gather(self._histograms.drained(), "histograms"), arrays["counts"])
        return arrays | {"counts": counts}

    def quantiles(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """The levels, and the quantiles with the level last."""
        moments, arrays = outcome.moments, outcome.arrays
        levels = levels_for(moments.paths)
        if self._histograms is not None:
            values = self._histograms.quantiles(arrays["counts"], moments, levels)
            equations = self._plan.equations
            whole = (len(equations.rows) - len(equations.reported)) * equations.counts
            values[:, :whole] = values[:, :whole].round()
            return levels, values
        by_time = (np.compress(arrays["alive"], rows, axis=-1) for rows in arrays["samples"])
        return levels, np.stack([sample_quantiles(rows, levels) for rows in by_time])

    def _counting(self, counted: np.ndarray, already: Any) -> Any:
        masks = (by_path(x, self._plan.mesh) for x in (counted, counted.astype(np.int32) - already))
        return self._histograms and Counting(self._histograms.bins, *masks)

    def _count(
        self, histograms: Histograms, stream: Stream, paths: range
    ) -> tuple[Trajectories, Moments]:
        def run(counting: Counting, counts: Any) -> Trajectories:
            if not self._plan.shares_pilot_kernel:
                return trajectories(self._program, self._inputs, stream, counting, counts)
            result = trajectories(self._program, self._inputs, stream)
            counts, sums = summarised(counting, counts, result.saved)
            return result._replace(counts=counts, sums=sums)

        def count(counting: Counting) -> Trajectories:
            return histograms.count(len(paths), functools.partial(run, counting))

        plan, whole = self._plan, len(paths) == self._plan.width
        result = count(
            self._whole_tile if whole else self._counting(np.arange(plan.width) < len(paths), 0)
        )
        sizes = np.clip(len(paths) - np.arange(0, plan.width, plan.tile), 0, plan.tile)
        if plan.near(result.health.failed).any():
            counted, asked = survivors(result, paths), np.arange(plan.width) < len(paths)
            # Only now is it known which paths fail. The same noise retraces them, to take them out.
            result = count(self._counting(counted, asked))
            sizes = counted.reshape(-1, plan.tile).sum(axis=1)
        parts = map(moments_from, np.asarray(result.sums), sizes.tolist())
        return result, functools.reduce(Moments.merge, parts)


def _bins(plan: Plan, pilot: Pilot) -> Bins:
    """The same in every process, and after a restart on another machine."""
    *shape, paths = pilot.values.shape
    own, key = Bins.fitted(pilot.values.reshape(np.prod(shape), paths), plan.dtype), "bins"
    return plan.checkpoint.remember(f"{key} {plan.dtype}", own, lambda: hosts.gather(own, key)[0])


def _retained(plan: Plan, keep: int) -> int:
    whole = plan.paths <= MOST_EXACT_PATHS or keep > MOST_PILOT_PATHS or plan.scheme.antithetic
    return plan.tile if whole else min(plan.tile, MOST_PILOT_PATHS)


def check_memory(plan: Plan, keep: int, per_path: bool) -> None:
    """Refuse a run that cannot fit, naming what takes the most room."""
    rows, workers = len(plan.equations.rows), len(plan.devices)
    cells, exact = plan.grid.saves * rows, plan.paths <= MOST_EXACT_PATHS
    summaries = (plan.paths if exact else BINS * workers // 2) + len(levels_for(plan.paths)) + 64
    needs = {
        "keep fewer paths": keep * cells,
        "ask for per-path values of fewer paths": per_path * 3 * rows * plan.paths,
        "use fewer saves": cells * (summaries + 3 * _retained(plan, keep) * workers),
        "use a smaller tile": 40 * rows * plan.tile * workers,
    }
    needed, free = 8 * sum(needs.values()), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB "
            f"is free; {max(needs, key=needs.__getitem__)}"
        )
    if not exact and cells * BINS >= 2**31:
        raise InputError(f"{cells:,} saved values a path are too many to count; use fewer saves")
