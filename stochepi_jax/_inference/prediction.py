"""What a fitted model expects of the observations, past and to come."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError
from .._core.model import Model
from .problem import Problem, Settings
from .schedule import continued
from .updates import Weighing

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_DRAWS_A_PATH = 4


def predictive_quantiles(problem: Problem, models: Sequence[Model], last: int = 0) -> np.ndarray:
    """Shape (levels, times, columns), for each observation given those before it."""
    passes = problem.in_parallel(
        lambda job: problem.run(job[1], 10**6 + job[0]).seen.predicted[-last:], enumerate(models)
    )
    predicted, update = np.concatenate(passes, axis=-1), problem.program.update
    if isinstance(update, Weighing):
        random, repeated = np.random.default_rng(problem.seed), predicted.repeat(_DRAWS_A_PATH, -1)
        columns = [
            law.draw(random, *repeated[:, k].swapaxes(0, 1)) for k, law in enumerate(update.laws)
        ]
        drawn = np.stack(columns, axis=1)
    else:
        drawn = predicted[:, :, 0]
    return np.nanquantile(drawn, LEVELS, axis=-1)


def extended(problem: Problem, count: int, settings: Settings) -> Problem:
    """With `count` more times, at which nothing is observed."""
    data = problem.data
    # Any values will do to pass the checks, since they are blanked below.
    values = {
        name: np.r_[x, np.full(count, x[np.isfinite(x)][-1])]
        for name, x in data.values.items()
        if np.isfinite(x).any()
    }
    longer = dataclasses.replace(data, time=continued(data.time, count), values=values)
    try:
        found = Problem.of(problem.model, longer, settings)
    except InputError as error:
        raise InputError(f"cannot forecast: {error}") from error
    blank = found.values.copy()
    blank[-count:] = np.nan
    return dataclasses.replace(found, values=blank)
