"""The step error of a study's estimates, from some of its paths run again at half the step."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.estimate import Z95
from .._base.types import Numeric
from .._montecarlo.measurement import Health, StepError
from .._montecarlo.reducers.moments import half_width
from .._montecarlo.runner import Outcome, Task
from .._montecarlo.statistics.measures import KINDS
from .._runtime.workers import batches
from .._solve.resolution import IN_PROPORTION, resolves
from .experiment import Experiment
from .pilot import Pilot
from .questions import Question
from .runs import Runs
from .tally import Jackknife, Tally, jackknife

_LARGEST_SHARE, _LARGEST_SHARE_AT_A_LONGER_STEP = 1 / 2, 1 / 4
# The step error's own error should be this share of the sampling error, or of the step error.
_OF_SAMPLING, _OF_ITSELF = 0.3, 0.1
_GROWTH, _SLIGHT = 8, 0.7
# In path-steps.
_WORTH_A_LEVEL = 1e7
# A longer step serves while its error stays below this share of the size of an outcome.
_LONGER_STEPS, _STILL_LINEAR = (8, 4, 2), 0.08
# The share of a step error that is in doubt: at order 1, at an order from 1 up, and from 1/2 up.
_DOUBT_IF_LINEAR, _DOUBT, _DOUBT_IF_SLOW = 0.2, 0.5, 0.75

Pairs = tuple[tuple[Tally, Tally], ...]


class Shift(NamedTuple):
    """A step error, how far it may be off at 95%, and the outcomes for which it is of order 1."""

    error: StepError
    margin: np.ndarray
    is_linear: Numeric = False


class _Twins(Task[Pairs]):
    """For each question, its tallies of the same paths at the step and at half of it."""

    def __init__(self, experiment: Experiment, questions: Sequence[Question], paths: range) -> None:
        self.experiment, self.questions, self.first = experiment, questions, paths.start
        plan, self.end = experiment.plan, len(paths)
        self.key = f"study twins {experiment.label}{paths}, {plan.dtype}, {plan.grid.steps} steps"

    def batches(self, first: int) -> Iterator[range]:
        return batches(self.end, self.experiment.plan.batch_size, first)

    def empty(self) -> Pairs:
        return ((Tally(), Tally()),) * len(self.questions)

    def run(self, batch: range) -> Outcome[Pairs]:
        paths, found = range(self.first + batch.start, self.first + batch.stop), []
        levels = Runs(self.experiment, paths), Runs(self.experiment, paths, halved=True)
        for question in self.questions:
            both = [question.features(runs) for runs in levels]
            own = paths.start, self.experiment.replicates, np.isfinite(both).all(axis=(0, 1))
            found.append(tuple(Tally.of(features, *own) for features in both))
        return Outcome(tuple(found), Health.of(levels[0].health, np.ones(len(batch), bool)))

    def merge(self, summary: Pairs, more: Pairs, batch: range) -> Pairs:
        return tuple((a.merge(c), b.merge(d)) for (a, b), (c, d) in zip(summary, more, strict=True))


class _Level:
    """The twins so far, at `longer` times the study's step."""

    def __init__(
        self, experiment: Experiment, pilot: Pilot, questions: Sequence[Question], longer: int = 1
    ) -> None:
        grid, self.pilot, self.questions = experiment.plan.grid, pilot, questions
        self.experiment = experiment.but(grid=grid.coarsened(longer)) if longer > 1 else experiment
        self.factor = grid.steps / self.experiment.plan.grid.steps
        self.count, self.health = 0, Health()
        self.pairs = ((Tally(), Tally()),) * len(questions)
        self.extend(1 if pilot.is_certain else len(pilot.coarse.paths))

    def extend(self, count: int) -> None:
        if count > self.count:
            task = _Twins(self.experiment, self.questions, range(self.count, count))
            ((pairs, health),) = self.experiment.plan.runner.quietly().run(task)
            self.pairs = task.merge(self.pairs, pairs, range(0))
            self.count, self.health = count, self.health.merge(health)

    @np.errstate(all="ignore")
    def errors(self) -> list[StepError]:
        found, outcomes = [], self.experiment.outcomes.values()
        for question, pair in zip(self.questions, self.pairs, strict=True):
            gap = jackknife(question.estimates, *pair)
            stderr = half_width(gap.stderr, gap.replicates) / Z95
            if self.pilot.is_certain:
                stderr = np.zeros_like(stderr)
            elif question is self.questions[0]:
                # That no twin has changed its answer does not show that none would.
                stderr[0] = np.hypot(stderr[0], [x.is_probability / self.count for x in outcomes])
            found.append(StepError.of_gap(gap.value / self.factor, stderr / self.factor))
        return found

    @np.errstate(all="ignore")
    def needed(self, main: Sequence[Jackknife]) -> np.ndarray:
        """For each outcome, how many twins would serve the study's own estimates."""
        ratios = []
        for question, error, own in zip(self.questions, self.errors(), main, strict=False):
            wanted = np.maximum(_OF_SAMPLING * own.stderr, _OF_ITSELF * error.least(2))
            each = np.where(own.stderr > 0, error.stderr / wanted, 0)[: question.leading]
            ratios.append(np.nan_to_num(each, posinf=1e6).max(axis=(0, 1)))
        return self.count * np.max(ratios, axis=0) ** 2

    def suffice(self, main: Sequence[Jackknife], outcomes: np.ndarray, share: float) -> None:
        """Add twins, up to a share of the paths, until they serve those outcomes."""
        size, most = len(self.pilot.coarse.paths), share * self.experiment.plan.paths
        # The first twins are too few to tell well how many are needed, so come nearer in steps.
        while (count := min(self.needed(main)[outcomes].max(initial=0), most)) >= self.count + size:
            self.extend(int(min(count, _GROWTH * self.count)) // size * size)

    def is_slight(self, main: Sequence[Jackknife]) -> np.ndarray:
        """The outcomes whose step error may well be small beside the sampling error."""
        each = zip(self.questions, self.errors(), main, strict=False)
        large = [(x.least(2) > _SLIGHT * own.stderr)[: q.leading] for q, x, own in each]
        return ~np.any([x.any(axis=(0, 1)) for x in large], axis=0)

    @np.errstate(all="ignore")
    def is_linear(self, outcomes: np.ndarray) -> bool:
        """Whether the error at this step is still about in proportion to it."""
        values, error = self.pilot.coarse.values, self.errors()[0]
        size = np.where(np.isfinite(values), abs(values), 0).mean(axis=-1).max(axis=0)
        is_gross = error.least(2)[0] * self.factor > _STILL_LINEAR * size
        is_slowed = self.health.failed or self.health.lost_time > 1e-3 * self.count
        return not (is_slowed or is_gross[:, outcomes].any())


def measure_shifts(
    experiment: Experiment, pilot: Pilot, questions: Sequence[Question], main: Sequence[Jackknife]
) -> list[Shift]:
    """The step error of each question's estimates. The first question is of the means.

    Args:
        main: the study's own estimates, for the first questions, which decide the number of twins.
    """
    plan, formulas = experiment.plan, experiment.outcomes.values()
    counts, near = plan.equations.counts, _Level(experiment, pilot, questions)
    # Counts are seen only at the end of each step, so their peaks converge more slowly.
    quick = {"final", "integral"} if counts else KINDS.keys() - {"peak_time"}
    is_slow = np.array([not formula.kinds <= quick for formula in formulas])
    by_far = ~is_slow & (counts or near.needed(main) * plan.grid.steps > _WORTH_A_LEVEL)
    far = None if plan.scheme.on_trial else _at_a_longer_step(experiment, pilot, questions, by_far)
    if far:
        far.suffice(main, by_far, _LARGEST_SHARE_AT_A_LONGER_STEP)
    by_far &= far is not None and (counts or far.is_slight(main))
    near.suffice(main, ~by_far, _LARGEST_SHARE)
    # Without counts the order may be far above 1, so a longer step shows only the most it can be.
    share, of_far = (1, _DOUBT_IF_LINEAR) if counts else (0.5, 1)
    doubt, found = np.select([by_far, is_slow], [of_far, _DOUBT_IF_SLOW], _DOUBT), []
    for one, other in zip((far or near).errors(), near.errors(), strict=True):
        error = StepError(*np.where(by_far, (share * one.value, one.stderr), other))
        margin = np.hypot(Z95 * error.stderr, doubt * error.value)
        found.append(Shift(error, margin, by_far & counts))
    return found


def _at_a_longer_step(
    experiment: Experiment, pilot: Pilot, questions: Sequence[Question], outcomes: np.ndarray
) -> _Level | None:
    """At k times the step, an error of order 1 stands k times as far out of the twins' scatter, for
    a kth of the work."""
    grid, equations = experiment.plan.grid, experiment.plan.model.equations
    for longer in _LONGER_STEPS if outcomes.any() else ():
        if grid.steps < 1.5 * grid.coarsened(longer).steps:
            break
        if not resolves(equations, experiment.extremes, grid.coarsened(longer), IN_PROPORTION):
            continue
        if (level := _Level(experiment, pilot, questions, longer)).is_linear(outcomes):
            return level
    return None
