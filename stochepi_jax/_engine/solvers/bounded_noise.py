"""A stand-in for a Brownian increment that has mean zero and stops short of a wall on each side."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

# A step's spread is its noise's standard deviation, as a share of the room to a wall. Up to this
# spread even the largest normal cannot use half of the room, and the increment is left as it is.
SAFE_SPREAD = 0.07
# Only a noise that vanishes more slowly than the room, as sqrt(I) does, gets so large a spread.
# Such a solution does reach the wall.
ABSORBING_SPREAD = 100.0
# The least share of the room that a step leaves; less would be lost to rounding in float32.
LEAST_SHARE = 1e-5
_MOST_USED = 0.9


def bounded_normal(z: Array, below: Array, above: Array, strength: Array) -> Array:
    """Map a standard normal to a variable of mean zero between `-1/below` and `1/above`.

    `below` and `above` are the spreads towards the walls that a negative and a positive `z`
    approach. The result mixes a lognormal that respects the nearer wall, exact for proportional
    noise, with a symmetrically clipped `z`. At full `strength` the mixture has the skew of logistic
    noise such as σSI; at zero it has none.
    """
    flipped = above > below
    z = jnp.where(flipped, -z, z)
    near = jnp.maximum(jnp.maximum(below, above), SAFE_SPREAD / 1000)
    ratio = jnp.minimum(below, above) / near
    lognormal = _capped_lognormal(z, jnp.maximum(near, SAFE_SPREAD / 2), ratio)
    clipped = jnp.clip(z, -_MOST_USED / near, _MOST_USED / near)
    mixed = clipped + strength * (1 - ratio) * (lognormal - clipped)
    return jnp.where(flipped, -mixed, mixed)


def _capped_lognormal(z: Array, spread: Array, ratio: Any) -> Array:
    """(L - 1)/spread, where L is lognormal with mean 1, capped short of the farther wall."""
    s = jnp.minimum(spread, ABSORBING_SPREAD)
    headroom = _MOST_USED / jnp.maximum(ratio, 1e-15)
    growth = jnp.minimum(lax.expm1(s * z - s * s / 2), headroom)
    # What the cap takes from the mean is the price of a call option; hand it back to every path.
    # Past a spread of 4 that would stall a solution that is about to be absorbed.
    d = s / 2 - jnp.log1p(headroom) / s
    taken = jnp.where(s < 4, jnp.maximum(ndtr(d) - (1 + headroom) * ndtr(d - s), 0), 0)
    growth += taken * (headroom - growth) / (headroom + taken)
    return jnp.maximum(growth, LEAST_SHARE - 1) / spread
