"""Write a series as people do. The dates come from the standard library alone."""

import csv
import datetime
import io
from typing import NamedTuple

DAY = datetime.timedelta(1)
KINDS = ("day", "iso", "mmwr", "month")
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y"),
    *("%y/%m/%d", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%a %d %b %Y", "%Y-%m-%d 18:30:00"),
    *("%Y-%m-%dT08:00:00Z", "%m/%d/%Y 06:00 PM", "%Y年%m月%d日"),
)
_WEEKS = ("{0}-W{1:02}", "{0}W{1}", "{0}{1:02}", "{0}-{1:02}", "Week {1}, {0}", "KW {1}/{0}")
_MONTHS = ("%Y-%m", "%Y%m", "%m/%Y", "%b-%y", "%B %Y", "%b %Y", "%YM%m")


class Series(NamedTuple):
    """Period k runs from `edges[k]` to `edges[k + 1]`."""

    kind: str
    edges: list[datetime.date]


class Form(NamedTuple):
    """Headings, each period's cells, and the true value of each flag that might be asked for."""

    headings: list[str]
    cells: list[list[str]]
    flags: dict[str, object]


def series_from(kind, day, count):
    """`count` periods, from the one that holds `day`."""
    if kind == "month":
        months = range(12 * day.year + day.month - 1, 12 * day.year + day.month + count)
        return Series(kind, [datetime.date(m // 12, m % 12 + 1, 1) for m in months])
    first = day - DAY * {"day": 0, "iso": day.weekday(), "mmwr": (day.weekday() + 1) % 7}[kind]
    return Series(kind, [first + DAY * k * (1 if kind == "day" else 7) for k in range(count + 1)])


def week_number(first_day):
    """In both systems a week belongs to the year of its fourth day."""
    middle = first_day + 3 * DAY
    return middle.year, (middle.timetuple().tm_yday + 6) // 7


def form_of(series, random):
    starts = series.edges[:-1]
    if series.kind == "day":
        return _dated(starts, random.choice(["date", "Date", "report_date", "day"]), random)
    if series.kind == "month":
        flags = {"period": "month", "season_start": 7}
        if random.random() < 0.6:
            spelling = random.choice(_MONTHS)
            heading = random.choice(["month", "date", "period"])
            return Form([heading], [[x.strftime(spelling)] for x in starts], flags)
        spelling = random.choice(["%m", "%b", "%B"])
        numbers = [(x.year, x.month, x.strftime(spelling)) for x in starts]
        return _beside_the_year(numbers, "month", flags, random)
    numbers = list(map(week_number, starts))
    flags = {"weeks": series.kind, "period": "week", "season_start": 40}
    way = random.random()
    if way < 0.4:
        spelling, heading = random.choice(_WEEKS), random.choice(["week", "yearweek", "date"])
        return Form([heading], [[spelling.format(*x)] for x in numbers], flags)
    if way < 0.75:
        return _beside_the_year([(*x, str(x[1])) for x in numbers], "week", flags, random)
    if way < 0.9:
        return _dated([x + 6 * DAY for x in starts], "week ending", random)
    return _dated(starts, "week_start", random)


def _dated(days, heading, random):
    if heading == "day" and random.random() < 0.5:
        cells = [[str(x.year), str(x.month), str(x.day)] for x in days]
        return Form(["year", "month", "day"], cells, {})
    spelling = random.choice(_DAYS)
    order = "".join(x for x in spelling.lower().replace("b", "m") if x in "dmy")[:3]
    return Form([heading], [[x.strftime(spelling)] for x in days], {"date_order": order})


def _beside_the_year(numbers, unit, flags, random):
    if random.random() < 0.5:
        return Form(["year", unit], [[str(year), text] for year, _, text in numbers], flags)
    spelling, cells = random.choice(["{0}/{2:02}", "{0}-{1}", "{0}-{2:02}"]), []
    for year, number, text in numbers:
        year -= number < flags["season_start"]
        cells.append([spelling.format(year, year + 1, (year + 1) % 100), text])
    return Form(["season", unit], cells, flags)


def table_of(form, counts, random):
    """The file's bytes. `counts` is `{period: count}`, without the periods that are absent."""
    separator = random.choice(",,;\t")
    grouped = random.choice(["", "", "," if separator == "," else " "])
    rows = [[*form.cells[k], f"{x:,}".replace(",", grouped)] for k, x in counts.items()]
    rows = [[*form.headings, "cases"], *rows[:: random.choice([1, 1, -1])]]
    if random.random() < 0.3:
        rows = [[*row, f"{random.uniform(-5, 30):.1f}" if k else "T"] for k, row in enumerate(rows)]
    if random.random() < 0.2:
        rows = [row[::-1] for row in rows]
    text = io.StringIO()
    text.write(random.choice(["", "", "Reported cases\n\n"]))
    csv.writer(text, delimiter=separator, lineterminator=random.choice(["\n", "\r\n"])).writerows(
        rows
    )
    return text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))
