"""The law of a jump's size."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._base.deferred import jax, jnp, special
from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.types import Numeric
from ..quantities import Quantity
from ..study.priors import Prior, law_in
from ..syntax.evaluate import Expressions
from ..syntax.parser import parse
from ..syntax.scope import Scope
from ..syntax.tree import names_in

if TYPE_CHECKING:
    from jax import Array

SIZE = "size"
# Each as a function of a standard normal z, of the chance u of a greater one, and of its arguments.
QUANTILES: dict[str, Callable[..., Numeric]] = {
    "normal": lambda z, u, mean, sd: mean + sd * z,
    "lognormal": lambda z, u, median, sd: median * jnp.exp(sd * z),
    "uniform": lambda z, u, low, high: high - (high - low) * u,
    "exponential": lambda z, u, rate: -jnp.log(u) / rate,
    "loguniform": lambda z, u, low, high: high * (low / high) ** u,
}
_MEANS: dict[str, Callable[..., Numeric]] = {
    "normal": lambda mean, sd: mean,
    "lognormal": lambda median, sd: median * jnp.exp(sd * sd / 2),
    "uniform": lambda low, high: (low + high) / 2,
    "exponential": lambda rate: 1 / rate,
    "loguniform": lambda low, high: (high - low) / jnp.log(high / low),
    "gamma": lambda shape, rate: shape / rate,
    "beta": lambda a, b: a / (a + b),
}
_NODES = 128


@dataclass(frozen=True)
class Size:
    """A law of one of the priors' kinds, whose arguments are functions of (t, y, p)."""

    kind: str
    arguments: tuple[Quantity, ...]

    @staticmethod
    def of(text: object, kinds: Mapping[str, str]) -> Size:
        """Read one such as "normal(0, s)", in which the names have those `kinds`."""
        if isinstance(text, Size):
            return text
        kind, given = law_in(text)
        nodes = [parse(each, Scope(kinds)) for each in given.values()]
        if not any(name in (*kinds, "t") for node in nodes for name in names_in(node)):
            Prior.of(text)
        if "group" in {kinds.get(name) for node in nodes for name in names_in(node)}:
            raise InputError("the law is the same for all labels; scale the size in the change")
        return Size(kind, tuple(map(Expressions, nodes)))

    def at(self, t: Numeric, y: Namespace, p: Namespace) -> list[Numeric]:
        return [each(t, y, p) for each in self.arguments]

    def mean(self, *arguments: Numeric) -> Numeric:
        return _MEANS[self.kind](*arguments)

    def quadrature(self, *arguments: Numeric) -> tuple[Array, Array]:
        """Sizes and their weights, by the trapezoid rule on a scale that makes the law a hump."""
        z = np.linspace(-7, 7, _NODES)
        if self.kind in QUANTILES:
            u = jax.scipy.stats.norm.sf(z)
            return QUANTILES[self.kind](z, u, *arguments), jax.nn.softmax(-z * z / 2)
        (a, b), is_gamma = (jnp.asarray(x, float) for x in arguments), self.kind == "gamma"
        centre = jnp.log(a) if is_gamma else special.digamma(a) - special.digamma(b)
        spread = jnp.sqrt(special.polygamma(1, a) + (0 if is_gamma else special.polygamma(1, b)))
        x, log_width = centre + jnp.minimum(spread, 1) * np.sinh(z), np.log(np.cosh(z))
        if is_gamma:
            x = jnp.minimum(x, 40)
            return jnp.exp(x) / b, jax.nn.softmax(a * x - jnp.exp(x) + log_width)
        log_density = a * jax.nn.log_sigmoid(x) + b * jax.nn.log_sigmoid(-x)
        return jax.nn.sigmoid(x), jax.nn.softmax(log_density + log_width)
