"""The flat forecast that hubs compare all others with."""

from collections.abc import Sequence

import numpy as np

_PATHS = 50_000


def flat_forecast(series: np.ndarray, horizon: int, levels: Sequence[float]) -> np.ndarray:
    """Quantiles of shape (levels, horizon): the last value, plus past changes of either sign.

    The series runs up to the origin, with NaN for what is missing. Counts are cut at zero.
    """
    changes, seen = np.diff(series), np.flatnonzero(np.isfinite(series))
    changes = changes[np.isfinite(changes)]
    if not changes.size:
        return np.full((len(levels), horizon), np.nan)
    random, steps = np.random.default_rng(0), len(series) - 1 - seen[-1] + horizon
    evenly = np.quantile(np.r_[changes, -changes], np.linspace(0, 1, _PATHS))
    walks, found = np.zeros(_PATHS), []
    for _ in range(steps):
        walks = walks + random.permutation(evenly)
        found.append(np.quantile(np.r_[walks, -walks], levels))
    quantiles = series[seen[-1]] + np.transpose(found[-horizon:])
    return np.maximum(quantiles, 0) if np.nanmin(series) >= 0 else quantiles
