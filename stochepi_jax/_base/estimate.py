"""A number with its error bar."""

import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from .graphs import is_traced

Z95 = 1.959963984540054
FIELDS = ("value", "stderr", "low", "high", "step_error")


class Estimate(eqx.Module):
    """A value, its standard error, and its 95% interval from `low` to `high`.

    The interval covers sampling error. `step_error` estimates, with its sign, how far the finite
    time step has moved the value.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    step_error: Any = 0.0

    @staticmethod
    def normal(value: Any, stderr: Any, step_error: Any = 0.0) -> "Estimate":
        return Estimate(value, stderr, value - Z95 * stderr, value + Z95 * stderr, step_error)

    @classmethod
    def among(cls, numbers: Mapping[str, Any], prefix: str = "") -> Self:
        """From the entries that have its fields' names."""
        found = (numbers[prefix + name] for name in FIELDS)
        return cls(*(x if is_traced(x) or np.ndim(x) else _plain(x) for x in found))

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(getattr(self, name)).tolist() for name in FIELDS}

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"{self.value} ± {self.stderr}"
        value, low, high = (rounded(x, self.stderr) for x in (self.value, self.low, self.high))
        return f"{value} ± {float(self.stderr):.2g} (95%: {low} to {high})"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"


def _plain(number: Any) -> float:
    """A stored result has null for NaN."""
    return math.nan if number is None else float(number)


def rounded(value: Any, error: Any) -> str:
    """The value, to the second digit of its error."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and math.isfinite(error) and value and error):
        return f"{value:.6g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(magnitude - math.floor(math.log10(error)) + 2, 2), 10)
    if 0 <= magnitude < 10:
        return f"{value:.{max(digits - magnitude - 1, 0)}f}"
    return f"{value:#.{digits}g}"
