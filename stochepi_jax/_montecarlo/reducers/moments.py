"""Means, variances and extremes that merge."""

from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95
from ..._base.numbers import array_module
from ..._base.types import Numeric


class Moments(NamedTuple):
    """Elementwise summaries of so many independent `samples`, which are NaN while there are none.

    `spread` is the root of the summed squares about the mean, which unlike the sum itself cannot
    underflow. Known samples are summarised in float64, and traced ones in their own precision.
    """

    samples: Numeric = 0
    mean: Numeric = np.nan
    spread: Numeric = np.nan
    min: Numeric = np.nan
    max: Numeric = np.nan

    @staticmethod
    @np.errstate(all="ignore")
    def of(values: Numeric, counted: Numeric = True) -> "Moments":
        """Summarise along the last axis, on which `counted` may be a mask."""
        xp = array_module(values, counted)
        if xp is np and counted is not True:
            # NumPy is slow under a mask.
            return Moments.of(values if counted.all() else np.compress(counted, values, axis=-1))
        over = {"axis": -1, "where": counted}
        count = values.shape[-1] if counted is True else counted.sum().astype(values.dtype)
        ends = values.min(**over, initial=np.inf), values.max(**over, initial=-np.inf)
        low, high = (xp.where(count > 0, x.astype(float) if xp is np else x, np.nan) for x in ends)
        width = xp.where(high > low, high - low, 1)
        scaled = values - low[..., None]
        scaled /= width[..., None]
        mean = scaled.sum(**over) / count
        scaled -= mean[..., None]
        scaled *= scaled
        squares = scaled.sum(**over)
        return Moments(count, low + width * mean, width * xp.sqrt(squares), low, high)

    @np.errstate(all="ignore")
    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's pairwise update."""
        xp, count, gap = (
            array_module(self, other),
            self.samples + other.samples,
            other.mean - self.mean,
        )
        share = other.samples / xp.where(count > 0, count, 1)
        spread = xp.hypot(xp.hypot(self.spread, other.spread), gap * xp.sqrt(self.samples * share))
        ends = xp.minimum(self.min, other.min), xp.maximum(self.max, other.max)

        def pick(ours: Numeric, theirs: Numeric, both: Numeric) -> Numeric:
            return xp.where(other.samples == 0, ours, xp.where(self.samples == 0, theirs, both))

        merged = self.mean + gap * share, spread, *ends
        return Moments(count, *map(pick, self[1:], other[1:], merged))

    @property
    def sd(self) -> Numeric:
        """NaN if there are not two samples."""
        xp = array_module(self)
        return self.spread / xp.sqrt(xp.where(self.samples > 1, self.samples - 1, np.nan))

    @property
    def stderr(self) -> Numeric:
        return self.sd / array_module(self).maximum(self.samples, 1) ** 0.5


def half_width(stderr: Numeric, samples: Numeric) -> Numeric:
    """Of the 95% interval, by Student's t. The series is good to 2% from four samples on."""
    z, dof = Z95, array_module(stderr, samples).maximum(samples - 1, 1)
    first, second = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96
    return stderr * (z + (first + (second + (2.6 + 5 / dof) / dof) / dof) / dof)
