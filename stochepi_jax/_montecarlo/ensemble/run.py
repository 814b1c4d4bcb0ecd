"""Run an ensemble: the pilot, then every batch, in float32 unless that proves too coarse."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from ..._runtime.workers import batches
from ..._solve.propagator import PathHealth
from ..._solve.random.antithetic import pair_means
from ..controller import in_enough_precision
from ..measurement import Diagnostics, Health
from ..plan import Plan
from ..reducers.moments import Moments
from ..runner import Outcome, Runner, Task
from .pilot import Pilot
from .trajectories import Trajectories
from .twins import Bias

# A smaller run is mostly wanted for its paths, so its summaries stay theirs.
_FEWEST_TO_EXTRAPOLATE = 1000


class Summary(NamedTuple):
    """Moments of the paths and of antithetic pairs' means, and a task's own arrays.

    A launch's `moments` have a first axis for its batches. They are merged one by one, so that no
    digit depends on how the batches were shared out.
    """

    moments: Moments
    pairs: Moments
    arrays: dict[str, np.ndarray]


# A launch's paths, the moments of each of its batches, and a task's own arrays.
Launched = tuple[Trajectories, list[Moments], dict[str, np.ndarray]]


class EnsembleTask(Task[Summary]):
    """All the paths of a plan, each checked against the pilot. A subclass says what to keep."""

    def __init__(self, plan: Plan, pilot: Pilot) -> None:
        self.plan, self.pilot, self.inputs = plan, pilot, plan.inputs()
        self.key = f"ensemble {plan.dtype}, {plan.grid.steps} steps"
        self.key += f", {plan.paths} paths, {plan.scheme.name}" * bool(plan.tolerance)
        self.end, self.tries_float32 = plan.paths, plan.float64 is None

    @abstractmethod
    def simulate(self, paths: range) -> Launched:
        """Run one launch, and summarise the paths that did not fail."""

    @abstractmethod
    def values(self, result: Trajectories) -> np.ndarray:
        """What is summarised, for each path of an antithetic batch."""

    def batches(self, first: int) -> Iterator[range]:
        return batches(self.end, self.plan.paths_in_a_call, first)

    def empty(self) -> Summary:
        return Summary(Moments.of(self.pilot.values[..., :0]), Moments(), {})

    def merge(self, summary: Summary, more: Summary, batch: range) -> Summary:
        each = map(Moments, more.moments.samples.tolist(), *more.moments[1:])
        moments = functools.reduce(Moments.merge, each, summary.moments)
        return Summary(moments, summary.pairs.merge(more.pairs), summary.arrays)

    def run(self, batch: range) -> Outcome[Summary]:
        plan, pairs = self.plan, Moments()
        with jax.enable_x64(plan.row_dtype == np.float64):
            result, moments, arrays = self.simulate(batch)
            # An accelerator totals its own paths, and sends only the totals.
            each = result.health if plan.accelerated else PathHealth(*jax.device_get(result.health))
            totals = Health.of(each, np.arange(len(each.failed)) < len(batch))
            health = Health(*(np.asarray(total).item() for total in totals))
        plan.check_trial(health.failed)
        if not plan.float64:
            # Counts fail where they outgrow the whole numbers of their precision.
            outgrown = plan.equations.counts and health.failed > 0
            agrees = self.pilot.agrees_with(result.saved, batch, plan.equations)
            health = health._replace(rounded=int(outgrown or not agrees))
        if plan.scheme.antithetic:
            pairs = Moments.of(pair_means(self.values(result)[..., survivors(result, batch)]))
        return Outcome(
            Summary(Moments(*map(np.stack, zip(*moments, strict=True))), pairs, arrays), health
        )


Kind = TypeVar("Kind", bound=EnsembleTask)


class Finished(NamedTuple, Generic[Kind]):
    """An ensemble that has run. Its task's plan has the step and the precision that were used."""

    task: Kind
    summary: Summary
    diagnostics: Diagnostics
    bias: Bias

    @property
    def extrapolated(self) -> bool:
        """Whether the step error is taken out of the summaries."""
        plan = self.task.plan
        wanted = plan.may_refine and self.bias.dominates and plan.paths >= _FEWEST_TO_EXTRAPOLATE
        return wanted or bool(plan.tolerance and not plan.is_exact)

    @property
    def stderr(self) -> np.ndarray:
        moments, pairs, _ = self.summary
        return (pairs if self.task.plan.scheme.antithetic else moments).stderr + 0 * moments.mean


def run_ensemble(
    plan: Plan, pilot: Pilot, bias: Bias, task_for: Callable[[Plan, Pilot], Kind]
) -> Finished[Kind]:
    plan = plan if plan.shares_pilot_kernel else pilot.with_best_fast_path(plan)
    plan = plan.but(sums_in_float64=plan.sums_in_float64 and pilot.has_large_totals)

    def run(float64: bool | None) -> Finished[Kind]:
        task, own = task_for(plan.but(float64=float64), pilot), plan.runner
        # A mesh is one worker.
        runner = Runner(own.devices[:1], own.progress, own.checkpoint) if plan.mesh else own
        ((summary, health),) = runner.run(task)
        return Finished(
            task, summary, Diagnostics(health, plan.grid.dt, plan.grid.span, float64), bias
        )

    return in_enough_precision(run, pilot.precision_for(plan))


def survivors(result: Trajectories, paths: range) -> np.ndarray:
    """Which places of a batch hold a path that was asked for and did not fail."""
    failed = np.asarray(result.health.failed)
    return ~failed & (np.arange(len(failed)) < len(paths))
