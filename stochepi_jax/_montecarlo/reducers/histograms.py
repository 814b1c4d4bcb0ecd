"""Summaries that the kernel takes at each saved time, while the batch is still in cache."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.types import Device, Numeric
from .moments import Moments
from .sketch import BINS, Bins, histogram_quantiles

_MOST_COUNTED = 2**31 - 1


class Counting(NamedTuple):
    """`counted` paths enter the moments. Each path enters the histograms `weight` times."""

    bins: Bins
    counted: Numeric
    weight: Numeric

    def summarise(
        self, counts: Array, first_cell: Numeric, rows: Array, at_once: bool = False
    ) -> tuple[Array, Array]:
        """Add each row to its histogram, and return the sums for their moments."""

        def add(counts: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            places, sums = (jax.vmap(self._row) if at_once else self._row)(*row)
            return counts.at[places].add(
                self.weight, mode="promise_in_bounds", wrap_negative_indices=False
            ), sums

        cells = first_cell + jnp.arange(len(rows), dtype=jnp.int32)
        return add(counts, (cells, rows)) if at_once else lax.scan(add, counts, (cells, rows))

    def _row(self, cell: Array, values: Array) -> tuple[Array, Array]:
        bins = Bins(*(scale[cell] for scale in self.bins))
        places = cell * BINS + bins.locate(values)
        low = jnp.where(self.counted, values, jnp.inf).min()
        high = jnp.where(self.counted, values, -jnp.inf).max()
        # Centred and scaled, the sums keep their digits in float32 and the squares stay in range.
        origin = jnp.clip(bins.centre, low, high)
        per_width = jnp.where(high - low > jnp.finfo(low.dtype).tiny, 1 / (high - low), 0)
        scaled = jnp.where(self.counted, values - origin, 0) * per_width
        return places, jnp.stack([low, high, origin, scaled.sum(), (scaled * scaled).sum()])


@jax.jit(donate_argnums=1)
def summarise_saved(counting: Counting, counts: Array, saved: Array) -> tuple[Array, Array]:
    """Take the same summaries from the saved values of a kernel that took none."""
    counts, sums = counting.summarise(counts, 0, saved.reshape(-1, saved.shape[-1]))
    return counts, sums.reshape(1, *saved.shape[:-1], -1)


def moments_from(sums: Numeric, count: int) -> Moments:
    low, high, origin, first, second = np.moveaxis(np.asarray(sums, float), -1, 0)
    if not count:
        return Moments.of(np.empty((*low.shape, 0)))
    with np.errstate(invalid="ignore", over="ignore"):
        spread = (high - low) * np.sqrt(np.maximum(second - first**2 / count, 0))
        return Moments(count, origin + (high - low) * first / count, spread, low, high)


class Histograms:
    """Counts that stay on the devices until they are drained. Each worker borrows some."""

    def __init__(self, bins: Bins, mesh: jax.sharding.Mesh | None) -> None:
        self.bins, self._mesh = bins, mesh
        self.shape = (len(bins.centre), BINS)
        self._idle: dict[Device, list[tuple[Array, int]]] = defaultdict(list)
        self._full: list[Array] = []

    def count(self, paths: int, run: Callable[[Array], Numeric]) -> Numeric:
        """Lend counts with room for so many paths to `run`, whose result has the new `counts`."""
        idle = self._idle[jax.default_device.value]
        try:
            counts, held = idle.pop()
        except IndexError:
            counts, held = None, 0
        if counts is not None and held + paths > _MOST_COUNTED:
            self._full.append(counts)
            counts = None
        if counts is None:
            size = math.prod(self.shape) * (self._mesh.size if self._mesh else 1)
            counts, held = by_path(np.zeros(size, np.int32), self._mesh), 0
        # Lent again while still being filled, they would make one worker wait for another.
        result = jax.block_until_ready(run(counts))
        idle.append((result.counts, held + paths))
        return result

    def drain(self) -> np.ndarray:
        total = np.zeros(self.shape, np.int64)
        for counts in self._full + [each for idle in self._idle.values() for each, _ in idle]:
            for shard in np.asarray(counts).reshape(-1, *self.shape):
                total += shard
        self._idle.clear()
        self._full.clear()
        return total

    def quantiles(
        self, counts: np.ndarray, moments: Moments, levels: np.ndarray, pilot: np.ndarray
    ) -> np.ndarray:
        """With the level last. The `pilot` has a few paths' values, which show any ties."""
        values = np.empty((len(counts), len(levels)))
        ordered = np.sort(pilot.reshape(len(counts), pilot.shape[-1]))
        for cell, ends in enumerate(zip(moments.min.flat, moments.max.flat, strict=True)):
            bins = Bins(*(scale[cell] for scale in self.bins))
            ties = np.unique(ordered[cell, 1:][ordered[cell, 1:] == ordered[cell, :-1]])
            values[cell] = histogram_quantiles(counts[cell], bins, *ends, levels, ties)
        return values.reshape(*moments.min.shape, -1)


def by_path(array: np.ndarray, mesh: jax.sharding.Mesh | None) -> Array:
    """On the device, or split over those of a mesh."""
    return jax.device_put(array, mesh and jax.NamedSharding(mesh, jax.P(*mesh.axis_names)))
