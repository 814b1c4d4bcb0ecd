"""Find a table's time, in one column or spread over several, and read it."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError
from . import dates
from .table import Table, folded, skipped_note

_YEAR = re.compile(r"(^|[\W_]|mmwr|iso|epi)(year|yr|année|annee|año|jahr|anno)$")
_TOTAL = re.compile(r"(grand )?(total|sum|gesamt|summe|totale|合計|计|all)\b|合計", re.I)
_DATE_WORDS = re.compile(r"dat[ae]|datum|fecha|jour|日付", re.I)
_NAMES = ("time", "t", "date", "day", "days", "week", "month", "year")


class Spelling(NamedTuple):
    """What the user has stated about how the file is written."""

    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None


def time_columns(table: Table, named: Sequence[str]) -> list[int]:
    """One place, or those of a year and a week, or of a year, a month and perhaps a day."""
    header = [folded(name) for name in table.header]
    year = next((i for i, name in enumerate(header) if _YEAR.search(name)), None)
    week = next((i for i, name in enumerate(header) if dates.WEEK_WORDS.search(name)), None)
    if week is not None and not all(len(cell) <= 2 for cell in table.column(week)[:20]):
        week = None
    parts = (
        [week] if week is not None else [header.index(x) for x in ("month", "day") if x in header]
    )
    joined = [year, *parts] if year is not None and parts and header[parts[0]] != "day" else []
    if named:
        places = [table.find(name) for name in named]
        return joined if joined and set(places) <= set(joined[:2]) and len(places) < 2 else places
    if "time" in header or "t" in header:
        return [header.index("time" if "time" in header else "t")]
    sample = [cells for _, cells in table.rows[:20]]
    dated = [
        i for i in range(len(header)) if sum(dates.is_date(x[i]) for x in sample) > len(sample) / 2
    ]
    found = dated[:1] or joined or [header.index(name) for name in _NAMES if name in header][:1]
    if not found:
        listed = ", ".join(filter(None, table.header))
        raise InputError(
            f"no column holds dates or is called time ({listed:.120}), so it does not look like a "
            "time series; if it is one, name the column with --time"
        )
    return found


def without_totals(table: Table, places: list[int], notes: list[str]) -> Table:
    """Also without the rows at the foot that have no time."""
    cells = table.column(places[0])
    timed = (
        i for i in reversed(range(len(cells))) if cells[i][:1].isdigit() or dates.is_date(cells[i])
    )
    last = next(timed, len(cells))
    extra = {i for i, cell in enumerate(cells) if _TOTAL.match(cell)}
    extra.update(range(last + 1, len(cells)))
    notes += skipped_note([table.rows[i] for i in sorted(extra)], "totals or notes")
    return table.only([row for i, row in enumerate(table.rows) if i not in extra])


def times_in(table: Table, places: list[int], spelling: Spelling, notes: list[str]) -> np.ndarray:
    name = " and ".join(table.header[place] for place in places)
    if len(places) > 1:
        is_week = any(dates.WEEK_WORDS.search(table.header[place]) for place in places)
        # The year has the longest numbers, wherever it was listed.
        places = sorted(places, key=lambda place: len(table.rows[0][1][place]) != 4)
        cells = ["-".join(row[place] for place in places) for _, row in table.rows]
        every, hint = cells, "iso" if "iso" in name.lower() else "mmwr"
    else:
        cells, every = table.column(places[0]), [row[places[0]] for _, row in table.every_row]
        weeks = [dates.week_of(cell) for cell in cells[:200]]
        is_week = dates.is_marked_week(cells[0]) or (
            all(week and 1800 < week[0] < 2200 for week in weeks)
            and (
                bool(dates.WEEK_WORDS.search(name))
                or (
                    not any(map(str.isdigit, cells))
                    and any(week and week[1] > 12 for week in weeks)
                )
            )
        )
        hint = "mmwr" if re.search("mmwr|epi", name, re.I) else "iso"
        if not is_week and not any(map(dates.is_date, cells[:20])):
            times = table.numbers(places[0], spelling.decimal, "--decimal")
            _check_read(table, cells, [None if np.isnan(t) else t for t in times], name)
            if _DATE_WORDS.search(name) and ((times > 20_000) & (times < 80_000)).all():
                notes.append("the dates are a spreadsheet's day numbers, counted from 1899-12-30")
                seconds = (times * 86_400).round().astype("timedelta64[s]")
                return as_array(list(np.datetime64("1899-12-30") + seconds), notes)
            return times
    found = read_dates(cells, every, is_week, hint, spelling, notes)
    _check_read(table, cells, found, name)
    return as_array(found, notes)


def read_dates(
    cells: list[str],
    every: list[str],
    is_week: bool,
    hint: str,
    spelling: Spelling,
    notes: list[str],
) -> list[datetime.datetime | None]:
    """`every` holds all of the column's cells, which may settle what those in use do not."""
    if is_week:
        weeks = {cell: dates.week_of(cell) for cell in {*every}}
        system = spelling.weeks or dates.week_system(
            list(filter(None, weeks.values())), hint, notes
        )
        return [dates.week_start(weeks[cell], system) for cell in cells]
    order = spelling.date_order or dates.order_of(dict.fromkeys(every), notes)
    read = {cell: dates.date_of(cell, order) for cell in {*cells}}
    return [read[cell] for cell in cells]


def as_array(found: list[Any], notes: list[str]) -> np.ndarray:
    times = np.array(found, "datetime64[s]")
    days = times.astype("datetime64[D]")
    if (times != days).any() and len(np.unique(days)) == len(np.unique(times)):
        notes.append("no day has two times, so the time of day was set aside")
        return days.astype(times.dtype)
    return times


def _check_read(table: Table, cells: list[str], found: list[Any], name: str) -> None:
    for (line, _), cell, time in zip(table.rows, cells, found, strict=True):
        if time is None:
            raise InputError(
                f"line {line}: '{cell:.40}' in '{name}' is not a time like the others; "
                "correct it, or remove the row"
            )
