"""Quantiles from histograms that merge.

A value's bin is the sum of two increasing maps. One is about logarithmic in the distance from the
median, which resolves the bulk however narrow it is. The other is about logarithmic in the value,
which resolves a tail over many orders of magnitude. Both read the logarithm off a float's bits, so
they are cheap, piecewise linear, and easy to invert. A small pilot sample sets their scales.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..._base.types import Numeric

_OCTAVES = 8
# A bin of ties holds at least so many values, and spans at most this share of the range.
_CROWDED, _NARROW = 32, 0.005
_STANDS_OUT = 4
_PER_OCTAVE = 256
_BY_VALUE = 1534
BINS = 2 * _OCTAVES * _PER_OCTAVE + _BY_VALUE + 2
_ROUNDER = np.float32(1.5 * 2**23)


class Bins(NamedTuple):
    """The scales of each histogram. `low` and `high` bound the map that follows the value."""

    centre: Numeric
    per_unit: Numeric
    low: Numeric
    high: Numeric
    per_octave: Numeric

    @staticmethod
    def fitted(pilot: np.ndarray, dtype: DTypeLike) -> "Bins":
        """From samples along the last axis."""
        tiny, huge = float(np.finfo(dtype).tiny) * 2**10, float(np.finfo(dtype).max) / 2**10
        pilot = (
            np.clip(np.nan_to_num(pilot), -huge, huge)
            if pilot.size
            else np.ones((*pilot.shape[:-1], 1))
        )
        least, lower, centre, upper, most = np.quantile(pilot, [0, 0.05, 0.5, 0.95, 1], axis=-1)
        # An atom may hold nearly all of the pilot.
        width = np.where(upper > lower, upper - lower, np.maximum(most - least, abs(centre) / 256))
        unit = np.maximum(np.maximum(width / 2, abs(centre) * np.finfo(dtype).eps), tiny)
        top = np.log2(np.maximum(most, tiny))
        bottom = np.minimum(np.log2(np.where(pilot > 0, pilot, huge).min(-1)), top)
        margin = np.maximum(top - bottom, 1)
        low = np.exp2(np.maximum(np.floor(bottom - 1.5 * margin), np.log2(tiny) - 1))
        high = np.exp2(np.minimum(np.ceil(top + margin / 2), np.log2(huge)))
        per_octave = _BY_VALUE / (np.log2(high) - np.log2(low))
        return Bins(*(np.asarray(x, dtype) for x in (centre, 1 / unit, low, high, per_octave)))

    def locate(self, values: Array) -> Array:
        """The bin of each value, always in range."""
        distance = ((values - self.centre) * self.per_unit).astype(jnp.float32)
        size = 1 + jnp.abs(distance)
        outward = _octaves(jnp.where(size < 2**_OCTAVES, size, 2**_OCTAVES), jnp.float32(1))
        bulk = _PER_OCTAVE * (_OCTAVES + jnp.where(distance < 0, -outward, outward))
        bounded = jnp.where(values > self.low, values, self.low)
        bounded = jnp.where(bounded < self.high, bounded, self.high)
        tail = self.per_octave.astype(jnp.float32) * _octaves(bounded, self.low)
        # The maximum keeps XLA from moving the constant to another place in the sum.
        place = jnp.maximum(bulk + tail, 0)
        # Rounding by addition vectorises, which XLA's saturating conversion does not.
        return lax.bitcast_convert_type(place + _ROUNDER, jnp.int32) - _ROUNDER.view(np.int32)


def _octaves(values: Array, base: Array) -> Array:
    """log2(values/base), linear between powers of two."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, integer) - lax.bitcast_convert_type(base, integer)
    return bits.astype(jnp.float32) * 2.0 ** -jnp.finfo(values.dtype).nmant


def _octaves_on_host(values: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return exponent + 2 * mantissa - 2


def levels_for(count: int) -> np.ndarray:
    """The levels at which a result keeps its quantiles: every 0.001, and more in the tails."""
    if count <= 1200:
        return np.linspace(0, 1, max(count, 2))
    ranks = np.unique(np.round(1.1 ** np.arange(np.log(count / 20) / np.log(1.1))))
    tail = ranks / (count - 1)
    return np.unique(np.concatenate([np.linspace(0, 1, 1001), tail, 1 - tail]).round(15))


def histogram_quantiles(
    counts: np.ndarray,
    bins: Bins,
    least: float,
    most: float,
    levels: np.ndarray,
    ties: Iterable[float] = (),
) -> np.ndarray:
    """The quantiles of one histogram, whose values are taken as evenly spread within each bin.

    Args:
        ties: values that many paths share. A bin that one of them crowds holds that value alone.
    """
    if not (np.isfinite(most - least) and most > least):
        return np.full(len(levels), least if least == most else np.nan)
    centre, per_unit, low, high, per_octave = map(float, bins)
    offsets = (2.0 ** np.arange(_OCTAVES + 1) - 1) / per_unit
    powers = np.exp2(np.arange(np.log2(low), np.log2(high) + 1))
    knots = np.concatenate([[least, most], centre - offsets, centre + offsets, powers])
    knots = np.unique(np.clip(knots, least, most))
    distance = np.clip(knots - centre, -offsets[-1], offsets[-1]) * per_unit
    bulk = _PER_OCTAVE * (_OCTAVES + np.sign(distance) * _octaves_on_host(1 + abs(distance)))
    places = bulk + per_octave * (_octaves_on_host(np.clip(knots, low, high)) - np.log2(low))

    # The first and the last value in each bin, by rank and by place.
    filled = np.flatnonzero(counts)
    held, ends = counts[filled], np.cumsum(counts[filled])
    ranks = np.stack([ends - held, ends - 1], axis=1).ravel()
    spots = np.stack([filled + 0.5 / held, filled + 1 - 0.5 / held], axis=1).ravel() - 0.5
    values = np.interp(spots, places, knots)
    for tie in ties:
        # Rounding may have put it on either side of an edge.
        near = np.clip(int(np.interp(tie, knots, places)) + np.arange(-1, 3), 0, len(counts) - 1)
        own = near[1 + counts[near[1:3]].argmax()]
        if counts[own] >= max(_CROWDED, _STANDS_OUT * counts[near[near != own]].max()):
            values.reshape(-1, 2)[filled == own] = np.clip(tie, least, most)
    # A crowded end bin beside an empty one holds ties, as of a switch that is off or on.
    for end, inner, pair, extreme in ((0, 1, values[:2], least), (-1, -2, values[-2:], most)):
        is_alone = len(filled) > 1 and abs(filled[end] - filled[inner]) > 1
        if is_alone and held[end] >= _CROWDED and np.ptp(pair) < _NARROW * (most - least):
            pair[:] = extreme
    quantiles = np.interp(levels * (ends[-1] - 1), ranks, values)
    return np.concatenate([[least], quantiles[1:-1], [most]])


def sample_quantiles(samples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`numpy.quantile` along the last axis, which one sort does far faster for so many levels."""
    if not samples.shape[-1]:
        return np.full((*samples.shape[:-1], len(levels)), np.nan)
    ordered, rank = np.sort(samples, axis=-1), levels * (samples.shape[-1] - 1)
    below, above = (ordered[..., f(rank).astype(int)].astype(float) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        quantiles = below + (rank - np.floor(rank)) * (above - below)
    return np.where(np.isfinite(ordered[..., [0, -1]]).all(-1, keepdims=True), quantiles, np.nan)
