"""All of a study's paths, reduced batch by batch to sums and histograms."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._montecarlo.measurement import Health
from .._montecarlo.reducers.sketch import (
    BINS,
    Bins,
    histogram_quantiles,
    levels_for,
    sample_quantiles,
)
from .._montecarlo.runner import Outcome, Task
from .._runtime.workers import batches
from .experiment import Experiment
from .path_table import PathTable, rows_of
from .pilot import Pilot
from .questions import Question
from .runs import Runs
from .tally import Tally

# Up to so many paths, and values in all, quantiles come from the values themselves.
_MOST_KEPT, _MOST_VALUES_KEPT = 2**14, 2**23


class Failures(NamedTuple):
    """How many paths failed in each scenario, and the least and the most of each of their draws."""

    counts: Numeric = 0
    least: Numeric = np.inf
    most: Numeric = -np.inf

    @staticmethod
    def of(runs: Runs) -> "Failures":
        counts = np.array([ran.health.failed.sum() for ran in runs.scenarios])
        drawn = runs.drawn[:, runs.health.failed]
        return Failures(counts, drawn.min(1, initial=np.inf), drawn.max(1, initial=-np.inf))

    def merge(self, other: "Failures") -> "Failures":
        ends = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Failures(self.counts + other.counts, *ends)


class Sample(NamedTuple):
    """What some paths gave.

    Attributes:
        tallies: one for each question.
        law: by scenario and outcome, the values. With many paths it is each one's bin in a batch,
            and the count in each bin once batches are merged.
        table: a batch's lines, and once batches are merged the number of bytes written.
    """

    tallies: tuple[Tally, ...]
    failures: Failures
    law: Numeric
    table: Numeric


class Sampling(Task[Sample]):
    def __init__(
        self,
        experiment: Experiment,
        pilot: Pilot,
        questions: Sequence[Question],
        table: PathTable | None,
    ) -> None:
        self.experiment, self.pilot, self.questions, self.table = (
            experiment,
            pilot,
            questions,
            table,
        )
        plan, values = experiment.plan, pilot.coarse.values
        self.key = f"study {experiment.label}{plan.dtype}, {plan.grid.steps} steps"
        self.end, self.tries_float32 = plan.paths, plan.float64 is None
        self.shape, self.bins = values.shape[:-1], None
        if plan.paths > min(_MOST_KEPT, _MOST_VALUES_KEPT // values[..., 0].size):
            centre = pilot.centre[: len(values), :, None]
            self.bins = Bins.fitted(np.where(np.isfinite(values), values, centre), np.float64)

    def batches(self, first: int) -> Iterator[range]:
        return batches(self.end, self.experiment.plan.batch_size, first)

    def empty(self) -> Sample:
        law = (
            np.zeros((*self.shape, BINS + 1), np.int64) if self.bins else np.zeros((*self.shape, 0))
        )
        return Sample((Tally(),) * len(self.questions), Failures(), law, 0)

    def run(self, batch: range) -> Outcome[Sample]:
        runs = Runs(self.experiment, batch)
        tallies = tuple(
            Tally.of(question.features(runs), batch.start, self.experiment.replicates)
            for question in self.questions
        )
        health = Health.of(runs.health, np.ones(len(batch), bool))
        if not runs.plan.float64:
            health = health._replace(rounded=int(not self.pilot.agrees_with(runs)))
        law = self._places(runs.values) if self.bins else runs.values
        text = rows_of(runs) if self.table else 0
        return Outcome(Sample(tallies, Failures.of(runs), law, text), health)

    def merge(self, summary: Sample, more: Sample, batch: range) -> Sample:
        law, written = summary.law, summary.table
        if self.bins:
            law = np.require(law, requirements="W")
            for row in np.ndindex(self.shape):
                law[row] += np.bincount(more.law[row], minlength=BINS + 1)
        else:
            law = np.concatenate([law, more.law], axis=-1)
        if self.table:
            self.table.write(int(written), more.table)
            written = written + len(more.table)
        tallies = tuple(map(Tally.merge, summary.tallies, more.tallies))
        return Sample(tallies, summary.failures.merge(more.failures), law, written)

    def settle(self, summary: Sample) -> Sample:
        if self.table:
            self.table.sync()
        # What a checkpoint keeps must not change with the next batch, which then works on a copy.
        summary.law.flags.writeable = False
        return summary

    @np.errstate(all="ignore")
    def quantiles(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Some levels, and the quantiles of the finite values there, by scenario and outcome."""
        levels, tally = levels_for(max(self.end, 2001)), sample.tallies[0]
        found, centre = np.empty((*self.shape, len(levels))), self.pilot.centre
        for row in np.ndindex(self.shape):
            own, seen = sample.law[row], self.pilot.coarse.values[row]
            if not self.bins:
                found[row] = sample_quantiles(own[np.isfinite(own)], levels)
                continue
            bins = Bins(*(scale[row] for scale in self.bins))
            ends = tally.least[row] + centre[row], tally.most[row] + centre[row]
            found[row] = histogram_quantiles(own[:-1], bins, *ends, levels)
            seen = np.r_[seen[np.isfinite(seen)], np.round(ends, 6)]
            if np.array_equal(seen, seen.round()):
                found[row] = found[row].round()
        return levels, found

    def _places(self, values: np.ndarray) -> np.ndarray:
        """Each value's bin. One more bin, the last, takes those that are not finite."""
        spare = self.experiment.plan.batch_size - values.shape[-1]
        with jax.enable_x64():
            places = _locate(self.bins, np.pad(values, ((0, 0), (0, 0), (0, spare))))
        places = np.asarray(places)[..., : values.shape[-1]]
        return np.where(np.isfinite(values), places, BINS).astype(np.int16)


@compiled_quickly(optimised=True)
def _locate(bins: Bins, values: Numeric) -> Numeric:
    return Bins(*(scale[..., None] for scale in bins)).locate(values)
