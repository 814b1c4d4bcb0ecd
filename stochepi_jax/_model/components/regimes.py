"""Telegraph noise: parameters that switch among regimes, by a Markov chain."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._base.deferred import jnp, lax
from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.numbers import finite
from ..._base.types import Numeric
from ..groups.given import GivenOver
from ..groups.layout import NO_GROUPS, Layout
from ..quantities import Formula, Hidden, Setting, Values, function_of

if TYPE_CHECKING:
    from jax import Array

MOST_REGIMES = 20
REGIME = Hidden("regime")


@dataclass(frozen=True)
class Regimes:
    """Parameters that switch among regimes, by a Markov chain that starts in the first.

    Args:
        switching: row i, column j holds the rate from regime i to regime j.
        parameters: `{name: its value in each regime}`. Numbers become the parameters `name_1`,
            `name_2` and so on. In both, an entry is a number, a name or a function of `p`.
        over: groups whose labels each follow a chain of their own. By default they share one.
    """

    switching: Sequence[Sequence[Setting]]
    parameters: Mapping[str, Sequence[Setting]]
    over: GivenOver = ()

    def __post_init__(self) -> None:
        size = _length(self.switching)
        if not 2 <= size <= MOST_REGIMES or any(_length(row) != size for row in self.switching):
            raise InputError(
                f"switching must be a square table for 2 to {MOST_REGIMES} regimes, "
                "such as [[0, 0.5], [1, 0]]"
            )
        for place, row in enumerate(self.switching):
            if not any(isinstance(x, str) or callable(x) for x in row):
                row = [finite(x, "a switching rate") for x in row]
                if row[place] and abs(sum(row)) > 1e-9 * abs(row[place]):
                    raise InputError(
                        f"row {place + 1} of switching has {row[place]:g} on the diagonal; "
                        "its entries are rates and not probabilities, so put 0 there"
                    )
        if not isinstance(self.parameters, Mapping):
            raise InputError("write the regimes' parameters as in { beta = [0.2, 0.9] }")
        for name, values in self.parameters.items():
            if _length(values) != size:
                raise InputError(f"{name} needs a list of {size} values, one for each regime")

    def merged_into(self, parameters: Mapping[str, Numeric]) -> tuple[Values, Chain]:
        """A model's `parameters` with each regime's numbers in place of names, and the chain."""
        merged = {name: x for name, x in parameters.items() if name not in self.parameters}
        values = {}
        for name, entries in self.parameters.items():
            values[name] = []
            for number, entry in enumerate(entries, 1):
                if not (isinstance(entry, str) or callable(entry) or f"{name}_{number}" in merged):
                    merged[f"{name}_{number}"], entry = entry, f"{name}_{number}"
                values[name].append(function_of(entry, f"the regimes of {name}", merged))
        rates = tuple(
            tuple(function_of(0 if i == j else x, "switching", merged) for j, x in enumerate(row))
            for i, row in enumerate(self.switching)
        )
        return merged, Chain(rates, tuple((name, tuple(x)) for name, x in values.items()))


def _length(given: object) -> int:
    return len(given) if isinstance(given, list | tuple | np.ndarray) else -1


@dataclass(frozen=True)
class Chain:
    switching: tuple[tuple[Formula, ...], ...]
    values: tuple[tuple[str, tuple[Formula, ...]], ...]

    def numbered(self, taken: Collection[str]) -> Chain:
        """The chain with the name `regime` for the regime's number, from 1, if it is free."""
        if "regime" in (*taken, *dict(self.values)):
            return self
        numbers = tuple(function_of(k + 1, "", ()) for k in range(len(self.switching)))
        return Chain(self.switching, (*self.values, ("regime", numbers)))

    def rates(self, p: Values) -> list[list[Numeric]]:
        named = Namespace("parameter", p)
        return [[rate(named) for rate in row] for row in self.switching]

    def generator(self, p: Values) -> Array:
        rates = jnp.array(self.rates(p), float)
        return rates - jnp.diag(rates.sum(axis=1))

    def shares(self, p: Values) -> Array:
        """The share of time spent in each regime, in the long run."""

        def square(_: int, matrix: Array) -> Array:
            matrix = matrix @ matrix
            return matrix / matrix.sum(axis=1, keepdims=True)

        generator = self.generator(p)
        fastest = lax.stop_gradient(abs(generator).max()) + 1e-15
        return lax.fori_loop(0, 40, square, jnp.eye(len(generator)) + generator / fastest / 2)[0]

    def values_in(self, regime: Numeric, p: Values, layout: Layout = NO_GROUPS) -> Values:
        """The switching parameters' values in a regime, or for None their means over time."""
        named = Namespace("parameter", p)
        rows = {k: [layout.fitted(k, each(named)) for each in row] for k, row in self.values}
        if regime is None:
            shares = self.shares(p)
            return {
                name: jnp.tensordot(shares, jnp.array(row, float), 1) for name, row in rows.items()
            }

        def chosen(name: str, row: list[Numeric]) -> Numeric:
            now = layout.spread(regime, layout.over(REGIME), layout.over(name))
            return functools.reduce(
                lambda earlier, x: jnp.where(now == x[0], x[1], earlier), enumerate(row), row[0]
            )

        return {name: chosen(name, row) for name, row in rows.items()}
