"""A quantity as it was some time ago."""

from dataclasses import dataclass
from typing import Any

from ..._base.errors import InputError
from ..quantities import Quantity


@dataclass(frozen=True)
class Delay:
    """A definition: `of(t, y, p)` as it was `by` ago. Before the start, y is the initial state.

    `by` is a parameter's name, a number or a function of `p`.
    """

    of: Quantity
    by: Any

    def __post_init__(self) -> None:
        if not callable(self.of):
            raise InputError("write a delay as Delay(lambda t, y, p: y.S * y.I, 'tau')")

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        """Its value in a state that has not changed."""
        return self.of(t, y, p)
