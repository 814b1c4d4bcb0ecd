"""Check the numbers that users give, and round those that they are shown."""

import math
from types import ModuleType

import numpy as np

from .deferred import is_traced, jax, jnp
from .errors import InputError
from .types import Numeric, PyTree


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy for known values, where it saves compiling each operation, and else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def on_host(tree: PyTree) -> PyTree:
    """Known values as NumPy's, to suit `array_module`. Traced ones stay as they are."""
    return tree if is_traced(tree) else jax.device_get(tree)


def hypot(a: Numeric, b: Numeric) -> Numeric:
    """The root of the sum of two squares. On large arrays it is quicker than `np.hypot`."""
    if is_traced((a, b)):
        return jnp.hypot(a, b)
    with np.errstate(over="ignore", under="ignore"):
        root = np.asarray(np.sqrt(np.square(a, dtype=float) + np.square(b, dtype=float)))
    # Outside this range a square may have overflowed or lost digits.
    return np.hypot(a, b, out=root, where=~((root > 1e-150) & (root < 1e150)))[()]


def finite(value: Numeric, what: str) -> float:
    try:
        if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError) as error:
        if is_traced(value) and isinstance(error, jax.errors.ConcretizationTypeError):
            raise InputError(f"{what} cannot be traced by JAX; pass a plain number") from None
        raise InputError(f"{what} must be one real number, not {value!r:.60}") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {number}")
    return number


def finite_or_traced(value: Numeric, what: str) -> Numeric:
    if not (is_traced(value) and isinstance(value, jax.Array)):
        # Unlike a Python float, a NumPy one is an array to equinox, and so is never static.
        return np.float64(finite(value, what))
    if value.shape:
        raise InputError(f"{what} must be one number; use jax.vmap to try several")
    return value


def is_whole(value: Numeric) -> Numeric:
    """But for rounding."""
    return abs(value - np.round(value)) <= 1e-9 + 1e-14 * abs(value)


def whole(value: Numeric, what: str, least: int, most: int = 2**53) -> int:
    """A whole number in a range. A float such as 1e6 will do."""
    number = value if isinstance(value, int | np.integer) else finite(value, what)
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {value}")
    return int(number)


def rounded(value: Numeric, error: Numeric) -> str:
    """The value, to the second digit of its error."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and math.isfinite(error) and value and error):
        return f"{value:.6g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(magnitude - math.floor(math.log10(error)) + 2, 2), 10)
    if 0 <= magnitude < 10:
        return f"{value:.{max(digits - magnitude - 1, 0)}f}"
    return f"{value:#.{digits}g}"
