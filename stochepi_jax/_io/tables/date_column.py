"""Read a column of dates, weeks or months. Its cells together settle what each leaves open."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import epiweeks
import numpy as np

from ..._base.dating.calendar import DATE, SECOND
from ..._base.dating.dates import NAMED_MONTH_ORDERS, ORDERS, Written, is_date, written
from ..._base.errors import InputError
from ..spacing import Spacing, fullness
from . import headings
from .numerals import tidy
from .options import WEEK_SYSTEMS, Spelling

NOT_A_DATE = np.datetime64("NaT", "s")
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_YEARS_AHEAD = 5
# One reading is taken over another only if it is so many times fuller.
_FAR_FULLER = 2
_LEAD_IN = re.compile(r"(week (ending|ended|commencing|beginning|starting|of)|w/[ec]):? ", re.I)
_RANGE = re.compile(r"(?= (?:-|to|au|bis|a|al) | ?[~—] ?|(?<=\d{4}-\d\d-\d\d)/|-(?=\d+[./]\d))")
_SEASON = re.compile(r"[^\W\d]* ?(\d{4}|\d\d) ?[-/_] ?(\d{4}|\d\d) ?[^\W\d]*", re.ASCII)
Forms = Sequence[Written | None]


class Times(NamedTuple):
    """The time of each row, and what the table says of the interval that the row covers.

    Attributes:
        at: dates or numbers, with NaT or NaN where a cell is not a time.
        period: "week", "month" or "quarter", if each row is one.
        dated_by: whether `at` is the "start" or the "end" of its interval, if the table says.
        numbered: whether the periods have numbers, as 2021-W05 has, and so cover themselves.
        last_day: each interval's, where the table gives both ends.
        weeks: the system in which its weeks are numbered.
    """

    at: np.ndarray
    period: str | None = None
    dated_by: str | None = None
    numbered: bool = False
    last_day: np.ndarray | None = None
    weeks: str = "iso"

    @staticmethod
    def of_periods(first_days: np.ndarray, period: str, weeks: str = "iso") -> "Times":
        return Times(first_days, period, "start", numbered=True, weeks=weeks)

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.at)

    def only(self, rows: np.ndarray) -> "Times":
        last_day = None if self.last_day is None else self.last_day[rows]
        return self._replace(at=self.at[rows], last_day=last_day)


def holds_date(cell: str) -> bool:
    """Whether it is a date, a week or a month, or gives the two ends of an interval."""
    text = _LEAD_IN.sub("", tidy(cell), 1)
    return is_date(text) or _two_ends(text) is not None


def _two_ends(text: str) -> tuple[str, str] | None:
    for place in _RANGE.finditer(text[:80]):
        first, rest = text[: place.start()].strip(), text[place.start() :]
        last = re.sub(r"^( [^\W\d]+ | ?\W ?)", "", rest)
        if is_date(first) and is_date(last):
            return first, last
    return None


def season_in(cell: str) -> int | None:
    """The first year of a season such as 2021/22."""
    found = _SEASON.fullmatch(tidy(cell))
    return int(found[1]) if found and (int(found[2]) - int(found[1])) % 100 == 1 else None


def read_dates(cells: Sequence[str], heading: str, spelling: Spelling, notes: list[str]) -> Times:
    """One time for each of these distinct cells, which are in the order of the file."""
    texts = list(map(tidy, cells))
    if lead_in := _LEAD_IN.match(texts[0]):
        texts, heading = [_LEAD_IN.sub("", text, 1) for text in texts], lead_in[1]
    if not is_date(texts[0]) and _two_ends(texts[0]):
        ends = [end for text in texts for end in _two_ends(text) or ("", "")]
        both = _days(list(map(written, ends)), ends, spelling, notes)
        return Times(both[::2], dated_by="start", last_day=both[1::2])
    forms = list(map(written, texts))
    kinds = Counter(form.kind for form in forms if form)
    kind = kinds.most_common(1)[0][0] if kinds else "day"
    period = headings.period_in(heading)
    if kind == "day":
        days = _days(forms, texts, spelling, notes)
        known = days[~np.isnat(days)]
        # A spreadsheet stores Oct-21 as the first of October.
        if period == "month" and (known == known.astype("datetime64[M]")).all():
            return Times.of_periods(days, "month")
        dated_by = headings.dated_by_in(heading)
        return Times(days, period if dated_by else None, dated_by)
    alike = (kind, "year and number", *["month"] * (kind == "month and number"))
    alike += ("week", "month") * (kind == "year and number")
    pairs = np.array([x.numbers if x and x.kind in alike else (0, 0) for x in forms])
    if kind == "month and number":
        _check_numbers_are_years(pairs, texts, (spelling.period or period) == "month")
        kind = "month"
    elif kind == "year and number":
        if len(pairs) > 1 and all(season_in(x) for x, y in zip(texts, pairs, strict=True) if y[0]):
            raise InputError(
                f"'{heading}' holds seasons, such as {texts[0]}; name it with its weeks or "
                f'months, as in --time "{heading},week"'
            )
        beyond_months = (pairs[:, 1] > 12).sum() > ((pairs[:, 1] > 0).sum() > 24)
        is_week = (spelling.period or period) == "week" or kinds["week"] or beyond_months
        kind = "week" if is_week and spelling.period != "month" else "month"
    years = with_century(pairs[:, 0], pairs[:, 1] > 0, notes)
    system = headings.week_system_in(heading) or "iso"
    return numbered_periods(kind, years, pairs[:, 1], system, spelling, notes)


def numbered_periods(
    period: str,
    years: np.ndarray,
    numbers: np.ndarray,
    usual_weeks: str,
    spelling: Spelling,
    notes: list[str],
) -> Times:
    """Weeks, months or quarters, each by its first day."""
    if period != "week":
        months = numbers if period == "month" else 3 * numbers - 2
        return Times.of_periods(dates_from(years, months, np.ones_like(years)), period)
    system = spelling.weeks or _week_system(set(years[numbers == 53].tolist()), usual_weeks, notes)
    return Times.of_periods(week_starts(years, numbers, system), period, system)


def dates_from(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Put dates together, with NaT where there is no such day."""
    month = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    dates = month.astype("datetime64[D]") + (days - 1)
    valid = (years >= 1000) & (months >= 1) & (months <= 12) & (dates.astype(month.dtype) == month)
    return np.where(valid, dates.astype(DATE), NOT_A_DATE)


def week_starts(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    distinct, places = np.unique(1000 * years + weeks, return_inverse=True)
    starts = [_week_start(x // 1000, x % 1000, system) for x in distinct.tolist()]
    return np.array(starts, DATE)[places]


def _week_start(year: int, week: int, system: str) -> datetime.date | None:
    try:
        found = epiweeks.Week(year, week, "iso" if system == "iso" else "cdc")
        return found.startdate() if year >= 1000 else None
    except (ValueError, OverflowError):
        return None


def _week_system(long_years: set[int], usual: str, notes: list[str]) -> str:
    """Tell ISO from MMWR weeks by which years have a week 53, or else take the usual system."""
    fitting = [s for s in WEEK_SYSTEMS if all(_week_start(year, 53, s) for year in long_years)]
    system = fitting[0] if len(fitting) == 1 else usual
    day = "ISO weeks, by their Monday" if system == "iso" else "MMWR weeks, by their Sunday"
    notes.append(f"the times were taken as {day}; --weeks iso or mmwr says which they are")
    return system


def latest_year() -> int:
    return datetime.date.today().year + _YEARS_AHEAD


def with_century(years: np.ndarray, used: np.ndarray, notes: list[str]) -> np.ndarray:
    """Make two-digit years one run: beside any long years, or else the latest that is past."""
    short, long = used & (years < 100), used & (years >= 100)
    if not short.any():
        return years
    if long.any():
        last = int(np.median(years[long])) + 50
    else:
        distinct = np.unique(years[short])
        before_the_gap = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
        last = latest_year() - (latest_year() - before_the_gap) % 100
    full = np.where(short, last - (last - years) % 100, years)
    span = " to ".join(map(str, sorted({full[short].min(), full[short].max()})))
    notes.append(f"two-digit years were taken as {span}")
    return full


def _check_numbers_are_years(pairs: np.ndarray, texts: Sequence[str], stated: bool) -> None:
    """Refuse the like of Oct-21 if it may be a day of no known year, and not a month of 2021."""
    numbers, months = pairs[pairs[:, 1] > 0].T
    if stated or numbers.max() > 31 or numbers.min() == 0:
        return
    as_months, as_days = 12 * numbers + months, 31 * months + numbers
    full = len(numbers) / (np.ptp(as_months) + 1)
    days_of_a_year = _in_order(as_days % 372) or full < len(numbers) / (np.ptp(as_days) + 1)
    if np.ptp(months) and full >= 0.2 and (_in_order(as_months) or not days_of_a_year):
        return
    raise InputError(
        f"'{texts[0]}' has no year if it is a day; add the years or, if it is a month and its "
        "year, use --period month"
    )


def _in_order(times: np.ndarray) -> bool:
    gaps = np.diff(times[~np.isnan(times)]).astype(float)
    return bool((gaps >= 0).all() or (gaps <= 0).all())


def _days(forms: Forms, texts: Sequence[str], spelling: Spelling, notes: list[str]) -> np.ndarray:
    blank = Written("day", (0, 0, 0))
    days = [form if form and form.kind == "day" else blank for form in forms]
    numbers = np.array([day.numbers for day in days])
    choices = list({day.orders for day in days})
    choice = np.array([choices.index(day.orders) for day in days])

    def read(order: str, notes: list[str]) -> np.ndarray:
        fields = np.zeros_like(numbers)
        for place, orders in enumerate(choices):
            if order in orders or len(orders) == 1 or orders == NAMED_MONTH_ORDERS:
                own = order if order in orders else orders[0]
                fields[choice == place] = numbers[choice == place][:, list(map(own.index, "ymd"))]
        year, month, day = fields.T
        return dates_from(with_century(year, (month > 0) & (month < 13), notes), month, day)

    is_open = np.array([len(orders) > 1 for orders in choices])[choice]
    order = spelling.date_order or "dmy"
    if is_open.any() and not spelling.date_order:
        readings = {order: read(order, [])[is_open] for order in ORDERS}
        order = _order(readings, np.array(texts, object)[is_open])
        notes.append(f"dates have the {_FIRST[order]} first")
    dates = read(order, notes)
    clocks, offsets = np.array([day[3:] for day in days]).T
    if np.ptp(offsets) and len(np.unique(dates)) < len(dates):
        # Hours that straddle a change of the clocks are put in the first row's zone.
        clocks += offsets[0] - offsets
    return dates + clocks * SECOND


def _order(readings: dict[str, np.ndarray], texts: np.ndarray) -> str:
    """Whether the day, the month or the year comes first."""
    fits = {order: ~np.isnat(dates) for order, dates in readings.items()}
    day_first, month_first = fits["dmy"] & ~fits["mdy"], fits["mdy"] & ~fits["dmy"]
    year_last = max(("dmy", "mdy"), key=lambda x: (fits[x].sum(), fullness(readings[x])))
    if _year_is_first(readings["ymd"], readings[year_last], texts[0]):
        return "ymd"
    if day_first.any() and month_first.any():
        raise InputError(
            f"'{texts[day_first][0]}' has the day first and '{texts[month_first][0]}' the month; "
            "write all the dates in one order or, if the year comes first, use --date-order ymd"
        )
    doubtful = fits["dmy"] & (readings["dmy"] != readings["mdy"])
    if doubtful.any() and not (day_first.any() or month_first.any()):
        raise InputError(
            f"'{texts[doubtful][0]}' could have the day or the month first, and no day is above "
            "12; say which with --date-order dmy or mdy"
        )
    return year_last


def _year_is_first(first: np.ndarray, last: np.ndarray, example: str) -> bool:
    """Choose between two readings of dates such as 21/03/08."""
    fitting = [(~np.isnat(dates)).mean() for dates in (first, last)]
    if min(fitting) <= 0.5 or (first == last).all():
        return fitting[0] > fitting[1]
    ratio = fullness(first) / fullness(last)
    if not 1 / _FAR_FULLER < ratio < _FAR_FULLER:
        return ratio > 1
    # Days of one month become years when they are misread, and yearly rows are rare.
    if _is_yearly(first) and not _is_yearly(last):
        return False
    for merits in (fitting, [_in_order(first), _in_order(last)]):
        if merits[0] != merits[1]:
            return merits[0] > merits[1]
    raise InputError(
        f"'{example}' could have the year first or last; say which with --date-order ymd, "
        "dmy or mdy"
    )


def _is_yearly(dates: np.ndarray) -> bool:
    spacing = Spacing.of(np.unique(dates[~np.isnat(dates)]))
    return spacing.monthly and spacing.size >= 12
