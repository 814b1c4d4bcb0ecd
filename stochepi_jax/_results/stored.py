"""What results share: a record of plain data and some arrays, which can be saved and loaded."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import numpy as np

from .._base.dating.calendar import Calendar, printed_time, printed_times
from .._base.errors import InputError
from .._base.files import replacing
from .._base.numbers import finite
from .._base.types import Json, Record
from .._io import results
from .._io.record_arrays import Arrays, moved_back, moved_out

if TYPE_CHECKING:
    import pandas
    import xarray

USUAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Stored:
    """A result that can be saved. A subclass says what it holds, and how to restore it."""

    KIND: ClassVar[str]

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        """The record, and each array with the names of its dimensions."""
        raise NotImplementedError

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        """Make the result again from its `contents`."""
        raise NotImplementedError

    def conclusion(self) -> str:
        """What the result means, in a sentence."""
        raise NotImplementedError

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table."""
        import xarray

        return xarray.Dataset(dict(self.contents()[1])).to_dataframe().reset_index()

    def to_dict(self) -> Record:
        """What `--json` prints."""
        record, arrays = self.contents()
        return {**record, **{name: array for name, (_, array) in arrays.items()}}

    def to_xarray(self) -> "xarray.Dataset":
        """Everything, with any groups as dimensions and the rest of the record as attributes."""
        import xarray

        record, arrays = moved_out(*self.contents())
        return xarray.Dataset(dict(arrays), attrs=results.attributes(self.KIND, record))

    def netcdf_groups(self) -> Mapping[str, "xarray.Dataset"]:
        """More groups of a saved file, for other tools to read."""
        return {}

    @classmethod
    def from_xarray(cls, dataset: "xarray.Dataset") -> Self:
        """Make the result again from the `dataset` that `to_xarray` gave."""
        arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
        return cls.restored(*moved_back(results.record_in(dataset), arrays))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, whole or not at all.

        Args:
            path: a `.nc` file, which `load_result` reads back, or a `.csv` or `.json` file.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".csv":
            results.save_table(self.to_pandas(), path)
            return
        with replacing(path, results.RESULT_SUFFIXES) as temporary:
            if suffix == ".nc":
                self.to_xarray().to_netcdf(temporary, engine="h5netcdf")
                for name, group in self.netcdf_groups().items():
                    group.to_netcdf(temporary, mode="a", group=name, engine="h5netcdf")
            else:
                temporary.write_text(results.to_json(self.to_dict()) + "\n", encoding="utf-8")


class Attribute:
    """A descriptor that knows its own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name


class _HasRecord(Protocol):
    @property
    def record(self) -> Mapping[str, Json]: ...


class Recorded(Attribute):
    """An attribute that is an entry of the result's `record`, perhaps made into an object."""

    def __init__(self, convert: Callable[[Json], object] = lambda value: value) -> None:
        self.convert = convert

    def __get__(self, result: _HasRecord | None, owner: type) -> Json:
        if result is None:
            return self
        value = result.record[self.name]
        return None if value is None else self.convert(value)


def quantile_at(level: float, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate between stored quantiles, which lie along the first axis."""
    if not 0 <= finite(level, "a quantile's level") <= 1:
        raise InputError(f"a quantile's level must be from 0 to 1, such as 0.95, not {level}")
    place = np.interp(level, levels, np.arange(len(levels)))
    below, above = values[[int(place), int(np.ceil(place))]]
    return below + (place % 1) * (above - below)


def listed_settings(record: Mapping[str, Json]) -> str:
    return (
        f"{record['paths']:,} path{'s' * (record['paths'] != 1)}, solver {record['solver']}, "
        f"dt {record['dt']:.4g}, seed {record['seed']}"
    )


def dates_entry(record: Mapping[str, Json], t: np.ndarray) -> dict[str, list[str]]:
    """`{"date": the times as ISO dates}` for a result that has a calendar, and else nothing."""
    calendar = Calendar.in_record(record)
    return {"date": printed_times(calendar.date_of(t))} if calendar else {}


def time_text(record: Mapping[str, Json], t: float) -> str:
    calendar = Calendar.in_record(record)
    return f"t = {t:g}" + (f" ({printed_time(calendar.date_of(t))})" if calendar else "")


def listed_notes(record: Mapping[str, Json]) -> str:
    return "".join(f"\nnote: {note}" for note in record.get("notes", ()))
