"""The result of `sweep`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.estimate import FIELDS
from .._base.types import Json, Numeric, Record
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Attribute, Stored, listed_settings
from .text import table

_MOST_SHOWN = 11, 7


class _Array(Attribute):
    def __get__(self, sweep: "Sweep", owner: type) -> Numeric:
        return self if sweep is None else sweep.arrays.get(self.name, sweep.arrays["value"])


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Stored):
    """An estimate over a grid of parameters.

    Attributes:
        axes: `{parameter: values}`.
        value, stderr, low, high, step_error, r0: arrays with those axes, in that order.
    """

    KIND = "sweep"
    record: Mapping[str, Json]
    axes: Mapping[str, np.ndarray]
    arrays: Mapping[str, np.ndarray]

    value = _Array()
    stderr = _Array()
    low = _Array()
    high = _Array()
    step_error = _Array()
    r0 = _Array()

    @property
    def quantity(self) -> str:
        """What was estimated, in words."""
        record = self.record
        if record["of"] == "extinction":
            return f"probability of reaching {record['level']:g} by t = {record['t_end']:g}"
        mean = f"long-run mean of {' + '.join(record['infected'])}"
        return {"lyapunov": "Lyapunov exponent", "r0": "R0", "stationary": mean}[record["of"]]

    def _labels(self) -> list[str]:
        """The axes' names in a file, apart from those of the arrays."""
        return [f"{name}_parameter" if name in (*FIELDS, "r0") else name for name in self.axes]

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        labels = tuple(self._labels())
        axes = {label: ((label,), x) for label, x in zip(labels, self.axes.values(), strict=True)}
        record = {**self.record, "varied": dict(zip(self.axes, labels, strict=True))}
        return record, axes | {name: (labels, array) for name, array in self.arrays.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        axes = {name: arrays.pop(label) for name, label in record.pop("varied").items()}
        return cls(record, axes, arrays)

    def to_dict(self) -> Record:
        return {**self.record, "axes": self.axes, **self.arrays}

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw a curve, or a phase diagram with the lines R0 = 1 and exponent = 0.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.phase import sweep_chart

        found = {name: getattr(self, name) for name in ("value", "low", "high", "r0")}
        return sweep_chart(self.record, self.quantity, self.axes, found, ax)

    def __repr__(self) -> str:
        names, values = list(self.axes), list(self.axes.values())
        shown = [
            np.unique(np.linspace(0, len(axis) - 1, most).round().astype(int))
            for axis, most in zip(values, _MOST_SHOWN, strict=False)
        ]
        if len(names) == 1:
            rows = [[names[0], "value", "stderr", "R0"]]
            columns = (values[0], self.value, self.stderr, self.r0)
            formats = list(zip(columns, (".4g", ".5g", ".2g", ".5g"), strict=True))
            rows += [[format(column[i], form) for column, form in formats] for i in shown[0]]
        else:
            rows = [[f"{names[0]} \\ {names[1]}", *(f"{x:.4g}" for x in values[1][shown[1]])]]
            rows += [
                [f"{values[0][i]:.4g}", *(f"{x:.4g}" for x in self.value[i, shown[1]])]
                for i in shown[0]
            ]
        size = " by ".join(str(len(axis)) for axis in values)
        how = f", each {listed_settings(self.record)}" if "paths" in self.record else ""
        return f"{self.record['model']}: {self.quantity} at {size} points{how}\n\n{table(rows)}"

    def conclusion(self) -> str:
        if np.isnan(self.value).all():
            return "No point gave a value."
        if self.record["of"] != "lyapunov":
            least, most = np.nanmin(self.value), np.nanmax(self.value)
            return f"The {self.quantity} ranges from {least:.4g} to {most:.4g}."
        dying = self.high < 0
        return (
            f"The infection dies out at {dying.sum():,} of {dying.size:,} points, "
            f"and at {(dying & (self.r0 > 1)).sum():,} of those R0 is above 1."
        )
