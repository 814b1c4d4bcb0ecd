"""Quantiles of observations over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._base.calendar import printed_times
from .._base.errors import InputError
from .._base.namespace import Namespace
from .._base.types import Record
from .._plots.style import Drawn, OptionalAxes
from .text import table

if TYPE_CHECKING:
    import pandas

_MOST_ROWS, _MOST_LINES, _FEWEST_COLUMNS = 15, 120, 8


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Quantiles of what will be observed.

    Attributes:
        time, columns, levels: the times, the observed columns, and the quantiles' levels.
        values: an array of shape (levels, times, columns).
    """

    time: np.ndarray
    columns: tuple[str, ...]
    levels: tuple[float, ...]
    values: np.ndarray

    def quantile(self, level: float) -> Namespace:
        """Return a quantile, as `{column: one value a time}`.

        Args:
            level: one of `levels`.
        """
        if level not in self.levels:
            raise InputError(f"the levels are {', '.join(map(str, self.levels))}; choose one")
        rows = self.values[self.levels.index(level)].T
        return Namespace("column", dict(zip(self.columns, rows, strict=True)))

    def to_dict(self) -> Record:
        """The times, and the quantiles by level and column."""
        quantiles = {str(level): self.quantile(level) for level in self.levels}
        return {"time": printed_times(self.time), "quantiles": quantiles}

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one row for each time, column and level."""
        import pandas

        axes = [printed_times(self.time), self.columns, self.levels]
        rows = pandas.MultiIndex.from_product(axes, names=["time", "column", "quantile"])
        values = self.values.transpose(1, 2, 0).ravel()
        return pandas.DataFrame({"value": values}, rows).reset_index()

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw each column's median, with its 50% and 95% bands.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.fit import forecast_chart

        return forecast_chart(self, self.columns, ax)

    def __repr__(self) -> str:
        rows, times = [["forecast", "", "5%", "50%", "95%"]], printed_times(self.time)
        shown = np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))
        for name in self.columns[: max(_MOST_LINES // len(shown), _FEWEST_COLUMNS)]:
            columns = [self.quantile(level)[name] for level in (0.05, 0.5, 0.95)]
            rows += [[f"{times[i]!s:.19}", name, *(f"{x[i]:.5g}" for x in columns)] for i in shown]
        more = len(self.columns) - (len(rows) - 1) // len(shown)
        return table(rows, left=2) + f"\nand {more:,} more series" * bool(more)
