"""A quantity as it was some time ago."""

from dataclasses import dataclass

from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.types import Numeric
from ..quantities import Quantity, Setting


@dataclass(frozen=True)
class Delay:
    """A definition whose value is that of a quantity some time ago.

    Args:
        of: the quantity, as a function of (t, y, p). Before the start, y is the initial state.
        by: the lag: a parameter's name, a number or a function of `p`.
    """

    of: Quantity
    by: Setting

    def __post_init__(self) -> None:
        if not callable(self.of):
            raise InputError("write a delay as Delay(lambda t, y, p: y.S * y.I, 'tau')")

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        """Its value in a state that has not changed."""
        return self.of(t, y, p)
