"""Climb a log-likelihood from several starts."""

from collections.abc import Callable

import numpy as np
import optax
import scipy.optimize

from ..._base.errors import InputError
from ..._base.types import Numeric
from .iterated import maximize_by_iterated_filtering
from .objective import Objective
from .response_surface import Optimum, firm, maximize_by_response_surface
from .transform import FARTHEST

_SCREENED = 8
_ADAM_STEPS, _ADAM_RATE = 30, 0.2


def maximize(objective: Objective, starts: int, random: np.random.Generator) -> Optimum:
    points = _screened(objective, starts, random)
    if objective.noisy:
        points, traces = (
            _maximize_by_adam if objective.has_gradient else maximize_by_iterated_filtering
        )(objective, points)
        best = int(np.argmax([objective.loglik(z, 2)[0] for z in points]))
        traces.insert(0, traces.pop(best))
        return maximize_by_response_surface(objective, points[best], traces, random)
    ascents = objective.problem.runner.map(
        lambda z: maximize_by_bfgs(objective.smooth_at, z), points
    )
    ascents.sort(key=lambda each: -each[1][-1])
    z, unit = ascents[0][0], 1e-4 * np.eye(len(points[0]))
    slopes = objective.at_each([z, *(z + unit), *(z - unit)])[1]
    information = (slopes[1 + len(z) :] - slopes[1 : 1 + len(z)]) / 2e-4
    information = (information + information.T) / 2
    gain = slopes[0] @ np.linalg.solve(firm(information), slopes[0]) / 2
    return Optimum(
        z, information, 0 * information, bool(gain < 1e-3), [trace.tolist() for _, trace in ascents]
    )


def _screened(objective: Objective, starts: int, random: np.random.Generator) -> np.ndarray:
    """The global stage: the user's start, and the best of many that are scattered about it."""
    start = objective.transform.start
    count = _SCREENED * (starts - 1)
    spread = random.uniform(0.2, 1.5, (count, 1)) * random.normal(size=(count, len(start)))
    points = start + np.r_[np.zeros((1, len(start))), spread]
    values = objective.at_each(points, gradient=False)[0]
    order = [0, *(1 + np.argsort(-values[1:]))]
    usable = [place for place in order if np.isfinite(values[place])]
    if not usable:
        raise InputError(
            "the likelihood is zero at the start and all around it; `likelihood` says at which "
            "observation, so mend that or start elsewhere with --set"
        )
    return points[usable[:starts]]


def maximize_by_bfgs(
    at: Callable[[np.ndarray], Numeric], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    trace, best = [], [start]

    def depth(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = at(z)
        if value > max(trace, default=-np.inf):
            best[0] = z.copy()
        trace.append(max([value, *trace[-1:]]))
        # The line search needs a finite value to turn back from.
        return (-value if value > -np.inf else 2 * abs(trace[-1]) + 1e3), -gradient

    if start.size:
        options = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-3, "maxcor": 30}
        # With bounds, the first step would be as long as the gradient, so `depth` holds them.
        scipy.optimize.minimize(
            lambda z: depth(np.clip(z, start - FARTHEST, start + FARTHEST)),
            start,
            jac=True,
            method="L-BFGS-B",
            options=options,
        )
    else:
        depth(start)
    return best[0], np.array(trace)


def _maximize_by_adam(
    objective: Objective, points: np.ndarray
) -> tuple[np.ndarray, list[list[float]]]:
    """All starts together. The rate falls with the number of parameters, and over the steps."""
    rate = optax.cosine_decay_schedule(
        _ADAM_RATE / max(points.shape[1] / 3, 1) ** 0.75, _ADAM_STEPS, 0.1
    )
    adam = optax.adam(rate, b1=0.6, b2=0.8)
    state, history, safe = adam.init(points.astype(np.float32)), [], points
    for step in range(_ADAM_STEPS):
        values, slopes = objective.at_each(points)
        history.append(values)
        alive = np.isfinite(values)[:, None]
        safe = np.where(alive, points, safe)
        moves, state = adam.update(-np.clip(slopes, -1e15, 1e15).astype(np.float32), state)
        points = np.where(alive, points + np.asarray(moves), (points + 3 * safe) / 4)
        objective.problem.runner.progress(step + 1, 2 * _ADAM_STEPS)
    return safe, np.transpose(history).tolist()
