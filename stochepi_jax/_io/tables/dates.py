"""Dates and weeks as tables spell them."""

import datetime
import re
from collections.abc import Iterable, Sequence

import epiweeks

from ..._core.errors import InputError
from .numerals import tidy

ORDERS = ("dmy", "mdy", "ymd")
WEEK_SYSTEMS = ("iso", "mmwr")
_MONTHS = (
    *("jan|ene|gen", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai|mag", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic"),
)
_CLOCK = re.compile(
    r"[T ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$", re.I
)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/.年]) ?(\d\d?) ?[-/.月] ?(\d{1,4})[.日]?")
_MONTHLY = re.compile(r"(\d{4})[-/M年](\d\d?)月?|(\d\d?)/(\d{4})")
_WEEK = re.compile(r"(\d{4})[-/ _]?(W|KW|S|EW)? ?(\d\d?)", re.I)
WEEK_WORDS = re.compile(r"week|wk|semaine|semana|settimana|woche|^kw$|週|周", re.I)


def _split_clock(cell: str) -> tuple[str, datetime.timedelta]:
    cell = tidy(cell)
    found = _CLOCK.search(cell)
    if not found:
        return cell, datetime.timedelta()
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
    clock = datetime.timedelta(hours=hour, minutes=int(found[2]), seconds=int(found[3] or 0))
    return cell[: found.start()], clock


def _year(text: str) -> int:
    return int(text) if len(text) > 2 else int(text) + (1900 if int(text) >= 69 else 2000)


def _with_month_name(text: str) -> tuple[int, int, int] | None:
    words = re.findall(r"[^\W\d]{3,}", text.lower())
    # A weekday comes before the month, and may look like one: "mar" is also a Tuesday.
    months = [n for word in words for n, start in enumerate(_MONTHS, 1) if re.match(start, word)]
    numbers = re.findall(r"\d+", text)
    if not months or len(words) > 2 or not numbers:
        return None
    if len(numbers) == 1:
        return (int(numbers[0]), months[-1], 1) if len(numbers[0]) == 4 else None
    day, year = numbers[::-1][:2] if len(numbers[0]) == 4 else numbers[:2]
    return (_year(year), months[-1], int(day)) if len(numbers) == 2 else None


def date_of(cell: str, order: str = "dmy") -> datetime.datetime | None:
    """None if the cell is no date. `order` settles those that do not start with a long year."""
    text, clock = _split_clock(cell)
    if found := _NUMERIC.fullmatch(text):
        parts = dict(zip("ymd" if len(found[1]) == 4 else order, found.group(1, 3, 4), strict=True))
        fields = _year(parts["y"]), int(parts["m"]), int(parts["d"])
    elif re.fullmatch(r"(18|19|20)\d{6}", text):
        fields = int(text[:4]), int(text[4:6]), int(text[6:])
    elif found := _MONTHLY.fullmatch(text):
        fields = int(found[1] or found[4]), int(found[2] or found[3]), 1
    else:
        fields = _with_month_name(text)
    try:
        return fields and datetime.datetime(*fields) + clock
    except (ValueError, OverflowError):
        return None


def is_date(cell: str) -> bool:
    return bool(date_of(cell) or date_of(cell, "mdy") or is_marked_week(cell))


def order_of(cells: Iterable[str], notes: list[str]) -> str:
    """Whether the day or the month comes first, by the cells that can be read in one way only."""
    short = [c for c in cells if (f := _NUMERIC.fullmatch(_split_clock(c)[0])) and len(f[1]) < 4]
    readings = [(cell, date_of(cell, "dmy"), date_of(cell, "mdy")) for cell in short]
    day_first = [cell for cell, dmy, mdy in readings if dmy and not mdy]
    month_first = [cell for cell, dmy, mdy in readings if mdy and not dmy]
    doubtful = [cell for cell, dmy, mdy in readings if dmy != mdy]
    if day_first and month_first:
        raise InputError(
            f"'{day_first[0]}' has the day first and '{month_first[0]}' the month; write all the "
            "dates in one order or, if the year comes first, use --date-order ymd"
        )
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"'{doubtful[0]}' could have the day or the month first, and no day is above 12; "
            "say which with --date-order dmy or mdy"
        )
    if short:
        notes.append(f"dates have the {'month' if month_first else 'day'} first")
    return "mdy" if month_first else "dmy"


def is_marked_week(cell: str) -> bool:
    found = _WEEK.fullmatch(tidy(cell))
    return bool(found and found[2])


def week_of(cell: str) -> tuple[int, int] | None:
    found = _WEEK.fullmatch(tidy(cell))
    return (int(found[1]), int(found[3])) if found and 1 <= int(found[3]) <= 53 else None


def week_start(week: tuple[int, int] | None, system: str) -> datetime.datetime | None:
    try:
        start = week and epiweeks.Week(*week, "iso" if system == "iso" else "cdc").startdate()
    except ValueError:
        return None
    return start and datetime.datetime.combine(start, datetime.time())


def week_system(weeks: Sequence[tuple[int, int]], hint: str, notes: list[str]) -> str:
    """By which years have a week 53, and else as hinted. They differ by a day in most years."""
    fitting = [s for s in WEEK_SYSTEMS if all(week_start(w, s) for w in weeks if w[1] == 53)]
    system = fitting[0] if len(fitting) == 1 else hint
    day = "ISO weeks, by their Monday" if system == "iso" else "MMWR weeks, by their Sunday"
    notes.append(f"the times were taken as {day}; --weeks iso or mmwr says which they are")
    return system
