"""How an observation is distributed, given the state."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlog1py, xlogy

from ..._base.errors import InputError, known
from ..._base.numbers import finite
from ..._base.types import Numeric
from ..quantities import Quantity

ARGUMENTS = {
    "negbin": ("mean", "size"),
    "poisson": ("mean",),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd of log"),
    "binomial": ("n", "p"),
}
COUNTS = ("negbin", "poisson", "binomial")
# White noise can make a total negative, and the count is then as good as certain to be zero.
_LEAST = 1e-12


@dataclass(frozen=True, init=False)
class Law:
    """How an observation is distributed given the state, as in `Law("negbin", mean, size)`.

    Args:
        kind: "negbin" (mean, size), "poisson" (mean), "normal" (mean, sd), "lognormal" (median,
            sd of log) or "binomial" (n, p).
        arguments: functions of (t, y, p). `y` also holds each flow's total since the previous
            observation.
        floor: is added to the density.
    """

    kind: str
    arguments: tuple[Quantity, ...]
    floor: float

    def __init__(self, kind: str, *arguments: Quantity, floor: float = 0.0) -> None:
        known(kind, ARGUMENTS, "law", "the laws of observation")
        if len(arguments) != len(ARGUMENTS[kind]) or not all(map(callable, arguments)):
            raise InputError(f"write the law as {kind}({', '.join(ARGUMENTS[kind])})")
        if finite(floor, "floor") < 0:
            raise InputError(f"floor is {floor:g}; make it 0 or more")
        vars(self).update(kind=kind, arguments=arguments, floor=float(floor))

    def log_density(self, x: Numeric, a: Numeric, b: Numeric = None) -> Numeric:
        """The log density of the observation `x`, where the law's arguments are `a` and `b`.

        Arguments out of their range give minus infinity, and no NaN in the gradient.
        """
        valid = jnp.isfinite(a) & (True if b is None else jnp.isfinite(b) & (b > 0))
        if self.kind == "binomial" and b is not None:
            valid = jnp.isfinite(a) & (b >= 0) & (b <= 1) & (x < a + 1)
        a = jnp.where(valid, a, x + 1)
        b = None if b is None else jnp.where(valid, b, 0.5)
        found = jnp.where(valid, _DENSITIES[self.kind](x, a, b), -jnp.inf)
        return jnp.logaddexp(found, np.log(self.floor)) if self.floor else found

    def draw(self, random: np.random.Generator, a: np.ndarray, b: Numeric = None) -> np.ndarray:
        """Observations drawn with `random` for arguments `a` and `b`, or NaN if out of range."""
        valid = np.isfinite(a) & (True if b is None else np.isfinite(b) & (b >= 0))
        a, b = np.where(valid, a, 1), np.where(valid, 1 if b is None else b, 1)
        size = np.clip(a, _LEAST, 1e15)
        match self.kind:
            case "negbin":
                b = np.maximum(b, _LEAST)
                drawn = random.poisson(np.minimum(random.gamma(b, size / b), 1e15))
            case "poisson":
                drawn = random.poisson(size)
            case "normal":
                drawn = random.normal(a, b)
            case "lognormal":
                drawn = random.lognormal(np.log(size), b)
            case _:
                drawn = random.binomial(size.round().astype(np.int64), np.minimum(b, 1))
        return np.where(valid, drawn, np.nan)


def _negbin(x: Numeric, mean: Numeric, size: Numeric) -> Numeric:
    ratio = jnp.maximum(mean, _LEAST) / size
    ways = gammaln(x + size) - gammaln(size) - gammaln(x + 1)
    return ways + x * jnp.log(ratio) - (x + size) * jnp.log1p(ratio)


def _poisson(x: Numeric, mean: Numeric, _: None) -> Numeric:
    mean = jnp.maximum(mean, _LEAST)
    return x * jnp.log(mean) - mean - gammaln(x + 1)


def _normal(x: Numeric, mean: Numeric, sd: Numeric) -> Numeric:
    return -(((x - mean) / sd) ** 2) / 2 - jnp.log(sd) - np.log(2 * np.pi) / 2


def _lognormal(x: Numeric, median: Numeric, sd: Numeric) -> Numeric:
    return _normal(jnp.log(x), jnp.log(jnp.maximum(median, 1e-30)), sd) - jnp.log(x)


def _binomial(x: Numeric, n: Numeric, p: Numeric) -> Numeric:
    # A fractional n continues the density smoothly, down to zero at n = x - 1.
    n = jnp.maximum(n, 0)
    ways = gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1)
    return ways + xlogy(x, p) + xlog1py(jnp.maximum(n - x, 0), -p)


_DENSITIES: dict[str, Callable[..., Numeric]] = {
    "negbin": _negbin,
    "poisson": _poisson,
    "normal": _normal,
    "lognormal": _lognormal,
    "binomial": _binomial,
}
