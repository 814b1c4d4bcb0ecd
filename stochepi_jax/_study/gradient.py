"""Derivatives of a study's outcomes: along each path where that is right, or by differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.graphs import eagerly
from .._base.types import Numeric
from .._model.entries import number_at, with_numbers
from .._model.model import Model
from .._model.study.outcomes import Formula
from .._montecarlo.derivatives.derived import jumps_with_state, safe_to_differentiate
from .._montecarlo.derivatives.obstacles import obstacle
from .._montecarlo.estimates.estimator import by_differences
from .._montecarlo.statistics.measures import Final
from .draws import bounds_of, name_of
from .experiment import Experiment
from .kernel import Program
from .runs import Runs

# The spacing of differences, as a share of the number, and how often it may shrink to a third.
_WIDTH, _MOST_NARROWINGS = 0.05, 6
# In rows: the offsets, the weights of the derivative, and those of a rougher one.
_CENTRED = np.array([[1, -1, 2, -2], [2 / 3, -2 / 3, -1 / 12, 1 / 12], [0, 0, 1 / 4, -1 / 4]])
_FORWARD = np.array([[0, 1, 2, 3], [-11 / 6, 3, -3 / 2, 1 / 3], [-1 / 2, 0, 1 / 2, 0]])
# Two estimates of a derivative disagree if they differ by this share, and by so many stderrs.
_DISAGREEMENT, _CERTAIN = 0.1, 4
# Differences narrow until the rough ones are within this share of them.
_BENT = 0.03


def obstacle_to_paths(experiment: Experiment, keys: Sequence[str]) -> str:
    """Why no outcome has a derivative along each path in these numbers, if that is so."""
    model, equations = experiment.plan.model, experiment.plan.equations
    if reason := obstacle(model, tuple(keys)):
        return reason
    plain = model.equations
    if by_differences(plain) or safe_to_differentiate(plain, model) is not plain:
        return "the noise has an infinite slope where a compartment is empty"
    if equations.timetable and equations.timetable.parameters & {*equations.per_path_parameters}:
        return "an event comes at an uncertain time"
    if jumps_with_state(equations.coefficients, equations):
        return "a rate jumps with the state, or at an uncertain time"
    return ""


def is_continuous(experiment: Experiment, formula: Formula) -> bool:
    """Whether the measures of an outcome move smoothly with the path. Its tests do not count."""
    equations = experiment.plan.equations
    for _, measure in formula.measures:
        if measure.kind not in ("final", "peak", "integral", "own"):
            return False
        own = measure.of.over_one_step if measure.kind == "own" else Final(equations, measure.of).at
        if jumps_with_state(lambda t, y, p, own=own: own(t + np.float32(0), y, p), equations):
            return False
    return not formula.rounds


class Stencil(NamedTuple):
    """Four runs around a number, a `width` apart. They lie to one side where a bound is near."""

    key: str
    width: float
    low: float
    high: float

    def table(self, values: Numeric) -> np.ndarray:
        """As `_CENTRED`, in the number's own units, with a last axis of the values."""
        up, down = values - 2 * self.width < self.low, values + 2 * self.width > self.high
        table = np.where(up | down, _FORWARD[..., None], _CENTRED[..., None])
        step = self.width * np.where(down, -1, 1)
        return np.stack([table[0] * step, table[1] / step, table[2] / step])


@dataclass(frozen=True)
class Gradient:
    """The baseline's derivatives, and rougher ones that show if the differences are too wide.

    A number that is drawn is moved on every path alike.

    Attributes:
        along_paths: which derivatives are taken so, with shape (numbers, outcomes).
    """

    leading: ClassVar[int] = 1
    program: Program
    stencils: tuple[Stencil, ...]
    along_paths: np.ndarray

    @staticmethod
    def of(pilot: Runs, keys: Sequence[str]) -> "Gradient":
        """Choose each width and method on the pilot's paths."""
        experiment = pilot.experiment
        smooth = [
            not x.tests and is_continuous(experiment, x) for x in experiment.outcomes.values()
        ]
        usable = [not obstacle_to_paths(experiment, [key]) for key in keys]
        program = experiment.moving([key for key, x in zip(keys, usable, strict=True) if x])

        def settle(place: int) -> tuple[float, np.ndarray]:
            stencil = _first_stencil(pilot, keys[place])
            wanted = np.logical_and(smooth, usable[place])
            if wanted.any():
                fine = _narrowed(pilot, stencil, wanted)[1]
                slopes = pilot.slopes(program, program.wrt.index(keys[place]))
                lost = (np.isfinite(fine) & ~np.isfinite(slopes)).any(axis=-1)
                wanted &= ~(_disagree(slopes, fine) | lost)
            if not wanted.all():
                stencil = _narrowed(pilot, stencil, ~wanted)[0]
            return stencil.width, wanted

        found = experiment.plan.runner.map(settle, range(len(keys)))
        stencils = (
            _first_stencil(pilot, key)._replace(width=float(width))
            for key, (width, _) in zip(keys, found, strict=True)
        )
        return Gradient(program, tuple(stencils), np.array([wanted for _, wanted in found]))

    def features(self, runs: Runs) -> np.ndarray:
        rows = []
        for stencil, along in zip(self.stencils, self.along_paths, strict=True):
            found = np.zeros((2, *runs.values.shape[1:]))
            if not along.all():
                found = _differences(runs, stencil)
            if along.any():
                slopes = runs.slopes(self.program, self.program.wrt.index(stencil.key))
                found = np.where(along[:, None], slopes, found)
            rows.append(found)
        return np.swapaxes(rows, 0, 1)

    def estimates(self, means: np.ndarray) -> np.ndarray:
        return np.stack([means[0], means[1] - means[0]])


def check_can_vary(model: Model, keys: Sequence[str]) -> None:
    """Refuse a derivative in a number that sets how many whole people there are at the start."""
    for key in keys if model.equations.counts else ():
        moved = with_numbers(model, {key: number_at(model, key) * 1.001 + 1e-3})
        with eagerly():
            if any(np.any(moved.initial[name] != x) for name, x in model.initial.items()):
                raise InputError(
                    f"there is no gradient in {name_of(key)}: it sets the start, which is whole "
                    "people; compare two scenarios instead"
                )


def _first_stencil(pilot: Runs, key: str) -> Stencil:
    values = _values_of(pilot, key)
    low, high = bounds_of(pilot.plan.model, key)
    size = float(np.median(abs(values))) or (high - low if high - low < np.inf else 1.0)
    # A number that is nowhere negative may well be a rate.
    low = max(low, 0) if values.min() >= 0 else low
    return Stencil(key, min(_WIDTH * size, (high - low) / 5), low, high)


def _narrowed(pilot: Runs, stencil: Stencil, outcomes: np.ndarray) -> tuple[Stencil, np.ndarray]:
    """A stencil over which some outcomes are about straight, and the derivatives that it gives."""
    for _ in range(_MOST_NARROWINGS):
        fine, rough = _differences(pilot, stencil)
        if not _disagree(fine, rough, _BENT)[outcomes].any():
            return stencil, fine
        stencil = stencil._replace(width=stencil.width / 3)
    return stencil, _differences(pilot, stencil)[0]


def _values_of(runs: Runs, key: str) -> np.ndarray:
    keys = runs.experiment.draws.keys
    if key in keys:
        return runs.drawn[keys.index(key)]
    return np.atleast_1d(number_at(runs.plan.model, key))


@np.errstate(invalid="ignore")
def _differences(runs: Runs, stencil: Stencil) -> np.ndarray:
    """A derivative and a rougher one, each of shape (outcomes, paths)."""
    key, model, keys = stencil.key, runs.plan.model, runs.experiment.draws.keys
    values = _values_of(runs, key)
    offsets, *weights = stencil.table(values)
    if key in keys:
        is_own = (np.array(keys) == key)[:, None]
        cases = [runs.case(runs.drawn + is_own * offset) for offset in offsets]
    else:
        models = [with_numbers(model, {key: (values + offset)[0]}) for offset in offsets]
        segments = runs.experiment.segments_for(models)
        cases = [runs.case(model=each, segments=segments) for each in models]
    found = np.array([runs.run(case).values for case in cases])
    # Equal values must give exactly 0.
    return (np.array(weights)[:, :, None] * (found - found[0])).sum(axis=1)


@np.errstate(all="ignore")
def _disagree(one: np.ndarray, other: np.ndarray, share: float = _DISAGREEMENT) -> np.ndarray:
    """For each outcome, whether the means of two derivatives on the same paths clearly differ."""
    both = np.isfinite(one) & np.isfinite(other)
    gaps, count = np.where(both, one - other, 0), both.sum(axis=-1)
    mean, size = gaps.sum(axis=-1) / count, abs(np.where(both, one, 0).sum(axis=-1)) / count
    stderr = np.sqrt(np.maximum(np.square(gaps).sum(axis=-1) / count - mean**2, 0) / count)
    return abs(mean) > np.maximum(share * size, _CERTAIN * stderr)
