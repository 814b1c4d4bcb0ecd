"""Take the wanted series out of a long or a wide table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError, suggest
from ..._io.observations import printed_times
from . import dates, numerals
from .table import Table, folded
from .times import Spelling, as_array, read_dates, time_columns, times_in, without_totals

_MOST_UNASKED = 50


class Series(NamedTuple):
    """A time may come more than once. `rows` are those that the values came from."""

    time: np.ndarray
    values: np.ndarray
    rows: Table


def filtered(table: Table, where: Mapping[str, str]) -> Table:
    for name, text in where.items():
        place = table.find(name)
        cells = dict.fromkeys(table.column(place))
        same = {str(text)} & cells.keys() or {c for c in cells if folded(c) == folded(str(text))}
        if not same:
            raise InputError(f"no row has {name} = '{text}'; {suggest(text, cells)}")
        table = table.only([row for row in table.rows if row[1][place] in same])
    return table


def series_in(
    table: Table, time: Sequence[str], values: Sequence[str], spelling: Spelling, notes: list[str]
) -> dict[str, Series]:
    dated = [place for place, name in enumerate(table.header) if dates.is_date(name)]
    if len(dated) >= max(3, len(table.header) / 3):
        return _from_wide(table, dated, values, spelling, notes)
    places = time_columns(table, time)
    table = without_totals(table, places, notes)
    if not table.rows:
        raise InputError("no row has a time; name the time column with --time")
    if len(places) != len(time) and folded(table.header[places[0]]) not in ("time", "t", "date"):
        notes.append(f"the time column is {' and '.join(table.header[place] for place in places)}")
    times = times_in(table, places, spelling, notes)
    numeric = [p for p in range(len(table.header)) if p not in places and _is_numeric(table, p)]

    def column(place: int, rows: Table = table, times: np.ndarray = times) -> Series:
        return Series(times, rows.numbers(place, spelling.decimal, "--decimal"), rows)

    if not values:
        if not numeric:
            raise InputError("no column beside the time holds numbers; name one with --value")
        others = [x for p, x in enumerate(table.header) if x and p not in (*places, *numeric)]
        notes += [f"left out the columns without numbers: {', '.join(others):.200}"] * bool(others)
        return {table.header[place]: column(table.find(table.header[place])) for place in numeric}
    found = {}
    for name in values:
        # In a long table the name stands in the cells of one column, and the number in another.
        chosen = _labelled(table, name, [p for p in range(len(table.header)) if p not in numeric])
        holders = [p for p in numeric if folded(table.header[p]) in ("value", "count")] or numeric
        if folded(name) in map(folded, table.header) or not chosen.any() or len(holders) != 1:
            found[name] = column(table.find(name))
        else:
            rows = table.only(
                [row for row, wanted in zip(table.rows, chosen, strict=True) if wanted]
            )
            found[name] = column(holders[0], rows, times[chosen])
    return found


def _is_numeric(table: Table, place: int) -> bool:
    cells = [cell for cell in table.column(place)[:1000] if not numerals.is_missing(cell)]
    numbers = sum(bool(numerals.possible_marks(cell)) for cell in cells)
    return bool(table.header[place]) and numbers > len(cells) / 2


def _labelled(table: Table, name: str, places: Sequence[int]) -> np.ndarray:
    if folded(name) in map(folded, table.header):
        return np.zeros(len(table.rows), bool)
    return np.array([any(folded(row[p]) == folded(name) for p in places) for _, row in table.rows])


def _from_wide(
    table: Table, dated: list[int], values: Sequence[str], spelling: Spelling, notes: list[str]
) -> dict[str, Series]:
    heads = [table.header[place] for place in dated]
    found = read_dates(heads, heads, dates.is_marked_week(heads[0]), "iso", spelling, notes)
    if None in found:
        raise InputError(f"the heading '{heads[found.index(None)]}' is not a date like the others")
    times = as_array(found, notes)
    notes.append("the times are the column headings")
    labels = [place for place in range(len(table.header)) if place not in dated]
    unique = [
        p for p in labels if all(table.column(p)) and len({*table.column(p)}) == len(table.rows)
    ]
    if not values and unique and len(table.rows) <= _MOST_UNASKED:
        values = table.column(unique[0])
    series = {}
    for name in values or ["value"]:
        chosen = _labelled(table, name, labels)
        if not chosen.any() and len(values) > 1:
            cells = [cell for place in labels for cell in table.column(place)]
            raise InputError(f"no row '{name}'; {suggest(name, cells)}")
        rows = table.only(
            [r for r, wanted in zip(table.rows, chosen, strict=True) if wanted] or table.rows
        )
        grid = np.array([rows.numbers(place, spelling.decimal, "--decimal") for place in dated])
        series[name] = Series(np.tile(times, len(rows.rows)), grid.T.ravel(), rows)
    return series


def one_a_time(series: Series, add_up: bool, name: str, notes: list[str]) -> Series:
    times, place, counts = np.unique(series.time, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        if not add_up:
            raise InputError(
                _several_rows(series, place == counts.argmax(), times[[counts.argmax()]])
            )
        notes.append(
            f"{name} is the sum of up to {counts.max()} rows a time, and missing if one is"
        )
        if counts.min() < counts.max():
            notes.append(f"some times have only {counts.min()} of those rows")
    return Series(times, np.bincount(place, series.values), series.rows)


def _several_rows(series: Series, among: np.ndarray, time: np.ndarray) -> str:
    table = series.rows
    rows = (
        table.rows
        if len(among) != len(table.rows)
        else [table.rows[i] for i in np.flatnonzero(among)]
    )
    columns = {place: {cells[place] for _, cells in rows} for place in range(len(table.header))}
    differing = [place for place, cells in columns.items() if len(cells) > 1]
    start = (
        f"{among.sum()} rows are for {printed_times(time)[0]} (lines {rows[0][0]}, {rows[1][0]})"
    )
    if not differing:
        return f"{start}, and they are the same; remove the repeat"
    place = min(differing, key=lambda p: (_is_numeric(table, p) and p > 0, -len(columns[p])))
    return (
        f"{start}; choose one with a filter such as "
        f'--where "{table.header[place]}={rows[0][1][place]:.40}", or add them up with --sum'
    )
