"""What results share: a record of plain data and some arrays, which can be saved and loaded."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from .._base.calendar import Calendar, printed_time, printed_times
from .._base.errors import InputError
from .._base.numbers import finite
from .._io import results

if TYPE_CHECKING:
    import pandas
    import xarray

USUAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
Arrays = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


class Stored:
    """A subclass says what it holds, and how to make itself from that again."""

    KIND: ClassVar[str]

    def contents(self) -> tuple[Mapping[str, Any], Arrays]:
        """The record, and each array with the names of its dimensions."""
        raise NotImplementedError

    @classmethod
    def restored(cls, record: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        record, arrays = self.contents()
        return {**record, **{name: array for name, (_, array) in arrays.items()}}

    def to_xarray(self) -> "xarray.Dataset":
        """Everything, with the record as attributes."""
        import xarray

        record, arrays = self.contents()
        return xarray.Dataset(dict(arrays), attrs=results.attributes(self.KIND, record))

    @classmethod
    def from_xarray(cls, dataset: "xarray.Dataset") -> Self:
        arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
        return cls.restored(results.record_in(dataset), arrays)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `.nc`, which `load_result` reads back whole, or `.csv` or `.json`."""
        results.save(self, path)


class Recorded:
    """An attribute that is an entry of the result's `record`, perhaps made into an object."""

    def __init__(self, convert: Callable[[Any], Any] = lambda value: value) -> None:
        self.convert = convert

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: Any, owner: type) -> Any:
        if result is None:
            return self
        value = result.record[self.name]
        return None if value is None else self.convert(value)


def quantile_at(level: float, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Between stored quantiles, which lie along the first axis."""
    if not 0 <= finite(level, "a quantile's level") <= 1:
        raise InputError(f"a quantile's level must be from 0 to 1, such as 0.95, not {level}")
    place = np.interp(level, levels, np.arange(len(levels)))
    below, above = values[[int(place), int(np.ceil(place))]]
    return below + (place % 1) * (above - below)


def listed_settings(record: Mapping[str, Any]) -> str:
    return (
        f"{record['paths']:,} path{'s' * (record['paths'] != 1)}, solver {record['solver']}, "
        f"dt {record['dt']:.4g}, seed {record['seed']}"
    )


def dates_entry(record: Mapping[str, Any], t: np.ndarray) -> dict[str, list[str]]:
    """`{"date": the times as ISO dates}` for a result that has a calendar, and else nothing."""
    calendar = Calendar.in_record(record)
    return {"date": printed_times(calendar.date_of(t))} if calendar else {}


def time_text(record: Mapping[str, Any], t: float) -> str:
    calendar = Calendar.in_record(record)
    return f"t = {t:g}" + (f" ({printed_time(calendar.date_of(t))})" if calendar else "")


def listed_notes(record: Mapping[str, Any]) -> str:
    return "".join(f"\nnote: {note}" for note in record.get("notes", ()))
