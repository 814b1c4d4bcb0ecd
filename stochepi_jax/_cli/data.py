from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from .._core.errors import InputError
from .._results.text import table
from .output import draw

if TYPE_CHECKING:
    from .._io.observations import Data

_SHOWN = 5


@Parameter(name="*", group="Data")
@dataclass(kw_only=True)
class DataFlags:
    time: list[str] = field(default_factory=list)
    "The time column, or YEAR,WEEK. Default: the one that is found."
    value: list[str] = field(default_factory=list)
    "A column to read. Repeatable. Default: those that the model observes, or all."
    where: list[str] = field(default_factory=list)
    "COLUMN=TEXT: keep only the rows that match. Repeatable."
    cumulative: bool = False
    "The values are running totals; take their differences."
    sum_rows: Annotated[bool, Parameter(name="--sum")] = False
    "Add up the rows that share a time."
    negative: Literal["missing", "zero"] | None = None
    "What to make of negative corrections. Default: keep them, which a count law refuses."
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    "For dates such as 01/02/2020."
    weeks: Literal["iso", "mmwr"] | None = None
    "Whether weeks start on Monday or on Sunday."
    decimal: str | None = None
    "The decimal mark, for numbers such as 1,234."
    encoding: str | None = None
    "Such as cp1251, if the guess is wrong."
    sheet: str | None = None
    "The sheet of an Excel file."

    def read(self, file: str, wanted: list[str] | None = None) -> "Data":
        from .._io.data import read_data

        options = {**vars(self), "where": {}}
        for text in self.where:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"--where needs COLUMN=TEXT, not '{text}'")
            options["where"][name.strip()] = value.strip()
        return read_data(file, values=options.pop("value") or wanted, **options)


def data(
    file: str, /, *, json: bool = False, plot: str | None = None, flags: DataFlags | None = None
) -> None:
    """Show what is read from a CSV, TSV or Excel file.

    Args:
        file: The data, as it was published.
        json: Print one JSON object in place of the table.
        plot: Draw the data, as .png, .pdf or .svg.
    """
    from .._io.results import to_json

    found = (flags or DataFlags()).read(file)
    print(to_json(found.to_dict()) if json else _description(found))
    if plot is not None:
        draw(found.plot, plot)


def _description(found: "Data") -> str:
    import numpy as np

    times, columns = found.to_dict()["time"], list(found.values.values())
    rows = [
        [str(time), *("missing" if np.isnan(x[i]) else f"{x[i]:.10g}" for x in columns)]
        for i, time in enumerate(times)
    ]
    if len(rows) > 3 * _SHOWN:
        rows[_SHOWN:-_SHOWN] = [["..."] * len(rows[0])]
    rows = [["time", *found.values], *rows, ["sum", *(f"{np.nansum(x):.10g}" for x in columns)]]
    notes = "".join(f"\nnote: {note}" for note in found.notes)
    return f"{table(rows)}{notes}\n\nRead {len(times):,} times, from {times[0]} to {times[-1]}."
