"""Elementary functions as polynomials. XLA's own split a kernel, or keep it from vectorising.

The logarithms are good to rounding, and for float32 unless they say otherwise.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import Chebyshev, Polynomial

from .graphs import Operation
from .types import Numeric, PyTree
from .xla import Result, fuse, rewritten, shared

ONE_AT_A_TIME = ("pow", "log", "log1p")
_ROOT = math.sqrt(0.5)


def fitted(
    function: Callable[[Numeric], Numeric], low: float, high: float, degree: int
) -> list[float]:
    """The coefficients of a polynomial that is near the function from `low` to `high`."""
    fit = Chebyshev.interpolate(function, degree, domain=[low, high])
    return fit.convert(kind=Polynomial).coef.tolist()


def horner(coefficients: list[Numeric], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _in_two_chains(coefficients: list[float], x: Array) -> Array:
    """`horner` for a long polynomial. Two short chains of products take half as long as one."""
    even, odd = (horner(coefficients[k::2], x * x) for k in (0, 1))
    return even + x * odd


LOG1P_OVER_X = fitted(lambda x: np.log1p(x) / x, _ROOT - 1, math.sqrt(2) - 1, 8)
_EXPM1_OVER_X = fitted(lambda x: np.expm1(x) / x, -0.5, 0, 5)
_EXPM1_SERIES = [1 / math.factorial(k) for k in range(1, 14)]
_TWICE_ATANH_OVER_X = [2 / k for k in range(1, 22, 2)]
_EXPM1_IN_AN_OCTAVE = fitted(lambda x: np.expm1(x) / x, -0.35, 0.35, 5)
# To add this rounds a float32 to a whole number, which is left in its lowest bits.
_ROUNDER = np.float32(1.5 * 2**23)


def in_octaves(x: Array) -> tuple[Array, Array]:
    """The whole k, and the r from -0.29 to 0.41, for which a positive x is 2^k (1 + r)."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(_ROOT).view(np.int32)) >> 23
    return exponent, lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1


def log(x: Array) -> Array:
    """For positive x. It has no slope."""
    exponent, rest = in_octaves(x)
    return exponent.astype(jnp.float32) * math.log(2) + rest * horner(LOG1P_OVER_X, rest)


def log_complement(p: Array) -> Array:
    """log(1 - p), for p from 0 to below 1. It has no slope."""
    exponent, rest = in_octaves(1 - p)
    rest = jnp.where(exponent == 0, -p, rest)
    return exponent.astype(jnp.float32) * math.log(2) + rest * horner(LOG1P_OVER_X, rest)


def log_in_full(x: Array) -> Array:
    """In either precision and with its slope, for x from 0 to infinity."""
    return _sloped_log_in_float64(x) if jnp.result_type(x) == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def _sloped_log_in_float64(x: Array) -> Array:
    return _log_in_float64(jnp.asarray(x))


_sloped_log_in_float64.defjvps(lambda tangent, _, x: tangent / x)


def log1p(x: Array) -> Array:
    """log(1 + x) in either precision, for a finite x above -1."""
    return _log1p_in_float64(x) if x.dtype == jnp.float64 else jnp.log1p(x)


@jax.custom_jvp
def _log1p_in_float64(x: Array) -> Array:
    return _log_in_float64(1 + x, x)


_log1p_in_float64.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _log_in_float64(x: Array, less_one: Numeric = None) -> Array:
    """With no slope. XLA calls the C library for it, a value at a time."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(_ROOT).view(np.int64)) >> 52
    rest = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    rest = rest if less_one is None else jnp.where(exponent == 0, less_one, rest)
    ratio = shared(rest / (2 + rest))
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    found = whole + ratio * _in_two_chains(_TWICE_ATANH_OVER_X, ratio * ratio)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < jnp.inf, found, x))


def vectorised(function: Callable[..., Result], apart: bool = False) -> Callable[..., Result]:
    """The same function with our own powers and logarithms, good to all but a digit or so.

    For those in `ONE_AT_A_TIME` XLA calls the C library, and leaves the whole kernel unvectorised.

    Args:
        apart: give each power a kernel of its own.
    """

    def apply(operation: Operation, operands: list[Numeric]) -> list[Numeric]:
        name = operation.name
        kinds = {jnp.result_type(x).name for x in operands} if name in ONE_AT_A_TIME else ()
        if name == "pow" and kinds in ({"float32"}, {"float64"}):
            return [_signed_power(jnp.asarray(operands[0]), jnp.asarray(operands[1]), apart)]
        if kinds != {"float64"}:
            return operation.apply(operands)
        x = jnp.asarray(operands[0])
        logarithm, least = (log_in_full, 0) if name == "log" else (log1p, -1)
        return [logarithm(x) + jnp.where(x < least, jnp.nan, 0)]

    return functools.partial(rewritten, function, apply)


def _logarithm(x: Array) -> Array:
    return log_in_full(x) if x.dtype == jnp.float64 else shared(jnp.log(x))


def _signed_power(base: Array, power: Array, apart: bool) -> Array:
    size = _power(jnp.abs(base), power)
    # XLA makes a slow reduction of a `fuse` unless both its results are used.
    size, base = fuse([size, base]) if apart else (size, base)
    whole = jnp.floor(power)
    sign = jnp.where(power == whole, 1 - 2 * (whole - 2 * jnp.floor(whole / 2)), jnp.nan)
    return size * jnp.where(base < 0, sign, 1)


@jax.custom_jvp
def _power(base: Array, power: Array) -> Array:
    """For a base that is not negative."""
    # A finite logarithm makes 0^0 equal to 1.
    most = jnp.finfo(base.dtype).max
    return shared(jnp.exp(power * jnp.clip(_logarithm(base), -most, most)))


def _slope_of_a_power(given: tuple[Array, Array], moves: PyTree) -> tuple[Array, Array]:
    """JAX's own rule. What does not move adds nothing, not even to a slope that is infinite."""
    (base, power), found = given, _power(*given)
    slope = jnp.zeros_like(found)
    if not isinstance(moves[0], SymbolicZero):
        slope = moves[0] * (power * _power(base, power - 1))
    if not isinstance(moves[1], SymbolicZero):
        slope += moves[1] * (jnp.where(base == 0, 0, _logarithm(base)) * found)
    return found, slope


_power.defjvp(_slope_of_a_power, symbolic_zeros=True)


def exp(x: Array) -> Array:
    """For float32 from -87 to 87. Beside one in float64, XLA's own is five times as slow."""
    rounded = lax.stop_gradient(x) * (1 / math.log(2)) + _ROUNDER
    octaves = lax.bitcast_convert_type(rounded, jnp.int32) - _ROUNDER.view(np.int32)
    rest = x - octaves.astype(jnp.float32) * math.log(2)
    power = lax.bitcast_convert_type((octaves + 127) << 23, jnp.float32)
    return power * (1 + rest * horner(_EXPM1_IN_AN_OCTAVE, rest))


def exp_complement(x: Array) -> Array:
    """1 - exp(x) for x up to 0, to x's own precision. In float64 it has no slope."""
    if x.dtype != jnp.float64:
        return jnp.where(x > -0.5, -x * horner(_EXPM1_OVER_X, x), 1 - shared(jnp.exp(x)))
    x, rounder = jnp.where(x < -40, -40, x), np.float64(1.5 * 2**52)
    rounded = x * (1 / math.log(2)) + rounder
    octaves = lax.bitcast_convert_type(rounded, jnp.int64) - rounder.view(np.int64)
    power = lax.bitcast_convert_type((octaves + 1023) << 52, jnp.float64)
    rest = x - (shared(rounded) - rounder) * math.log(2)
    return (1 - power) - power * rest * _in_two_chains(_EXPM1_SERIES, rest)


def scaled_tail(x: Array) -> Array:
    """The chance that a standard normal exceeds x ≥ 0, over exp(-x²/2), to x's own precision."""
    t = shared(1 / (1 + x / 4))
    return t * horner(_tail(11 if x.dtype == jnp.float32 else 22), 2 * t - 1)


@functools.cache
def _tail(degree: int) -> list[float]:
    """`scaled_tail` over t, as a polynomial in 2t - 1 with t = 1/(1 + x/4)."""

    @np.vectorize
    def erfcx(x: float) -> float:
        # SciPy's takes longer to import than a small run to finish.
        if x < 10:
            return math.erfc(x) * math.exp(x * x)
        terms = np.cumprod([1, *((0.5 - k) / x**2 for k in range(1, 16))])
        return terms.sum() / (x * math.sqrt(math.pi))

    return fitted(lambda u: erfcx(8**0.5 * (1 - u) / (1 + u)) / (1 + u), -1, 1, degree)
