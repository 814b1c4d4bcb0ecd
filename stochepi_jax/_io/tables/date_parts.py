"""Read a time that is spread over columns: a year or a season, with its weeks, months or days."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._base.dating.calendar import DAY
from ..._base.dating.dates import month_named, written
from ..._base.errors import InputError
from . import headings
from .date_column import NOT_A_DATE, Times, dates_from, numbered_periods, season_in, with_century
from .numerals import tidy
from .options import Spelling
from .table import Table

_NUMBERED = re.compile(r"(?:([^\W\d]+)[ ._]{0,2})?([0-9]{1,6})(?:\.0*|[週周月日주월일])?")
_MARKS = {"w": "week", "s": "week", "d": "day", "m": "month", "q": "quarter", "第": "week"}
_MOST = {"week": 53, "month": 12, "quarter": 4, "day": 366}
_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}
# Where seasons start, if the rows do not show it.
_USUAL_STARTS = {"week": range(27, 41), "month": range(7, 11), "quarter": range(3, 5)}


def number_in(cell: str) -> int | None:
    """The number of a week, a month or a day, written as 5, W05, Week 5 or May."""
    found = _NUMBERED.fullmatch(tidy(cell))
    return int(found[2]) if found else month_named(tidy(cell))


def marked_unit(cell: str) -> str | None:
    """The unit that a cell names by itself, as W05 and May do."""
    if month_named(tidy(cell)):
        return "month"
    found = _NUMBERED.fullmatch(tidy(cell))
    if not (found and found[1]):
        return None
    named = headings.units_in(found[1]) & _MOST.keys()
    return min(named, default=_MARKS.get(found[1].lower()) if len(found[2]) > 1 else None)


def year_in(cell: str) -> int | None:
    """A year, or the first year of a season."""
    found = re.fullmatch(r"([12][0-9]{3}|[0-9]{2})(?:\.0|[年년])?", tidy(cell))
    return int(found[1]) if found else season_in(cell)


def parts_in(heading: str, sample: Sequence[str]) -> list[str]:
    """The parts of a date that a column could be, by some of its cells."""
    units, cells = headings.units_in(heading), list(filter(None, sample))

    def most(test: Callable[[str], object]) -> bool:
        return sum(bool(test(cell)) for cell in cells) > len(cells) / 2

    def could_be(unit: str) -> bool:
        return most(lambda x: marked_unit(x) == unit) or (
            unit in units and most(lambda x: 1 <= (number_in(x) or 0) <= _MOST[unit])
        )

    is_season = all(season_in(cell) is not None for cell in cells if cell[:1].isdigit())
    named = units & {"year", "season"} and most(lambda x: year_in(x) is not None)
    parts = list(filter(could_be, _MOST))
    if not parts and most(lambda x: (form := written(tidy(x))) and form.kind == "month and number"):
        return ["month and day"]
    return parts or ["year"] * bool(named or (is_season and most(season_in)))


def read_parts(
    table: Table, places: Mapping[str, int], spelling: Spelling, notes: list[str]
) -> Times:
    """Join the year's column with that of a week, a quarter, a month or a day, into times."""
    cells = table.column(places["year"])
    # Where cells were merged, only the first row of a year names it.
    named = np.maximum.accumulate(np.arange(len(cells)) * np.array(list(map(bool, cells))))
    years = _each(cells, year_in)[named]
    years = with_century(years, years >= 0, notes)
    numbers = {unit: _each(table.column(x), number_in) for unit, x in places.items()}
    if "month and day" in places:
        column = table.column(places["month and day"])
        for place, unit in enumerate(("day", "month")):
            numbers[unit] = _each(column, lambda x, k=place: (f := written(x)) and f.numbers[k])
    unit = next((unit for unit in _IN_A_YEAR if unit in numbers), None)
    if unit is None:
        first, next_first = (dates_from(x, *np.ones((2, len(x)), int)) for x in (years, years + 1))
        days = first + (numbers["day"] - 1) * DAY
        return Times(np.where((first <= days) & (days < next_first), days, NOT_A_DATE))
    start = spelling.season_start or _season_start(
        table.header[places["year"]], cells, years, numbers[unit], unit, notes
    )
    years = years + (numbers[unit] < start)
    if "day" in numbers:
        return Times(dates_from(years, numbers["month"], numbers["day"]))
    system = headings.week_system_in(" ".join(table.header[x] for x in places.values())) or "mmwr"
    return numbered_periods(unit, years, numbers[unit].clip(0, 99), system, spelling, notes)


def _each(cells: Sequence[str], read: Callable[[str], int | None]) -> np.ndarray:
    """Read each cell, with -1 where that fails."""
    found = {cell: read(cell) for cell in set(cells)}
    return np.array([-1 if (number := found[cell]) is None else number for cell in cells])


def _season_start(
    heading: str,
    cells: Sequence[str],
    years: np.ndarray,
    numbers: np.ndarray,
    unit: str,
    notes: list[str],
) -> int:
    """The first week or month of a season, before which they fall in its second year.

    Args:
        heading, cells: those of the column that gave `years`.
    """
    spans_two = any(season_in(cell) is not None for cell in set(cells))
    used = (years > 0) & (numbers > 0) & (numbers <= _MOST[unit])
    rows = list(dict.fromkeys(zip(years[used].tolist(), numbers[used].tolist(), strict=True)))
    if not rows:
        return 1
    year, number = np.array(rows).T

    def count_from(start: int) -> np.ndarray:
        return _MOST[unit] * (year + (number < start)) + number

    def runs_on(start: int) -> bool:
        gaps = np.diff(count_from(start))[np.diff(year) == 0]
        return bool((gaps > 0).all() or (gaps < 0).all())

    starts = range(2, _MOST[unit] + 1)
    shown = [] if runs_on(1) else list(filter(runs_on, starts))
    # Two or three rows in any order can pass for a season that is mostly absent.
    shown = [x for x in shown if np.ptp(count_from(x)) <= np.ptp(count_from(1)) + 1]
    if not spans_two and not shown:
        return 1
    if not spans_two and "season" not in headings.units_in(heading):
        raise InputError(
            f"within one '{heading}' the {unit}s run on into a new year; if it names a season by "
            f"its first year use --season-start {shown[-1]}, or else --season-start 1"
        )
    choices = shown or list(_USUAL_STARTS[unit])
    shortest = min(np.ptp(count_from(start)) for start in choices)
    best = [start for start in choices if np.ptp(count_from(start)) == shortest]
    if (count_from(best[0]) != count_from(best[-1])).any():
        raise InputError(
            f"the rows do not show which {unit}s of a '{heading}' fall in its first year; give "
            f"the season's first {unit}, as in --season-start {best[-1]}"
        )
    notes.append(
        f"{unit}s before {best[-1]} were put in a season's second year; --season-start changes that"
    )
    return best[-1]


def count_on(numbers: np.ndarray, unit: str, notes: list[str]) -> np.ndarray:
    """Count on where numbers without a year start again: 51, 52, 1, 2 become 51, 52, 53, 54."""
    run = np.array(list(dict.fromkeys(numbers[~np.isnan(numbers)].tolist())))
    if len(run) < 2 or (run % 1).any() or run.min() < 1 or run.max() > _MOST[unit]:
        return numbers
    month_or_year = max(run.max(), 30) if 28 <= run.max() <= 31 else 365
    cycle = max(run.max(), _IN_A_YEAR.get(unit, month_or_year))
    for forward in (run, run[::-1]):
        drops = np.flatnonzero(np.diff(forward) < 0)
        # The jump over the new year must be no longer than the gap that it closes.
        if len(drops) == 1 and cycle - np.ptp(run) <= forward[0] - forward[-1]:
            notes.append(f"the {unit}s start again after {cycle:g}, and were counted on from there")
            return np.where(numbers < forward[0], numbers + cycle, numbers)
    return numbers
