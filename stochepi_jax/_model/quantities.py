"""Values that a model may give as a name, a number or a function."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from .._base.errors import known
from .._base.numbers import finite

Values = dict[str, Any]
# Of the parameters alone, and of (t, y, p).
Formula = Callable[[Any], Any]
Quantity = Callable[[Any, Any, Any], Any]


class Hidden(str):
    """The name of a state or a parameter that the package adds, which no user's name can equal."""

    __slots__ = ()

    def __new__(cls, *parts: object) -> "Hidden":
        # No model's name begins with a space.
        return super().__new__(cls, " " + " ".join(str(part).strip() for part in parts))


@dataclass(frozen=True)
class _Given:
    value: str | float

    def __call__(self, *arguments: Any) -> Any:
        return arguments[-1][self.value] if isinstance(self.value, str) else self.value


def function_of(given: Any, what: str, names: Iterable[str]) -> Callable[..., Any]:
    """One whose last argument is `p`."""
    if isinstance(given, str):
        return _Given(*known(given, names, "parameter", what))
    return given if callable(given) else _Given(finite(given, what))
