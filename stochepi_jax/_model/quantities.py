"""Values that a model may give as a name, a number or a function."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._base.deferred import is_traced, jnp
from .._base.errors import InputError, known
from .._base.namespace import Namespace
from .._base.numbers import finite
from .._base.types import Numeric, PyTree

Values = dict[str, Numeric]
# Of the parameters alone, and of (t, y, p).
Formula = Callable[[Namespace], Numeric]
Quantity = Callable[[Numeric, Namespace, Namespace], Numeric]
# A name, a number or a function as a user gives it, which a model then holds as a function.
Setting: TypeAlias = Any


class Hidden(str):
    """The name of a state or a parameter that the package adds, which no user's name can equal."""

    __slots__ = ()

    def __new__(cls, *parts: object) -> "Hidden":
        # No model's name begins with a space.
        return super().__new__(cls, " " + " ".join(str(part).strip() for part in parts))


@dataclass(frozen=True)
class _Given:
    value: str | float

    def __call__(self, *arguments: Numeric) -> Numeric:
        return arguments[-1][self.value] if isinstance(self.value, str) else self.value


def function_of(given: object, what: str, names: Iterable[str]) -> Callable[..., Numeric]:
    """Turn a name, a number or a function into a function whose last argument is `p`."""
    if isinstance(given, str):
        return _Given(*known(given, names, "parameter", what))
    return given if callable(given) else _Given(finite(given, what))


def vector(values: Mapping[str, Numeric], names: Iterable[str], dtype: PyTree = None) -> Numeric:
    """The named values in order. What is absent is zero."""
    return jnp.array([values.get(name, 0.0) for name in names], dtype)


def checked_bounds(
    bounds: Mapping[str, tuple[float | None, float | None]], values: Values
) -> dict[str, tuple[float, float]]:
    """The parameters' bounds, with no end left open as None, checked to hold their `values`."""
    checked = {}
    for name in known(bounds, values, "parameter", "bounds"):
        low, high = (
            open_end if end in (None, open_end) else finite(end, f"a bound of {name}")
            for end, open_end in zip(bounds[name], (-np.inf, np.inf), strict=True)
        )
        cells = () if is_traced(values[name]) else np.ravel(values[name])
        outside = np.extract(np.less(cells, low) | np.greater(cells, high), cells)
        if low >= high or outside.size:
            raise InputError(
                f"{name} is {(*outside[:1], values[name])[0]}, with bounds from {low:g} to "
                f"{high:g}; put the lower bound first, and the value between them"
            )
        checked[name] = (low, high)
    return checked
