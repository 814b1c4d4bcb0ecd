"""A stand-in for a Brownian increment, of mean zero, that stops short of a bound on each side."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.elementary import scaled_tail
from ..._base.types import Numeric, PyTree
from ..._base.xla import if_any, least, shared
from ..._model.components.bounds import Bound
from ..._model.equations import Values
from .base import moved

# A step's spread is its noise's standard deviation, as a share of the room to a bound. Up to this
# spread even the largest normal cannot use half of the room, and the increment is left as it is.
SAFE_SPREAD = 0.07
# Only a noise that vanishes more slowly than the room, as sqrt(I) does, gets so large a spread.
# Such a solution does reach the bound.
ABSORBING_SPREAD = 100.0
# The least share of the room that a step leaves; less would be lost to rounding in float32.
LEAST_SHARE = 1e-5
MOST_USED = 0.9
# A cap so many standard deviations away takes under a millionth of one from the mean.
_FAR = 4.5


class Shaken(NamedTuple):
    """A state after the noise, the greatest strength of any bend, and the bent `increments`.

    `margins` are all at least zero where the noise that is `roughly` bent is right.
    """

    y: Values
    strength: Numeric
    increments: tuple[Array, ...]
    margins: list[Array]


def shake(
    y1: Values,
    columns: Sequence[Values],
    normals: Sequence[Array],
    root: Array,
    vanishes: Mapping[Bound, Mapping[int, Array]],
    p: Values,
    settled: Callable[[PyTree], PyTree] = lambda arrays: arrays,
    roughly: bool = False,
) -> Shaken:
    """Apply each noise in turn along its column at `y1`, bounded where it vanishes at a bound.

    Args:
        root: the square root of the step.
        vanishes: for each bound and each noise that moves it, whether that noise stops there.
        settled: has arrays computed once.
        roughly: leave out what only a path near two bounds, or all but absorbed, needs.
    """
    totals = {
        bound: sum(abs(spread_towards(bound, columns[k], y1, p, root)) for k in noises)
        for bound, noises in vanishes.items()
    }
    y, zero, increments, margins = y1, jnp.zeros_like(root), [], []
    strongest = zero
    for k, (column, z) in enumerate(zip(columns, normals, strict=True)):
        below = above = widest = zero
        guarded = []
        for bound in (bound for bound, noises in vanishes.items() if k in noises):
            holds = vanishes[bound][k] & (bound.distance(y, p) >= 0)
            spread = jnp.where(holds, spread_towards(bound, column, y, p, root), 0)
            below, above = jnp.maximum(below, spread), jnp.maximum(above, -spread)
            widest = jnp.maximum(widest, jnp.where(holds, totals[bound], 0))
            guarded.append((bound, holds, spread, bound.distance(y, p)))
        strength = jnp.clip(widest * (1 / SAFE_SPREAD) - 1, 0, 1)
        strongest = jnp.maximum(strongest, strength)
        if guarded and roughly:
            z, margin = settled(_roughly_bounded(z, below, above, strength))
            margins.append(margin)
        elif guarded:
            z, _ = settled((bounded_normal(z, below, above, strength), strength))
        increments.append(root * z)
        y = moved(y, column, increments[-1])
        for bound, holds, spread, before in () if roughly else guarded:
            after = bound.distance(y, p)
            absorbed = (abs(spread) > ABSORBING_SPREAD) & (after < 2 * LEAST_SHARE * before)
            y = bound.raised(y, p, holds & (absorbed | (after < 0)), 0.0)
    return Shaken(y, strongest, tuple(increments), margins)


def spread_towards(bound: Bound, column: Values, y: Values, p: Values, root: Array) -> Array:
    """The step's standard deviation, signed inwards, as a share of the room."""
    size, distance = bound.inward(column) * root, bound.distance(y, p)
    limit = jnp.maximum(distance, abs(size) * 1e-12)
    return shared(jnp.where(limit > 0, size, 0) / jnp.where(limit > 0, limit, 1))


def bounded_normal(
    z: Array, below: Array, above: Array, strength: Array, is_rare: bool = False
) -> Array:
    """Map a standard normal to a variable of mean zero between `-1/below` and `1/above`.

    `below` and `above` are the spreads towards the bounds that a negative and a positive `z`
    approach. The result mixes a lognormal that respects the nearer bound, exact for proportional
    noise, with a symmetrically clipped `z`. At full `strength` the mixture has the skew of logistic
    noise such as σSI; at zero it has none. If any strength `is_rare`, a batch with none is quicker.
    """
    flipped, z, near, ratio = _towards_the_nearer(z, below, above)
    # Single precision is enough for this part, and XLA vectorises its logarithm alone.
    rough = [x.astype(jnp.float32) for x in (z, jnp.maximum(near, SAFE_SPREAD / 2), ratio)]
    capped = functools.partial(_capped_lognormal, *rough)
    lognormal = (if_any(strength > 0, capped) if is_rare else capped()).astype(z.dtype)
    most = shared(MOST_USED / near)
    clipped = jnp.clip(z, -most, most)
    mixed = clipped + strength * (1 - ratio) * (lognormal - clipped)
    return jnp.where(flipped, -mixed, mixed)


def _roughly_bounded(z: Array, below: Array, above: Array, strength: Array) -> tuple[Array, Array]:
    """`bounded_normal` while the farther bound is out of reach, and a margin that says if it is."""
    flipped, z, near, ratio = _towards_the_nearer(z, below, above)
    most = shared(MOST_USED / near)
    s, own, headroom = (x.astype(jnp.float32) for x in (near, z, _headroom(ratio)))
    growth = least(jnp.exp(s * own - s * s / 2) - 1, headroom).astype(z.dtype)
    clipped = jnp.clip(z, -most, most)
    mixed = clipped + strength * (1 - ratio) * (growth * most * (1 / MOST_USED) - clipped)
    # A float's bits are a little under its logarithm.
    bits = lax.bitcast_convert_type(lax.stop_gradient(1 + headroom), jnp.int32)
    logarithm = (bits - np.float32(1).view(np.int32)).astype(z.dtype) * (math.log(2) / 2**23)
    margin = jnp.where(strength > 0, logarithm - near * (_FAR + near / 2), 0)
    # Beyond a spread of 1 the least share of the room may come into play.
    return jnp.where(flipped, -mixed, mixed), least(margin, 1 - near)


def _towards_the_nearer(z: Array, below: Array, above: Array) -> tuple[Array, Array, Array, Array]:
    """Whether the nearer bound is above, `z` away from it, its spread, and the other's over it."""
    flipped = above > below
    near = jnp.maximum(jnp.maximum(below, above), SAFE_SPREAD / 1000)
    return flipped, jnp.where(flipped, -z, z), near, shared(jnp.minimum(below, above) / near)


def _headroom(ratio: Numeric) -> Array:
    return shared(MOST_USED / jnp.maximum(ratio, 1e-15))


def _capped_lognormal(z: Array, spread: Array, ratio: Numeric) -> Array:
    """(L - 1)/spread, where L is lognormal with mean 1, capped short of the farther bound."""
    s = jnp.minimum(spread, ABSORBING_SPREAD)
    headroom = _headroom(ratio)
    growth = jnp.minimum(jnp.exp(s * z - s * s / 2) - 1, headroom)
    # What the cap takes from the mean is the price of a call option; hand it back to every path.
    # Past a spread of 4 that would stall a solution that is about to be absorbed.
    d = s / 2 - jnp.log(1 + headroom) / s
    taken = jnp.where(
        s < 4, jnp.maximum(_normal_cdf(d) - (1 + headroom) * _normal_cdf(d - s), 0), 0
    )
    growth += taken * (headroom - growth) / (headroom + taken)
    return jnp.maximum(growth, LEAST_SHARE - 1) / spread


def _normal_cdf(x: Array) -> Array:
    tail = scaled_tail(jnp.abs(x)) * jnp.exp(-x * x / 2)
    return jnp.where(x < 0, tail, 1 - tail)
