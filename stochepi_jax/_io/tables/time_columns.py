"""Read any of a table's columns, or several together, as a time."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.dating.calendar import SECOND
from ..._base.dating.dates import seconds_in
from ..._base.errors import InputError
from . import headings, numerals
from .date_column import NOT_A_DATE, Times, holds_date, read_dates, season_in
from .date_numbers import dates_in_numbers, may_be_date_number
from .date_parts import count_on, marked_unit, number_in, parts_in, read_parts
from .options import Spelling
from .table import Table

# What makes a date with a year, the finest first.
_WITH_A_YEAR = (("month", "day"), ("month and day",), ("week",), ("month",), ("quarter",))
_SAMPLE = 200
Parts = Mapping[str, int]


class Candidate(NamedTuple):
    """Columns that could be the time, with the notes of reading them."""

    places: tuple[int, ...]
    times: Times
    notes: list[str]

    @property
    def distinct(self) -> np.ndarray:
        """Its times, in the order in which they first appear."""
        at = self.times.at[self.times.known]
        return at[np.sort(np.unique(at, return_index=True)[1])]


class TimeColumns:
    """A table, with what a sample of each column shows it to be."""

    def __init__(self, table: Table, spelling: Spelling) -> None:
        self.table, self.spelling, self.places = table, spelling, range(len(table.header))
        rows = table.rows[:: max(1, len(table.rows) // _SAMPLE)]
        self._samples = [[numerals.tidy(cells[x]) for _, cells in rows] for x in self.places]
        self.clock = next(filter(self._is_clock, self.places), None)
        self._parts: dict[str, int] = {}
        for place in sorted(self.places, key=lambda place: len(table.header[place])):
            for part in self._parts_of(place):
                self._parts.setdefault(part, place)

    def respell(self, **changes: str) -> "TimeColumns":
        return TimeColumns(self.table, self.spelling._replace(**changes))

    def name(self, places: Iterable[int], between: str = " and ") -> str:
        return between.join(self.table.header[place] for place in places)

    def read_named(self, places: Sequence[int]) -> Candidate:
        """Read the user's choice. A year or its week stands for both; a clock brings its date."""
        clock = next(filter(self._is_clock, places), None)
        others = [place for place in places if place != clock]
        if clock is not None and not others:
            others = [place for place in self.places if self._most(place, holds_date)][:1]
        if len(others) > 1:
            return self.with_clock(self.read_joined(self._roles(others)), clock)
        (place,) = others or places
        whole = (parts for parts in self.joinable() if place in list(parts.values())[:2])
        found = self.read_joined(parts) if (parts := next(whole, None)) else self.read_dated(place)
        return self.with_clock(found, clock) if found else self.read_numbered(places[0])

    def may_be_dated(self, place: int) -> bool:
        """Whether the column could give dates by itself."""
        sample = self._samples[place]
        seasons = [season_in(cell) is not None for cell in sample if cell[:1].isdigit()]
        lacks_year = self._parts.get("month and day") == place and "year" in self._parts
        if lacks_year or (seasons and all(seasons)):
            return False
        return self._most(place, holds_date) or self._most(place, may_be_date_number)

    def read_dated(self, place: int) -> Candidate | None:
        """Read a column's dates, if it has any. Rows filtered out may settle their form."""
        cells, notes = list(dict.fromkeys(row[place] for _, row in self.table.every_row)), []
        read = read_dates if self._most(place, holds_date) else dates_in_numbers
        distinct = read(cells, self.table.header[place], self.spelling, notes)
        if distinct is None:
            return None
        order = {cell: number for number, cell in enumerate(cells)}
        rows = np.array([order[cell] for cell in self.table.column(place)])
        return Candidate((place,), distinct.only(rows), notes)

    def joinable(self) -> list[Parts]:
        """The columns that make a date with the year's: the finest, and weeks beside days."""
        parts = self._parts
        sets = [units for units in _WITH_A_YEAR if {"year", *units} <= parts.keys()]
        if {"year", "day"} <= parts.keys():
            days = [number_in(cell) or 0 for cell in self._samples[parts["day"]]]
            sets = [units for units in sets if "day" not in units or max(days) <= 31]
            sets = [("day",)] * self._are_days_of_years(days) + sets
        sets = sets[: 2 if sets[:2] == [("month", "day"), ("week",)] else 1]
        return [{unit: parts[unit] for unit in ("year", *units)} for units in sets]

    def read_joined(self, parts: Parts) -> Candidate:
        notes: list[str] = []
        times = read_parts(self.table, parts, self.spelling, notes)
        return Candidate(tuple(parts.values()), times, notes)

    def holds_numbers(self, place: int) -> bool:
        return self._most(place, numerals.possible_marks) or self._most(place, marked_unit)

    def names_a_unit(self, place: int) -> bool:
        """Whether a column's heading names a unit of time, or its cells do, as in "Day 5"."""
        named = headings.units_in(self.table.header[place]) - {"season"}
        return bool(named) or self._most(place, marked_unit)

    def read_numbered(self, place: int) -> Candidate:
        """Read a column of model times."""
        cells, notes = self.table.column(place), []
        marked = next(filter(None, map(marked_unit, self._samples[place][:2])), None)
        mark = self.spelling.decimal or self.table.decimal_mark(place)
        read = {x: number_in(x) if marked else numerals.value_of(x, mark) for x in set(cells)}
        at = np.array([read[cell] for cell in cells], float)
        named = headings.units_in(self.table.header[place])
        unit = marked or next((x for x in ("day", "week", "month", "quarter") if x in named), None)
        at = count_on(at, unit, notes) if unit else at
        are_periods = unit != "day" and not (at[~np.isnan(at)] % 1).any()
        return Candidate((place,), Times(at, unit if are_periods else None), notes)

    def _most(self, place: int, test: Callable[[str], object]) -> bool:
        return sum(map(bool, map(test, self._samples[place]))) > len(self._samples[place]) / 2

    def _parts_of(self, place: int) -> list[str]:
        return parts_in(self.table.header[place], self._samples[place])[:1]

    def _roles(self, places: Sequence[int]) -> Parts:
        """Which part of a date each column is, of those that the user named in any order."""
        year = self._parts.get("year", -1)
        if year not in places:
            year = max(places, key=lambda place: self._most(place, re.compile(r"\d{4}").match))
        others = [place for place in places if place != year]
        found = list(map(self._parts_of, others))
        usual = ["month", "day"] if len(others) > 1 else [self.spelling.period or "month"]
        units = [each[0] for each in found] if all(found) else usual
        if len(units) != len(others) or sorted(units) not in (["day"], *map(sorted, _WITH_A_YEAR)):
            raise InputError(
                f"{self.name(places)} do not make a time; give --time one column of dates or "
                "numbers, or a year with its week, or with its month and day"
            )
        return {"year": year, **dict(zip(units, others, strict=True))}

    def _are_days_of_years(self, days: list[int]) -> bool:
        """Whether days count from New Year, and not within a month, a week or the outbreak."""
        if re.search("year|doy|yday|julian", self.table.header[self._parts["day"]], re.I):
            return True
        rows = sorted(zip(self._samples[self._parts["year"]], days, strict=True))
        return max(days) > 31 and bool((np.diff([day for _, day in rows]) < 0).any())

    def _is_clock(self, place: int) -> bool:
        read = _hour_in if "hour" in headings.units_in(self.table.header[place]) else seconds_in
        return self._most(place, lambda cell: read(cell) is not None)

    def with_clock(self, dated: Candidate, clock: int | None) -> Candidate:
        """With the time of day from another column, if that tells rows apart."""
        if clock is None or dated.times.numbered:
            return dated
        cells = self.table.column(clock)
        read = {cell: _hour_in(numerals.tidy(cell)) for cell in set(cells)}
        seconds = np.array([read[cell] for cell in cells], float)
        at = dated.times.at + np.nan_to_num(seconds).astype(np.int64) * SECOND
        if len(np.unique(at)) == len(np.unique(dated.times.at)):
            return dated
        times = dated.times._replace(at=np.where(np.isnan(seconds), NOT_A_DATE, at))
        return Candidate((*dated.places, clock), times, dated.notes)


def _hour_in(cell: str) -> int | None:
    """Seconds, from a time of day or from a whole hour."""
    return 3600 * int(cell) if re.fullmatch("[01]?[0-9]|2[0-4]", cell) else seconds_in(cell)
