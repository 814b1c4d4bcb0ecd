"""Collect what `simulate` reports: summaries at the saved times, and the paths that are kept."""

import numpy as np
import psutil

from .._core.errors import InputError
from .._engine.histograms import Counting, Histograms, moments_from, summarised
from .._engine.moments import Moments
from .._engine.noise import Stream
from .._engine.peaks import Peaks
from .._engine.sketch import BINS, levels_for, sample_quantiles
from .._engine.trajectories import Trajectories, trajectories
from .ensemble_run import survivors
from .pilot import MOST_PILOT_PATHS, Pilot
from .plan import Plan

# Up to this many paths the samples take little more room than histograms, and are exact.
MOST_EXACT_PATHS = 16_384


class TimeSeries:
    """`kept` has shape (paths, times, rows), and `per_path` (3, rows, paths)."""

    def __init__(self, plan: Plan, pilot: Pilot, keep: int, per_path: bool) -> None:
        exact = plan.paths <= MOST_EXACT_PATHS
        self._plan, self._inputs = plan, plan.inputs()
        self._program = plan.program(
            plan.tile, _retained(plan, keep), Peaks(plan.equations) if per_path else None
        )
        self._histograms = None if exact else Histograms(pilot.values, plan.dtype)
        self._samples: list[np.ndarray] = []
        self.kept = np.empty((keep, *pilot.values.shape[:-1]), plan.dtype)
        shape = (3, len(plan.equations.rows), plan.paths)
        self.per_path = np.empty(shape, plan.dtype) if per_path else None

    def run(self, paths: range) -> tuple[Trajectories, Moments]:
        stream = Stream.of(self._plan.seed, paths.start)
        if self._histograms is None:
            result = trajectories(self._program, self._inputs, stream)
            samples = np.compress(survivors(result, paths), np.asarray(result.saved), axis=-1)
            self._samples.append(samples)
            moments = Moments.of(samples)
        else:
            result, moments = self._count(self._histograms, stream, paths)
        self._keep(result, paths)
        return result, moments

    def quantiles(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """The levels, and the quantiles with the level last."""
        levels = levels_for(moments.paths)
        if self._histograms is not None:
            return levels, self._histograms.quantiles(moments, levels)
        by_time = (np.concatenate(parts, axis=-1) for parts in zip(*self._samples, strict=True))
        return levels, np.stack([sample_quantiles(rows, levels) for rows in by_time])

    def _count(
        self, histograms: Histograms, stream: Stream, paths: range
    ) -> tuple[Trajectories, Moments]:
        def count(counted: np.ndarray, weight: np.ndarray) -> Trajectories:
            counting = Counting(histograms.bins, counted, weight)
            counts = histograms.borrow(len(paths))
            if self._plan.shares_pilot_kernel:
                result = trajectories(self._program, self._inputs, stream)
                counts, sums = summarised(counting, counts, result.saved)
                result = result._replace(counts=counts, sums=sums)
            else:
                result = trajectories(self._program, self._inputs, stream, counting, counts)
            histograms.give_back(result.counts)
            return result

        asked = np.arange(self._plan.tile) < len(paths)
        result = count(asked, asked.astype(np.int32))
        counted = survivors(result, paths)
        if (counted != asked).any():
            # Only now is it known which paths fail. The same noise retraces them, to take them out.
            result = count(counted, counted.astype(np.int32) - asked)
        return result, moments_from(result.sums, int(counted.sum()))

    def _keep(self, result: Trajectories, paths: range) -> None:
        wanted = self.kept[paths.start : paths.stop]
        if len(wanted):
            wanted[:] = np.moveaxis(np.asarray(result.saved)[..., : len(wanted)], -1, 0)
        if self.per_path is not None:
            names = self._plan.equations.rows
            found = [[part[name] for name in names] for part in (result.final, *result.seen)]
            found = np.where(survivors(result, paths), found, np.nan)
            self.per_path[..., paths.start : paths.stop] = found[..., : len(paths)]


def _retained(plan: Plan, keep: int) -> int:
    whole = plan.paths <= MOST_EXACT_PATHS or keep > MOST_PILOT_PATHS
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
