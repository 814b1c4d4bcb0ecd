"""Summaries of an ensemble that take it one tile at a time."""

import threading
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .compiled import compiled
from .moments import Moments
from .sketch import BINS, Bins, histogram_quantiles, levels_for, sample_quantiles

# Up to this many paths the samples take little more room than histograms, and are exact.
MOST_EXACT_PATHS = 16_384
_MOST_COUNTED = 2**31 - 1


class Quantiles(NamedTuple):
    levels: np.ndarray
    values: np.ndarray


class Reducer(Protocol):
    def add(self, values: Array, counted: np.ndarray) -> Moments:
        """Take in the `counted` paths of a tile, along the last axis. Any thread may call this."""
        ...

    def quantiles(self, moments: Moments) -> Quantiles: ...


class SampleReducer:
    """Keeps every value."""

    def __init__(self) -> None:
        self._tiles: list[np.ndarray] = []

    def add(self, values: Array, counted: np.ndarray) -> Moments:
        samples = np.compress(counted, np.asarray(values), axis=-1)
        self._tiles.append(samples)
        return Moments.of(samples)

    def quantiles(self, moments: Moments) -> Quantiles:
        levels = levels_for(moments.count)
        by_time = (np.concatenate(parts, axis=-1) for parts in zip(*self._tiles, strict=True))
        return Quantiles(levels, np.stack([sample_quantiles(row, levels) for row in by_time]))


class HistogramReducer:
    """Counts values on each thread's device, in memory that does not grow with the paths."""

    def __init__(self, pilot: np.ndarray, dtype: np.dtype) -> None:
        self._shape = pilot.shape[:-1]
        self._bins = Bins.fitted(pilot.reshape(np.prod(self._shape), pilot.shape[-1]), dtype)
        self._rows = len(self._bins.centre)
        self._open: dict[int, tuple[Array, int]] = {}
        self._closed: list[Array] = []

    def add(self, values: Array, counted: np.ndarray) -> Moments:
        thread, count = threading.get_ident(), int(counted.sum())
        counts, held = self._open.get(thread, (None, 0))
        if counts is not None and held + count > _MOST_COUNTED:
            self._closed.append(counts)
            counts = None
        if counts is None:
            counts, held = jnp.zeros((self._rows, BINS), jnp.int32), 0
        counts, sums = _summarise(counts, values, counted, self._bins)
        self._open[thread] = counts, held + count
        low, high, origin, first, second = np.asarray(sums, float).T.reshape(5, *self._shape)
        if not count:
            return Moments.of(np.empty((*self._shape, 0)))
        with np.errstate(invalid="ignore", over="ignore"):
            spread = (high - low) * np.sqrt(np.maximum(second - first**2 / count, 0))
            return Moments(count, origin + (high - low) * first / count, spread, low, high)

    def quantiles(self, moments: Moments) -> Quantiles:
        levels = levels_for(moments.count)
        parts = [np.asarray(part) for part in self._closed + [c for c, _ in self._open.values()]]
        values = np.empty((self._rows, len(levels)))
        for row, ends in enumerate(zip(moments.min.flat, moments.max.flat, strict=True)):
            counts = np.sum([part[row] for part in parts], axis=0, dtype=np.int64)
            bins = Bins(*(scale[row] for scale in self._bins))
            values[row] = histogram_quantiles(counts, bins, *ends, levels)
        return Quantiles(levels, values.reshape(*self._shape, -1))


@compiled(donate_argnums=0)
def _summarise(counts: Array, values: Array, counted: Array, bins: Bins) -> tuple[Array, Array]:
    values = values.reshape(len(counts), -1)
    stand_in = jnp.argmax(counted)

    def one_row(counts: Array, row: tuple[Array, Bins]) -> tuple[Array, Array]:
        index, scales = row
        samples = jnp.where(counted, values[index], values[index, stand_in])
        low, high = samples.min(), samples.max()
        # Centred and scaled, the sums keep their digits in float32 and the squares stay in range.
        origin = jnp.clip(scales.centre, low, high)
        scaled = jnp.where(counted, samples - origin, 0) * jnp.where(
            high > low, 1 / (high - low), 0
        )
        histogram = (
            counts[index]
            .at[scales.index(samples)]
            .add(counted.astype(jnp.int32), mode="promise_in_bounds", wrap_negative_indices=False)
        )
        sums = jnp.stack([low, high, origin, scaled.sum(), (scaled * scaled).sum()])
        return lax.dynamic_update_index_in_dim(counts, histogram, index, 0), sums

    return lax.scan(one_row, counts, (jnp.arange(len(counts)), bins))
