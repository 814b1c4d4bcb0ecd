"""Sudden changes of the state, at random times."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..._base.errors import InputError, known
from ..groups.given import GivenOver, check_has_groups, checked_over, names_of
from ..groups.layout import Layout, Over
from ..quantities import Setting, function_of


@dataclass(frozen=True, init=False)
class Jump:
    """A sudden change of the state, at random times. The drift stays as it is.

    Args:
        rate: how often it comes: a name, a number or a function of (t, y, p).
        change: `{compartment: what is added}`, each given in the same way.
        over: groups whose labels each have jumps of their own. By default all jump together.
    """

    rate: Setting
    change: tuple[tuple[str, Setting], ...]
    over: Over = ()

    def __init__(self, rate: Setting, change: Mapping[str, Setting], over: GivenOver = ()) -> None:
        if not isinstance(change, Mapping) or not change:
            raise InputError('a jump needs a change, such as change = { I = "0.3*I" }')
        vars(self).update(rate=rate, change=tuple(change.items()), over=names_of(over))

    def resolved(self, compartments: Iterable[str], names: Iterable[str], layout: Layout) -> "Jump":
        """The same jump with a function for each value, checked against the model's names."""
        known(dict(self.change), compartments, "compartment", "a jump's change")
        change = {k: function_of(x, f"a jump's change in {k}", names) for k, x in self.change}
        over = checked_over(layout, self.over, "a jump")
        check_has_groups(layout, change, over, "a jump")
        return Jump(function_of(self.rate, "a jump's rate", names), change, over)
