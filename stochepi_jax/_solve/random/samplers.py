"""Binomial, Poisson and gamma variables as functions of uniforms, without rejection.

So each is a function of (seed, path, step), as a normal is. A small uniform gives a large count.
"""

from collections.abc import Callable
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.polynomial import Chebyshev, Polynomial

from ..._base.elementary import exp_complement, horner, log, log1p, log_complement
from ..._base.types import Numeric, PyTree
from ..._base.xla import any_of, as_one_vector, fuse, if_any, least, repeat_while, shared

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
    return as_one_vector(_binomial, n, u, jnp.asarray(p, jnp.result_type(n)))


def poisson(u: Array, mean: Array) -> Array:
    return as_one_vector(_poisson, mean, u)


def _binomial(n: Array, u: Array, p: Array) -> Array:
    """It counts the rarer outcome, whose mean is stored as negative if that is a failure."""
    lesser = jnp.where(p > 0.5, 1 - p, p)
    # XLA would make a kernel of each of these. One kernel's outputs must share a precision.
    lesser, signed = fuse([lesser, jnp.where(p > 0.5, -n, n) * lesser])
    mean, rough = abs(signed), (n.astype(u.dtype), lesser.astype(u.dtype))
    size, chance, small, large = fuse([*rough, *_by_method(mean, u.dtype)])

    def terms() -> tuple[Array, Array, Array]:
        odds = shared(chance / (1 - chance))
        return size * log_complement(chance), size * odds, odds

    count = jnp.minimum(_count(u, mean, small, large, chance, terms), n)
    return jnp.where(jnp.signbit(signed), n - count, count)


def _poisson(mean: Array, u: Array) -> Array:
    small, large = fuse(_by_method(mean, u.dtype))
    return _count(u, mean, small, large, 0.0, lambda: (-small, small, jnp.zeros_like(small)))


def _by_method(mean: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """The means whose terms are summed, and those that are expanded. Each is zero elsewhere."""
    is_small, rough = mean < _SUMMED_BELOW, mean.astype(dtype)
    return jnp.where(is_small, rough, 0), jnp.where(is_small, 0, rough)


def _count(
    u: Array,
    mean: Array,
    small: Array,
    large: Array,
    p: Numeric,
    terms: Callable[[], tuple[Array, ...]],
) -> Array:
    """Both methods keep to float32, since one float64 would halve the width of their kernels."""
    summed = if_any(small, lambda: _summed(u, small > 0, *terms()))
    shift = if_any(large, lambda: _cornish_fisher(upper_normal(u), large, p))
    expanded = jnp.maximum(jnp.floor(mean + shift.astype(mean.dtype)), 0)
    # All paths may share a mean, and a test of that would stop the kernel vectorising.
    return jnp.where(large == 0, summed.astype(mean.dtype), expanded)


def _summed(u: Array, wanted: Array, log_first: Array, ratio: Array, fall: Array) -> Array:
    """For a law whose term k + 1 is term k times (ratio - k fall)/(k + 1)."""

    def add_terms(beyond: Array, term: Array, terms: int, done: Numeric) -> tuple[Array, Array]:
        # `beyond` is the chance of a greater count, less u. Once the count is found, it is minus
        # that, and the term is zero.
        reciprocals = 1 / (done + np.arange(1, terms + 1, dtype=u.dtype))
        rest, count = beyond, done + 1
        for j in range(terms):
            term *= (ratio - (done + j) * fall) * reciprocals[j]
            # What is left once the terms have died away is rounding.
            goes_on = least(rest - term, term - 1e-5 * rest) > 0
            rest, count = rest - term, count + goes_on.astype(u.dtype)
        beyond = jnp.where(beyond > 0, jnp.where(count > done + terms, rest, -count), beyond)
        return beyond, jnp.where(beyond > 0, term, 0)

    def more(carry: PyTree) -> Numeric:
        beyond, term, done = carry
        return *fuse(add_terms(beyond, term, _MORE_TERMS, done)), done + _MORE_TERMS

    first, beyond = shared(jnp.exp(log_first)), exp_complement(log_first) - u
    start = add_terms(jnp.where(wanted & (beyond > 0), beyond, 0), first, _FIRST_TERMS, 0)
    *start, ratio, fall = fuse([*start, ratio, fall])
    state = *start, jnp.asarray(_FIRST_TERMS, u.dtype)
    end, _, done = repeat_while(lambda carry: any_of(carry[1]), more, state, _MOST_ROUNDS)
    return jnp.where(end > 0, done + 1, abs(end))


def _cornish_fisher(w: Array, mean: Array, p: Numeric) -> Array:
    """The quantile less the mean, before it is rounded down, to the order of 1/variance."""
    square, pq, skew = w * w, p * (1 - p), 1 - 2 * p
    sd = jnp.sqrt(jnp.maximum(mean * (1 - p), 1))
    third = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    fourth = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    per_sd = 1 / sd
    return sd * w + (2 + 2 * p + skew * square) * (1 / 6) + (third + fourth * per_sd) * per_sd


def gamma(uniforms: list[Array], shape: Array) -> Array:
    """G/shape for a gamma variable G. It is smooth in the shape, and takes four uniforms."""
    excess, exponent = _gamma_in_parts(uniforms, shape)
    return (1 + excess) * jnp.exp(exponent)


def log_gamma(uniforms: list[Array], shape: Array) -> Array:
    """The logarithm of `gamma`, which does not underflow at a small shape."""
    excess, exponent = _gamma_in_parts(uniforms, shape)
    return log1p(excess) + exponent


def _gamma_in_parts(uniforms: list[Array], shape: Array) -> tuple[Array, Array]:
    """G(a) is G(a + 1) U^(1/a). Three such steps reach a shape where an expansion is accurate."""
    drawn = [upper_normal(uniforms[0]), *map(log_complement, uniforms[1:])]
    # Beside float64 they would run at half the width.
    drawn = drawn if shape.dtype == drawn[0].dtype else fuse(drawn)
    z, *logarithms = (x.astype(shape.dtype) for x in drawn)
    square, root = z * z, jnp.sqrt(shape + 3)
    terms = [
        z,
        (square - 1) / 3,
        z * (square - 7) / 36,
        (16 - (3 * square + 7) * square) / 810,
        z * ((9 * square + 256) * square - 433) / 38880,
    ]
    excess = horner(terms, 1 / root) * root + 3
    first, second, third = (x * (1 / (shape + k)) for k, x in enumerate(logarithms))
    return jnp.maximum(excess, 1e-3 - shape) * (1 / shape), first + second + third
