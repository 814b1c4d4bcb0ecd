"""The interval that each row of a series covers."""

from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import DAY, are_whole_days, has_dates, printed_time
from .._base.errors import InputError
from .spacing import PERIODS, Spacing

_MOST_ABSENT = 5_000_000
_WEEK = PERIODS["week"].size


class Dating(NamedTuple):
    """How a series' times stand for intervals.

    Attributes:
        by: whether a time is its interval's "start" or "end". With None, the count ends at it.
        period: the "day", "week", "month" or "quarter" that each row covers, if that is known.
        numbered: whether the rows are numbered periods, as 2021-W05 is.
        absent: whether an absent row is "missing" or "folded" into a neighbour, if that was stated.
    """

    by: str | None = None
    period: str | None = None
    numbered: bool = False
    absent: str | None = None


class Intervals(NamedTuple):
    """A series' rows: row k has the time `time[k]`, and covers `edges[k]` to `edges[k + 1]`."""

    time: np.ndarray
    edges: np.ndarray

    def between(self, first: np.generic, last: np.generic) -> "Intervals":
        """The rows from one time to another."""
        begin, end = np.searchsorted(self.time, [first, last])
        return Intervals(self.time[begin : end + 1], self.edges[begin : end + 2])


def intervals_of(
    time: np.ndarray, dating: Dating, notes: list[str], usual: slice = slice(None)
) -> Intervals:
    """The intervals of distinct times in order, with a row for each absent one that is missing.

    Args:
        usual: the times that show how far apart the rows are.
    """
    whole_days = has_dates(time) and are_whole_days(time)
    lead = DAY if dating.by == "end" and whole_days else time[0] - time[0]
    marks = time + lead
    spacing = _spacing(marks[usual], dating)
    long_steps = has_dates(time) and (spacing.monthly or spacing.size >= _WEEK)
    stands_alone = dating.period not in (None, "day") or (dating.by and spacing.even and long_steps)
    absent = dating.absent or ("missing" if stands_alone else "folded")
    gaps = (spacing.steps_between(marks[:-1], marks[1:]) - 0.51).clip(0).astype(np.int64)
    looks_ahead = dating.by == "start" and not dating.numbered
    if gaps[usual].any():
        notes.append(_gap_note(time, gaps, absent, spacing, looks_ahead))
    if absent == "missing" and gaps.any():
        marks = _fill_gaps(marks, gaps, spacing, looks_ahead)
    if looks_ahead:
        edges = np.concatenate([marks, spacing.after(marks[-1:])])
    elif dating.by == "start":
        edges = np.concatenate([marks[:1], spacing.after(marks)])
    else:
        edges = np.concatenate([spacing.after(marks[:2], -1)[:1], marks])
    return Intervals(marks - lead, edges)


def stated_intervals(first_day: np.ndarray, last_day: np.ndarray) -> Intervals:
    """The intervals of a table that gives both ends. A stretch that no row covers becomes a row."""
    # Some tables end an interval on the day that the next begins.
    shared = len(first_day) > 1 and (last_day[:-1] == first_day[1:]).mean() > 0.5
    ends = last_day if shared or not are_whole_days(first_day) else last_day + DAY
    if (overlap := ends[:-1] > first_day[1:]).any():
        raise InputError(
            f"the interval from {printed_time(first_day[:-1][overlap][0])} overlaps the next; keep "
            "rows that do not overlap or, if the values are no counts, name one column with --time"
        )
    edges = np.union1d(first_day, ends)
    return Intervals(edges[:-1], edges)


def _spacing(marks: np.ndarray, dating: Dating) -> Spacing:
    if not (has_dates(marks) and dating.period):
        return Spacing.of(marks)
    period = PERIODS[dating.period]
    if len(marks) > 1 and (steps := period.steps_between(marks[:-1], marks[1:])).min() < 0.5:
        raise InputError(
            f"each row is to cover a {dating.period}, but another follows "
            f"{printed_time(marks[steps.argmin()])} sooner; keep one row a {dating.period} or, if "
            "each is a day's, use --period day"
        )
    return period


def _fill_gaps(marks: np.ndarray, gaps: np.ndarray, spacing: Spacing, forward: bool) -> np.ndarray:
    if gaps.sum() > _MOST_ABSENT:
        raise InputError(
            f"{gaps.sum():,} rows are absent, most after {printed_time(marks[gaps.argmax()])}, and "
            f"the limit is {_MOST_ABSENT:,}; correct the times, or use --absent folded"
        )
    steps = 1 + np.arange(gaps.sum()) - np.repeat(gaps.cumsum() - gaps, gaps)
    present = np.repeat(marks[:-1] if forward else marks[1:], gaps)
    return np.union1d(marks, spacing.after(present, steps if forward else -steps))


def _gap_note(
    time: np.ndarray, gaps: np.ndarray, absent: str, spacing: Spacing, looks_ahead: bool
) -> str:
    first, count = printed_time(time[np.flatnonzero(gaps)[0]]), gaps.sum()
    found = (
        f"{count:,} row{' is' if count == 1 else 's are'} absent"
        if spacing.even
        else f"the spacing is uneven: {np.count_nonzero(gaps):,} of the gaps are long"
    )
    whose = "the row before" if looks_ahead else "the next row"
    meaning = (
        f"each is taken as missing; --absent folded has {whose} count the gap too"
        if absent == "missing"
        else f"a count in {whose} takes in the gap; --absent missing has it cover one step only"
    )
    return f"{found}, the first after {first}: {meaning}"
