"""A stand-in for a Brownian increment, of mean zero, that stops short of a bound on each side."""

import functools

import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from ..._base.types import Numeric
from ..._base.xla import if_any
from ..._model.equations import Bound, Values

# A step's spread is its noise's standard deviation, as a share of the room to a bound. Up to this
# spread even the largest normal cannot use half of the room, and the increment is left as it is.
SAFE_SPREAD = 0.07
# Only a noise that vanishes more slowly than the room, as sqrt(I) does, gets so large a spread.
# Such a solution does reach the bound.
ABSORBING_SPREAD = 100.0
# The least share of the room that a step leaves; less would be lost to rounding in float32.
LEAST_SHARE = 1e-5
MOST_USED = 0.9


def spread_towards(bound: Bound, column: Values, y: Values, p: Values, root: Array) -> Array:
    """The step's standard deviation, signed inwards, as a share of the room."""
    size, distance = bound.inward(column) * root, bound.distance(y, p)
    limit = jnp.maximum(distance, abs(size) * 1e-12)
    return jnp.where(limit > 0, size, 0) / jnp.where(limit > 0, limit, 1)


def bounded_normal(
    z: Array, below: Array, above: Array, strength: Array, is_rare: bool = False
) -> Array:
    """Map a standard normal to a variable of mean zero between `-1/below` and `1/above`.

    `below` and `above` are the spreads towards the bounds that a negative and a positive `z`
    approach. The result mixes a lognormal that respects the nearer bound, exact for proportional
    noise, with a symmetrically clipped `z`. At full `strength` the mixture has the skew of logistic
    noise such as σSI; at zero it has none. If any strength `is_rare`, a batch with none is quicker.
    """
    flipped = above > below
    z = jnp.where(flipped, -z, z)
    near = jnp.maximum(jnp.maximum(below, above), SAFE_SPREAD / 1000)
    ratio = jnp.minimum(below, above) / near
    # Single precision is enough for this part, and XLA vectorises its logarithm alone.
    rough = [x.astype(jnp.float32) for x in (z, jnp.maximum(near, SAFE_SPREAD / 2), ratio)]
    capped = functools.partial(_capped_lognormal, *rough)
    lognormal = (if_any(strength > 0, capped) if is_rare else capped()).astype(z.dtype)
    clipped = jnp.clip(z, -MOST_USED / near, MOST_USED / near)
    mixed = clipped + strength * (1 - ratio) * (lognormal - clipped)
    return jnp.where(flipped, -mixed, mixed)


def _capped_lognormal(z: Array, spread: Array, ratio: Numeric) -> Array:
    """(L - 1)/spread, where L is lognormal with mean 1, capped short of the farther bound."""
    s = jnp.minimum(spread, ABSORBING_SPREAD)
    headroom = MOST_USED / jnp.maximum(ratio, 1e-15)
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
    """Good to a relative 1e-7 in the lower tail. XLA's own would keep the step from vectorising."""
    t = 1 / (1 + jnp.abs(x) / 4)
    series = functools.reduce(lambda total, c: total * (2 * t - 1) + c, _tail()[::-1])
    tail = t * series * jnp.exp(-x * x / 2)
    return jnp.where(x < 0, tail, 1 - tail)


@functools.cache
def _tail() -> list[float]:
    """The normal tail at x, over t exp(-x²/2), as a polynomial in 2t - 1 with t = 1/(1 + x/4)."""
    from scipy.special import erfcx

    fit = Chebyshev.interpolate(lambda u: erfcx(8**0.5 * (1 - u) / (1 + u)) / (1 + u), 11)
    return fit.convert(kind=Polynomial).coef.tolist()
