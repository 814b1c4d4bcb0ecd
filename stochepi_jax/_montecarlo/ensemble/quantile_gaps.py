"""The step error of quantiles, which large noise can make gross while the mean is still right."""

import numpy as np

from ..._base.estimate import Z95
from ..reducers.moments import Moments

LEVELS = np.array([0.05, 0.5, 0.95])
# The share of the paths, centred on a level, that speaks for it.
_BAND = 0.08


@np.errstate(invalid="ignore", over="ignore")
def quantile_gaps(coarse: np.ndarray, fine: np.ndarray) -> Moments:
    """By level, how far paths at the step exceed their twins. Paths lie along the last axis.

    A quantile moves by the mean move of the paths at it. They are ranked by the midpoint of their
    two runs, as ranking by either run would mistake that run's own scatter for a move.
    """
    paths = coarse.shape[-1]
    ranks = (paths * (LEVELS - _BAND / 2)).round().astype(int)[:, None]
    near = np.argsort(coarse + fine, axis=-1)[..., ranks + np.arange(int(paths * _BAND))]
    return Moments.of(np.take_along_axis((coarse - fine)[..., None, :], near, axis=-1))


@np.errstate(invalid="ignore", over="ignore")
def sizes_and_margins(values: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """By level, the quantiles of a sample, and their 95% margins in a run of so many paths."""
    below, at, above = (
        np.moveaxis(np.quantile(values, LEVELS + side * _BAND / 2, axis=-1), 0, -1)
        for side in (-1, 0, 1)
    )
    return abs(at), Z95 * (above - below) / _BAND * np.sqrt(LEVELS * (1 - LEVELS) / paths)
