"""Measure an ensemble's step error finely enough to stand beside its sampling error.

These are the upper levels of a multilevel estimate: twin paths at a step and at half of it, as many
as their scatter calls for. Where the step dominates, a second level shows the order of the error.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95
from ..._base.types import Numeric
from ..._runtime.workers import batches
from ..controller import twin_share
from ..measurement import Health, StepError
from ..plan import Plan
from ..reducers.moments import Moments
from ..runner import Outcome, Task
from .gaps import Gaps, sizes_and_stderrs
from .pilot import Pilot, run_levels

_MOST_TWINS, _LARGEST_SHARE, _LEAST_SHARE = 2**18, 0.25, 1 / 128
# A step error below this share of a quantity's size is left to the interval.
_SLIGHT = 5e-4
# What the terms of higher order may add, as a share of an error whose order is known.
_DOUBT = 0.15
# Counts are measured at a longer step, while its error stays below this share of their size.
_LONGER_STEPS, _STILL_LINEAR = (8, 4, 2), 0.08
_GROWTH = 4
# Other levels than the ensemble's own have paths of their own, from multiples of this.
_APART = 2**40
# In path-steps at the longer of the two steps.
_WORTH_A_KERNEL = 2e7
# The pilot's kernel is so brief that threads would mostly wait for Python, so a job runs it often.
_MOST_LAUNCHES, _FEWEST_JOBS, _VALUES_IN_A_JOB = 8, 8, 2**20


class Shift(NamedTuple):
    """A step error, with the `doubt` that no more twins would remove."""

    error: StepError
    doubt: Numeric

    @property
    def margin(self) -> Numeric:
        """How far the true step error may lie from the measured one, at 95%."""
        return np.hypot(Z95 * np.nan_to_num(self.error.stderr), self.doubt)


class Bias(NamedTuple):
    """What the step does to each summary.

    Attributes:
        dominates: whether, for some summary, it is certain, not slight, and beyond sampling error.
        twins: the paths that ran again to measure it.
    """

    mean: Shift
    sd: Shift
    quantiles: Shift
    dominates: bool = False
    twins: int = 0


@np.errstate(all="ignore")
def measure_bias(plan: Plan, pilot: Pilot) -> Bias:
    """The step error of an ensemble of the plan's paths, at the pilot's step."""
    if plan.is_exact:
        zeros = (np.zeros_like(x.mean) for x in pilot.gaps)
        return Bias._make([*(Shift(StepError(x, x), x) for x in zeros), False, 0])
    spread = Moments.of(pilot.values)
    scatter = np.nan_to_num(pilot.gaps.mean.sd.max(0) / spread.sd.max(0), posinf=0).max()
    stderr, size = np.nan_to_num(spread.sd) / plan.paths**0.5, abs(spread.mean)
    size = np.maximum(size, 0.01 * size.max(0))
    stderrs = stderr, stderr, sizes_and_stderrs(pilot.values, plan.paths)[1]
    sizes = size, size, size[..., None]

    most = _most_worth_running(plan, pilot.gaps, pilot.twins) / plan.paths

    def count_at(factor: float) -> int:
        share = min(twin_share(scatter / factor), _LARGEST_SHARE * factor**0.5, most)
        return min(round(share * plan.paths / pilot.size) * pilot.size, _MOST_TWINS)

    def dominates(errors: list[StepError]) -> bool:
        limits = (np.maximum(x / 2, _SLIGHT * y) for x, y in zip(stderrs, sizes, strict=True))
        return any((x.least(4) > limit).any() for x, limit in zip(errors, limits, strict=True))

    if plan.equations.counts and (found := _at_a_longer_step(plan, pilot, size, count_at)):
        return found._replace(dominates=dominates([x.error for x in found[:3]]))
    count = max(count_at(1), pilot.twins)
    gaps = pilot.gaps.merge(_run(plan, pilot, range(pilot.twins, count)).summary)
    errors = list(map(StepError.of, gaps))
    if not dominates(errors):
        return Bias._make([*(Shift(x, x.doubt) for x in errors), False, count])
    finer = _run(plan.but(grid=plan.grid.halved()), pilot, range(_APART, _APART + count)).summary
    return Bias._make([*map(_of_two_levels, gaps, finer), True, 2 * count])


def _most_worth_running(plan: Plan, gaps: Gaps, twins: int) -> float:
    """A step error that is only reported need not be measured far more finely than its doubt."""
    if plan.may_refine or plan.tolerance:
        return np.inf
    error = StepError.of(gaps.mean)
    noise, doubt = error.stderr.max(0), _DOUBT * np.maximum(error.least(2), 0).max(0)
    needed = twins * np.where(noise == 0, 0, noise / (0.3 * doubt)).max() ** 2
    return max(np.nan_to_num(needed, nan=np.inf), _LEAST_SHARE * plan.paths)


def _of_two_levels(first: Moments, second: Moments) -> Shift:
    """Exact for an error of a dt + b dt², from the gaps at dt and at dt/2."""
    noises = np.nan_to_num(first.stderr), np.nan_to_num(second.stderr)
    value = (2 * first.mean + 8 * second.mean) / 3
    # At order 1 the second gap is half of the first.
    bend = abs(first.mean - 2 * second.mean) - 2 * np.hypot(noises[0], 2 * noises[1])
    error = StepError(value, np.hypot(2 * noises[0], 8 * noises[1]) / 3)
    return Shift(error, _DOUBT * abs(value) + np.maximum(bend, 0))


def _at_a_longer_step(
    plan: Plan, pilot: Pilot, size: np.ndarray, count_at: Callable[[float], int]
) -> Bias | None:
    """Twins of whole people soon part, but their error is of order 1. At k times the step it stands
    k times as far out of their scatter, for a kth of the work."""
    already = _relative_error(pilot.gaps, size, 3)
    for longer in (x for x in _LONGER_STEPS if x * already < 1.5 * _STILL_LINEAR):
        own = plan.but(grid=plan.grid.coarsened(longer))
        factor = plan.grid.steps / own.grid.steps
        if factor < 1.5:
            return None
        if not own.follows_rates_closely():
            continue
        if found := _while_linear(own, pilot, size, max(count_at(factor), pilot.size)):
            gaps, count = found
            relative = _relative_error(gaps, size, 2)
            errors = map(StepError.of, gaps)
            scaled = (StepError(x.value / factor, x.stderr / factor) for x in errors)
            shifts = (
                Shift(x, _DOUBT * abs(x.value) + relative * abs(x.value).max(0)) for x in scaled
            )
            return Bias._make([*shifts, False, count])
    return None


def _while_linear(plan: Plan, pilot: Pilot, size: np.ndarray, most: int) -> tuple[Gaps, int] | None:
    """Run twins in growing stages, and return their gaps and their number.

    It gives None as soon as the plan's step shows itself too long for an error of order 1.
    """
    gaps, lost_time, count, wanted = Gaps(), 0.0, 0, most
    while count < wanted:
        end = min(max(_GROWTH * count, _LEAST_SHARE * plan.paths, 2 * pilot.size), wanted)
        end = math.ceil(end / pilot.size) * pilot.size
        more, health = _run(plan, pilot, range(2 * _APART + count, 2 * _APART + end))
        gaps, lost_time, count = gaps.merge(more), lost_time + health.lost_time, end
        if health.failed or _relative_error(gaps, size, 3) >= _STILL_LINEAR:
            return None
        wanted = min(most, _most_worth_running(plan, gaps, count))
    is_linear = _relative_error(gaps, size, 2) < _STILL_LINEAR and lost_time <= 1e-3 * count
    return (gaps, count) if is_linear else None


def _relative_error(gaps: Gaps, size: np.ndarray, stderrs: float) -> float:
    """The largest step error of a mean, less so many standard errors, over its quantity's size."""
    return np.nan_to_num(StepError.of(gaps.mean).least(stderrs) / size.max(0)).max(initial=0)


def _run(plan: Plan, pilot: Pilot, paths: range) -> Outcome[Gaps]:
    if not paths:
        return Outcome(Gaps(), Health())
    plan = plan.but(float64=True) if pilot.needs_float64 else plan
    if len(paths) * plan.grid.steps > _WORTH_A_KERNEL:
        plan = pilot.with_best_fast_path(plan)
    return plan.runner.quietly().run(_Twins(plan, pilot, paths))[0]


class _Twins(Task[Gaps]):
    def __init__(self, plan: Plan, pilot: Pilot, paths: range) -> None:
        self.plan, self.pilot, self.first, self.end = plan, pilot, paths.start, len(paths)
        count, values = -(-len(paths) // pilot.size), pilot.states[..., :1].size
        self.width = pilot.size * plan.batches_at_once(pilot.size, count, values)
        fitting = _VALUES_IN_A_JOB // max(values * self.width, 1)
        launches = 1 if plan.accelerated else min(count // _FEWEST_JOBS, fitting, _MOST_LAUNCHES)
        self.size = self.width * max(launches, 1)
        self.key = f"twins {paths}, {plan.grid.steps} steps, {plan.scheme.name}"

    def batches(self, first: int) -> Iterator[range]:
        return batches(self.end, self.size, first)

    def run(self, batch: range) -> Outcome[Gaps]:
        firsts = range(self.first + batch.start, self.first + batch.stop, self.width)
        levels = run_levels(self.plan, self.pilot.measure, firsts, side_by_side=False)
        size = self.pilot.size
        # Quantiles move with the size of a batch, so a wide one is compared in the usual pieces.
        pieces = (slice(first, first + size) for first in range(0, len(batch), size))
        gaps = functools.reduce(Gaps.merge, (levels.gaps(self.plan, x) for x in pieces))
        asked = np.arange(len(levels.alive)) < -(-len(batch) // size) * size
        return Outcome(gaps, Health.of(levels.coarse.health, asked))

    def empty(self) -> Gaps:
        return Gaps()

    def merge(self, summary: Gaps, more: Gaps, batch: range) -> Gaps:
        return summary.merge(more)
