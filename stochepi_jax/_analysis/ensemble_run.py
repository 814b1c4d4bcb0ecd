"""Run a plan: the pilot, then every tile, in float32 unless that proves too coarse."""

from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil

from .._core.errors import InputError
from .._engine.moments import Moments
from .._engine.noise import Stream
from .._engine.peaks import Peaks
from .._engine.reducers import MOST_EXACT_PATHS, HistogramReducer, Quantiles, SampleReducer
from .._engine.sketch import BINS, levels_for
from .._engine.trajectories import Program, trajectories
from .._engine.workers import map_in_order, tiles
from .pilot import Pilot, View, fly_pilot
from .plan import Plan


class Outcome(NamedTuple):
    """`plan` has the step and precision that were used. `tally` sums each field of `Health`.

    `kept` has shape (paths, times, rows), and `per_path` (final | peak | time, compartments, paths).
    """

    plan: Plan
    pilot: Pilot
    moments: Moments
    quantiles: Quantiles
    tally: Counter[str]
    kept: np.ndarray
    per_path: np.ndarray | None


class _Float32TooCoarseError(Exception):
    pass


def run_ensemble(plan: Plan, view: View, keep: int = 0, per_path: bool = False) -> Outcome:
    plan, pilot = fly_pilot(plan, view)
    if plan.float64 is None and not pilot.needs_float64:
        try:
            return _run_tiles(plan, pilot, view, keep, per_path)
        except _Float32TooCoarseError:
            pass
    float64 = plan.float64 is not False
    return _run_tiles(plan.but(float64=float64), pilot, view, keep, per_path)


def check_memory(plan: Plan, rows: int, keep: int, per_path: bool) -> None:
    """Refuse a run that cannot fit, naming what takes the most room."""
    cells, workers = plan.grid.saves * rows, len(plan.devices)
    summaries = plan.paths if plan.paths <= MOST_EXACT_PATHS else BINS * workers // 2
    needs = {
        "keep fewer paths": keep * cells,
        "ask for per-path values of fewer paths": per_path * 3 * rows * plan.paths,
        "use fewer saves": cells * (summaries + len(levels_for(plan.paths)) + 64),
        "use a smaller tile": (3 * cells + 40 * rows) * plan.tile * workers,
    }
    needed, free = 8 * sum(needs.values()), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB "
            f"is free; {max(needs, key=needs.__getitem__)}"
        )


def _run_tiles(plan: Plan, pilot: Pilot, view: View, keep: int, per_path: bool) -> Outcome:
    model, inputs = plan.model, plan.inputs()
    program = Program(model.equations, plan.scheme, plan.grid.saves, Peaks() if per_path else None)
    exact = plan.paths <= MOST_EXACT_PATHS
    reducer = SampleReducer() if exact else HistogramReducer(pilot.values, plan.dtype)
    kept = np.empty((keep, *pilot.values.shape[:-1]), plan.dtype)
    extremes = np.empty((3, len(model.compartments), plan.paths), plan.dtype) if per_path else None

    def work(paths: range) -> tuple[Moments, dict[str, Any]]:
        with jax.enable_x64(bool(plan.float64)):
            result = trajectories(program, plan.tile, inputs, Stream.of(plan.seed, paths.start))
            health, count = jax.device_get(result.health), len(paths)
            counted = ~health.failed & (np.arange(plan.tile) < count)
            tally = {name: x[counted].sum().item() for name, x in health._asdict().items()}
            tally["failed"] = count - int(counted.sum())
            tally["rounded"] = not (plan.float64 or pilot.agrees_with(result.saved, paths))
            if plan.float64 is None and (tally["rounded"] or tally["underflowed"]):
                raise _Float32TooCoarseError
            values = view(plan, result.saved)
            wanted = kept[paths.start : paths.stop]
            if len(wanted):
                wanted[:] = np.moveaxis(np.asarray(values)[..., : len(wanted)], -1, 0)
            if extremes is not None:
                seen = [[part[name] for name in model.compartments] for part in result.seen]
                found = np.where(counted, [np.asarray(result.saved)[-1], *seen], np.nan)
                extremes[..., paths.start : paths.stop] = found[..., :count]
            return reducer.add(values, counted), tally

    moments, tally = Moments.of(pilot.values[..., :0]), Counter[str]()
    for part, counts in map_in_order(work, tiles(plan.paths, plan.tile), plan.devices):
        moments = moments.merge(part)
        tally.update(counts)
        plan.progress(moments.count + tally["failed"], plan.paths)
    return Outcome(plan, pilot, moments, reducer.quantiles(moments), tally, kept, extremes)
