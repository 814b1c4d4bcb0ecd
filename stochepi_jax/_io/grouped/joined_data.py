"""Join series that have been read already, such as cases[0-4], on the labels of a model."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, within
from ..._base.labels import Labels, cell_name
from ..observations import Data
from ..tables.table import folded
from .series_columns import Entry, entry_in


def parts_among(columns: Iterable[str], name: str) -> dict[str, str]:
    """The columns that are parts of a value, each with the text of its labels."""
    split = ((column, *column.removesuffix("]").partition("[")) for column in columns)
    return {
        column: labels
        for column, value, bracket, labels in split
        if bracket and column.endswith("]") and folded(value) == folded(name)
    }


def check_has_no_parts(columns: Iterable[str], name: str) -> None:
    """Refuse series by label in place of the one series that a law is of."""
    if parts := list(parts_among(columns, name)):
        raise InputError(
            f"the data have {name} by label, as {parts[0]:.60}, and its law is one number; add "
            f"them up in a column '{name}', or give the law a value for each label"
        )


def with_each_label(data: Data, name: str, over: Sequence[Labels]) -> Data:
    """The data with a series of `name` for each label, spelt as the groups spell them."""
    parts, found = parts_among(data.values, name), {}
    for column, text in parts.items():
        with within(f"the data's {column:.80}"):
            entry = _in_any_order(text, over)
        if entry and found.setdefault(cell_name(name, entry), column) != column:
            raise InputError(f"the data have two series for {cell_name(name, entry)}; keep one")
    names = [cell_name(name, x) for x in itertools.product(*(each.labels for each in over))]
    if not found:
        groups = ",".join(each.group for each in over)
        raise InputError(
            f"the law of {name} has a value for each label of {groups}, but the data have no "
            f'series such as {names[0]}; read them with by="{groups}", or observe sum(...)'
        )
    nothing, notes = np.full(len(data.time), np.nan), data.notes
    if lacking := [each for each in names if each not in found]:
        notes = (*notes, nothing_for(lacking))
    values = {column: x for column, x in data.values.items() if column not in parts}
    values |= {each: data.values[found[each]] if each in found else nothing for each in names}
    return replace(data, values=values, notes=notes)


def nothing_for(lacking: Sequence[str]) -> str:
    more = f" and {len(lacking) - 1:,} more series" * (len(lacking) > 1)
    return f"the data have nothing for {lacking[0]}{more}, so all of it is missing"


def _in_any_order(text: str, over: Sequence[Labels]) -> Entry | None:
    """The groups' own order comes first, and its fault is the one to name."""
    faults = []
    for order in itertools.permutations(over):
        try:
            entry = entry_in(text, order)
        except InputError as error:
            faults.append(error)
        else:
            return entry and tuple(entry[order.index(group)] for group in over)
    raise faults[0]
