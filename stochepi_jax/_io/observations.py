"""A time series of observations."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from .._base.dating.calendar import DATE, DAY, has_dates, printed_time, printed_times
from .._base.errors import InputError
from .._base.types import Record
from .._plots.style import Drawn, OptionalAxes
from .intervals import Dating, intervals_of
from .spacing import Spacing

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Data:
    """Observations in order of time. Each row covers an interval, from `start` to `end`.

    A count is the total over its row's interval, and any other value is seen at its end.

    Attributes:
        time: numbers in model time, or `numpy.datetime64` dates.
        values: `{column: one value a time}`, with NaN for what is missing.
        notes: all that was passed over, changed or assumed in reading.
        edges: the first row's start, and then each row's end. By default a row ends at its time,
            and the first is as long as the others.
        opens_with_total: whether the first row is a running total, since no known time.
    """

    time: np.ndarray
    values: Mapping[str, np.ndarray]
    notes: tuple[str, ...] = ()
    edges: np.ndarray | None = field(default=None, kw_only=True)
    opens_with_total: bool = field(default=False, kw_only=True)

    @property
    def start(self) -> np.ndarray:
        """When each row's interval begins."""
        return self._edges()[:-1]

    @property
    def end(self) -> np.ndarray:
        """When each row's interval ends, which is when the next begins."""
        return self._edges()[1:]

    @property
    def last_days(self) -> np.ndarray:
        """The last day of each row's interval, by which hubs date it, or else the row's time."""
        if not has_dates(self.end):
            return self.time
        return np.where(self.end == self.time, self.end, self.end - DAY)

    def _edges(self) -> np.ndarray:
        time = np.asarray(self.time)
        if self.edges is not None and len(self.edges) == len(time) + 1:
            return self.edges
        if self.edges is not None:
            raise InputError("edges must hold the first row's start, and then each row's end")
        time = time.astype(DATE if has_dates(time) else float)
        if not len(time) or np.isnan(time).any() or (time[1:] < time[:-1]).any():
            raise InputError("the data's times must be in order; read_data sorts a table")
        first = intervals_of(np.unique(time), Dating(), []).edges[:1]
        return np.concatenate([first, time])

    def only(self, rows: np.ndarray) -> "Data":
        """Return some of the rows. Each takes in those that were left out before it.

        Args:
            rows: a mask, true for the rows to keep.
        """
        edges = np.concatenate([self.start[rows][:1], self.end[rows]])
        values = {name: np.asarray(x)[rows] for name, x in self.values.items()}
        return replace(self, time=self.time[rows], values=values, edges=edges)

    def extended(self, count: int) -> "Data":
        """Return a copy that goes on, at the usual spacing, with missing values.

        Args:
            count: how many rows to add.
        """
        edges, steps = self._edges(), np.arange(1, count + 1)
        time = self.time.astype(edges.dtype)
        spacing = Spacing.of(np.unique(edges[len(time) > 1 :]))
        later = spacing.after(edges[-2:, None], steps)[-1]
        at_start = time[-1] < edges[-1] and time[-1] == edges[-2]
        labels = np.r_[edges[-1:], later[:-1]] if at_start else later - (edges[-1] - time[-1])
        values = {name: np.r_[x, np.full(count, np.nan)] for name, x in self.values.items()}
        return replace(self, time=np.r_[time, labels], values=values, edges=np.r_[edges, later])

    def first_interval(self) -> str:
        """The first row's interval, in words."""
        ends = self._edges()[:2]
        if not has_dates(ends):
            return f"t = {printed_time(ends[0])} to {printed_time(ends[1])}"
        start, end = (text.replace("T", " ") for text in np.datetime_as_string(ends, "m"))
        days = float((ends[1] - ends[0]) / DAY)
        return f"{start} to {end} ({days:.4g} day{'s' * (days != 1)})"

    def to_dict(self) -> Record:
        """What `stochepi data --json` prints."""
        edges = printed_times(self._edges())
        return {
            "time": printed_times(self.time),
            "start": edges[:-1],
            "end": edges[1:],
            "values": self.values,
            "notes": self.notes,
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """A table of the times and each column."""
        import pandas

        return pandas.DataFrame({"time": self.time, **self.values})

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw each column over time.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.fit import data_chart

        return data_chart(self, ax)

    def __repr__(self) -> str:
        first, last = printed_times(self.time[[0, -1]])
        return f"<Data: {', '.join(self.values)} at {len(self.time):,} times, {first} to {last}>"
