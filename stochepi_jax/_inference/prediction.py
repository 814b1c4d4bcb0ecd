"""What a fitted model expects of the observations, past and to come."""

import warnings
from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError
from .._io.observations import Data
from .._model.model import Model
from .problem import FilterOptions, Problem
from .updates import BootstrapFilter

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_DRAWS_A_PATH = 4


def predictions(
    problem: Problem, models: Sequence[Model], rows: slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """For each model, what it predicts at some rows given those before, and each row's term."""
    replicates = range(10**6, 10**6 + len(models))
    found = problem.run_all(
        models, replicates, lambda x, _: (x.observed.predicted[rows], x.observed.terms)
    )
    predicted, terms = map(np.array, zip(*found, strict=True))
    return predicted, terms


def quantiles_of(
    problem: Problem, predicted: np.ndarray, levels: Sequence[float] = LEVELS, every: int = 1
) -> np.ndarray:
    """Shape (levels, times, columns). Each path's draws are first added up, `every` so many."""
    drawn = draw_observations(problem, predicted)
    drawn = drawn.reshape(-1, every, *drawn.shape[1:]).sum(axis=1)
    # A law without a sampler gives NaN alone.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(drawn, levels, axis=-1)


def draw_observations(problem: Problem, predicted: np.ndarray) -> np.ndarray:
    """Shape (times, columns, draws), from what some paths predict."""
    update = problem.program.update
    if not isinstance(update, BootstrapFilter):
        return predicted[:, :, 0]
    random, repeated = np.random.default_rng(problem.seed), predicted.repeat(_DRAWS_A_PATH, -1)
    given, laws = np.moveaxis(repeated, 2, 0), zip(update.laws, update.places, strict=True)
    return np.concatenate([law.draw(random, *given[:, :, place]) for law, place in laws], axis=1)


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
