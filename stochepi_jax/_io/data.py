"""`read_data`: a time series from a file as an agency publishes it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError, known, within
from .._io.observations import Data, printed_times
from .tables import dates
from .tables.cells import Cells, as_text, cells_in
from .tables.series import filtered, one_a_time, series_in
from .tables.table import Table
from .tables.times import Spelling


def read_data(
    source: Any,
    time: str | Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, str] | None = None,
    cumulative: bool = False,
    sum_rows: bool = False,
    negative: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read CSV, TSV, Excel or a DataFrame. `notes` says all that was passed over or assumed.

    Args:
        time: the time column, or those of a year and a week. By default it is found.
        values: the columns to read or, in a long or wide table, the rows. The default is all.
        where: `{column: text}`, to keep only the rows that match.
        cumulative: the values are running totals; take their differences.
        sum_rows: add up the rows that share a time.
        negative: make negative corrections "missing" or "zero". By default they are kept.
        date_order, weeks, decimal, encoding, sheet: for a file that is ambiguous. The choices are
            "dmy", "mdy" or "ymd"; "iso" or "mmwr"; and "." or ",".
    """
    choices = {"date_order": dates.ORDERS, "weeks": dates.WEEK_SYSTEMS, "decimal": (".", ",")}
    spelling = Spelling(date_order, weeks, decimal)
    for option, given in {**spelling._asdict(), "negative": negative}.items():
        known(filter(None, [given]), choices.get(option, ("missing", "zero")), "choice", option)
    times, wanted = _listed(time), _listed(values)
    expected = [*times, *wanted, *(where or {})]
    is_file = isinstance(source, str | os.PathLike)
    with within(os.fspath(source) if is_file else "the data"):
        if is_file:
            words = [*expected, *map(str, (where or {}).values())]
            cells = cells_in(Path(source).expanduser(), words, encoding, sheet)
        else:
            cells = _cells_of_frame(source)
        table = Table.among(cells, expected)
        notes = list(table.notes)
        times, wanted = (_without_commas(names, table) for names in (times, wanted))
        if sum_rows and not wanted and sum(map(dates.is_date, table.header)) > 2:
            wanted = [" ".join(map(str, (where or {}).values())) or "value"]
        found = series_in(filtered(table, where or {}), times, wanted, spelling, notes)
        series = {name: one_a_time(each, sum_rows, name, notes) for name, each in found.items()}
    grid = np.unique(np.concatenate([each.time for each in series.values()]))
    columns = {}
    for name, each in series.items():
        column = np.full(len(grid), np.nan)
        column[np.searchsorted(grid, each.time)] = each.values
        column = _differences(column, name, notes) if cumulative else column
        columns[name] = _corrections(column, grid, name, negative, notes)
    return Data(grid, columns, tuple(notes + _gaps(grid)))


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _without_commas(names: list[str], table: Table) -> list[str]:
    """`a,b` names two columns, unless one is called that."""
    cells = {*table.header, *(row[0] for _, row in table.rows[:1000])}
    return [
        part.strip() for name in names for part in ([name] if name in cells else name.split(","))
    ]


def _cells_of_frame(source: Any) -> Cells:
    import pandas

    if isinstance(source, Mapping | pandas.Series):
        source = pandas.DataFrame(source)
    if not isinstance(source, pandas.DataFrame):
        raise InputError(f"expected a file's name or a DataFrame, not {source!r:.60}")
    if source.index.name or isinstance(source.index, pandas.DatetimeIndex):
        source = source.rename_axis(source.index.name or "date").reset_index()
    rows = [list(source.columns), *source.astype(object).where(source.notna(), "").to_numpy()]
    return Cells([(line, list(map(as_text, row))) for line, row in enumerate(rows)], None, [])


def _differences(totals: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    if totals[0] > 0:
        notes.append(f"the first value of {name}, {totals[0]:g}, counts as that interval's own")
    if np.isnan(totals[:-1]).any():
        notes.append(f"where a total of {name} is missing, the next difference is missing too")
    return np.diff(totals, prepend=0)


def _corrections(
    values: np.ndarray, times: np.ndarray, name: str, negative: str | None, notes: list[str]
) -> np.ndarray:
    if missing := np.isnan(values).sum():
        notes.append(f"{name} is missing at {missing:,} of {len(values):,} times")
    below = values < 0
    if not below.any():
        return values
    action = f"made {negative}" if negative else "kept; --negative missing or zero changes that"
    notes.append(
        f"{name} is negative at {below.sum():,} of the times, "
        f"first on {printed_times(times[below])[0]} ({values[below][0]:g}); {action}"
    )
    return np.where(below, np.nan if negative == "missing" else 0, values) if negative else values


def _gaps(times: np.ndarray) -> list[str]:
    gaps = np.diff(times).astype(float)
    long = gaps > 1.5 * np.median(gaps) if gaps.size else gaps > 0
    if not long.any():
        return []
    after = printed_times(times[:-1][long])[0]
    return [f"the spacing is uneven: {long.sum():,} of the gaps are long, the first after {after}"]
