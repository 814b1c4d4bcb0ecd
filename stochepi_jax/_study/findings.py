"""Run an experiment, and give each of its estimates an interval that allows for the step error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.estimate import Z95, Estimate, allowing_for
from .._base.types import Numeric
from .._montecarlo.controller import in_enough_precision
from .._montecarlo.diagnostics import CERTAIN
from .._montecarlo.measurement import Diagnostics, Health, StepError
from .._montecarlo.reducers.moments import half_width
from .._results.stored import USUAL_LEVELS
from .experiment import Experiment
from .gradient import Gradient
from .path_table import PathTable
from .pilot import ROUNDING, Pilot
from .questions import NEAR, Question, Ranks, Sensitivity, Summaries
from .sampling import Sample, Sampling
from .tally import Jackknife, Tally, jackknife
from .twins import Shift, measure_shifts

# With fewer of the rarer answer, the scatter of the replicates says little of a probability.
_FEW_EVENTS = 30


class Found(NamedTuple):
    """A question's estimates, each of shape (kinds, rows, outcomes), and what they came from."""

    question: Question
    tally: Tally
    sampled: Jackknife
    shift: Shift


class Findings(NamedTuple):
    """An experiment that has run, with the step and the precision that were used.

    Attributes:
        law: the quantiles at the `levels`, by scenario and outcome.
        ranks: the step error in the share of the paths that lie below each usual quantile.
    """

    experiment: Experiment
    pilot: Pilot
    sample: Sample
    diagnostics: Diagnostics
    levels: np.ndarray
    law: np.ndarray
    ranks: Shift
    summaries: Found
    sensitivity: Found | None
    gradient: Found | None

    @property
    def scenarios(self) -> int:
        return len(self.experiment.scenarios)

    @property
    @np.errstate(all="ignore")
    def extrapolated(self) -> np.ndarray:
        """The outcomes whose step error is taken out, as it is well known and beyond chance."""
        shift, sampled = self.summaries.shift, self.summaries.sampled
        least = np.maximum(sampled.stderr[0] / 2, ROUNDING[False] * abs(self.pilot.centre).max(0))
        dominates = (shift.error.least(CERTAIN)[0] > least).any(axis=0)
        return dominates & shift.is_linear & self.experiment.plan.may_refine

    @np.errstate(all="ignore")
    def means(self) -> Estimate:
        """Of each scenario and then each difference from the baseline, by outcome."""
        sampled, count = self.summaries.sampled, self.summaries.sampled.paths
        value, stderr = sampled.value[0] + self.pilot.centre, sampled.stderr[0]
        below = above = half = half_width(stderr, sampled.replicates)
        is_chance = np.array([x.is_probability for x in self.experiment.outcomes.values()])
        is_level = (np.arange(len(value)) < self.scenarios)[:, None]
        # Sums about a centre leave a share of whole paths off by rounding.
        value = np.where(is_chance, np.round(value * count) / count, value)
        if not self.pilot.is_certain:
            low, high = _wilson(value, stderr, sampled.replicates, count)
            unseen = np.hypot(half, 3 / count)
            below = np.where(is_chance, np.where(is_level, value - low, unseen), half)
            above = np.where(is_chance, np.where(is_level, high - value, unseen), half)
        size = np.where(is_level, abs(value), abs(value[: self.scenarios]).max(axis=0)) * ~is_chance
        found = self._estimate(self.summaries, 0, value, below, above, size)
        bounds = np.where(is_chance, is_level - 1.0, -np.inf), np.where(is_chance, 1, np.inf)
        return _within(found, *bounds)

    @np.errstate(all="ignore")
    def sds(self) -> Estimate:
        """With intervals on the logarithm."""
        sampled = self.summaries.sampled
        unbiased = 0 if self.pilot.is_certain else np.sqrt(sampled.paths / (sampled.paths - 1))
        tally = self.summaries.tally
        value = np.where(tally.least == tally.most, 0, sampled.value[1]) * unbiased
        factor = np.exp(np.nan_to_num(half_width(sampled.stderr[1], sampled.replicates) / value))
        factor = np.where(value > 0, factor, 1)
        sides = value - value / factor, value * (factor - 1)
        return _within(self._estimate(self.summaries, 1, value, *sides), 0, np.inf)

    @np.errstate(all="ignore")
    def quantiles(self) -> np.ndarray:
        """Each usual quantile and the ends of its interval: (3, levels, scenarios, outcomes)."""
        count, levels = self.summaries.sampled.paths[: self.scenarios], np.array(USUAL_LEVELS)
        found = np.empty((3, len(levels), *count.shape))
        if self.pilot.is_certain:
            means = self.means()
            found[:] = np.array([means.value, means.low, means.high])[:, None, : self.scenarios]
            return found
        for row in np.ndindex(count.shape):
            reach = Z95 * np.sqrt(levels * (1 - levels) / count[row]) + 0.5 / count[row]
            error, margin = (
                2 * NEAR * x[:, *row] for x in (self.ranks.error.value, self.ranks.margin)
            )
            # A step that puts too many paths below a quantile has made that quantile too low.
            ends = allowing_for(levels, levels - reach, levels + reach, -error, margin)
            wanted = np.array([levels + np.nan_to_num(error) * self.extrapolated[row[1]], *ends])
            found[..., *row] = np.interp(wanted, self.levels, self.law[row], np.nan, np.nan)
        return found

    @np.errstate(all="ignore")
    def plain(self, found: Found, kind: int, doubt: Numeric = 0.0) -> Estimate:
        """One kind of a question's estimates, with Student's intervals and any more `doubt`."""
        value, stderr = found.sampled.value[kind], found.sampled.stderr[kind]
        half = np.hypot(half_width(stderr, found.sampled.replicates), doubt)
        return self._estimate(found, kind, value, half, half, value)

    def _estimate(
        self,
        found: Found,
        kind: int,
        value: Numeric,
        below: Numeric,
        above: Numeric,
        size: Numeric = 0.0,
    ) -> Estimate:
        """`below` and `above` are the sampling margins, and rounding is a share of the `size`."""
        margin = np.hypot(found.shift.margin[kind], ROUNDING[bool(self.diagnostics.float64)] * size)
        error = found.shift.error.value[kind]
        taken_out = np.where(self.extrapolated, np.nan_to_num(error), 0)
        value, error = value - taken_out, error - taken_out
        ends = allowing_for(value, value - below, value + above, error, margin)
        return Estimate(value, found.sampled.stderr[kind], *ends, error)


def run_experiment(
    experiment: Experiment,
    pilot: Pilot,
    sensitivity: bool = False,
    gradient: Gradient | None = None,
    table: PathTable | None = None,
) -> Findings:
    """Run all the paths of an experiment that `run_pilot` gave, and then its twins."""
    indices = Sensitivity(pilot.centre[0], pilot.is_random) if sensitivity else None
    questions = [x for x in (Summaries(pilot.centre), indices, gradient) if x is not None]

    def run(float64: bool | None) -> tuple[Sampling, Sample, Diagnostics]:
        task = Sampling(experiment.but(float64=float64), pilot, questions, table)
        plan = task.experiment.plan
        checkpoint, nothing = plan.runner.checkpoint, (0, [(task.empty(), Health())])
        written = checkpoint.recall(task.key, nothing)[1][0][0].table
        if table and written and not table.holds(int(written)):
            checkpoint.forget(task.key)
        ((sample, health),) = plan.runner.run(task)
        return task, sample, Diagnostics(health, plan.grid.dt, plan.grid.span, bool(float64))

    task, sample, diagnostics = in_enough_precision(run, experiment.plan.float64)
    levels, law = task.quantiles(sample)
    sampled = [jackknife(x.estimates, y) for x, y in zip(questions, sample.tallies, strict=True)]
    if pilot.is_certain:
        sampled = [each._replace(stderr=0 * abs(each.value)) for each in sampled]
    *shifts, ranks = _shifts(task, [*questions, Ranks(levels, law)], sampled)
    found = list(map(Found, questions, sample.tallies, sampled, shifts))
    own = (next((x for x in found if x.question is each), None) for each in (indices, gradient))
    return Findings(task.experiment, pilot, sample, diagnostics, levels, law, ranks, found[0], *own)


def _shifts(task: Sampling, questions: Sequence[Question], main: list[Jackknife]) -> list[Shift]:
    if not task.experiment.plan.is_exact:
        return measure_shifts(task.experiment, task.pilot, questions, main)
    shapes = [*(each.value.shape for each in main), (len(USUAL_LEVELS), *task.shape)]
    return [Shift(StepError(x, x), x) for x in map(np.zeros, shapes)]


def _within(found: Estimate, least: Numeric, most: Numeric) -> Estimate:
    value, low, high = (np.clip(x, least, most) for x in (found.value, found.low, found.high))
    return Estimate(value, found.stderr, low, high, found.step_error)


def _wilson(
    share: np.ndarray, stderr: np.ndarray, replicates: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's interval, for as many independent paths as would give that standard error."""
    is_seen = (np.minimum(share, 1 - share) * count >= _FEW_EVENTS) & (stderr > 0)
    worth = np.where(is_seen, share * (1 - share) / stderr**2, count)
    reach = np.where(is_seen, half_width(1.0, replicates), Z95) ** 2 / worth
    half = np.sqrt(reach * share * (1 - share) + reach**2 / 4)
    return (share + reach / 2 - half) / (1 + reach), (share + reach / 2 + half) / (1 + reach)
