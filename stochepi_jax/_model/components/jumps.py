"""Sudden changes of the state, at random times."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..._base.errors import InputError, known
from ..quantities import function_of


@dataclass(frozen=True, init=False)
class Jump:
    """At events that come at `rate`, `change[compartment]` is added. The drift stays as it is.

    Each value is a name, a number or a function of (t, y, p).
    """

    rate: Any
    change: tuple[tuple[str, Any], ...]

    def __init__(self, rate: Any, change: Mapping[str, Any]) -> None:
        if not isinstance(change, Mapping) or not change:
            raise InputError('a jump needs a change, such as change = { I = "0.3*I" }')
        vars(self).update(rate=rate, change=tuple(change.items()))

    def resolved(self, compartments: Iterable[str], names: Iterable[str]) -> "Jump":
        """With a function for each value."""
        known(dict(self.change), compartments, "compartment", "a jump's change")
        change = {k: function_of(x, f"a jump's change in {k}", names) for k, x in self.change}
        return Jump(function_of(self.rate, "a jump's rate", names), change)
