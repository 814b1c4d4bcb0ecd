"""Whether a few paths carry a sum, so that its standard error says little."""

import numpy as np

from ..._base.numbers import array_module
from ..._base.types import Numeric
from .moments import Moments

# Beyond this shape a Pareto tail has no variance.
_HEAVY = 0.5
# The share of the summed squares that one path must hold: with such a tail, and whatever the tail.
_SHARE_IF_HEAVY, _SHARE = 0.1, 0.35
# In a small sample of any law, one path holds up to about so many times an equal share.
_BY_CHANCE = 20
_POINTS = 64


@np.errstate(all="ignore")
def tail_shape(levels: np.ndarray, quantiles: np.ndarray, samples: float) -> np.ndarray:
    """The Pareto shape of the heavier tail, from quantiles whose last axis is the level.

    It is the moment estimator of Dekkers, Einmahl and de Haan, on the 3 sqrt(n) outermost samples
    that Pareto-smoothed importance sampling uses.
    """
    tail = min(0.2, 3 / max(samples, 1) ** 0.5) * np.r_[(np.arange(_POINTS) + 0.5) / _POINTS, 1]

    def at(wanted: np.ndarray) -> np.ndarray:
        return quantiles[..., np.interp(wanted, levels, np.arange(len(levels))).round().astype(int)]

    def shape(wanted: np.ndarray) -> np.ndarray:
        distances = np.log(abs(at(wanted) - at(np.array([0.5]))))
        excess = distances[..., :-1] - distances[..., -1:]
        first, second = excess.mean(-1), np.square(excess).mean(-1)
        return np.nan_to_num(first + 1 - 0.5 / (1 - first**2 / second), posinf=0)

    return np.maximum(shape(tail), shape(1 - tail))


@np.errstate(all="ignore")
def largest_share(moments: Moments) -> Numeric:
    """The share of the variance that the outermost sample holds."""
    xp = array_module(moments)
    deviation = xp.maximum(moments.max - moments.mean, moments.mean - moments.min)
    return (
        xp.where(moments.spread > 0, deviation / xp.where(moments.spread > 0, moments.spread, 1), 0)
        ** 2
    )


@np.errstate(all="ignore")
def carried_by_few(share: Numeric, samples: Numeric, shape: Numeric = 0.0) -> np.ndarray:
    """Where the `largest_share` is so large that the next sample could change the variance."""
    by_chance = _BY_CHANCE / np.asarray(samples, float)
    return share > np.where(shape > _HEAVY, _SHARE_IF_HEAVY, _SHARE) + by_chance
