"""Quantiles of observations over time."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .._base.dating.calendar import DATE, has_dates, printed_times
from .._base.errors import InputError
from .._base.namespace import Namespace
from .._base.types import Json, Record
from .._io import hub
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Stored, listed_notes
from .text import table

if TYPE_CHECKING:
    import pandas

_MOST_ROWS, _MOST_LINES, _FEWEST_COLUMNS = 15, 120, 8
_AXES = {
    "time": ("time",),
    "values": ("level", "time", "column"),
    "last_days": ("time",),
    "past_time": ("past_time",),
    "past": ("past_time", "column"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Stored):
    """Quantiles of what will be observed.

    Attributes:
        time, columns, levels: the times, the observed columns, and the quantiles' levels.
        values: an array of shape (levels, times, columns).
        record: the scenario and the settings.
        last_days: the last day of each interval, by which a hub dates it.
        past_time, past: the observations before it, of shape (times, columns).
    """

    KIND: ClassVar[str] = "forecast"
    time: np.ndarray
    columns: tuple[str, ...]
    levels: tuple[float, ...]
    values: np.ndarray
    record: Mapping[str, Json] = field(default_factory=dict)
    last_days: np.ndarray | None = None
    past_time: np.ndarray | None = None
    past: np.ndarray | None = None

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
        return {"time": printed_times(self.time), "quantiles": quantiles, **self.record}

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        arrays = {name: (axes, getattr(self, name)) for name, axes in _AXES.items()}
        record = {**self.record, "columns": list(self.columns), "levels": list(self.levels)}
        return record, {name: each for name, each in arrays.items() if each[1] is not None}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        columns, levels = tuple(record.pop("columns")), tuple(record.pop("levels"))
        own = {
            name: x.astype(DATE) if has_dates(x) else x
            for name, x in arrays.items()
            if name in _AXES
        }
        return cls(columns=columns, levels=levels, record=record, **own)

    def to_hub(
        self, location: str | None = None, target: str = hub.USUAL_TARGET
    ) -> "pandas.DataFrame":
        """The forecast as a hub's table. Its first week is the reference date, with horizon 0.

        Args:
            location: the hub's code, such as "06". A series for each label may use the labels.
            target: the hub's name for what is counted.
        """
        days = self.time if self.last_days is None else self.last_days
        return hub.hub_table(
            days, hub.locations_of(self.columns, location), self.levels, self.values, target
        )

    def save_hub(
        self,
        path: str | os.PathLike[str],
        location: str | None = None,
        target: str = hub.USUAL_TARGET,
    ) -> None:
        """Write `to_hub(location, target)` to the CSV file `path`."""
        hub.save_hub(self.to_hub(location, target), path)

    def conclusion(self) -> str:
        low, middle, high = (self.values[k, -1, 0] for k in self._shown)
        share = self.levels[self._shown[2]] - self.levels[self._shown[0]]
        end = printed_times(self.time)[-1]
        about = f" about {middle:.4g}," * (self.levels[self._shown[1]] == 0.5)
        span = f"with a chance of {share:.0%} from {low:.4g} to {high:.4g}"
        return f"At {end}, {self.columns[0]} is{about} {span}."

    @property
    def _shown(self) -> list[int]:
        return [int(abs(np.array(self.levels) - x).argmin()) for x in (0.05, 0.5, 0.95)]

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

        return forecast_chart(self, self.columns, ax, self.past_time, self.past)

    def __repr__(self) -> str:
        levels, times = [self.levels[k] for k in self._shown], printed_times(self.time)
        rows = [["forecast", "", *(f"{100 * level:g}%" for level in levels)]]
        shown = np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))
        for name in self.columns[: max(_MOST_LINES // len(shown), _FEWEST_COLUMNS)]:
            columns = [self.quantile(level)[name] for level in levels]
            rows += [[f"{times[i]!s:.19}", name, *(f"{x[i]:.5g}" for x in columns)] for i in shown]
        more = len(self.columns) - (len(rows) - 1) // len(shown)
        return (
            table(rows, left=2)
            + f"\nand {more:,} more series" * bool(more)
            + listed_notes(self.record)
        )
