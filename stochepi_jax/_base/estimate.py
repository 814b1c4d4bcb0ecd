"""A number with its error bar."""

import math
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import numpy as np

from .graphs import is_traced
from .numbers import array_module, hypot, rounded
from .types import Numeric, Record

Z95 = 1.959963984540054
FIELDS = ("value", "stderr", "low", "high", "step_error")


class Estimate(eqx.Module):
    """A value, its standard error, and its 95% interval from `low` to `high`.

    Attributes:
        value, stderr: numbers, or arrays of one shape. `stderr` is the sampling error.
        low, high: the ends of the interval, which allows for the step error too, and so holds the
            equation's own value.
        step_error: an estimate, with its sign, of how far the finite time step has moved the value.
    """

    value: Numeric
    stderr: Numeric
    low: Numeric
    high: Numeric
    step_error: Numeric = 0.0

    @staticmethod
    def normal(value: Numeric, stderr: Numeric, step_error: Numeric = 0.0) -> "Estimate":
        """The estimate whose interval is `value` ± 1.96 `stderr`, widened for its `step_error`."""
        ends = allowing_for(value, value - Z95 * stderr, value + Z95 * stderr, step_error)
        return Estimate(value, stderr, *ends, step_error)

    @classmethod
    def among(cls, numbers: Mapping[str, Numeric], prefix: str = "") -> Self:
        """The estimate held in `numbers`, under its fields' names with `prefix` before them."""
        found = (numbers[prefix + name] for name in FIELDS)
        return cls(*(x if is_traced(x) or np.ndim(x) else _plain(x) for x in found))

    def to_dict(self) -> Record:
        """Its fields by name, as plain numbers or lists."""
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


@np.errstate(invalid="ignore")
def allowing_for(
    value: Numeric, low: Numeric, high: Numeric, step_error: Numeric, margin: Numeric = np.nan
) -> tuple[Numeric, Numeric]:
    """Move a sampling interval against the step error, and keep `value` inside it.

    Args:
        margin: how far the step error may be off, at 95%. Where that is not known, the interval
            holds the sampling interval both as it is and as it is moved.
    """
    xp = array_module(value, low, high, step_error, margin)
    shift, known = xp.where(xp.isfinite(step_error), step_error, 0), xp.isfinite(margin)
    margin = xp.where(known, margin, 0)
    moved = (
        value - shift - hypot(value - low, margin),
        value - shift + hypot(high - value, margin),
    )
    low, high = xp.where(known, value, low), xp.where(known, value, high)
    ends = xp.minimum(moved[0], low), xp.maximum(moved[1], high)
    return ends if xp is not np or np.ndim(ends[0]) else (float(ends[0]), float(ends[1]))


def _plain(number: Numeric) -> float:
    # A stored result has null for NaN.
    return math.nan if number is None else float(number)
