"""What a fitted model expects of the observations, past and to come."""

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
    passes = problem.runner.map(
        lambda job: problem.run(job[1], 10**6 + job[0]).observed.predicted[-last:],
        enumerate(models),
    )
    predicted, update = np.concatenate(passes, axis=-1), problem.program.update
    if isinstance(update, BootstrapFilter):
        random, repeated = np.random.default_rng(problem.seed), predicted.repeat(_DRAWS_A_PATH, -1)
        columns = [
            law.draw(random, *repeated[:, k].swapaxes(0, 1)) for k, law in enumerate(update.laws)
        ]
        drawn = np.stack(columns, axis=1)
    else:
        drawn = predicted[:, :, 0]
    return np.nanquantile(drawn, LEVELS, axis=-1)


def extended(model: Model, data: Data, count: int, settings: FilterOptions) -> Problem:
    """The problem with `count` more times, at which nothing is observed."""
    try:
        return Problem.of(model, data, settings, ahead=count)
    except InputError as error:
        raise InputError(f"cannot forecast: {error}") from error
