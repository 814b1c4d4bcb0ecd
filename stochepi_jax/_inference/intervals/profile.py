"""A profile likelihood, and the interval that it gives."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from ..._base.estimate import Estimate
from ..._base.types import Record
from ..optimise.ascent import ascend
from ..optimise.judging import Climb
from ..optimise.objective import Objective
from ..optimise.quadratic import firm
from ..optimise.response_surface import Summit
from ..optimise.smooth import by_bfgs
from .uncertainty import DROP

_POINTS, _MOST_EXTENSIONS = 9, 6


def profile_of(objective: Objective, optimum: Summit, i: int, estimate: Estimate) -> Record:
    """The others are fitted again at each value. Monte Carlo error widens the interval."""
    transform = objective.transform

    def on_scale(value: float) -> float:
        values = transform.values(optimum.z)
        values[i] = value
        return float(transform.scaled(values)[i])

    # Next to a bound the unconstrained scale has no end, so the profile runs on the parameter's
    # own.
    ends = [on_scale(estimate.low), on_scale(estimate.high)]
    natural = np.isfinite([estimate.low, estimate.high]).all() and not np.isfinite(ends).all()
    if natural:
        margin = 1e-3 * (estimate.high - estimate.low)
        limits = transform.low[i] + margin, transform.high[i] - margin
        first, last = np.clip([estimate.low - 400 * margin, estimate.high + 400 * margin], *limits)
        grid = np.linspace(first, last, _POINTS)
    else:
        limits = -np.inf, np.inf
        half = 0.75 * np.diff(np.clip(ends, optimum.z[i] - 2, optimum.z[i] + 2)).item()
        grid = optimum.z[i] + np.linspace(-half, half, _POINTS)

    def refitted(places: list[float]) -> dict[float, tuple[float, float]]:
        held = list(map(on_scale, places)) if natural else places
        return dict(zip(places, _best_of_the_rest(objective, optimum, i, held), strict=True))

    found = refitted(grid.tolist())
    for side in (-1, 1):
        for _ in range(_MOST_EXTENSIONS):
            edge = side * max(side * x for x in found)
            beyond = edge + side * 1.5 * (grid[1] - grid[0])
            fallen = found[edge][0] < max(value for value, _ in found.values()) - DROP - 0.5
            if fallen or not limits[0] <= beyond <= limits[1]:
                break
            found |= refitted([beyond])
    rows = [(x, *found[x]) for x in sorted(found) if np.isfinite(found[x][0])]
    at, logliks, errors = map(np.array, zip(*rows, strict=True))
    fine = np.linspace(at[0], at[-1], 1001)
    near = logliks > logliks.max() - 6 * DROP
    if not objective.smooth and near.sum() > 5:
        fine = np.linspace(at[near][0], at[near][-1], 1001)
        curve = Polynomial.fit(at[near], logliks[near], 4)(fine)
    else:
        curve = CubicSpline(at, logliks)(fine)
    # The smoothed top and edge each keep about half of one point's error.
    cutoff = curve.max() - DROP - np.sqrt(np.mean(errors[near] ** 2)) * 1.4
    inside = np.flatnonzero(curve >= cutoff)

    def values(x: np.ndarray) -> np.ndarray:
        return x if natural else transform.values(np.outer(x, np.ones(len(optimum.z))))[:, i]

    low, high = values(fine[inside[[0, -1]]])
    return {
        "at": values(at).tolist(),
        "loglik": logliks.tolist(),
        "stderr": errors.tolist(),
        "cutoff": float(cutoff),
        "low": float(low if inside[0] > 0 else transform.low[i]),
        "high": float(high if inside[-1] < len(fine) - 1 else transform.high[i]),
    }


def _best_of_the_rest(
    objective: Objective, optimum: Summit, i: int, held: Sequence[float]
) -> list[tuple[float, float]]:
    """The log-likelihood and its error, with parameter `i` at each place and the rest refitted."""
    rest = np.arange(len(optimum.z)) != i
    inverse = np.linalg.inv(firm(optimum.information[np.ix_(rest, rest)]))

    def guess(place: float) -> np.ndarray:
        shift = inverse @ optimum.information[rest, i] * np.clip(place - optimum.z[i], -1, 1)
        return np.insert(optimum.z[rest] - np.clip(shift, -1, 1), i, place)

    def smoothly(place: float) -> tuple[float, float]:
        def at(others: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective.smooth_at(np.insert(others, i, place))
            return value, gradient[rest]

        return by_bfgs(at, guess(place)[rest])[1][-1], 0.0

    if objective.smooth:
        return list(map(smoothly, held))
    searches = [ascend(objective, Climb(guess(x), None), optimum, rest, steps=12) for x in held]
    return [objective.loglik(climb.z) for climb in objective.run_together(searches)]
