"""Dates that look like numbers: 202152, 210308, 2021.05, and the counts of days or seconds."""

import re
from collections.abc import Sequence

import numpy as np

from ..._base.dating.calendar import SECOND
from ..._base.errors import InputError
from ..spacing import fullness
from . import headings
from .date_column import NOT_A_DATE, Times, dates_from, latest_year, read_dates, week_starts
from .numerals import tidy, value_of
from .options import Spelling

_SIX_DIGITS = re.compile(r"(\d{6})(?:\.0)?", re.ASCII)
# The least and the greatest count, the date of zero, and the seconds in one.
_COUNTS = {
    "a spreadsheet's day numbers": (20_000, 80_000, "1899-12-30", 86_400),
    "Unix times in seconds": (1e8, 5e9, "1970-01-01", 1),
    "Unix times in milliseconds": (1e11, 5e12, "1970-01-01", 1e-3),
}


def may_be_date_number(text: str) -> bool:
    """Whether a number could be a date. This spares most columns of counts the full test."""
    return bool(
        re.fullmatch(r"[0-9]{5,13}([.,][0-9]+)?|[0-9]{4}\.[0-9]{2}|[0-9]{2}\.[0-9]{4}", text)
    )


def dates_in_numbers(
    cells: Sequence[str], heading: str, spelling: Spelling, notes: list[str]
) -> Times | None:
    """Read numbers as `read_dates` reads text, or return None if they are no dates."""
    texts, units = list(map(tidy, cells)), headings.units_in(heading)
    numbers = [text for text in texts if text[:1].isdigit()]
    period = spelling.period or headings.period_in(heading)

    def all_are(form: str) -> bool:
        return bool(numbers) and all(re.fullmatch(form, text, re.ASCII) for text in numbers)

    def respell(form: str, parts: str) -> Times:
        return read_dates([re.sub(form, parts, x) for x in texts], heading, spelling, notes)

    if all_are(_SIX_DIGITS.pattern):
        return _from_six_digits(texts, heading, spelling, notes)
    if period and all_are(r"(19|20)\d\d\.[0-5]\d"):
        return respell(r"\.", "-")
    if (period or "date" in units) and all_are(r"[0-5]\d\.(19|20)\d\d"):
        return respell(r"\.", "-")
    if "date" in units and all_are(r"[0-3]?\d[0-3]\d(19|20)\d\d"):
        return respell(r"(\d\d)(\d{4})$", r"/\1/\2")
    dated_by = headings.dated_by_in(heading)
    if numbers and ("date" in units or dated_by or re.fullmatch("jour", heading, re.I)):
        values = np.array([value_of(text.replace(",", "."), ".") for text in texts], float)
        counts = values[~np.isnan(values)]
        for name, (least, most, zero, seconds) in _COUNTS.items():
            if counts.size and least < counts.min() and counts.max() < most:
                notes.append(f"the dates are {name}, counted from {zero}")
                since = np.nan_to_num(values * seconds).round().astype(np.int64) * SECOND
                dates = np.where(np.isnan(values), NOT_A_DATE, np.datetime64(zero, "s") + since)
                return Times(dates, period if dated_by else None, dated_by)
    return None


def _from_six_digits(
    texts: list[str], heading: str, spelling: Spelling, notes: list[str]
) -> Times | None:
    """Read a year with its week or its month, or a day with a year of two digits."""
    digits = [found[1] if (found := _SIX_DIGITS.fullmatch(text)) else "" for text in texts]
    years, numbers = np.divmod(np.array([int(x) for x in digits if x]), 100)
    units = headings.units_in(heading)
    readings = {}
    if years.min() >= 1800 and years.max() <= latest_year():
        readings["week"] = week_starts(years, np.where(numbers == 53, 52, numbers), "iso")
        readings["month"] = dates_from(years, numbers, np.ones_like(years))
    if "date" in units or spelling.date_order or spelling.period == "day":
        order = spelling.date_order or "ymd"
        fields = dict(zip(order, (years // 100, years % 100, numbers), strict=True))
        readings["day"] = dates_from(2000 + fields["y"], fields["m"], fields["d"])
    full = {name: fullness(x) for name, x in readings.items() if not np.isnat(x).any()}
    stated = spelling.period or headings.period_in(heading)
    stated = stated or ("week" if spelling.weeks else "day" if spelling.date_order else None)
    if stated not in readings:
        best = max(full.values(), default=0)
        # Under a heading such as t, these are model times unless they step over a new year.
        needed = 1 if units else 3
        plain = units & {"time", "day", "hour"} and not np.ptp(years)
        if "date" in units and not full:
            full = {"day": 1.0}
        elif "date" not in units and (plain or best < 0.5 or len(years) < needed):
            return None
        stated, *others = (name for name in full if full[name] >= 0.75 * best)
        if others:
            raise InputError(
                f"'{texts[0]}' in '{heading}' could be a {' or a '.join([stated, *others])}; say "
                f"which with --period {' or '.join([stated, *others])}"
            )
    if stated == "day":
        order = spelling.date_order or ("ymd" if not np.isnat(readings["day"]).any() else None)
        days = [x and f"{x[:2]}/{x[2:4]}/{x[4:]}" for x in digits]
        return read_dates(days, heading, spelling._replace(date_order=order), notes)
    parted = [x and f"{x[:4]}{'W' if stated == 'week' else 'M'}{x[4:]}" for x in digits]
    return read_dates(parted, heading, spelling, notes)
