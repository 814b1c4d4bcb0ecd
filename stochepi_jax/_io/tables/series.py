"""Take the wanted series out of a long or a wide table."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.dating.calendar import printed_time
from ..._base.errors import InputError, suggest
from . import numerals
from .date_column import Times, holds_date, read_dates
from .date_numbers import dates_in_numbers
from .options import Spelling
from .table import Table, folded
from .times import read_times, without_time_of_day
from .window import Window

_MOST_UNASKED = 50


class Series(NamedTuple):
    """Values over time, with the rows that they came from. A time may come more than once."""

    time: np.ndarray
    values: np.ndarray
    rows: Table


def filter_rows(table: Table, where: Mapping[str, str]) -> Table:
    for name, text in where.items():
        place = table.find(name)
        cells = dict.fromkeys(table.column(place))
        same = {str(text)} & cells.keys() or {c for c in cells if folded(c) == folded(str(text))}
        if not same:
            raise InputError(f"no row has {name} = '{text}'; {suggest(text, cells)}")
        table = table.where(np.array([cell in same for cell in table.column(place)]))
    return table


def dated_headings(table: Table) -> list[int]:
    """The places of the headings that are dates, if the table is a wide one."""
    headings = enumerate(table.header)
    dated = [p for p, x in headings if holds_date(x) or re.fullmatch(r"(19|20)\d{4}", x)]
    return dated if len(dated) >= max(3, len(table.header) / 3) else []


def series_in(
    table: Table,
    time: Sequence[str],
    values: Sequence[str],
    spelling: Spelling,
    window: Window,
    notes: list[str],
) -> tuple[dict[str, Series], Times]:
    """The series, as far as the window needs them, and all of the table's times."""
    if dated := dated_headings(table):
        return from_wide(table, dated, values, spelling, window, notes)
    table, places, times = read_times(table, time, spelling, notes)
    numeric = numeric_columns(table, places)
    needed = window.needs(times)
    table = table if needed.all() else table.where(needed)
    return from_long(table, times.at[needed], places, numeric, values, spelling, notes), times


def from_long(
    table: Table,
    times: np.ndarray,
    places: Sequence[int],
    numeric: Sequence[int],
    values: Sequence[str],
    spelling: Spelling,
    notes: list[str],
) -> dict[str, Series]:
    """The series of a table with a row for each of `times`. `places` hold no values."""

    def column(place: int, rows: Table = table, times: np.ndarray = times) -> Series:
        return Series(times, rows.numbers(place, spelling, notes), rows)

    if not values:
        if not numeric:
            raise InputError("no column beside the time holds numbers; name one with --value")
        others = [x for p, x in enumerate(table.header) if x and p not in (*places, *numeric)]
        notes += [f"left out the columns without numbers: {', '.join(others):.200}"] * bool(others)
        return {table.header[place]: column(table.find(table.header[place])) for place in numeric}
    found = {}
    for name in values:
        # In a long table the name stands in the cells of one column, and the number in another.
        chosen = _match_label(
            table, name, [p for p in range(len(table.header)) if p not in numeric]
        )
        holders = [p for p in numeric if folded(table.header[p]) in ("value", "count")] or numeric
        if not chosen.any() or len(holders) != 1:
            found[name] = column(table.find(name))
        else:
            found[name] = column(holders[0], table.where(chosen), times[chosen])
    return found


def numeric_columns(table: Table, taken: Collection[int]) -> list[int]:
    return [p for p in range(len(table.header)) if p not in taken and _is_numeric(table, p)]


def _is_numeric(table: Table, place: int) -> bool:
    cells = [cell for cell in table.column(place)[:1000] if not numerals.is_missing(cell)]
    numbers = sum(bool(numerals.possible_marks(x) or x[0] in "<≤") for x in cells)
    return bool(table.header[place]) and numbers > len(cells) / 2


def _match_label(table: Table, name: str, places: Sequence[int]) -> np.ndarray:
    if folded(name) in map(folded, table.header):
        return np.zeros(len(table.rows), bool)
    return np.array([any(folded(row[p]) == folded(name) for p in places) for _, row in table.rows])


def from_wide(
    table: Table,
    dated: list[int],
    values: Sequence[str],
    spelling: Spelling,
    window: Window,
    notes: list[str],
) -> tuple[dict[str, Series], Times]:
    """The series of a table whose `dated` headings are its times."""
    heads = [table.header[place] for place in dated]
    times = dates_in_numbers(heads, "date", spelling, notes)
    times = times or read_dates(heads, "", spelling, notes)
    if not times.known.all():
        raise InputError(
            f"the heading '{heads[times.known.argmin()]}' is not a date like the others"
        )
    times = without_time_of_day(times, notes)
    needed = window.needs(times)
    notes.append("the times are the column headings")
    labels = [place for place in range(len(table.header)) if place not in dated]
    unique = [
        p for p in labels if all(table.column(p)) and len({*table.column(p)}) == len(table.rows)
    ]
    if not values and unique and len(table.rows) <= _MOST_UNASKED:
        values = table.column(unique[0])
    series = {}
    for name in values or ["value"]:
        chosen = _match_label(table, name, labels)
        if not chosen.any() and len(values) > 1:
            cells = [cell for place in labels for cell in table.column(place)]
            raise InputError(f"no row '{name}'; {suggest(name, cells)}")
        rows = table.where(chosen) if chosen.any() else table
        grid = np.array([rows.numbers(place, spelling) for place in np.array(dated)[needed]])
        series[name] = Series(np.tile(times.at[needed], len(rows.rows)), grid.T.ravel(), rows)
    notes += [f"any suppressed counts were made {spelling.suppressed}"] * bool(spelling.suppressed)
    return series, times


def one_a_time(series: Series, add_up: bool, name: str, notes: list[str]) -> Series:
    if not len(series.time):
        return series
    times, place, counts = np.unique(series.time, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        if not add_up:
            raise InputError(
                _several_rows(series, place == counts.argmax(), times[counts.argmax()])
            )
        notes.append(
            f"{name} is the sum of up to {counts.max()} rows a time, and missing if one is"
        )
        if counts.min() < counts.max():
            notes.append(f"some times have only {counts.min()} of those rows")
    return Series(times, np.bincount(place, series.values), series.rows)


def _several_rows(series: Series, among: np.ndarray, time: np.generic) -> str:
    table = series.rows
    rows = table.where(among).rows if len(among) == len(table.rows) else table.rows
    columns = {place: {cells[place] for _, cells in rows} for place in range(len(table.header))}
    differing = [place for place, cells in columns.items() if len(cells) > 1]
    start = f"{among.sum()} rows are for {printed_time(time)} (lines {rows[0][0]}, {rows[1][0]})"
    if not differing:
        return f"{start}, and they are the same; remove the repeat"
    place = min(differing, key=lambda p: (_is_numeric(table, p) and p > 0, -len(columns[p])))
    return (
        f"{start}; choose one with a filter such as "
        f'--where "{table.header[place]}={rows[0][1][place]:.40}", or add them up with --sum'
    )
