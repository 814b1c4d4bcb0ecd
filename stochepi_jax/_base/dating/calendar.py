"""The calendar, which ties model time to dates for data, covariates, forecasts and plots."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..types import Json, Numeric, Record
from .dates import written

# A model time, or a date.
Time = float | str | datetime.date | np.datetime64
DAYS_IN = {"day": 1.0, "week": 7.0, "year": 365.25}
DATE = "datetime64[s]"
# In a model file, the date as a number.
CALENDAR_YEAR = "calendar_year"
SECOND, DAY = np.timedelta64(1, "s"), np.timedelta64(86_400, "s")


@dataclass(frozen=True)
class Calendar:
    """Model time `t` falls on `date`, and counts in `time_unit`."""

    date: np.datetime64
    t: float = 0.0
    time_unit: str = "day"

    def time_of(self, dates: Numeric) -> Numeric:
        return self.t + (dates - self.date) / SECOND / (86_400 * DAYS_IN[self.time_unit])

    def date_of(self, t: Numeric) -> Numeric:
        """The date at a model time, to the nearest second."""
        seconds = (np.asarray(t, float) - self.t) * 86_400 * DAYS_IN[self.time_unit]
        return self.date + seconds.round().astype(np.int64) * SECOND

    def to_dict(self) -> Record:
        return {"t": self.t, "date": printed_time(self.date), "time_unit": self.time_unit}

    @staticmethod
    def in_record(record: Mapping[str, Json]) -> "Calendar | None":
        """The calendar of a stored result, if it has one."""
        kept = record.get("calendar")
        return kept and Calendar(np.datetime64(kept["date"], "s"), kept["t"], kept["time_unit"])

    def __str__(self) -> str:
        return f"t = {self.t:.10g} is {printed_time(self.date)}, and t counts {self.time_unit}s"


def has_dates(time: np.ndarray) -> bool:
    return time.dtype.kind == "M"


def are_whole_days(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("datetime64[D]")).all())


def printed_times(time: np.ndarray) -> list[Json]:
    """Numbers, or ISO dates, with the time of day only if some row has one."""
    if not has_dates(time):
        return time.tolist()
    return np.datetime_as_string(time, unit="D" if are_whole_days(time) else "s").tolist()


def printed_time(time: Numeric) -> str:
    (shown,) = printed_times(np.array([time]))
    return shown if isinstance(shown, str) else f"{shown:.10g}"


def is_dated(value: object) -> bool:
    """Whether a setting is meant as a date, and not as a number."""
    return isinstance(value, str | np.datetime64 | datetime.date)


def date_in(value: object, what: str) -> np.datetime64:
    """A date object, or a text that can mean only one date. A month stands for its first day."""
    if isinstance(value, np.datetime64) and not np.isnat(value):
        return value.astype(DATE)
    text = value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
    found = written(text)
    if found and found.kind in ("month", "year and number"):
        found = found._replace(kind="day", numbers=(*found.numbers, 1))
    if found and found.kind == "day" and max(found.numbers) > 99:
        days = set(filter(None, map(found.day, found.orders)))
        if len(days) == 1:
            return np.datetime64(days.pop(), "s") + found.clock * SECOND
    raise InputError(f"{what} is '{text:.40}'; write a date as 2020-03-01")
