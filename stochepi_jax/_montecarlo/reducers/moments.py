"""Means, variances and extremes that merge, in float64."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Elementwise summaries of `paths` samples. `spread` is the root of the summed squares about
    the mean, which unlike the sum itself cannot underflow."""

    paths: int
    mean: np.ndarray
    spread: np.ndarray
    min: np.ndarray
    max: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> "Moments":
        """Summarise along the last axis."""
        if not samples.shape[-1]:
            return Moments(0, *(np.full(samples.shape[:-1], np.nan) for _ in range(4)))
        with np.errstate(invalid="ignore", over="ignore"):
            low, high = samples.min(-1).astype(float), samples.max(-1).astype(float)
            width = np.where(high > low, high - low, 1.0)
            scaled = (samples - low[..., None]) / width[..., None]
            spread = width * np.sqrt(samples.shape[-1] * scaled.var(-1))
            return Moments(samples.shape[-1], low + width * scaled.mean(-1), spread, low, high)

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's pairwise update."""
        if not (self.paths and other.paths):
            return self if self.paths else other
        count, gap = self.paths + other.paths, other.mean - self.mean
        between = gap * (self.paths * other.paths / count) ** 0.5
        return Moments(
            count,
            self.mean + gap * (other.paths / count),
            np.hypot(np.hypot(self.spread, other.spread), between),
            np.minimum(self.min, other.min),
            np.maximum(self.max, other.max),
        )

    @property
    def sd(self) -> np.ndarray:
        return self.spread / (self.paths - 1) ** 0.5 if self.paths > 1 else self.spread * np.nan

    @property
    def stderr(self) -> np.ndarray:
        return self.sd / max(self.paths, 1) ** 0.5
