"""How far paths at one step exceed their twins at half of it, in mean, spread and quantiles."""

import math
from typing import NamedTuple

import numpy as np

from ..._solve.random.antithetic import pair_means
from ..reducers.moments import Moments

# The paths between two edges speak for one level.
LEVELS = np.array([0.01, 0.05, 0.13, 0.25, 0.5, 0.75, 0.87, 0.95, 0.99])
_EDGES = np.array([0, 0.025, 0.08, 0.18, 0.33, 0.67, 0.82, 0.92, 0.975, 1])


class Gaps(NamedTuple):
    """Moments of the gaps, by time and row. Those of `quantiles` have a last axis of `LEVELS`."""

    mean: Moments = Moments()
    sd: Moments = Moments()
    quantiles: Moments = Moments()

    @staticmethod
    @np.errstate(all="ignore")
    def between(coarse: np.ndarray, fine: np.ndarray, antithetic: bool = False) -> "Gaps":
        """Paths lie along the last axis."""
        if not coarse.size:
            return Gaps(Moments.of(coarse), Moments.of(coarse), quantile_gaps(coarse, fine))
        first, second = (x - x.mean(-1, keepdims=True) for x in (coarse, fine))
        spreads = sum(np.sqrt(np.vecdot(x, x) / x.shape[-1])[..., None] for x in (first, second))
        # In place, since these arrays are too large for the cache to hold many.
        of_sd = first + second
        of_sd /= np.where(spreads > 0, spreads, 1)
        of_sd *= np.subtract(first, second, out=first)
        both = (Moments.of(pair_means(x) if antithetic else x) for x in (coarse - fine, of_sd))
        return Gaps._make([*both, quantile_gaps(coarse, fine)])

    def merge(self, other: "Gaps") -> "Gaps":
        return Gaps(*map(Moments.merge, self, other))


@np.errstate(all="ignore")
def quantile_gaps(coarse: np.ndarray, fine: np.ndarray) -> Moments:
    """By level, how far paths at the step exceed their twins. Paths lie along the last axis.

    A quantile moves by the mean move of the paths at it. They are ranked by the midpoint of their
    two runs, as ranking by either run would mistake that run's own scatter for a move.
    """
    ranked, paths = np.argsort(coarse + fine, axis=-1), coarse.shape[-1]
    # Flat places are three times as quick as `take_along_axis`.
    ranked += paths * np.arange(math.prod(coarse.shape[:-1])).reshape(*coarse.shape[:-1], 1)
    gaps = np.take(coarse - fine, ranked)
    first, end = np.floor(paths * _EDGES[:-1]), np.ceil(paths * _EDGES[1:])
    inside = (np.arange(paths)[:, None] >= first) & (np.arange(paths)[:, None] < end)
    count = inside.sum(0)
    mean = gaps @ inside / count
    spread = np.sqrt(np.maximum(gaps**2 @ inside - count * mean**2, 0))
    return Moments(count, mean, spread, mean, mean)


@np.errstate(all="ignore")
def sizes_and_stderrs(values: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """By level, the size of a sample's quantiles, and their standard errors with so many paths."""
    ordered = np.sort(values, axis=-1) if values.size else np.zeros((*values.shape[:-1], 1))
    edges, at = (
        ordered[..., np.rint(x * (ordered.shape[-1] - 1)).astype(int)] for x in (_EDGES, LEVELS)
    )
    return abs(at), np.diff(edges) / np.diff(_EDGES) * np.sqrt(LEVELS * (1 - LEVELS) / paths)
