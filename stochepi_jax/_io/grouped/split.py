"""Split a table's time series by groups, into one for each label, such as cases[0-4]."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.dating.calendar import has_dates
from ..._base.errors import InputError
from ..._base.labels import Labels, cell_name, spelling_of
from ..tables import headings
from ..tables.date_column import Times
from ..tables.date_parts import number_in
from ..tables.options import Spelling
from ..tables.series import Series, dated_headings, from_long, from_wide, numeric_columns
from ..tables.table import Table, skipped_note
from ..tables.times import read_times
from ..tables.window import Window
from . import joins
from .block import is_number
from .joined_data import check_has_no_parts, nothing_for
from .series_columns import Entry, check_unused, headed_by_entry, headed_by_label, series_in_columns
from .totals import check_sums_hold_no_totals

Groups = Mapping[str, Sequence[Labels]]
_MOST_SERIES = 1_000_000


class Asked(NamedTuple):
    """What to read from a table, as `read_data` was told."""

    time: Sequence[str]
    values: Sequence[str]
    spelling: Spelling
    window: Window
    sum_rows: bool = False


def split_by_columns(
    table: Table, by: Sequence[str], asked: Asked, notes: list[str]
) -> tuple[dict[str, Series], Times]:
    """A series for each value and each combination of labels that the columns `by` hold."""
    columns = list(dict.fromkeys(map(table.find, by)))
    for name in (*asked.time, *asked.values):
        if joins.named_as(table, name) in columns:
            raise InputError(f"'{name}' cannot hold labels as well as times or values; choose one")
    found, times = _whole_series(table, columns, asked, notes)
    series = {}
    for name, whole in found.items():
        parts = _rows_by_entry(whole.rows, columns)
        series |= _parts_of(whole, name, parts, notes)
    if asked.sum_rows:
        check_sums_hold_no_totals(series.values(), columns)
    for place in columns:
        spelt: dict[str, str] = {}
        for label in dict.fromkeys(table.column(place)):
            if (other := spelt.setdefault(spelling_of(label), label)) != label:
                notes.append(f"'{other}' and '{label}' are spelt alike, and were kept apart")
                break
    return series, times


def split_by_groups(
    table: Table, by: Groups, groups: Sequence[Labels], asked: Asked, notes: list[str]
) -> tuple[dict[str, Series], Times]:
    """A series for each value and each combination of its groups' labels, in C order.

    Args:
        groups: a model's, whose labels the rows may have though a value is not split by them.
    """
    for name, over in by.items():
        if np.prod([len(group) for group in over], dtype=float) > _MOST_SERIES:
            raise InputError(f"{name} has over {_MOST_SERIES:,} series; observe a sum(...) of it")
    wide = {name: headed_by_entry(table, name, over) for name, over in by.items() if over}
    wide = {name: found for name, found in wide.items() if found}
    long = {name: over for name, over in by.items() if over and name not in wide}
    if not wide and len(long) == 1:
        ((name, over),) = long.items()
        if found := headed_by_label(table, name, over, asked.time):
            wide, long = {name: found}, {}
    taken = [joins.named_as(table, name) for name in (*asked.time, *asked.values)]
    taken = [place for place in taken if place is not None]
    columns = _label_columns(table, long, taken, notes)
    columns |= plain_label_columns(table, [x for x in groups if x not in columns], taken, columns)
    spread = [place for found in wide.values() for place in found.values()]
    plain = [name for name in asked.values if name not in wide]
    _check_not_in_parts(table, [name for name in plain if name not in long])
    if wide:
        table, at, places, times = timed(table, [*columns.values(), *spread], asked, notes)
        numeric = numeric_columns(table, {*places, *columns.values(), *spread})
        found = from_long(table, at, places, numeric, plain, asked.spelling, notes) if plain else {}
        for name, entries in wide.items():
            check_unused(table, {*numeric} - {*taken}, name, by[name], entries, notes)
            found |= series_in_columns(table, at, name, entries, asked.spelling, notes)
    else:
        found, times = _whole_series(table, [*columns.values()], asked, notes)
    series = {}
    for name in asked.values:
        over = by.get(name, ())
        others = {x: place for x, place in columns.items() if x in groups and x not in over}
        if name in wide:
            for each in (cell_name(name, entry) for entry in wide[name]):
                found[each] = _without_other_totals(found[each], name, over, columns, notes)
        else:
            whole = _without_other_totals(found[name], name, over, columns, notes)
            if not over:
                series[name] = _along_others(whole, name, others, asked.sum_rows, notes)
                continue
            parts = rows_by_label(whole.rows, [columns[x] for x in over], over, notes)
            found |= _parts_of(whole, name, parts, notes)
        nothing = Series(times.at[:0], np.empty(0), replace(table, rows=[]))
        names = [cell_name(name, x) for x in itertools.product(*(each.labels for each in over))]
        if lacking := [each for each in names if each not in found]:
            notes.append(nothing_for(lacking))
        for each in names:
            series[each] = _along_others(
                found.get(each, nothing), name, others, asked.sum_rows, notes
            )
    if asked.sum_rows:
        check_sums_hold_no_totals(series.values(), [*columns.values(), *spread])
    notes[:] = dict.fromkeys(notes)
    return series, times


def _check_not_in_parts(table: Table, names: Sequence[str]) -> None:
    for name in names:
        if joins.named_as(table, name) is None:
            check_has_no_parts(table.header, name)


def _along_others(
    series: Series, name: str, others: Mapping[Labels, int], add_up: bool, notes: list[str]
) -> Series:
    """Rows for the labels of groups that a value is not split by are never taken for its total."""
    if not others or not len(series.time):
        return series
    parts = _rows_by_entry(series.rows, list(others.values()), check=False)
    groups = " and ".join(group.group for group in others)
    if all(map(joins.is_total, next(iter(parts)))) and len(parts) == 1:
        return series
    filled = {k: x for k, x in parts.items() if not np.isnan(_only(series, x).values).all()}
    if len(filled) == 1 and not (add_up and len(parts) > 1):
        ((entry, rows),) = filled.items()
        notes += [f"{name} is that of {groups} '{','.join(entry):.60}' alone"] * any(entry)
        return _only(series, rows)
    if not add_up and filled:
        firsts = zip(others.values(), zip(*parts, strict=True), strict=True)
        place, label = next((place, x[0]) for place, x in firsts if len({*x}) > 1)
        raise InputError(
            f"the rows of {name} are by {groups}, and its law is not; add them up with --sum, keep "
            f'one label with --where "{series.rows.header[place]}={label:.40}", or give the law a '
            "value for each label"
        )
    count = int(np.prod([len(group) for group in others]))
    if len(parts) < count:
        notes.append(f"{name} has rows for {len(parts)} labels of {groups}, and the model {count}")
    # Beside all of the model's labels, one such as Unknown need not have a row at each time.
    own = {k: x for k, x in parts.items() if None not in map(joins.find, others, k)}
    parts = own if len(own) == count else parts
    present = np.concatenate([np.unique(_only(series, rows).time) for rows in parts.values()])
    times, counts = np.unique(present, return_counts=True)
    whole = np.isin(series.time, times[counts == len(parts)])
    if not whole.all():
        notes.append(f"{name} is missing where a label of {groups} has no row")
    return series._replace(values=np.where(whole, series.values, np.nan))


def _whole_series(
    table: Table, columns: Sequence[int], asked: Asked, notes: list[str]
) -> tuple[dict[str, Series], Times]:
    """The values before they are split. The `columns` of labels are neither times nor values."""
    if dated := dated_headings(table):
        values = asked.values or ["value"]
        return from_wide(table, dated, values, asked.spelling, asked.window, notes)
    table, at, places, times = timed(table, columns, asked, notes)
    places = [*places, *columns]
    numeric = numeric_columns(table, {*places})
    return from_long(table, at, places, numeric, asked.values, asked.spelling, notes), times


def timed(
    table: Table, hidden: Sequence[int], asked: Asked, notes: list[str]
) -> tuple[Table, np.ndarray, list[int], Times]:
    """The rows that the window needs, their times, the time's columns, and all of the times."""
    shown = sorted({*range(len(table.header))} - {*hidden})
    if not shown:
        raise InputError("no column is left to hold the time; add one")
    every_row = [(line, [cells[place] for place in shown]) for line, cells in table.every_row]
    lines = {line for line, _ in table.rows}
    rest = replace(
        table,
        header=[table.header[place] for place in shown],
        rows=[row for row in every_row if row[0] in lines],
        every_row=every_row,
    )
    rest, places, times = read_times(rest, asked.time, asked.spelling, notes)
    lines = {line for line, _ in rest.rows}
    table = replace(table, rows=[row for row in table.rows if row[0] in lines])
    places = [shown[place] for place in places]
    if not has_dates(times.at):
        times = _without_false_new_year(table, places[0], hidden, times, notes)
    needed = asked.window.needs(times)
    return table.where(needed), times.at[needed], places, times


def _without_false_new_year(
    table: Table, place: int, columns: Sequence[int], times: Times, notes: list[str]
) -> Times:
    """Undo counting on, if the weeks start again only where the next label's rows begin."""
    counted_on = [note for note in notes if note.endswith("were counted on from there")]
    if not counted_on:
        return times
    written = np.array([number_in(cell) for cell in table.column(place)], float)
    parts = _rows_by_entry(table, columns, check=False).values()
    steps = np.concatenate([np.diff(written[rows]) for rows in parts])
    if len(steps) < len(written) / 2 or not (steps >= 0).all():
        return times
    notes.remove(counted_on[0])
    return times._replace(at=written)


def _rows_by_entry(
    table: Table, columns: Sequence[int], check: bool = True
) -> dict[Entry, list[int]]:
    parts: dict[Entry, list[int]] = {}
    for row, (_, cells) in enumerate(table.rows):
        parts.setdefault(tuple(cells[place] for place in columns), []).append(row)
    merged: dict[Entry, list[int]] = {}
    for entry, rows in parts.items():
        if check and "" in entry:
            line, name = table.rows[rows[0]][0], table.header[columns[entry.index("")]]
            raise InputError(f"line {line}: the label in '{name}' is empty; write it")
        merged.setdefault(tuple(map(joins.label_in, entry)), []).extend(rows)
    return merged


def rows_by_label(
    table: Table, columns: Sequence[int], over: Sequence[Labels], notes: list[str]
) -> dict[Entry, list[int]]:
    places = np.array([joins.places_in(table, *each) for each in zip(columns, over, strict=True)])
    totals = places.min(axis=0) < 0
    if totals.all():
        groups = " and ".join(group.group for group in over)
        raise InputError(f"it has only totals over {groups}; add the labels, or observe sum(...)")
    notes += [x for x in skipped_note(table.where(totals).rows, "totals") if x not in notes]
    parts: dict[tuple[int, ...], list[int]] = {}
    for row, entry in enumerate(zip(*places.tolist(), strict=True)):
        parts.setdefault(entry, []).append(row)
    return {
        tuple(group.labels[place] for group, place in zip(over, entry, strict=True)): rows
        for entry, rows in parts.items()
        if min(entry) >= 0
    }


def _only(whole: Series, rows: Sequence[int]) -> Series:
    # Where dates are headings, each row of the table has a value for each of them.
    count = len(whole.rows.rows)
    time, values = (each.reshape(count, -1)[rows].ravel() for each in (whole.time, whole.values))
    return Series(time, values, replace(whole.rows, rows=[whole.rows.rows[row] for row in rows]))


def _parts_of(
    whole: Series, name: str, parts: Mapping[Entry, Sequence[int]], notes: list[str]
) -> dict[str, Series]:
    series = {cell_name(name, entry): _only(whole, rows) for entry, rows in parts.items()}
    count = len(np.unique(np.concatenate([each.time for each in series.values()])))
    absent = {key: count - len(np.unique(each.time)) for key, each in series.items()}
    if total := sum(absent.values()):
        first = next(key for key, number in absent.items() if number)
        notes.append(
            f"{total:,} of the {count * len(series):,} rows of {name} are absent, first for "
            f"{first}; they are missing, and not 0"
        )
    return series


def _without_other_totals(
    whole: Series,
    name: str,
    over: Sequence[Labels],
    columns: Mapping[Labels, int],
    notes: list[str],
) -> Series:
    """Of a group that the value is not split by, keep the parts or the totals, but never both."""
    for group, place in columns.items():
        cells = whole.rows.column(place)
        words = {x for x in {*cells} if joins.is_total(x, group.group) and group.find(x) is None}
        totals = np.array([cell in words for cell in cells])
        if group in over or totals.all() or not totals.any():
            continue
        has_parts = not np.isnan(whole.values.reshape(len(cells), -1)[~totals]).all()
        whole = _only(whole, np.flatnonzero(totals != has_parts).tolist())
        notes.append(f"{name} was read {'without' if has_parts else 'from'} the rows of totals")
    return whole


def plain_label_columns(
    table: Table, groups: Sequence[Labels], taken: Sequence[int], found: Mapping[Labels, int]
) -> dict[Labels, int]:
    """Those that plainly hold the labels of these groups. Numbers may be labels by chance."""
    free, columns = {*range(len(table.header))} - {*taken, *found.values()}, {}
    for group in groups:
        place = joins.named_as(table, group.group)
        if place is None and not any(map(is_number, group.labels)):
            place = next(iter(joins.columns_of_labels(table, group, sorted(free))), None)
        if place in free:
            columns[group] = place
            free.remove(place)
    return columns


def _label_columns(
    table: Table, long: Groups, taken: Sequence[int], notes: list[str]
) -> dict[Labels, int]:
    groups = {group: name for name, over in long.items() for group in over}
    # Days and small counts may be spelt as numbered labels are.
    unfit = {
        place
        for place, heading in enumerate(table.header)
        if headings.units_in(heading) or joins.names_an_amount(heading)
    }
    unfit |= {*taken, *dated_headings(table), *(joins.named_as(table, x.group) for x in groups)}
    columns: dict[Labels, int] = {}
    for group, name in groups.items():
        if long[name].count(group) > 1:
            raise InputError(f"{name} has {group.group} twice; observe a sum(...) over one of them")
        others = {place for place in (*unfit, *columns.values()) if place is not None}
        place = joins.label_column(table, group, others, f"call one '{group.group}'", notes)
        if place is None:
            raise InputError(
                f"the law of {name} has a value for each label of {group.group}, but no column "
                f"holds those labels, such as '{group.labels[0]:.60}'; add a column "
                f"'{group.group}' with the model's labels, head a column for each as in "
                f"{cell_name(name, [x.labels[0] for x in long[name]]):.80}, or observe sum(...)"
            )
        columns[group] = place
    return columns
