"""The runs of one batch of a study's paths, in each scenario or with other numbers."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np

from .._base.types import PyTree
from .._model.about import About
from .._model.entries import numbers_of, with_numbers
from .._model.equations import Values
from .._model.model import Model, changed
from .._model.study.design import Design
from .._solve.grid import Inputs, Segments
from .._solve.propagator import PathHealth
from .._solve.random.normals import Stream
from .experiment import Experiment
from .kernel import Case, Program, Ran, run_case, slopes_of_case
from .scenarios import own_numbers

Value = TypeVar("Value")
# Other noise for the same draws comes from the paths that lie so far on.
_APART = 2**40
_NO_WORDS, _NO_DESIGN = About(), Design()


class _Cached(functools.cached_property[Value]):
    """Without Python 3.11's lock, which all instances share, so that batches run side by side."""

    def __get__(self, instance: PyTree, owner: type | None = None) -> Value:  # pyright: ignore
        vars(instance)[str(self.attrname)] = value = self.func(instance)
        return value


class Runs:
    """The runs of a range of paths, at the plan's step or at half of it."""

    def __init__(self, experiment: Experiment, paths: range, halved: bool = False) -> None:
        self.experiment, self.plan = experiment, experiment.plan
        self.paths, self.halved = paths, halved
        self.drawn = experiment.draws.at(paths)
        self._model, self._segments = bare(self.plan.model), self._steps(experiment.segments)

    @_Cached
    def cases(self) -> list[Case]:
        """One for each scenario."""
        experiment, found = self.experiment, [baseline := self.case()]
        following = experiment.followers(baseline.model, baseline.own)
        for place, scenario in enumerate(experiment.scenarios[1:], 1):
            rows = zip(experiment.draws.keys, self._widened(self.drawn), strict=True)
            rows = {key: row for key, row in rows if key not in scenario.fixed}
            own = self._own(scenario.model, rows | following.get(place, {}))
            found.append(baseline._replace(model=bare(scenario.model), own=own))
        return found

    @_Cached
    def scenarios(self) -> list[Ran]:
        return list(map(self.run, self.cases))

    @_Cached
    def health(self) -> PathHealth:
        """The worst that happened to each path in any scenario."""
        each = zip(*(ran.health for ran in self.scenarios), strict=True)
        return PathHealth(*(np.max(x, axis=0) for x in each))

    @_Cached
    def values(self) -> np.ndarray:
        """Of shape (scenarios, outcomes, paths), with NaN where a path has failed."""
        return np.stack([each.values for each in self.scenarios])

    def case(
        self,
        drawn: np.ndarray | None = None,
        model: Model | None = None,
        segments: Segments | None = None,
        noise: int = 0,
    ) -> Case:
        """The baseline's, or one with other draws, shared numbers, steps or noise."""
        model, segments = bare(model) if model else self._model, segments and self._steps(segments)
        drawn = self._widened(self.drawn if drawn is None else drawn)
        own = self._own(model, dict(zip(self.experiment.draws.keys, drawn, strict=True)))
        stream = Stream.of(self.plan.seed, self.paths.start + noise * _APART, self.halved)
        return Case(model, own, segments or self._segments, stream)

    def run(self, case: Case) -> Ran:
        with jax.enable_x64(bool(self.plan.float64)):
            ran = run_case(self.experiment.program, case)
        # Where nothing is watched, its record has no axis of paths.
        ran = ran._replace(watched=ran.watched if self.experiment.watched else None)
        ran = jax.tree.map(lambda x: np.asarray(x)[..., : len(self.paths)], ran)
        self.plan.check_trial(ran.health.failed & ~ran.impossible)
        return ran._replace(values=np.where(ran.health.failed, np.nan, ran.values.astype(float)))

    def slopes(self, program: Program, place: int) -> np.ndarray:
        """The derivative of each outcome of the baseline, in one of the program's `wrt`."""
        program = dataclasses.replace(program, scheme=self.plan.scheme, paths=self.plan.batch_size)
        direction = (np.arange(len(program.wrt)) == place).astype(self.plan.dtype)
        with jax.enable_x64(bool(self.plan.float64)):
            found = np.asarray(slopes_of_case(program, self.case(), direction), float)
        return found[:, : len(self.paths)] + 0 * self.values[0]

    def _steps(self, segments: Segments) -> Segments:
        return Inputs({}, {}, segments.refined(1 + self.halved)).astype(self.plan.dtype).segments

    def _widened(self, rows: np.ndarray) -> np.ndarray:
        spare = self.plan.batch_size - rows.shape[1]
        return np.pad(rows, ((0, 0), (0, spare)), "edge") if spare and len(rows) else rows

    def _own(self, model: Model, rows: Mapping[str, np.ndarray]) -> Values:
        return own_numbers(model, self.experiment.owners, rows, self.plan.batch_size)


def bare(model: Model) -> Model:
    """Without the words and parts that no run needs, but that JAX would compile again for."""
    words = {"name": "model", "about": _NO_WORDS, "design": _NO_DESIGN, "claims": (), "observe": ()}
    return changed(with_numbers(model, jax.tree.map(np.asarray, numbers_of(model))), **words)
