"""A profile likelihood, and the interval that it gives."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from .._core.estimate import Estimate
from .ascent import by_bfgs
from .summit import Summit, firm
from .surface import Surface
from .uncertainty import DROP

_POINTS, _MOST_EXTENSIONS = 9, 6


def profile_of(surface: Surface, summit: Summit, i: int, estimate: Estimate) -> dict[str, Any]:
    """The others are fitted again at each value. Monte Carlo error widens the interval."""
    space = surface.space

    def on_scale(value: float) -> float:
        values = space.values(summit.z)
        values[i] = value
        return float(space.scaled(values)[i])

    # Next to a bound the open scale has no end, so the profile runs on the parameter's own.
    ends = [on_scale(estimate.low), on_scale(estimate.high)]
    natural = np.isfinite([estimate.low, estimate.high]).all() and not np.isfinite(ends).all()
    if natural:
        margin = 1e-3 * (estimate.high - estimate.low)
        limits = space.low[i] + margin, space.high[i] - margin
        first, last = np.clip([estimate.low - 400 * margin, estimate.high + 400 * margin], *limits)
        grid = np.linspace(first, last, _POINTS)
    else:
        limits = -np.inf, np.inf
        half = 0.75 * np.diff(np.clip(ends, summit.z[i] - 2, summit.z[i] + 2)).item()
        grid = summit.z[i] + np.linspace(-half, half, _POINTS)

    def height(x: float) -> tuple[float, float]:
        return _best_of_the_rest(surface, summit, i, on_scale(x) if natural else x)

    found = {x: height(x) for x in grid.tolist()}
    for side in (-1, 1):
        for _ in range(_MOST_EXTENSIONS):
            edge = side * max(side * x for x in found)
            beyond = edge + side * 1.5 * (grid[1] - grid[0])
            fallen = found[edge][0] < max(value for value, _ in found.values()) - DROP - 0.5
            if fallen or not limits[0] <= beyond <= limits[1]:
                break
            found[beyond] = height(beyond)
    rows = [(x, *found[x]) for x in sorted(found) if np.isfinite(found[x][0])]
    at, heights, errors = map(np.array, zip(*rows, strict=True))
    fine = np.linspace(at[0], at[-1], 1001)
    near = heights > heights.max() - 6 * DROP
    if surface.noisy and near.sum() > 5:
        fine = np.linspace(at[near][0], at[near][-1], 1001)
        curve = Polynomial.fit(at[near], heights[near], 4)(fine)
    else:
        curve = CubicSpline(at, heights)(fine)
    # The smoothed top and edge each keep about half of one point's error.
    cutoff = curve.max() - DROP - np.sqrt(np.mean(errors[near] ** 2)) * 1.4
    inside = np.flatnonzero(curve >= cutoff)

    def values(x: np.ndarray) -> np.ndarray:
        return x if natural else space.values(np.outer(x, np.ones(len(summit.z))))[:, i]

    low, high = values(fine[inside[[0, -1]]])
    return {
        "at": values(at).tolist(),
        "loglik": heights.tolist(),
        "stderr": errors.tolist(),
        "cutoff": float(cutoff),
        "low": float(low if inside[0] > 0 else space.low[i]),
        "high": float(high if inside[-1] < len(fine) - 1 else space.high[i]),
    }


def _best_of_the_rest(surface: Surface, summit: Summit, i: int, held: float) -> tuple[float, float]:
    rest = np.arange(len(summit.z)) != i
    inverse = np.linalg.inv(firm(summit.information[np.ix_(rest, rest)]))
    z = summit.z.copy()
    z[i] = held
    z[rest] -= np.clip(
        inverse @ summit.information[rest, i] * np.clip(held - summit.z[i], -1, 1), -1, 1
    )
    if not surface.noisy:

        def at(others: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = surface.smooth_at(np.insert(others, i, held))
            return value, slope[rest]

        return by_bfgs(at, z[rest])[1][-1], 0.0
    for rate in (0.8, 0.8, 0.8, 0.8, 0.6, 0.5, 0.4, 0.3) if rest.any() else ():
        slope = surface.typical_slope(z, np.diag(firm(summit.information)) ** -0.5)
        z[rest] += np.clip(rate * inverse @ slope[rest], -0.5, 0.5)
    return surface.height(z)
