"""Binomial, Poisson and gamma variables as functions of uniforms, without rejection.

So each is a function of (seed, path, step), as a normal is. A small uniform gives a large count.
"""

from collections.abc import Callable
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from ..._base.elementary import exp_complement, horner, log, log1p, log_complement
from ..._base.types import Numeric, PyTree
from ..._base.xla import any_of, as_one_vector, fuse, if_any, repeat_while, shared

# Below this mean the terms of the law are summed. Above it, an expansion gives the quantile.
_SUMMED_BELOW = 10.0
_FIRST_TERMS, _MORE_TERMS = 4, 8
# After 44 terms, the chance of a greater count is a millionth of the least uniform.
_MOST_ROUNDS = 5
_FARTHEST = 4.7


def _over_gap(x: np.ndarray) -> np.ndarray:
    product = np.exp(-((_FARTHEST * (x + 1) / 2) ** 2))
    gap = np.sqrt(1 - product)
    return -np.vectorize(NormalDist().inv_cdf)(product / (2 + 2 * gap)) / gap


# The normal quantile over 1 - 2u, in terms of sqrt(-log(4u(1 - u))), which is smooth.
_QUANTILE = Chebyshev.interpolate(_over_gap, 15).convert(kind=Polynomial).coef.tolist()


def upper_normal(u: Array) -> Array:
    """The value that a standard normal exceeds with probability u."""
    distance = jnp.sqrt(jnp.maximum(-log(4 * u * (1 - u)), 0))
    return (1 - 2 * u) * horner(_QUANTILE, distance * (2 / _FARTHEST) - 1)


def binomial(u: Array, n: Array, p: Array) -> Array:
    return as_one_vector(_binomial, n, u, p)


def poisson(u: Array, mean: Array) -> Array:
    return as_one_vector(_poisson, mean, u)


def _binomial(n: Array, u: Array, p: Array) -> Array:
    flipped = p > 0.5
    p = jnp.where(flipped, 1 - p, p)
    size, chance = n.astype(u.dtype), p.astype(u.dtype)

    def terms() -> tuple[Array, Array, Array]:
        odds = shared(chance / (1 - chance))
        return size * log_complement(chance), size * odds, odds

    count = jnp.minimum(_count(u, n * p, chance, terms), n)
    return jnp.where(flipped, n - count, count)


def _poisson(mean: Array, u: Array) -> Array:
    rough = mean.astype(u.dtype)
    return _count(u, mean, 0.0, lambda: (-rough, rough, jnp.zeros_like(rough)))


def _count(u: Array, mean: Array, p: Numeric, terms: Callable[[], tuple[Array, ...]]) -> Array:
    def expanded() -> Array:
        shift = _cornish_fisher(upper_normal(u), mean.astype(u.dtype), p)
        return jnp.where(small, 0, jnp.maximum(jnp.floor(mean + shift.astype(mean.dtype)), 0))

    small = mean < _SUMMED_BELOW
    summed = if_any(small & (mean > 0), lambda: _summed(u, small, *terms()))
    # Each is zero where the other counts. To choose here could stop a kernel vectorising.
    return summed.astype(mean.dtype) + if_any(~small, expanded)


def _summed(u: Array, wanted: Array, log_first: Array, ratio: Array, fall: Array) -> Array:
    """For a law whose term k + 1 is term k times (ratio - k fall)/(k + 1)."""

    def add_terms(state: tuple[Array, ...], terms: int, done: Numeric) -> tuple[Array, ...]:
        # `beyond` is the chance of a greater count, less u, or minus the count once that is found.
        beyond, term = state
        for k in (done + j for j in range(terms)):
            term *= (ratio - k * fall) * (1 / (k + 1))
            rest = beyond - term
            # What is left once the terms have died away is rounding.
            goes_on = (rest > 0) & (term > 1e-5 * beyond)
            beyond = jnp.where(beyond > 0, jnp.where(goes_on, rest, -1 - k), beyond)
        return fuse((beyond, term))

    def more(carry: PyTree) -> Numeric:
        return add_terms(carry[0], _MORE_TERMS, carry[1]), carry[1] + _MORE_TERMS

    first = shared(jnp.exp(log_first))
    beyond = exp_complement(log_first, first) - u
    start = jnp.where(wanted & (beyond > 0), beyond, 0), first
    state = add_terms(start, _FIRST_TERMS, 0), jnp.asarray(_FIRST_TERMS, u.dtype)
    (end, _), done = repeat_while(lambda carry: any_of(carry[0][0] > 0), more, state, _MOST_ROUNDS)
    return jnp.where(end > 0, done + 1, abs(end))


def _cornish_fisher(w: Array, mean: Array, p: Numeric) -> Array:
    """The quantile less the mean, before it is rounded down, to the order of 1/variance."""
    square, pq, skew = w * w, p * (1 - p), 1 - 2 * p
    sd = jnp.sqrt(jnp.maximum(mean * (1 - p), 1))
    third = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    fourth = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    per_sd = 1 / sd
    return sd * w + (2 + 2 * p + skew * square) * (1 / 6) + (third + fourth * per_sd) * per_sd


def log_gamma(uniforms: list[Array], shape: Array) -> Array:
    """ln(G/shape) for a gamma variable G. It is smooth in the shape, and takes four uniforms.

    G(a) is G(a + 1) U^(1/a). Three such steps reach a shape at which an expansion is accurate.
    """
    z, raised = upper_normal(uniforms[0]).astype(shape.dtype), shape + 3
    square, root = z * z, jnp.sqrt(raised)
    terms = [
        z,
        (square - 1) / 3,
        z * (square - 7) / 36,
        (16 - (3 * square + 7) * square) / 810,
        z * ((9 * square + 256) * square - 433) / 38880,
    ]
    excess = horner(terms, 1 / root) * root + 3
    total = log1p(jnp.maximum(excess, 1e-3 - shape) / shape)
    for k, u in enumerate(uniforms[1:]):
        total += log_complement(u).astype(shape.dtype) * (1 / (shape + k))
    return total
