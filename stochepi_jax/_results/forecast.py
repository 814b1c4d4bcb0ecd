"""Quantiles of observations over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.calendar import printed_times
from .._base.errors import InputError
from .._base.namespace import Namespace
from .text import table

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 15


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`values` has shape (levels, times, columns)."""

    time: np.ndarray
    columns: tuple[str, ...]
    levels: tuple[float, ...]
    values: np.ndarray

    def quantile(self, level: float) -> Namespace:
        """`{column: one value a time}`, for one of `levels`."""
        if level not in self.levels:
            raise InputError(f"the levels are {', '.join(map(str, self.levels))}; choose one")
        rows = self.values[self.levels.index(level)].T
        return Namespace("column", dict(zip(self.columns, rows, strict=True)))

    def to_dict(self) -> dict[str, Any]:
        quantiles = {str(level): self.quantile(level) for level in self.levels}
        return {"time": printed_times(self.time), "quantiles": quantiles}

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one row for each time, column and level."""
        import pandas

        axes = [printed_times(self.time), self.columns, self.levels]
        rows = pandas.MultiIndex.from_product(axes, names=["time", "column", "quantile"])
        return pandas.DataFrame(
            {"value": self.values.transpose(1, 2, 0).ravel()}, rows
        ).reset_index()

    def plot(self, ax: Any = None) -> Any:
        from .._plots.fit import forecast_chart

        return forecast_chart(self, ax)

    def __repr__(self) -> str:
        rows, times = [["forecast", "", "5%", "50%", "95%"]], printed_times(self.time)
        shown = np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))
        for name in self.columns:
            columns = [self.quantile(level)[name] for level in (0.05, 0.5, 0.95)]
            rows += [[f"{times[i]!s:.19}", name, *(f"{x[i]:.5g}" for x in columns)] for i in shown]
        return table(rows, left=2)
