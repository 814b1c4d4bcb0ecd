"""Read a matrix from a list of (from, to, amount)."""

from collections.abc import Mapping

import numpy as np

from ..._base.errors import InputError
from ..._base.labels import Labels
from ..tables.headings import words_in
from ..tables.table import Table
from . import joins
from .block import numbers_in

# Words for the origin and for the destination. The plainest are tried first, for "contact_from".
_ENDS = [
    ({"from", "von", "desde"}, {"to", "nach", "hasta"}),
    (
        {"o", "ori", "orig", "origin", "origine", "origen", "source", "src"},
        {"d", "dest", "destination", "destino", "target", "dst", "tgt"},
    ),
    (
        {"participant", "part", "respondent", "ego", "contactor", "home", "residence", "row"},
        {"contact", "cnt", "alter", "contactee", "contacted", "work", "workplace", "col", "column"},
    ),
]
_FIX = 'name them with from = "..." and to = "..."'


def end_in(heading: str) -> str | None:
    """Whether a heading says "from" or "to"."""
    words = {*words_in(heading).split()}
    for origins, destinations in _ENDS:
        is_origin, is_destination = bool(words & origins), bool(words & destinations)
        if is_origin or is_destination:
            return None if is_origin == is_destination else "from" if is_origin else "to"
    return None


def matrix_of_pairs(
    table: Table, headed: bool, group: Labels, settings: Mapping[str, str], notes: list[str]
) -> tuple[np.ndarray, str]:
    """The matrix, with 0 for the pairs that are absent, and how it was read."""
    notes += table.notes
    ends, by_order = _ends(table, headed, group, settings)
    table, flat = joins.joined(table, ends, [group, group], notes)
    if not table.rows:
        raise InputError("it lists no pairs; add them")
    place = joins.value_column(table, settings.get("column"), ends, notes)
    values = np.zeros(len(group) ** 2)
    values[flat] = numbers_in(table, [place], settings.get("decimal"), notes)[:, 0]
    if absent := len(values) - len(flat):
        notes.append(f"{absent:,} of the {len(values):,} pairs are not listed, and are 0")
    unseen = np.setdiff1d(np.arange(len(group)), np.divmod(flat, len(group)))
    if unseen.size:
        more = f", and likewise {unseen.size - 1:,} more of the labels" * (unseen.size > 1)
        notes.append(f"'{group.labels[unseen[0]]}' is in no pair{more}")
    origin, destination, amount = (
        f"'{table.header[p]}'" if headed else f"column {p + 1}" for p in (*ends, place)
    )
    how = f"a list of pairs: {amount} from {origin} (the row) to {destination} (the column)"
    if by_order:
        notes.append(
            f"no heading says which way a pair runs, so it is from {origin} to {destination}, by "
            "the order of the columns; the keys from and to state it"
        )
    return values.reshape(len(group), -1), how + ", by the order of the columns" * by_order


def _ends(
    table: Table, headed: bool, group: Labels, settings: Mapping[str, str]
) -> tuple[list[int], bool]:
    """The columns of the origin and the destination, and whether only their order says which."""
    stated = {key: table.find(settings[key]) for key in ("from", "to", "column") if key in settings}
    if len(set(stated.values())) < len(stated):
        raise InputError(f"the keys {' and '.join(stated)} must name different columns")
    free = [place for place in range(len(table.header)) if place not in stated.values()]
    found = joins.columns_of_labels(table, group, free) if headed else free[:2]
    ends = {end: stated[end] for end in ("from", "to") if end in stated}
    # Where the cells are not labels, the headings show which column is at fault.
    pool = found if len(found) + len(ends) >= 2 else free
    for end in ("from", "to"):
        named = [p for p in pool if end_in(table.header[p]) == end]
        named = [p for p in named if not joins.names_an_amount(table.header[p])] or named
        if len(named) > 1 and end not in ends:
            raise InputError(f"several headings say '{end}'; of the two ends, {_FIX}")
        ends = {end: named[0], **ends} if named else ends
    rest = [place for place in found if place not in ends.values()]
    if len(ends) < 2 and len(rest) + len(ends) != 2:
        raise InputError(
            f"a list of pairs needs two columns with the labels of {group.group}, such as "
            f"'{group.labels[0]:.60}', and it has {len(rest) + len(ends)}; {_FIX}"
        )
    return [ends[end] if end in ends else rest.pop(0) for end in ("from", "to")], not ends
