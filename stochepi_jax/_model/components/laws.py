"""How an observation is distributed, given the state."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._base.deferred import jnp
from ..._base.errors import InputError, known
from ..._base.namespace import Namespace
from ..._base.numbers import finite
from ..._base.types import Numeric
from ..groups.given import GivenOver, names_of
from ..groups.layout import Over
from ..quantities import Quantity, Setting, function_of
from .densities import DENSITIES

if TYPE_CHECKING:
    from jax import Array

ARGUMENTS = {
    "negbin": ("mean", "size"),
    "poisson": ("mean",),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd of log"),
    "binomial": ("n", "p"),
    "rounded_normal": ("mean", "sd"),
    "exact": ("count",),
}
COUNTS = ("negbin", "poisson", "binomial", "rounded_normal", "exact")
OWN = "own"
# The day of the row's date, from 1 for Monday to 7 for Sunday. A law finds it among `p`.
WEEKDAY = "weekday"
# Of (x, t, y, p), or for a sampler of (key, t, y, p).
OwnFunction = Callable[[Numeric, Numeric, Namespace, Namespace], Numeric]
GivenLaw: TypeAlias = "Law | str | OwnFunction"
_LEAST_DRAWN = 1e-12


@dataclass(frozen=True, init=False)
class Law:
    """How an observation is distributed given the state, as in `Law("negbin", mean, size)`.

    Args:
        kind: "negbin" (mean, size), "poisson" (mean), "normal" (mean, sd), "lognormal" (median,
            sd of log), "binomial" (n, p), "rounded_normal" (mean, sd) or "exact" (count). Or a log
            density of your own, as a JAX function of (x, t, y, p), which needs no arguments.
        arguments: functions of (t, y, p). `y` also holds each flow's total since the previous
            observation, and `p.weekday` is the row's day, from 1 for Monday to 7.
        floor: is added to the density.
        zero: the chance that the observation is zero whatever the state: a number, or a function.
        sampler: for your own density, a JAX function of (key, t, y, p) that draws an observation.
            Bands and forecasts need it.
        over: the groups that have a series for each label, where the arrays' shapes leave a doubt.
            Your own density gets `x` as an array, and gives one like it, or one number for all.
    """

    kind: str
    arguments: tuple[Quantity, ...]
    floor: float
    zero: Quantity | None = None
    density: OwnFunction | None = None
    sampler: OwnFunction | None = None
    over: Over | None = None

    def __init__(
        self,
        kind: str | OwnFunction,
        *arguments: Quantity,
        floor: float = 0.0,
        zero: Setting = None,
        sampler: OwnFunction | None = None,
        over: GivenOver | None = None,
    ) -> None:
        if over is not None:
            vars(self).update(over=names_of(over))
        if callable(kind):
            if arguments or not (sampler is None or callable(sampler)):
                raise InputError("write Law(log_density, sampler=draw), with no other arguments")
            vars(self).update(density=kind, sampler=sampler)
            kind = OWN
        else:
            known(kind, ARGUMENTS, "law", "the laws of observation")
            if len(arguments) != len(ARGUMENTS[kind]) or not all(map(callable, arguments)):
                raise InputError(f"write the law as {kind}({', '.join(ARGUMENTS[kind])})")
            if sampler is not None:
                raise InputError(f"{kind} has a sampler already; leave yours out")
        if finite(floor, "floor") < 0:
            raise InputError(f"floor is {floor:g}; make it 0 or more")
        if zero is not None:
            if not (callable(zero) or 0 <= finite(zero, "zero") <= 1):
                raise InputError(f"zero is {zero:g}, and it is a chance; make it from 0 to 1")
            vars(self).update(zero=function_of(zero, "zero", ()))
        vars(self).update(kind=kind, arguments=arguments, floor=float(floor))

    def with_groups(self, over: Over) -> Law:
        """A copy with a series for each label of the groups `over`."""
        other = copy.copy(self)
        vars(other).update(over=over)
        return other

    def log_density(self, x: Numeric, a: Numeric, b: Numeric = None, zero: Numeric = 0) -> Numeric:
        """The log density of the observation `x`, where the law's arguments are `a` and `b`.

        Arguments out of their range give minus infinity, and no NaN in the gradient.

        Args:
            zero: the value of the law's `zero`, if it has one.
        """
        return self.with_floor(self._with_zeros(x, self._built_in(x, a, b), zero))

    def unfloored(self, x: Numeric, t: Numeric, y: Namespace, p: Namespace) -> Array:
        """The log density of `x` at one state, without the floor."""
        if self.density:
            found = jnp.asarray(self.density(x, t, y, p), float)
        else:
            found = self._built_in(x, *(jnp.asarray(f(t, y, p), float) for f in self.arguments))
        return self._with_zeros(x, found, self.zero and jnp.asarray(self.zero(t, y, p), float))

    def with_floor(self, log_density: Numeric) -> Numeric:
        if not self.floor:
            return log_density
        larger = jnp.maximum(log_density, math.log(self.floor))
        # What the lesser adds is below log 2, and XLA vectorises it in single precision alone.
        gap = jnp.abs(log_density - math.log(self.floor)).astype(jnp.float32)
        return larger + jnp.log1p(jnp.exp(-gap)).astype(larger.dtype)

    def at_best(self, x: Numeric, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        """The log density that `x` would have if the law were centred on it, or NaN if unknown."""
        if self.density:
            return jnp.nan
        b = jnp.asarray(self.arguments[-1](t, y, p), float)
        if self.kind == "binomial":
            return self._built_in(x, x / jnp.maximum(b, 1e-30), b)
        return self._built_in(x, x, b if len(self.arguments) > 1 else None)

    def prediction(self, key: Array, t: Numeric, y: Namespace, p: Namespace) -> Array:
        """The three numbers that `draw` takes. For one's own law, the first is already a draw."""
        given = [f(t, y, p) for f in self.arguments]
        given = given or [self.sampler(key, t, y, p) if self.sampler else jnp.nan]
        three = given[0], given[-1], self.zero(t, y, p) if self.zero else 0
        return jnp.array(jnp.broadcast_arrays(*three), float)

    def draw(
        self, random: np.random.Generator, a: np.ndarray, b: Numeric = None, zero: Numeric = 0
    ) -> np.ndarray:
        """Observations drawn with `random` for arguments `a` and `b`, or NaN if out of range.

        Args:
            zero: the value of the law's `zero`, if it has one.
        """
        b = b if len(self.arguments) > 1 else None
        valid = np.isfinite(a) & (True if b is None else np.isfinite(b) & (b >= 0))
        a, b = np.where(valid, a, 1), np.where(valid, 1 if b is None else b, 1)
        size = np.clip(a, _LEAST_DRAWN, 1e15)
        match self.kind:
            case "negbin":
                b = np.maximum(b, _LEAST_DRAWN)
                drawn = random.poisson(np.minimum(random.gamma(b, size / b), 1e15))
            case "poisson":
                drawn = random.poisson(size)
            case "normal":
                drawn = random.normal(a, b)
            case "rounded_normal":
                drawn = np.maximum(random.normal(a, b).round(), 0)
            case "lognormal":
                drawn = random.lognormal(np.log(size), b)
            case "binomial":
                drawn = random.binomial(size.round().astype(np.int64), np.minimum(b, 1))
            case "exact":
                drawn = size.round()
            case _:
                drawn = a
        if self.zero:
            drawn = np.where(random.uniform(size=a.shape) < zero, 0, drawn)
        return np.where(valid, drawn, np.nan)

    def _built_in(self, x: Numeric, a: Numeric, b: Numeric = None) -> Numeric:
        valid = jnp.isfinite(a)
        if b is not None:
            may_be_zero = self.kind in ("binomial", "rounded_normal")
            in_range = jnp.isfinite(b) & (b >= 0 if may_be_zero else b > 0)
            if self.kind == "binomial":
                valid, in_range = valid & (x < a + 1), in_range & (b <= 1)
            # A `b` that all paths share stays one number, and its gamma functions are taken once.
            valid, b = valid & in_range, jnp.where(in_range, b, 0.5)
        return jnp.where(valid, DENSITIES[self.kind](x, jnp.where(valid, a, x + 1), b), -jnp.inf)

    def _with_zeros(self, x: Numeric, log_density: Numeric, zero: Numeric) -> Numeric:
        if not self.zero:
            return log_density
        # A continuous law has no mass of its own at zero.
        own = jnp.exp(log_density) if self.kind in (*COUNTS, OWN) else 0.0
        at_zero = jnp.log(jnp.where(x == 0, zero + (1 - zero) * own, 1))
        found = jnp.where(x == 0, at_zero, jnp.log1p(-jnp.where(x == 0, 0, zero)) + log_density)
        return jnp.where((zero >= 0) & (zero <= 1), found, -jnp.inf)


def as_law(given: GivenLaw) -> Law | str:
    """A bare function is a log density. Text is read once the model's names are known."""
    return Law(given) if callable(given) else given
