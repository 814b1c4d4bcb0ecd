"""Keep `--sum` from adding a row of totals to its own parts."""

from collections.abc import Collection, Iterable

import numpy as np

from ..._base.errors import InputError
from ..tables.series import Series, dated_headings, numeric_columns
from .joins import is_total

# It is no chance if a label holds the sum of the others at so many times, and of so many in all.
_FEWEST_TIMES, _FEWEST_COUNTED = 3, 30


def check_sums_hold_no_totals(series: Iterable[Series], known: Collection[int] = ()) -> None:
    """Refuse a label such as Total, or one that acts as it, in a column that is not `known`."""
    for each in series:
        times, slots = np.unique(each.time, return_inverse=True)
        if len(times) == len(slots):
            continue
        table = each.rows
        taken = {*known, *dated_headings(table)}
        numeric = numeric_columns(table, taken)
        for place in (x for x in range(len(table.header)) if x not in taken):
            heading, cells, numbers = table.header[place], table.column(place), {}
            # Among numbers, such as single years of age, only a word can mark a total.
            if place in numeric and not any(map(is_total, {*cells})):
                continue
            owners = [numbers.setdefault(cell, len(numbers)) for cell in cells]
            # A row of a wide table has a value at every time.
            owners, labels = np.repeat(owners, len(slots) // len(owners)), list(numbers)
            named = [k for k, label in enumerate(labels) if is_total(label, heading)]
            totals = np.isin(owners, named)
            if np.isin(slots[totals], slots[~totals]).any():
                _refuse(heading, labels[named[0]], "")
            for owner in _sums_of_the_rest(owners, slots, each.values):
                _refuse(heading, labels[owner], ", whose sum they equal at every time")


def _sums_of_the_rest(owners: np.ndarray, slots: np.ndarray, values: np.ndarray) -> list[int]:
    """The labels that hold half of the sum at each time, where three or more have values."""
    whole = np.bincount(slots, values)
    telling = np.isfinite(whole) & (whole != 0)
    used = telling[slots]
    owners, slots, values = owners[used], slots[used], values[used]
    if telling.sum() < _FEWEST_TIMES or len({*owners[values != 0].tolist()}) < 3:
        return []
    half = np.where(telling, whole / 2, 0)
    if half.sum() < _FEWEST_COUNTED:
        return []
    likely = np.flatnonzero(np.isclose(np.bincount(owners, values), half.sum(), 1e-6, 0))
    each = ((k, np.bincount(slots, values * (owners == k), len(half))) for k in likely.tolist())
    return [owner for owner, own in each if np.allclose(own, half, 1e-6, 0)]


def _refuse(heading: str, label: str, evidence: str) -> None:
    raise InputError(
        f"--sum would add the rows where {heading} is '{label}' to their own parts{evidence}; "
        f'keep them alone with --where "{heading}={label}", or remove them'
    )
