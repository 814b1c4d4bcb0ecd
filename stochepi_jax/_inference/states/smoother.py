"""From one filter's family tree to draws of the state, given the rows so far and given all rows.

Traced back far enough, all particles share one ancestor. So each row is traced from the latest row
that still leaves it enough ancestors, which is a smoother with an adaptive lag.
"""

from typing import NamedTuple

import numpy as np

from ..filtering import Genealogy

# However few ancestors that leaves, a row learns from at least so many later ones.
LEAST_LAG = 40
_ENOUGH_ANCESTORS, _STRIDE = 12, 20


class Draws(NamedTuple):
    """`filtered` and `smoothed` have shape (rows, states, draws).

    Attributes:
        ancestors: the effective number of distinct particles behind each smoothed row.
        lags: how many later rows each has learnt from.
    """

    filtered: np.ndarray
    smoothed: np.ndarray
    ancestors: np.ndarray
    lags: np.ndarray


def draws_from(tree: Genealogy, count: int, random: np.random.Generator) -> Draws:
    """Take up to `count` draws of each row's state."""
    chosen = np.asarray(tree.chosen[:-1])
    rows, paths = chosen.shape
    count = min(count, paths)
    # The ancestors of ordered particles are ordered, so evenly spaced ones are a systematic sample.
    places = ((random.uniform(size=(rows, 1)) + np.arange(count)) * paths / count).astype(int)
    filtered = np.take_along_axis(chosen, places, axis=1)
    smoothed, ancestors, lags = filtered.copy(), np.zeros(rows), np.zeros(rows, int)
    row, end = rows - 1, rows - 1
    while row >= 0:
        line = np.arange(paths)
        for earlier in range(end, -1, -1):
            line = chosen[earlier][line]
            if earlier > row:
                continue
            effective = paths**2 / (np.bincount(line) ** 2).sum()
            if effective < _ENOUGH_ANCESTORS and end - earlier >= LEAST_LAG + _STRIDE:
                break
            smoothed[row], ancestors[row], lags[row] = line[places[row]], effective, end - row
            row -= 1
        end -= _STRIDE
    states = np.asarray(tree.states[:-1])
    first, second = (np.take_along_axis(states, x[:, None], axis=2) for x in (filtered, smoothed))
    return Draws(first, second, ancestors, lags)
