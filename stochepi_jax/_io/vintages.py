"""A series as it stood on each of the dates on which its rows were reported."""

import dataclasses
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import has_dates, printed_time
from .._base.errors import InputError, within
from .._base.types import Record
from .data import Source, read_data, table_in
from .hub import dates_in
from .observations import Data
from .tables.options import Spelling
from .tables.series import filter_rows


class Vintages(NamedTuple):
    """The `latest` data, and for each of the `dates` the same rows with what was then known."""

    latest: Data
    dates: np.ndarray
    known: list[dict[str, np.ndarray]]


def read_vintages(
    source: Source, as_of: str, options: Record, join: Callable[[Data], Data]
) -> Vintages:
    """Each report may hold the whole series, or only the rows that are new or revised.

    Args:
        as_of: the column that dates each row's report.
        options: those of `read_data`.
        join: puts the columns of a table in the model's terms.
    """
    where = options.get("where") or {}
    with within(os.fspath(source) if isinstance(source, str | os.PathLike) else "the data"):
        if options.get("cumulative"):
            raise InputError(
                "reports of running totals cannot be laid over each other; "
                "take their differences first"
            )
        own = options.get("encoding"), options.get("sheet")
        table = filter_rows(table_in(source, "the data", [as_of, *where], (), *own), where)
        place, notes = table.find(as_of), []
        is_numbered = all(
            cell.replace(".", "", 1).isdigit() and len(cell) < 8 for cell in table.column(place)
        )
        reported = (
            table.numbers(place, Spelling()) if is_numbered else dates_in(table, place, notes)
        )
    others = [k for k in range(len(table.header)) if k != place]

    def read(rows: np.ndarray, **more: object) -> Data:
        part = table.where(rows)
        given: Record = options | {"since": None, "until": None} | more
        return join(read_data({table.header[k]: part.column(k) for k in others}, **given))

    window = {key: options.get(key) for key in ("since", "until")}
    # Only its times and intervals are used.
    grid = read(np.ones(len(reported), bool), sum_rows=True, **window)
    if has_dates(grid.time) != has_dates(reported):
        raise InputError(f"'{as_of}' and the data's times must both be dates, or both numbers")
    values = {name: np.full(len(grid.time), np.nan) for name in grid.values}
    dates, known = np.unique(reported), []
    for date in dates:
        with within(f"the report of {printed_time(date)}"):
            report = read(reported == date)
        rows = np.minimum(np.searchsorted(grid.time, report.time), len(grid.time) - 1)
        values = {name: x.copy() for name, x in values.items()}
        for name in values.keys() & report.values.keys():
            given = (grid.time[rows] == report.time) & ~np.isnan(report.values[name])
            values[name][rows[given]] = report.values[name][given]
        known.append(values)
    return Vintages(dataclasses.replace(grid, values=values), dates, known)
