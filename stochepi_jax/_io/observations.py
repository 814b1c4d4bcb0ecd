"""A time series of observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas


def printed_times(time: np.ndarray) -> list[Any]:
    """Numbers, or ISO dates, with the time of day only if some row has one."""
    if time.dtype.kind != "M":
        return time.tolist()
    whole_days = (time == time.astype("datetime64[D]")).all()
    return np.datetime_as_string(time, unit="D" if whole_days else "s").tolist()


@dataclass(frozen=True, eq=False)
class Data:
    """Observations in order of time.

    Attributes:
        time: numbers in model time, or `numpy.datetime64` dates.
        values: `{column: one value a time}`, with NaN for what is missing.
        notes: all that was passed over, changed or assumed in reading.
    """

    time: np.ndarray
    values: Mapping[str, np.ndarray]
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"time": printed_times(self.time), "values": self.values, "notes": self.notes}

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame({"time": self.time, **self.values})

    def plot(self, ax: Any = None) -> Any:
        from .._plots.fit import data_chart

        return data_chart(self, ax)

    def __repr__(self) -> str:
        first, last = printed_times(self.time[[0, -1]])
        return f"<Data: {', '.join(self.values)} at {len(self.time):,} times, {first} to {last}>"
