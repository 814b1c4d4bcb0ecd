"""What a run records of some arrays: each one's total, and then its parts by some groups."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._base.numbers import array_module
from ..._base.types import Numeric
from .layout import Layout, Over


@dataclass(frozen=True)
class Rows:
    """A row for the total of each of the `quantities`, and then for its sum at each label `by`."""

    layout: Layout
    quantities: tuple[str, ...]
    by: Over = ()

    @property
    def parts(self) -> dict[str, Over]:
        """The quantities that are split, each with the groups that split it."""
        found = {k: tuple(x for x in self.by if x in self.layout.over(k)) for k in self.quantities}
        return {name: over for name, over in found.items() if over}

    @property
    def names(self) -> tuple[str, ...]:
        return _names(self)

    @property
    def owners(self) -> np.ndarray:
        """For each row, the place of its quantity."""
        places = [self.quantities.index(name) for name in self.parts]
        sizes = [int(np.prod(self.layout.lengths(over))) for over in self.parts.values()]
        return np.r_[np.arange(len(self.quantities)), np.repeat(places, sizes)].astype(int)

    def of(self, values: Mapping[str, Numeric]) -> Numeric:
        """The rows along a first axis. Any axes of the values after their groups stay last."""
        xp = array_module(values)

        def summed(name: str, kept: Over) -> Numeric:
            over, value = self.layout.over(name), values[name]
            axes = tuple(k for k, x in enumerate(over) if x not in kept or x in over[:k])
            value = value.sum(axis=axes) if axes else value
            left = [x for k, x in enumerate(over) if k not in axes]
            if left != list(kept):
                value = xp.moveaxis(value, [left.index(x) for x in kept], range(len(kept)))
            return value.reshape(-1, *value.shape[len(kept) :]) if kept else value

        totals = xp.stack([summed(name, ()) for name in self.quantities])
        parts = [summed(name, over) for name, over in self.parts.items()]
        return xp.concatenate([totals, *parts]) if parts else totals


@functools.lru_cache(maxsize=16)
def _names(rows: Rows) -> tuple[str, ...]:
    cells = (cell for k, over in rows.parts.items() for cell in rows.layout.cell_names(k, over))
    return (*rows.quantities, *cells)
