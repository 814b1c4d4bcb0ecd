"""Turn the rows of a long table of covariates into an array for each time."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..._base.errors import InputError
from ..._base.labels import Labels
from ..tables.table import Table
from .split import rows_by_label

Columns = dict[str, np.ndarray]


def by_time_and_label(
    table: Table, labelled: Mapping[Labels, int], at: np.ndarray, columns: Columns
) -> tuple[np.ndarray, Columns]:
    """The times, and each column with an axis for them and for each group.

    A label without a row at some time has a gap there. Two of its rows with one time are a step.

    Args:
        labelled: the place of each group's labels in the table.
    """
    over = list(labelled)
    found = rows_by_label(table, list(labelled.values()), over, [])
    parts, most = [], Counter()
    for entry in itertools.product(*(group.labels for group in over)):
        if entry not in found:
            raise InputError(f"it has no rows for '{','.join(entry):.60}'; add them")
        rows = np.array(found[entry])
        is_newest_first = at[rows[0]] > at[rows[-1]]
        rows = rows[::-1] if is_newest_first else rows
        counts = Counter(at[rows])
        is_sorted = (at[rows][1:] >= at[rows][:-1]).all()
        if max(counts.values()) > 1 + is_sorted:
            raise InputError(
                f"it has several rows for '{','.join(entry):.60}' at one time; keep one or, for a "
                "step, two in a table that is sorted by time"
            )
        most |= counts
        parts.append(rows[np.argsort(at[rows], kind="stable")])
    times = np.sort(np.array(list(most.elements()), at.dtype))
    is_second = np.r_[False, times[1:] == times[:-1]]
    chosen = np.empty((len(times), len(parts)), int)
    for place, rows in enumerate(parts):
        first, end = (np.searchsorted(at[rows], times, side) for side in ("left", "right"))
        own = np.minimum(np.where(is_second, end - 1, first), len(rows) - 1)
        chosen[:, place] = np.where(end > first, rows[own], -1)
    chosen = chosen.reshape(len(times), *map(len, over))
    return times, {k: np.where(chosen < 0, np.nan, x[chosen]) for k, x in columns.items()}
