"""Run a plan: the pilot, then every batch, in float32 unless that proves too coarse."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..._runtime.workers import tiles
from ..._solve.loop import Health
from ..._solve.random.antithetic import pair_means
from ..plan import Plan
from ..reducers.moments import Moments
from ..runner import Fold
from .pilot import Pilot
from .trajectories import Trajectories

Arrays = dict[str, Any]


class Collector(Protocol):
    """`by_path` names those of its arrays that have the paths along their last axis."""

    by_path: tuple[str, ...]

    def empty(self) -> Arrays: ...

    def values(self, result: Trajectories) -> Any:
        """What is summarised, for each path of an antithetic batch."""
        ...

    def run(self, paths: range) -> tuple[Trajectories, Moments, Arrays]:
        """Run one batch, and summarise the paths that did not fail. Any thread may call this."""
        ...

    def settled(self, arrays: Arrays) -> Arrays:
        """With whatever was left on the devices."""
        ...


class Outcome(NamedTuple):
    """`plan` has the step and precision that were used. `tally` sums each field of `Health`."""

    plan: Plan
    pilot: Pilot
    collector: Any
    moments: Moments
    tally: dict[str, Any]
    arrays: Arrays

    @property
    def stderr(self) -> np.ndarray:
        return self.arrays.get("pairs", self.moments).stderr


class _Float32TooCoarseError(Exception):
    pass


def run_ensemble(plan: Plan, pilot: Pilot, collector_for: Callable[[Plan], Collector]) -> Outcome:
    if plan.float64 is None and not pilot.needs_float64:
        try:
            return _run_tiles(plan, pilot, collector_for(plan))
        except _Float32TooCoarseError:
            pass
    plan = plan.but(float64=plan.float64 is not False)
    return _run_tiles(plan, pilot, collector_for(plan))


def survivors(result: Trajectories, paths: range) -> np.ndarray:
    """Which places of a batch hold a path that was asked for and did not fail."""
    failed = np.asarray(result.health.failed)
    return ~failed & (np.arange(len(failed)) < len(paths))


def _run_tiles(plan: Plan, pilot: Pilot, collector: Collector) -> Outcome:
    def work(paths: range) -> tuple[Moments, dict[str, Any], Arrays]:
        with jax.enable_x64(bool(plan.float64)):
            result, moments, arrays = collector.run(paths)
            health = Health(*(plan.near(each)[: len(paths)] for each in result.health))
            tally = {
                name: ((each > 0) & ~health.failed).sum().item()
                for name, each in health._asdict().items()
            }
            tally["lost_time"] = health.lost_time.sum(where=~health.failed).item()
        tally["failed"] = len(paths) - moments.paths
        tally["rounded"] = not (
            plan.float64 or pilot.agrees_with(result.saved, paths, plan.equations)
        )
        # Counts fail where they outgrow the whole numbers of their precision.
        tally["rounded"] |= bool(plan.equations.counts and tally["failed"] and not plan.float64)
        if plan.scheme.antithetic:
            values = np.asarray(collector.values(result))[..., survivors(result, paths)]
            arrays |= {"pairs": Moments.of(pair_means(values))}
        return moments, tally, arrays

    def merge(state: Any, paths: range, part: Any) -> Any:
        (moments, tally, arrays), (more, counts, pieces) = state, part
        if plan.float64 is None and (counts["rounded"] or counts["underflowed"]):
            raise _Float32TooCoarseError
        for name, piece in pieces.items():
            if name == "pairs":
                arrays[name] = arrays[name].merge(piece)
            elif piece.size:
                arrays[name][..., paths.start : paths.start + piece.shape[-1]] = piece
        plan.progress(paths.stop, plan.paths)
        return moments.merge(more), {name: tally[name] + counts[name] for name in tally}, arrays

    nothing = Moments.of(pilot.values[..., :0]), dict.fromkeys((*Health._fields, "rounded"), 0)
    pairs = {"pairs": nothing[0]} if plan.scheme.antithetic else {}
    fold = Fold(
        f"ensemble {plan.dtype}, {plan.grid.steps} steps",
        lambda first: tiles(plan.paths, plan.width, first),
        plan.paths,
        work,
        (*nothing, dict.fromkeys(collector.by_path, 0) | pairs),
        merge,
        lambda state: (*state[:2], collector.settled(state[2])),
    )
    # A mesh is one worker.
    workers = plan.devices[:1] if plan.mesh else plan.devices
    found = fold.run((*nothing, collector.empty() | pairs), workers, plan.checkpoint)
    return Outcome(plan, pilot, collector, *found)
