"""Summaries that the kernel takes at each saved time, while the tile is still in cache."""

import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .moments import Moments
from .sketch import BINS, Bins, histogram_quantiles

_MOST_COUNTED = 2**31 - 1


class Counting(NamedTuple):
    """`counted` paths enter the moments. Each path enters the histograms `weight` times."""

    bins: Bins
    counted: Any
    weight: Any

    def summarise(self, counts: Array, first_cell: Any, rows: Array) -> tuple[Array, Array]:
        """Add each row to its histogram, and return the sums for their moments."""
        cells = first_cell + jnp.arange(len(rows), dtype=jnp.int32)
        return lax.scan(lambda counts, row: self._one(counts, *row), counts, (cells, rows))

    def _one(self, counts: Array, cell: Array, values: Array) -> tuple[Array, Array]:
        bins = Bins(*(scale[cell] for scale in self.bins))
        counts = counts.at[cell * BINS + bins.locate(values)].add(
            self.weight, mode="promise_in_bounds", wrap_negative_indices=False
        )
        low = jnp.where(self.counted, values, jnp.inf).min()
        high = jnp.where(self.counted, values, -jnp.inf).max()
        # Centred and scaled, the sums keep their digits in float32 and the squares stay in range.
        origin = jnp.clip(bins.centre, low, high)
        per_width = jnp.where(high - low > jnp.finfo(low.dtype).tiny, 1 / (high - low), 0)
        scaled = jnp.where(self.counted, values - origin, 0) * per_width
        return counts, jnp.stack([low, high, origin, scaled.sum(), (scaled * scaled).sum()])


@jax.jit(donate_argnums=1)
def summarised(counting: Counting, counts: Array, saved: Array) -> tuple[Array, Array]:
    """The same summaries, from the saved values of a kernel that took none."""
    counts, sums = counting.summarise(counts, 0, saved.reshape(-1, saved.shape[-1]))
    return counts, sums.reshape(*saved.shape[:-1], -1)


def moments_from(sums: Any, count: int) -> Moments:
    low, high, origin, first, second = np.moveaxis(np.asarray(sums, float), -1, 0)
    if not count:
        return Moments.of(np.empty((*low.shape, 0)))
    with np.errstate(invalid="ignore", over="ignore"):
        spread = (high - low) * np.sqrt(np.maximum(second - first**2 / count, 0))
        return Moments(count, origin + (high - low) * first / count, spread, low, high)


class Histograms:
    """The counts of a whole run. Each thread has its own, which stay on its device."""

    def __init__(self, pilot: np.ndarray, dtype: np.dtype) -> None:
        self._cells = int(np.prod(pilot.shape[:-1]))
        self.bins = Bins.fitted(pilot.reshape(self._cells, pilot.shape[-1]), dtype)
        self._open: dict[int, tuple[Array, int]] = {}
        self._full: list[Array] = []

    def borrow(self, paths: int) -> Array:
        """This thread's counts, with room for more paths. Hand the new ones to `give_back`."""
        counts, held = self._open.get(threading.get_ident(), (None, 0))
        if counts is not None and held + paths > _MOST_COUNTED:
            self._full.append(counts)
            counts = None
        if counts is None:
            counts, held = jnp.asarray(np.zeros(self._cells * BINS, np.int32)), 0
        self._open[threading.get_ident()] = counts, held + paths
        return counts

    def give_back(self, counts: Array) -> None:
        self._open[threading.get_ident()] = counts, self._open[threading.get_ident()][1]

    def quantiles(self, moments: Moments, levels: np.ndarray) -> np.ndarray:
        every = self._full + [counts for counts, _ in self._open.values()]
        parts = [np.asarray(counts).reshape(self._cells, BINS) for counts in every]
        values = np.empty((self._cells, len(levels)))
        for cell, ends in enumerate(zip(moments.min.flat, moments.max.flat, strict=True)):
            counts = np.array([part[cell] for part in parts], np.int64).sum(axis=0)
            bins = Bins(*(scale[cell] for scale in self.bins))
            values[cell] = histogram_quantiles(counts, bins, *ends, levels)
        return values.reshape(*moments.min.shape, -1)
