"""Climb a smooth log-likelihood by its exact gradient."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..._base.types import Numeric
from .judging import Climb
from .objective import Objective
from .quadratic import firm
from .response_surface import Summit
from .transform import FARTHEST


def smooth_climbs(objective: Objective, points: np.ndarray) -> list[Climb]:
    ascents = objective.problem.runner.map(lambda z: by_bfgs(objective.smooth_at, z), points)
    return [Climb(z, None, tuple(trace.tolist())) for z, trace in ascents]


def smooth_summit(objective: Objective, climb: Climb) -> Summit:
    """With the curvature from differences of the gradient."""
    z, unit = climb.z, 1e-4 * np.eye(len(climb.z))
    slopes = objective.values_at([z, *(z + unit), *(z - unit)], gradient=True).slopes
    information = (slopes[1 + len(z) :] - slopes[1 : 1 + len(z)]) / 2e-4
    information = (information + information.T) / 2
    gain = slopes[0] @ np.linalg.solve(firm(information), slopes[0]) / 2
    return Summit(climb, information, 0 * information, bool(gain < 1e-3), 0.0, True)


def by_bfgs(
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
