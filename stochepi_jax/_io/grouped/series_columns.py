"""Read time series that have a column for each label, headed as cases[0-4] or 0-4 is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, within
from ..._base.labels import Labels, cell_name
from ..tables.options import Spelling
from ..tables.series import Series
from ..tables.table import Table, folded
from . import joins
from .notes import summarised

Entry = tuple[str, ...]


def headed_by_entry(table: Table, name: str, over: Sequence[Labels]) -> dict[Entry, int]:
    """The columns that are headed as cases[0-4] is."""
    found: dict[Entry, int] = {}
    for place, heading in enumerate(table.header):
        value, bracket, inside = heading.removesuffix("]").partition("[")
        if not (bracket and heading.endswith("]") and folded(value) == folded(name)):
            continue
        with within(f"the heading '{heading:.80}'"):
            if entry := entry_in(inside, over):
                _add(found, entry, place)
    return found


def entry_in(text: str, over: Sequence[Labels]) -> Entry | None:
    """The labels that commas set apart, or None for a total. A label may hold a comma itself."""
    parts, entry = text.split(","), []
    for after, group in zip(reversed(range(len(over))), over, strict=True):
        if len(parts) <= after:
            raise InputError(f"it needs a label of each of {', '.join(x.group for x in over)}")
        sizes = range(1, len(parts) - after + 1) if after else [len(parts)]
        size = next((x for x in sizes if group.find(",".join(parts[:x])) is not None), sizes[0])
        label, parts = ",".join(parts[:size]).strip(), parts[size:]
        if group.find(label) is None and joins.is_total(label, group.group):
            return None
        entry.append(group.labels[group.place(label)])
    return tuple(entry)


def headed_by_label(
    table: Table, name: str, over: Sequence[Labels], time: Sequence[str]
) -> dict[Entry, int]:
    """The columns that are headed by the labels of the only group."""
    found: dict[Entry, int] = {}
    if len(over) > 1 or any(joins.named_as(table, x) is not None for x in (name, over[0].group)):
        return found
    for place, heading in enumerate(joins.as_r_names(table.header, over[0])):
        label = joins.find(over[0], heading)
        if label is not None and folded(heading) not in map(folded, time):
            _add(found, (over[0].labels[label],), place)
    return found


def _add(columns: dict[Entry, int], entry: Entry, place: int) -> None:
    if columns.setdefault(entry, place) != place:
        raise InputError(f"two columns are for '{','.join(entry):.60}'; keep one")


def check_unused(
    table: Table,
    unused: set[int],
    name: str,
    over: Sequence[Labels],
    entries: Mapping[Entry, int],
    notes: list[str],
) -> None:
    """Note the other columns of numbers. Where a label lacks its own, one may be a misspelling."""
    others = [table.header[place] for place in sorted(unused)]
    notes += [f"left out of {name} the columns {', '.join(others):.200}"] * bool(others)
    by_label = not any(table.header[place].endswith("]") for place in entries.values())
    if by_label and len(entries) < len(over[0]):
        with within("the headings"):
            for heading in others:
                if not joins.is_total(heading, over[0].group):
                    over[0].place(heading)


def series_in_columns(
    table: Table,
    at: np.ndarray,
    name: str,
    entries: Mapping[Entry, int],
    spelling: Spelling,
    notes: list[str],
) -> dict[str, Series]:
    names = {place: cell_name(name, entry) for entry, place in entries.items()}
    table = replace(table, header=[names.get(*each) for each in enumerate(table.header)])
    own: dict[str, list[str]] = {each: [] for each in names.values()}
    series = {x: Series(at, table.numbers(p, spelling, own[x]), table) for p, x in names.items()}
    notes += summarised(own)
    return series
