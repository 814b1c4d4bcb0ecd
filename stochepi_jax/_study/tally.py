"""Sums by replicate, from which any smooth function of means gets its error bar.

Path `k` belongs to replicate `k % R`. The jackknife leaves out one replicate at a time, which is
right for independent paths and for scrambled Sobol points alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Numeric
from .._montecarlo.reducers.moments import Moments

# From the means of the features, along the first axis, to some estimates, also along the first.
OfMeans = Callable[[np.ndarray], np.ndarray]


class Tally(NamedTuple):
    """`sums` has shape (1 + features, rows..., replicates), and starts with the count of paths.

    `least` and `most` are the extremes of the first feature.
    """

    sums: Numeric = 0.0
    least: Numeric = np.nan
    most: Numeric = np.nan

    @staticmethod
    def of(features: np.ndarray, first: int, replicates: int, counted: Numeric = True) -> "Tally":
        """Of the paths from `first` on, which lie along the last axis. A row counts a path only
        if it is `counted`, and all its features are finite."""
        counted, before = counted & np.isfinite(features).all(axis=0), first % replicates
        *shape, paths = features.shape
        shape[0] += 1
        table = np.zeros((*shape, before + paths + -(before + paths) % replicates))
        own = table[..., before : before + paths]
        own[0] = counted
        np.copyto(own[1:], features, where=counted)
        ends = (
            features[0].min(-1, where=counted, initial=np.inf),
            features[0].max(-1, where=counted, initial=-np.inf),
        )
        return Tally(table.reshape(*shape, -1, replicates).sum(axis=-2), *ends)

    def merge(self, other: "Tally") -> "Tally":
        ends = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return Tally(self.sums + other.sums, *ends)

    @property
    def paths(self) -> np.ndarray:
        return self.sums[0].sum(axis=-1)


class Jackknife(NamedTuple):
    """Estimates with their standard errors, from so many `replicates` and `paths`."""

    value: np.ndarray
    stderr: np.ndarray
    replicates: np.ndarray
    paths: np.ndarray


@np.errstate(all="ignore")
def jackknife(of_means: OfMeans, tally: Tally, less: Tally | None = None) -> Jackknife:
    """The estimates of a tally or, with `less`, their excess over those of its twins."""

    def whole_and_each(tally: Tally) -> np.ndarray:
        total = tally.sums.sum(axis=-1, keepdims=True)
        sums = np.concatenate([total, total - tally.sums], axis=-1)
        return of_means(sums[1:] / sums[0])

    found = whole_and_each(tally) - (whole_and_each(less) if less else 0)
    used = tally.sums[0] > 0
    count, each = used.sum(axis=-1), np.where(used, found[..., 1:] - found[..., :1], 0)
    squares = np.square(each).sum(axis=-1) - np.square(each.sum(axis=-1)) / count
    stderr = np.sqrt(np.maximum(squares, 0) * (count - 1) / np.where(count > 1, count, np.nan))
    return Jackknife(found[..., 0], stderr, count, tally.paths)


@np.errstate(all="ignore")
def moments_of_finite(values: np.ndarray) -> Moments:
    """Of the finite values along the last axis, which each row may have another number of."""
    over = {"axis": -1, "where": np.isfinite(values)}
    count = over["where"].sum(axis=-1)
    mean = values.sum(**over) / count
    spread = np.sqrt(np.square(values - mean[..., None]).sum(**over))
    ends = values.min(**over, initial=np.inf), values.max(**over, initial=-np.inf)
    return Moments(count, mean, spread, *ends)
