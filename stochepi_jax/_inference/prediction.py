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


def predictive_quantiles(problem: Problem, models: Sequence[Model], last: int = 0) -> np.ndarray:
    """Shape (levels, times, columns), for each observation given those before it."""
    replicates = range(10**6, 10**6 + len(models))
    passes = problem.run_all(models, replicates, lambda x, _: x.observed.predicted[-last:])
    return quantiles_of(problem, np.concatenate(passes, axis=-1))


def quantiles_of(problem: Problem, predicted: np.ndarray) -> np.ndarray:
    drawn = draw_observations(problem, predicted)
    # A law without a sampler gives NaN alone.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(drawn, LEVELS, axis=-1)


def draw_observations(problem: Problem, predicted: np.ndarray) -> np.ndarray:
    """Shape (times, columns, draws), from what some paths predict."""
    update = problem.program.update
    if not isinstance(update, BootstrapFilter):
        return predicted[:, :, 0]
    random, repeated = np.random.default_rng(problem.seed), predicted.repeat(_DRAWS_A_PATH, -1)
    given, laws = np.moveaxis(repeated, 2, 0), zip(update.laws, update.places, strict=True)
    return np.concatenate([law.draw(random, *given[:, :, place]) for law, place in laws], axis=1)


def extended(model: Model, data: Data, count: int, settings: FilterOptions) -> Problem:
    """The problem with `count` more times, at which nothing is observed."""
    try:
        problem = Problem.of(model, data, settings, ahead=count)
        if any(law.density and not law.sampler for law in problem.laws):
            raise InputError("a log density cannot draw; write Law(log_density, sampler=draw)")
    except InputError as error:
        raise InputError(f"cannot forecast: {error}") from error
    return problem
