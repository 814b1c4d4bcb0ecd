"""What a fitted model expects of the observations, past and to come."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._io.observations import Data
from .._model.model import Model
from .._montecarlo.measurement import Health
from .problem import FilterOptions, Problem
from .updates import BootstrapFilter

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_DRAWS_A_PATH = 4


class Predictions(NamedTuple):
    """For each model, what it predicts at some rows given those before, and each row's term."""

    predicted: np.ndarray
    terms: np.ndarray
    health: Health

    def joined(self, other: "Predictions") -> "Predictions":
        """With the other's models after these."""
        predicted, terms = map(np.concatenate, zip(self[:2], other[:2], strict=True))
        return Predictions(predicted, terms, self.health.merge(other.health))


def predictions(
    problem: Problem, models: Sequence[Model], rows: slice = slice(None), first: int = 0
) -> Predictions:
    """Filter once with each model. Their random numbers are numbered from `first`."""
    replicates = range(10**6 + first, 10**6 + first + len(models))
    found = problem.run_all(
        models, replicates, lambda x, _: (x.observed.predicted[rows], x.observed.terms, x.health)
    )
    predicted, terms, healths = zip(*found, strict=True)
    health = functools.reduce(Health.merge, healths, Health())
    return Predictions(np.array(predicted), np.array(terms), health)


def quantiles_of(
    problem: Problem, predicted: np.ndarray, levels: Sequence[float] = LEVELS, every: int = 1
) -> np.ndarray:
    """Shape (levels, times, columns). Each path's draws are first added up, `every` so many."""
    drawn = draw_observations(problem, predicted, every)
    # A law without a sampler gives NaN alone.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(drawn, levels, axis=-1)


def draw_observations(
    problem: Problem, predicted: np.ndarray, every: int = 1, replicate: int = 0
) -> np.ndarray:
    """Shape (times, columns, draws), from what some paths predict, in totals of `every` rows."""
    update, drawn = problem.program.update, predicted[:, :, 0]
    if isinstance(update, BootstrapFilter):
        random = np.random.default_rng(int(problem.seed) + replicate)
        given = np.moveaxis(predicted.repeat(_DRAWS_A_PATH, -1), 2, 0)
        laws = zip(update.laws, update.places, strict=True)
        drawn = np.concatenate([law.draw(random, *given[:, :, at]) for law, at in laws], axis=1)
    return drawn.reshape(-1, every, *drawn.shape[1:]).sum(axis=1)


def extended(
    model: Model, data: Data, count: int, settings: FilterOptions, free: Sequence[str] = ()
) -> Problem:
    """The problem with `count` more times, at which nothing is observed."""
    try:
        problem = Problem.of(model, data, settings, free, ahead=count)
        if any(law.density and not law.sampler for law in problem.laws):
            raise InputError("a log density cannot draw; write Law(log_density, sampler=draw)")
    except InputError as error:
        raise InputError(f"cannot forecast: {error}") from error
    return problem
