"""Run a plan: the pilot, then every tile, in float32 unless that proves too coarse."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from .._engine.moments import Moments
from .._engine.trajectories import Trajectories
from .._engine.workers import map_in_order, tiles
from .pilot import Pilot
from .plan import Plan


class Collector(Protocol):
    def run(self, paths: range) -> tuple[Trajectories, Moments]:
        """Run one tile, and summarise the paths that did not fail. Any thread may call this."""
        ...


C = TypeVar("C", bound=Collector, covariant=True)


class Outcome(NamedTuple, Generic[C]):
    """`plan` has the step and precision that were used. `tally` sums each field of `Health`."""

    plan: Plan
    pilot: Pilot
    collector: C
    moments: Moments
    tally: Counter[str]


class _Float32TooCoarseError(Exception):
    pass


def run_ensemble(plan: Plan, pilot: Pilot, collector_for: Callable[[Plan], C]) -> Outcome[C]:
    if plan.float64 is None and not pilot.needs_float64:
        try:
            return _run_tiles(plan, pilot, collector_for(plan))
        except _Float32TooCoarseError:
            pass
    plan = plan.but(float64=plan.float64 is not False)
    return _run_tiles(plan, pilot, collector_for(plan))


def survivors(result: Trajectories, paths: range) -> np.ndarray:
    """Which places of a tile hold a path that was asked for and did not fail."""
    failed = np.asarray(result.health.failed)
    return ~failed & (np.arange(len(failed)) < len(paths))


def _run_tiles(plan: Plan, pilot: Pilot, collector: C) -> Outcome[C]:
    def work(paths: range) -> tuple[Moments, dict[str, Any]]:
        with jax.enable_x64(bool(plan.float64)):
            result, moments = collector.run(paths)
        counted = survivors(result, paths)
        tally = {k: np.asarray(v)[counted].sum().item() for k, v in result.health._asdict().items()}
        tally["failed"] = len(paths) - moments.paths
        tally["rounded"] = not (plan.float64 or pilot.agrees_with(result.saved, paths))
        if plan.float64 is None and (tally["rounded"] or tally["underflowed"]):
            raise _Float32TooCoarseError
        return moments, tally

    moments, tally = Moments.of(pilot.values[..., :0]), Counter[str]()
    for part, counts in map_in_order(work, tiles(plan.paths, plan.tile), plan.devices):
        moments = moments.merge(part)
        tally.update(counts)
        plan.progress(moments.paths + tally["failed"], plan.paths)
    return Outcome(plan, pilot, collector, moments, tally)
