from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from cyclopts import Parameter

from ...._base.dating.calendar import has_dates, printed_time, printed_times
from ...._base.errors import InputError
from ...._base.types import Record
from ...._plots.style import PLOT_SUFFIXES
from ...._results.text import table
from ...output import draw, reserve

if TYPE_CHECKING:
    from ...._base.labels import Labels
    from ...._io.data import By
    from ...._io.observations import Data

_SHOWN = 5
_SERIES_SHOWN = 16


@Parameter(name="*", group="Data")
@dataclass(kw_only=True)
class DataFlags:
    time: list[str] = field(default_factory=list)
    "The time column, or YEAR,WEEK. Default: the one that is found."
    value: list[str] = field(default_factory=list)
    "A column to read. Repeatable. Default: those that the model observes, or all."
    where: list[str] = field(default_factory=list)
    "COLUMN=TEXT: keep only the rows that match. Repeatable."
    since: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    "Keep the rows from this date or time on."
    until: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    "Keep the rows up to this date or time, and including it."
    dated_by: Literal["start", "end"] | None = None
    "A date is the first, or last, day of its count. Default: the count ends as the date begins."
    absent: Literal["missing", "folded"] | None = None
    "Whether the next count takes in an absent row. Default: folded for days, missing for weeks."
    cumulative: bool = False
    "The values are running totals; take their differences."
    sum_rows: Annotated[bool, Parameter(name="--sum")] = False
    "Add up the rows that share a time."
    negative: Literal["missing", "zero"] | None = None
    "What to make of negative corrections. Default: keep them, which a count law refuses."
    suppressed: Literal["missing", "zero", "middle"] | None = None
    "What to make of suppressed counts, such as those below five."
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    "For dates such as 01/02/2020."
    weeks: Literal["iso", "mmwr"] | None = None
    "Whether weeks start on Monday or on Sunday."
    period: Literal["day", "week", "month"] | None = None
    "What each row covers, for times such as 202105."
    season_start: int | None = None
    "The first week or month of a season such as 2021/22."
    decimal: str | None = None
    "The decimal mark, for numbers such as 1,234."
    encoding: str | None = None
    "Such as cp1251, if the guess is wrong."
    sheet: str | None = None
    "The sheet of an Excel file."

    def options(self) -> Record:
        """The flags as arguments of `read_data`."""
        options = {**vars(self), "where": {}}
        for text in self.where:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"--where needs COLUMN=TEXT, not '{text}'")
            options["where"][name.strip()] = value.strip()
        values = options.pop("value")
        return options | ({"values": values} if values else {})

    def read(
        self,
        file: str,
        wanted: list[str] | None = None,
        by: "By | None" = None,
        groups: "Sequence[Labels]" = (),
    ) -> "Data":
        from ...._io.data import read_data

        if self.value and isinstance(by, Mapping):
            chosen = {*self.value, *(x.strip() for text in self.value for x in text.split(","))}
            by = {name: over for name, over in by.items() if name in chosen}
            if groups and not by:
                name = self.value[0]
                raise InputError(f'{name} has no law; give one with --observe "{name} ~ LAW"')
        options: Record = {"values": wanted} | self.options()
        return read_data(file, by=by, groups=groups, **options)


def data(
    file: str,
    /,
    *,
    by: list[str] | None = None,
    json: bool = False,
    plot: str | None = None,
    flags: DataFlags | None = None,
) -> None:
    """Show what is read from a CSV, TSV or Excel file.

    Args:
        file: The data, as it was published.
        by: The column of the labels, or A,B, in a table of counts by group.
        json: Print one JSON object in place of the table.
        plot: Draw the data, as .png, .pdf or .svg.
    """
    from ...._io.results import to_json

    reserve(plot, "--plot", PLOT_SUFFIXES)
    found = (flags or DataFlags()).read(file, by=by)
    print(to_json(found.to_dict()) if json else _description(found, _SERIES_SHOWN if by else None))
    if plot is not None:
        draw(found.plot, plot)


def _description(found: "Data", most_series: int | None = None) -> str:
    count, names = len(found.time), list(found.values)[:most_series]
    columns = [found.values[name] for name in names]
    shown = np.arange(count) if count <= 3 * _SHOWN else np.r_[:_SHOWN, count - _SHOWN : count]
    times = printed_times(found.time[shown])
    rows = [
        [str(time), *("missing" if np.isnan(x[i]) else f"{x[i]:.10g}" for x in columns)]
        for i, time in zip(shown, times, strict=True)
    ]
    if len(shown) < count:
        rows.insert(_SHOWN, ["..."] * len(rows[0]))
    rows = [["time", *names], *rows, ["sum", *(f"{np.nansum(x):.10g}" for x in columns)]]
    notes = "".join(f"\nnote: {note}" for note in found.notes)
    if len(names) < len(found.values):
        notes += f"\nnote: {len(names)} of {len(found.values):,} series are shown; --json has all"
    origin = (
        f"t = 0 is {printed_time(found.start[0])}, unless --t-start or the model sets another date."
        if has_dates(found.time)
        else "The times are model time, so t = 0 is time 0."
    )
    return (
        f"{table(rows)}{notes}\n\nRead {count:,} times, from {times[0]} to {times[-1]}.\n"
        f"The first row covers {found.first_interval()}.\n{origin}"
    )
