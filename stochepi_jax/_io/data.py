"""`read_data`: a time series from a file as an agency publishes it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._base.dating.calendar import printed_time
from .._base.errors import InputError, within
from .._base.labels import Labels
from .grouped.notes import summarised
from .grouped.split import Asked, Groups, split_by_columns, split_by_groups
from .grouped.totals import check_sums_hold_no_totals
from .intervals import Dating, Intervals, intervals_of, stated_intervals
from .observations import Data
from .tables.cells import Cells, as_text, cells_in
from .tables.date_column import Times
from .tables.options import Spelling, check_choices
from .tables.series import dated_headings, filter_rows, one_a_time, series_in
from .tables.table import Table
from .tables.window import Moment, Window

if TYPE_CHECKING:
    import pandas
    from numpy.typing import ArrayLike

Source: TypeAlias = (
    "str | os.PathLike[str] | pandas.DataFrame | pandas.Series | Mapping[str, ArrayLike]"
)
By: TypeAlias = str | Sequence[str] | Mapping[str, Sequence[Labels]]


def read_data(
    source: Source,
    time: str | Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    *,
    by: By | None = None,
    groups: Sequence[Labels] = (),
    where: Mapping[str, str] | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    dated_by: str | None = None,
    absent: str | None = None,
    cumulative: bool = False,
    sum_rows: bool = False,
    negative: str | None = None,
    suppressed: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    period: str | None = None,
    season_start: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read a time series as `Data`, whose `notes` say all that was passed over or assumed.

    Args:
        source: a CSV, TSV or Excel file, a DataFrame, a Series or `{column: values}`.
        time: the time column, or those of a year and a week. By default it is found.
        values: the columns to read or, in a long or wide table, the rows. The default is all.
        by: the column, or columns, of the labels in a table of counts by group. Each value gives
            a series for each label, such as `cases[0-4]`. Or `{value: its groups}`, to join the
            rows on the labels of a model.
        groups: all those of that model, so that rows by a group are not taken for totals.
        where: `{column: text}`, to keep only the rows that match.
        since, until: keep the rows between two dates or times, both included.
        dated_by: "start" or "end", if a date is the first or the last whole day of its count's
            interval. By default the heading says, or else a count ends as its date begins.
        absent: whether a row that is not there is "missing", or "folded" into the next. By default
            weeks and months are missing, and days are folded.
        cumulative: the values are running totals; take their differences.
        sum_rows: add up the rows that share a time.
        negative: make negative corrections "missing" or "zero". By default they are kept.
        suppressed: make counts such as <5 "missing", "zero" or the "middle" of their range.
        period: "day", "week" or "month": what each row covers, where the table does not show it.
        season_start: the first week or month of a season such as 2021/22, likewise.
        date_order, weeks, decimal, encoding, sheet: for a file that is ambiguous. The choices are
            "dmy", "mdy" or "ymd"; "iso" or "mmwr"; and "." or ",".
    """
    spelling = Spelling(date_order, weeks, decimal, period, season_start, suppressed).check()
    check_choices(negative=negative, dated_by=dated_by, absent=absent)
    time, wanted, window = _as_list(time), _as_list(values), Window(since, until, cumulative)
    where = where or {}
    by, joined = _columns_or_groups(by)
    expected = [*time, *wanted, *where, *by, *joined]
    expected += [each.group for over in joined.values() for each in over]
    is_file = isinstance(source, str | os.PathLike)
    with within(os.fspath(source) if is_file else "the data"):
        table = table_in(
            source, "the data", expected, list(map(str, where.values())), encoding, sheet
        )
        notes, time, wanted = list(table.notes), table.names_in(time), table.names_in(wanted)
        wanted += [name for name in joined if name not in wanted]
        if (sum_rows or by) and not wanted and dated_headings(table):
            wanted = [" ".join(map(str, where.values())) or "value"]
        table = filter_rows(table, where)
        asked = Asked(time, wanted, spelling, window, sum_rows)
        is_split = bool(by or any(joined.values()) or (groups and wanted))
        if by:
            found, times = split_by_columns(table, table.names_in(by), asked, notes)
        elif is_split:
            found, times = split_by_groups(table, joined, groups, asked, notes)
        else:
            found, times = series_in(table, time, wanted, spelling, window, notes)
            check_sums_hold_no_totals(found.values() if sum_rows else ())
        # The many series of one value would each give the same notes.
        own = {name: [] if is_split else notes for name in found}
        series = {name: one_a_time(x, sum_rows, name, own[name]) for name, x in found.items()}
        read = np.unique(np.concatenate([each.time for each in series.values()]))
        # The difference of two running totals takes in whatever rows are absent between them.
        absent = absent or ("folded" if cumulative else None)
        dating = _dating(times, dated_by, period, absent, notes)
        rows = _intervals(times, read, dating, notes)
        kept = read[window.keeps(times._replace(at=read))]
    shown = rows.between(kept[0], kept[-1])
    first = np.searchsorted(rows.time, kept[0])
    opens_with_total = bool(cumulative and kept[0] == read[0])
    columns = {}
    for name, each in series.items():
        column = np.full(len(rows.time), np.nan)
        column[np.searchsorted(rows.time, each.time)] = each.values
        column = _differences(column, name, opens_with_total, own[name]) if cumulative else column
        column = column[first : first + len(shown.time)]
        columns[name] = _corrections(column, shown.time, name, negative, own[name])
    notes += summarised(own) if is_split else []
    return Data(
        shown.time, columns, tuple(notes), edges=shown.edges, opens_with_total=opens_with_total
    )


def table_in(
    source: Source,
    role: str,
    expected: Sequence[str],
    words: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The table in a file or a frame. The `expected` columns and other `words` guide the search."""
    if isinstance(source, str | os.PathLike):
        cells = cells_in(Path(source).expanduser(), role, [*expected, *words], encoding, sheet)
    else:
        cells = _cells_of_frame(source)
    return Table.among(cells, expected)


def _dating(
    times: Times, dated_by: str | None, period: str | None, absent: str | None, notes: list[str]
) -> Dating:
    """Settle how rows are dated. The user overrules the table, except that a week covers itself."""
    if times.numbered or times.last_day is not None:
        notes += ["the rows cover their own periods, so --dated-by was not needed"] * bool(dated_by)
        return Dating("start", times.period, times.numbered, absent)
    if times.dated_by and not dated_by:
        day = "first" if times.dated_by == "start" else "last"
        notes.append(f"each date is the {day} day of its count's interval, as the table shows")
    return Dating(dated_by or times.dated_by, period or times.period, False, absent)


def _intervals(times: Times, read: np.ndarray, dating: Dating, notes: list[str]) -> Intervals:
    """The intervals of the times `read`. A row just outside them may say where the first starts."""
    if times.last_day is not None:
        order = np.argsort(times.at)
        return stated_intervals(read, times.last_day[order][np.searchsorted(times.at[order], read)])
    before = np.sort(times.at[times.at < read[0]])[-1:]
    after = np.sort(times.at[times.at > read[-1]])[:1]
    usual = slice(len(before), len(before) + len(read)) if len(read) > 1 else slice(None)
    rows = intervals_of(np.concatenate([before, read, after]), dating, notes, usual)
    return rows.between(read[0], read[-1])


def _columns_or_groups(by: By | None) -> tuple[list[str], Groups]:
    def all_are(items: object, kind: type) -> bool:
        return isinstance(items, Sequence) and all(isinstance(each, kind) for each in items)

    if isinstance(by, Mapping):
        if all(all_are(over, Labels) for over in by.values()):
            return [], by
    elif by is None or all_are(by, str):
        return _as_list(by), {}
    raise InputError(f'by needs the columns of the labels, as in by="age", not {by!r:.60}')


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _cells_of_frame(source: object) -> Cells:
    import pandas

    if isinstance(source, Mapping | pandas.Series):
        source = pandas.DataFrame(source)
    if not isinstance(source, pandas.DataFrame):
        raise InputError(f"expected a file's name or a DataFrame, not {source!r:.60}")
    if source.index.name or isinstance(source.index, pandas.DatetimeIndex | pandas.PeriodIndex):
        source = source.rename_axis(source.index.name or "date").reset_index()
    elif all(source.index.names):
        source = source.reset_index()
    rows = [list(source.columns), *source.astype(object).where(source.notna(), "").to_numpy()]
    return Cells([(line, list(map(as_text, row))) for line, row in enumerate(rows)], None, [])


def _differences(totals: np.ndarray, name: str, with_first: bool, notes: list[str]) -> np.ndarray:
    if with_first and totals[0] > 0:
        notes.append(f"the first value of {name}, {totals[0]:g}, counts as that interval's own")
    if np.isnan(totals[:-1]).any():
        notes.append(f"where a total of {name} is missing, the next difference is missing too")
    return np.diff(totals, prepend=0)


def _corrections(
    values: np.ndarray, times: np.ndarray, name: str, negative: str | None, notes: list[str]
) -> np.ndarray:
    if missing := np.isnan(values).sum():
        notes.append(f"{name} is missing at {missing:,} of {len(values):,} times")
    below = values < 0
    if not below.any():
        return values
    action = f"made {negative}" if negative else "kept; --negative missing or zero changes that"
    notes.append(
        f"{name} is negative at {below.sum():,} of the times, "
        f"first on {printed_time(times[below][0])} ({values[below][0]:g}); {action}"
    )
    return np.where(below, np.nan if negative == "missing" else 0, values) if negative else values
