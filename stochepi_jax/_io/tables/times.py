"""Find a table's time by what its columns hold. Where several could be it, they must agree."""

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._base.dating.calendar import DATE, DAY, has_dates
from ..._base.dating.dates import ORDERS
from ..._base.errors import InputError
from ..spacing import PERIODS, Spacing
from . import headings
from .date_column import NOT_A_DATE, Times
from .options import WEEK_SYSTEMS, Spelling
from .table import Table, folded, skipped_note
from .time_columns import Candidate, TimeColumns

_TOTAL = re.compile(r"(grand )?(total|sum|gesamt|summe|totale|合計|计|all)\b|合計", re.I)
# Of numbered times that agree, the earliest here is used.
_NAMES = ("time", "t", "date", "day", "days", "week", "month", "year")
_DAYS_IN_A_UNIT = (1, 7, 30.44, 365.25, 1 / 24)
# A year's last days are often given the next year's first week, so a few rows may disagree.
_NEARLY_ALL = 0.9
Merge = Callable[[TimeColumns, Candidate, Candidate], Candidate | None]


def read_times(
    table: Table, named: Sequence[str], spelling: Spelling, notes: list[str]
) -> tuple[Table, tuple[int, ...], Times]:
    """The table without its totals and footnotes, the places of its time, and the times."""
    columns = TimeColumns(table, spelling)
    found = columns.read_named(list(map(table.find, named))) if named else _find_time(columns)
    name, known, passed = columns.name(found.places), found.times.known, []
    if len(found.places) != len(named) and name != "t" and folded(name) not in ("time", "date"):
        notes.append(f"the time column is {name}")
    last = np.flatnonzero(known)[-1] if known.any() else len(known)
    for row in np.flatnonzero(~known):
        line, cells = table.rows[row]
        cells = [cells[place] for place in found.places]
        is_footnote = row > last and not cells[0][:1].isdigit()
        if not (is_footnote or (known.any() and any(map(_TOTAL.match, cells)))):
            raise InputError(
                f"line {line}: '{' '.join(cells):.40}' in '{name}' is not a time like the others; "
                "correct it, or remove the row"
            )
        passed.append(table.rows[row])
    notes += found.notes + skipped_note(passed, "totals or notes")
    times = without_time_of_day(found.times.only(known), notes)
    return table.where(known) if passed else table, found.places, times


def without_time_of_day(times: Times, notes: list[str]) -> Times:
    """Drop the hour where no day has two times: it only says when the row was written."""
    if not has_dates(times.at):
        return times
    days = _days(times.at)
    if (times.at == days).all() or len(np.unique(days)) < len(np.unique(times.at)):
        return times
    notes.append("no day has two times, so the time of day was set aside")
    return times._replace(
        at=days, last_day=None if times.last_day is None else _days(times.last_day)
    )


def _days(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[D]").astype(DATE)


def _find_time(columns: TimeColumns) -> Candidate:
    dated = _find_dated(columns)
    changing = bool(_keep_varying(dated))
    numbered = _find_numbered(columns, {x for each in dated for x in each.places}, changing)
    if dated and (changing or not _keep_varying(numbered)):
        best = _one_of(columns, dated, _same_dates)
        return _beside_numbers(columns, best, numbered[0]) if numbered and changing else best
    if numbered:
        return _one_of(columns, numbered, _same_numbers)
    listed = ", ".join(filter(None, columns.table.header))
    raise InputError(
        f"no column holds dates or counts the time ({listed:.120}), so it does not look like a "
        "time series; if it is one, name the column with --time"
    )


def _find_dated(columns: TimeColumns) -> list[Candidate]:
    """Find the columns of dates. One that cannot be read does no harm if it repeats another."""
    dated, unsettled = [], {}
    for place in filter(columns.may_be_dated, columns.places):
        try:
            dated += filter(None, [columns.read_dated(place)])
        except InputError as error:
            unsettled[place] = error
    for parts in columns.joinable():
        try:
            joined = columns.read_joined(parts)
            dated += [joined] * bool(not dated or joined.times.known.mean() > 0.5)
        except InputError:
            if not _keep_varying(dated):
                raise
    dated = [columns.with_clock(each, columns.clock) for each in dated]
    for place, error in unsettled.items():
        is_constant = len(set(columns.table.column(place))) == 1 < len(columns.table.rows)
        if is_constant or any(_repeats(columns, place, each) for each in dated):
            continue
        rivals = [each.places for each in _keep_varying(dated)]
        rivals += [(x,) for x in unsettled if x != place]
        raise _either(columns, (place,), rivals[0]) if rivals else error
    return _keep_varying(dated) or dated[:1]


def _repeats(columns: TimeColumns, place: int, dated: Candidate) -> bool:
    """Whether some way of reading a column gives those dates."""
    for way in [{"date_order": x} for x in ORDERS] + [{"period": x} for x in ("week", "month")]:
        with contextlib.suppress(InputError):
            other = columns.respell(**way).read_dated(place)
            if other and _same_dates(columns, dated, other):
                return True
    return False


def _find_numbered(columns: TimeColumns, used: set[int], beside_dates: bool) -> list[Candidate]:
    """Columns of numbers that run as a time does. A name alone counts only where none does."""
    header, rows = columns.table.header, len(columns.table.rows)
    places = [
        place for place in columns.places if place not in used and columns.holds_numbers(place)
    ]

    def read(places: Iterable[int]) -> Iterable[Candidate]:
        for place in dict.fromkeys(places):
            with contextlib.suppress(InputError):
                yield columns.read_numbered(place)

    def keep_running(places: Iterable[int]) -> list[Candidate]:
        return [each for each in read(places) if _runs_like_time(each.distinct)]

    # Beside another time, a capital T is a temperature or a total.
    capital = [place for place in places if header[place] == "T"]
    places = [place for place in places if place not in capital]
    usual = [place for name in _NAMES for place in places if folded(header[place]) == name]
    if beside_dates:
        return keep_running(place for place in usual if folded(header[place]) in ("time", "t"))
    first = read(place for place in places if place == 0 and not headings.names_a_label(header[0]))
    return (
        keep_running([*usual, *filter(columns.names_a_unit, places)])
        or keep_running(capital)
        or list(map(columns.read_numbered, usual[:1]))
        or [each for each in first if len(each.distinct) == rows > 2 and _is_even(each.distinct)]
    )


def _either(columns: TimeColumns, *choices: tuple[int, ...]) -> InputError:
    names = [columns.name(each, ",") for each in sorted(choices)]
    flags = " or ".join(f'--time "{name}"' if " " in name else f"--time {name}" for name in names)
    listed = " and ".join(f"'{name}'" for name in names)
    return InputError(f"{listed} could each be the time; choose with {flags}")


def _one_of(columns: TimeColumns, candidates: list[Candidate], merge: Merge) -> Candidate:
    """Choose the finest candidate, if all the others tell the same time."""
    best = max(candidates, key=lambda each: (len(each.distinct), not each.times.numbered))
    others = [each for each in candidates if each is not best]
    if differing := [each.places for each in others if merge(columns, best, each) is None]:
        raise _either(columns, best.places, *differing)
    for other in others:
        best = merge(columns, best, other) or best
    if rest := [columns.name(x.places) for x in others if not {*x.places} <= {*best.places}]:
        best.notes.append(
            f"{columns.name(best.places)} agrees with {', '.join(rest)}, and was used"
        )
    return best


def _same_dates(columns: TimeColumns, best: Candidate, other: Candidate) -> Candidate | None:
    """`best`, with what `other` adds on the intervals; None if they are different times."""
    a, b = best.times, other.times
    if not (both := a.known & b.known).any():
        return None
    if {a.dated_by, b.dated_by} == {"start", "end"} and not (a.numbered or b.numbered):
        first, last = (best, other) if a.dated_by == "start" else (other, best)
        if (last.times.at[both] >= first.times.at[both]).all():
            starts = np.where(both, first.times.at, NOT_A_DATE)
            times = first.times._replace(at=starts, last_day=last.times.at)
            return Candidate((*first.places, *last.places), times, first.notes)
    lead = (_days(a.at[both]) - _days(b.at[both])) / DAY
    if not (b.numbered and b.period):
        is_coarser = abs(lead).max() <= 31 and _is_coarser(b.at[both], a.at[both])
        return best if is_coarser or not lead.any() else None
    length = (PERIODS[b.period].after(b.at[both]) - b.at[both]) / DAY
    # The two systems of weeks differ by a day, or in some years by six.
    slack = 7 * ("week" in (a.period, b.period))
    inside = (-slack <= lead) & (lead < length + slack)
    return _cover(columns, best, other) if inside.mean() >= _NEARLY_ALL else None


def _cover(columns: TimeColumns, best: Candidate, periods: Candidate) -> Candidate:
    """Have dates cover the numbered periods of which they are the first or the last days."""
    period, known = periods.times.period or "", best.times.known & periods.times.known
    if best.times.dated_by or len(best.distinct) != len(periods.distinct):
        return best
    sides = set()
    for system in [columns.spelling.weeks] if columns.spelling.weeks else WEEK_SYSTEMS:
        starts = columns.respell(weeks=system).read_named(periods.places).times.at[known]
        for side, days in (("start", starts), ("end", PERIODS[period].after(starts) - DAY)):
            sides |= {side} if (days == best.times.at[known]).mean() >= _NEARLY_ALL else set()
    if len(sides) != 1:
        return best
    return best._replace(times=best.times._replace(period=period, dated_by=sides.pop()))


def _beside_numbers(columns: TimeColumns, dated: Candidate, numbered: Candidate) -> Candidate:
    """Choose dates or numbers. A t or time that keeps step with the dates is the model's time."""
    both, name = dated.times.known & numbered.times.known, columns.name(numbered.places)
    days = (dated.times.at[both] - dated.times.at[both][:1]) / DAY
    if both.any() and _keep_step(days, numbered.times.at[both], _DAYS_IN_A_UNIT):
        other = columns.name(dated.places, ",")
        numbered.notes.append(f"{name} was used as the time; --time {other} gives dates")
        return numbered
    if len(numbered.distinct) > 2 and _is_even(numbered.distinct):
        raise _either(columns, dated.places, numbered.places)
    dated.notes.append(f"{columns.name(dated.places)} was used as the time, and not {name}")
    return dated


def _same_numbers(columns: TimeColumns, best: Candidate, other: Candidate) -> Candidate | None:
    both = best.times.known & other.times.known
    a, b = best.times.at[both], other.times.at[both]
    if not both.any() or not np.ptp(b):
        return best
    # Weeks beside days repeat, and so do the days of the week.
    repeats = len(np.unique(b)) < len(np.unique(a))
    if repeats and (np.diff(b) >= 0).all() and (np.diff(a)[np.diff(b) > 0] < 0).all():
        raise InputError(
            f"'{columns.name(best.places)}' starts again with each '{columns.name(other.places)}'; "
            "add a column of the years, or one that counts on from the first row"
        )
    return best if repeats or _keep_step(a, b, [np.ptp(a) / np.ptp(b)]) else None


def _keep_varying(candidates: list[Candidate]) -> list[Candidate]:
    """Leave out the columns that have one value, such as the day of publication."""
    return [each for each in candidates if len(each.distinct) > 1]


def _is_even(times: np.ndarray) -> bool:
    spacing = Spacing.of(np.sort(times))
    return spacing.even and np.ptp(times) < 2 * len(times) * spacing.size


def _runs_like_time(distinct: np.ndarray) -> bool:
    """Whether numbers are in order, or else evenly spaced once they are sorted."""
    gaps = np.diff(distinct)
    return len(gaps) > 0 and bool((gaps > 0).all() or (gaps < 0).all() or _is_even(distinct))


def _is_coarser(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether each coarse time takes in a run of several fine ones, as a week does its days."""
    order = np.lexsort((coarse, fine))
    steps, fine_steps = (np.diff(each[order]).astype(float) for each in (coarse, fine))
    follows = (steps >= 0).all() and not steps[fine_steps == 0].any()
    return bool(follows and 2 * np.count_nonzero(steps) <= np.count_nonzero(fine_steps))


def _keep_step(a: np.ndarray, b: np.ndarray, ratios: Sequence[float]) -> bool:
    """Whether `a` is `b` times one of the ratios, from another origin."""
    step = np.median(np.diff(np.unique(a))) if np.ptp(a) else 0.0
    return any(np.ptp(a - ratio * b) <= 0.15 * step for ratio in ratios)
