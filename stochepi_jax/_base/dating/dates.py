"""What one text says of a date, before its neighbours settle whatever it leaves open."""

import datetime
import re
import unicodedata
from typing import Literal, NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
NAMED_MONTH_ORDERS = ("dmy", "ymd")
# English, French, German, Spanish, Italian, Portuguese, Dutch and Russian, without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio janeiro januari январь января",
    "february fevrier februar febrero febbraio fevereiro februari февраль февраля",
    "march mars marz maerz mrz marzo marco maart mrt март марта",
    "april avril abril aprile апрель апреля",
    "may mai mayo maggio maio mei маи мая",
    "june juin juni junio giugno junho июнь июня",
    "july juillet juli julio luglio julho июль июля",
    "august aout agosto augustus август августа",
    "september septembre septiembre settembre setembro сентябрь сентября",
    "october octobre oktober octubre ottobre outubro октябрь октября",
    "november novembre noviembre novembro ноябрь ноября",
    "december decembre dezember diciembre dicembre dezembro декабрь декабря",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLERS = {
    name[:length]
    for name in """monday tuesday wednesday thursday friday saturday sunday lundi mardi mercredi
    jeudi vendredi samedi dimanche montag dienstag mittwoch donnerstag freitag samstag sonntag lunes
    martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato
    domenica st nd rd th er of del le г""".split()  # noqa: SIM905
    for length in range(min(2, len(name)), len(name) + 1)
}
_TIME_OF_DAY = (
    r"(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?= ?[ap]\.?m))(?: ?([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,4})? ?(?:([-+]\d\d):?(\d\d)?)?"
)
_CLOCK = re.compile(_TIME_OF_DAY, re.I)
_CLOCK_AFTER_DATE = re.compile(rf"(?:(?<=\d)T|(?<=\d{{4}}):|,? at |[ ,_]+){_TIME_OF_DAY}$", re.I)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[t ](\d\d):(\d\d)(?::(\d\d))?)?", re.I | re.ASCII)
_THREE_NUMBERS = re.compile(
    r"(\d{4}|\d\d?) ?[-/._年년] ?(\d\d?) ?[-/._月월] ?(\d{4}|\d\d?)[.日일]?(?: ?\(\w+\))?"
    r"|((?:1[6-9]|20)\d\d) ?(\d\d) ?(\d\d)",
    re.ASCII,
)
_WEEK_MARK = r"(?:epi ?)?(?:week|wk|w|kw|cw|ew|se|s|semaine|semana|woche)\.? ?"
Kind = Literal["day", "week", "month", "quarter", "year and number", "month and number"]
_SHORT_PATTERNS: tuple[tuple[Kind, str], ...] = (
    ("week", rf"(?P<year>\d{{4}}|\d\d)[-/_, ]*{_WEEK_MARK}[-_]?(?P<n>\d\d?)"),
    ("week", rf"{_WEEK_MARK}(?P<n>\d\d?)(?:[-/_, ]+| of )(?P<year>\d{{4}})"),
    ("week", r"YEAR ?[年년] ?第? ?(?P<n>\d\d?) ?(?:週|周|주)"),
    ("month", r"YEAR(?:[- ]?m|[年년] ?)(?P<n>\d\d?)[月월]?"),
    ("quarter", r"YEAR[-/_ ]?[qt](?P<n>[1-4])"),
    ("quarter", r"[qt](?P<n>[1-4])[-/_ ]YEAR"),
    ("year and number", r"YEAR[-/_ ](?P<n>\d\d?)"),
    ("year and number", r"(?P<n>\d\d?)[-/]YEAR"),
)
_SHORT_FORMS: list[tuple[Kind, re.Pattern[str]]] = [
    (kind, re.compile(pattern.replace("YEAR", r"(?P<year>[12]\d{3})"), re.ASCII))
    for kind, pattern in _SHORT_PATTERNS
]


class Written(NamedTuple):
    """A date as it was written. A year below 100 lacks its century.

    Attributes:
        kind: "year and number" is as 2021-05, which may be a week or a month. "month and number"
            is as Oct-21, where the number may be a year or a day.
        numbers: a day's three, as they stand; for the other kinds the year, and then the number.
        orders: those in which a day's numbers could be meant.
        clock, offset: the time of day, and its zone's lead on UTC, in seconds.
    """

    kind: Kind
    numbers: tuple[int, ...]
    orders: tuple[str, ...] = ("ymd",)
    clock: int = 0
    offset: int = 0

    def day(self, order: str) -> datetime.date | None:
        """The day in that order, if there is one. Two-digit years count from 2000."""
        year, month, day = (self.numbers[order.index(letter)] for letter in "ymd")
        try:
            return datetime.date(year + 2000 * (year < 100), month, day)
        except ValueError:
            return None


def without_accents(text: str) -> str:
    """The text in lower case, with its accents removed."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(x for x in letters if not unicodedata.combining(x)))


def month_named(word: str) -> int | None:
    return _MONTHS.get(without_accents(word).removesuffix("."))


def seconds_in(clock: str) -> int | None:
    """The seconds since midnight of a time of day that stands alone, or None."""
    found = _CLOCK.fullmatch(clock)
    return found and _seconds(found)


def _seconds(clock: re.Match[str]) -> int | None:
    hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second <= 60 and seconds <= 86_400 else None


def written(text: str) -> Written | None:
    """Read a text as a date, a week, a month or a quarter. None if it is none of these."""
    if found := _ISO.fullmatch(text):
        *numbers, hour, minute, second = map(int, found.groups("0"))
        seconds = 3600 * hour + 60 * minute + second
        valid = minute < 60 and seconds <= 86_400
        return Written("day", tuple(numbers), clock=seconds) if valid else None
    if len(text) > 60:
        return None
    clock = _CLOCK_AFTER_DATE.search(text)
    date = _without_clock(without_accents(text[: clock.start()] if clock else text))
    if not (date and clock):
        return date
    if (seconds := _seconds(clock)) is None:
        return None
    offset = 3600 * int(clock[5]) + 60 * int(clock[5][0] + (clock[6] or "0")) if clock[5] else 0
    return date._replace(clock=seconds, offset=offset)


def _without_clock(text: str) -> Written | None:
    for kind, form in _SHORT_FORMS:
        if found := form.fullmatch(text):
            return Written(kind, (int(found["year"]), int(found["n"])))
    weekday = re.match(r"([a-z]+)[., ]+", text)
    found = _THREE_NUMBERS.fullmatch(
        text, weekday.end() if weekday and weekday[1] in _FILLERS else 0
    )
    if not found:
        return _with_month_name(text)
    first, middle, last = filter(None, found.groups())
    year_first = len(first) > 1 and len(last) < 4
    year_last = len(last) > 1 and len(first) < 4
    orders = ("dmy", "mdy") * year_last + ("ymd",) * year_first
    return Written("day", (int(first), int(middle), int(last)), orders) if orders else None


def _with_month_name(text: str) -> Written | None:
    words = list(re.finditer(r"[^\W\d_]+", text))
    # A weekday comes before the month, and may look like one: "mar" is also a Tuesday.
    name = next((word for word in reversed(words) if word[0] in _MONTHS), None)
    if not name or any(word[0] not in _FILLERS for word in words if word is not name):
        return None
    month, numbers = _MONTHS[name[0]], re.findall("[0-9]+", text)
    lengths, values = tuple(map(len, numbers)), list(map(int, numbers))
    between = bool(re.search("[0-9]", text[: name.start()]))
    match lengths:
        case (4,):
            return Written("month", (values[0], month))
        case (1 | 2,):
            return Written("month and number", (values[0], month))
        case (4, 1 | 2):
            return Written("day", (values[0], month, values[1]))
        case (2, 2) if between and " " not in text:
            return Written("day", (values[0], month, values[1]), NAMED_MONTH_ORDERS)
        case (1 | 2, 2 | 4):
            return Written("day", (values[1], month, values[0]))
    return None


def is_date(text: str) -> bool:
    """Whether it could be a date, a week, a month or a quarter."""
    found = written(text)
    if found is None:
        return False
    if found.kind == "day":
        return any(map(found.day, found.orders))
    return 1 <= found.numbers[1] <= 53
