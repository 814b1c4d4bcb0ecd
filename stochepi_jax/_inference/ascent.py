"""Climb a log-likelihood from several starts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optax
import scipy.optimize

from .._core.errors import InputError
from .iterated import by_iterated_filtering
from .space import FARTHEST
from .summit import Summit, by_response_surface, firm
from .surface import Surface

_SCREENED = 8
_ADAM_STEPS, _ADAM_RATE = 30, 0.2


def climb(surface: Surface, starts: int, random: np.random.Generator) -> Summit:
    points = _screened(surface, starts, random)
    if surface.noisy:
        points, traces = (_by_adam if surface.has_slope else by_iterated_filtering)(surface, points)
        best = int(np.argmax([surface.height(z, 2)[0] for z in points]))
        traces.insert(0, traces.pop(best))
        return by_response_surface(surface, points[best], traces, random)
    climbs = surface.problem.in_parallel(lambda z: by_bfgs(surface.smooth_at, z), points)
    climbs.sort(key=lambda each: -each[1][-1])
    z, unit = climbs[0][0], 1e-4 * np.eye(len(points[0]))
    slopes = surface.at_each([z, *(z + unit), *(z - unit)])[1]
    information = (slopes[1 + len(z) :] - slopes[1 : 1 + len(z)]) / 2e-4
    information = (information + information.T) / 2
    gain = slopes[0] @ np.linalg.solve(firm(information), slopes[0]) / 2
    return Summit(
        z, information, 0 * information, bool(gain < 1e-3), [trace.tolist() for _, trace in climbs]
    )


def _screened(surface: Surface, starts: int, random: np.random.Generator) -> np.ndarray:
    """The global stage: the user's start, and the best of many that are scattered about it."""
    start = surface.space.start
    count = _SCREENED * (starts - 1)
    spread = random.uniform(0.2, 1.5, (count, 1)) * random.normal(size=(count, len(start)))
    points = start + np.r_[np.zeros((1, len(start))), spread]
    values = surface.at_each(points, slope=False)[0]
    order = [0, *(1 + np.argsort(-values[1:]))]
    usable = [place for place in order if np.isfinite(values[place])]
    if not usable:
        raise InputError(
            "the likelihood is zero at the start and all around it; `likelihood` says at which "
            "observation, so mend that or start elsewhere with --set"
        )
    return points[usable[:starts]]


def by_bfgs(at: Callable[[np.ndarray], Any], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trace, best = [], [start]

    def depth(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = at(z)
        if value > max(trace, default=-np.inf):
            best[0] = z.copy()
        trace.append(max([value, *trace[-1:]]))
        # The line search needs a finite value to turn back from.
        return (-value if value > -np.inf else 2 * abs(trace[-1]) + 1e3), -slope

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


def _by_adam(surface: Surface, points: Any) -> tuple[np.ndarray, list[list[float]]]:
    """All starts together. The rate falls with the number of parameters, and over the steps."""
    rate = optax.cosine_decay_schedule(
        _ADAM_RATE / max(points.shape[1] / 3, 1) ** 0.75, _ADAM_STEPS, 0.1
    )
    adam = optax.adam(rate, b1=0.6, b2=0.8)
    state, history, safe = adam.init(points.astype(np.float32)), [], points
    for step in range(_ADAM_STEPS):
        values, slopes = surface.at_each(points)
        history.append(values)
        alive = np.isfinite(values)[:, None]
        safe = np.where(alive, points, safe)
        moves, state = adam.update(-np.clip(slopes, -1e15, 1e15).astype(np.float32), state)
        points = np.where(alive, points + np.asarray(moves), (points + 3 * safe) / 4)
        surface.problem.progress(step + 1, 2 * _ADAM_STEPS)
    return safe, np.transpose(history).tolist()
