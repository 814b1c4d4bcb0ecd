"""The rows of a result that is split by groups: first the totals, and then their parts."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.labels import cell_name
from .._base.types import Json
from .._io.record_arrays import Arrays, unused
from .._plots.style import Split

if TYPE_CHECKING:
    import pandas

_MOST_PRINTED, _LARGEST_PRINTED = 80, 5


class _Block(NamedTuple):
    """The quantities that the same groups split. `rows` has shape (quantities, *labels)."""

    suffix: str
    axis: str
    quantities: list[str]
    over: tuple[str, ...]
    rows: np.ndarray


@dataclass(frozen=True)
class Parts:
    """The `totals`, and for each that is split, the groups that it is split `over`."""

    totals: tuple[str, ...]
    over: Mapping[str, Sequence[str]]
    groups: Mapping[str, Sequence[str]]

    @staticmethod
    def of(record: Mapping[str, Json], names: Sequence[str]) -> "Parts":
        """From a record and the names of its rows, or of its totals alone."""
        over = record.get("parts", {})
        totals = itertools.takewhile(lambda name: not (over and _is_part(name, over)), names)
        return Parts(tuple(totals), over, record.get("groups", {}))

    def __bool__(self) -> bool:
        return bool(self.over)

    @functools.cached_property
    def rows(self) -> dict[str, range]:
        """Where the parts of each quantity stand."""
        sizes = (math.prod(self._shape(name)) for name in self.over)
        ends = itertools.accumulate(sizes, initial=len(self.totals))
        return dict(zip(self.over, itertools.starmap(range, itertools.pairwise(ends)), strict=True))

    @property
    def names(self) -> tuple[str, ...]:
        parts = (cell_name(name, labels) for name in self.over for labels in self._labels(name))
        return (*self.totals, *parts)

    @property
    def splits(self) -> dict[str, Split]:
        """For a plot, each quantity's parts by name, and the labels that they run through."""
        return {
            name: Split(
                [cell_name(name, labels) for labels in self._labels(name)],
                {group: self.groups[group] for group in over},
            )
            for name, over in self.over.items()
        }

    def printed(self, sizes: np.ndarray) -> tuple[list[int], str]:
        """The rows that fit on a page, and a sentence on the rest. `sizes` picks the largest."""
        if len(sizes) - len(self.totals) <= _MOST_PRINTED:
            return list(range(len(sizes))), ""
        shown = list(range(len(self.totals)))
        for rows in self.rows.values():
            largest = np.argsort(-abs(sizes[rows.start : rows.stop]), kind="stable")
            shown += [rows[place] for place in largest[:_LARGEST_PRINTED]]
        return shown, (
            f"These are the largest parts of each total. A saved result, or JSON, holds all "
            f"{len(sizes) - len(self.totals):,}."
        )

    def in_columns(self, frame: "pandas.DataFrame") -> "pandas.DataFrame":
        """A table whose column "compartment" runs through the rows, with a column for each group.

        A total has no label there.
        """
        if not self:
            return frame
        count, place = len(self.names), list(frame).index("compartment")
        owners = [*self.totals, *(name for name, rows in self.rows.items() for _ in rows)]
        frame = frame.assign(compartment=owners * (len(frame) // count))
        for group in reversed([x for x in self.groups if any(x in y for y in self.over.values())]):
            labels = np.full(count, None)
            for name, rows in self.rows.items():
                if group in (over := self.over[name]):
                    labels[rows] = [each[over.index(group)] for each in self._labels(name)]
            heading = unused(group, [*frame, "format_version"])
            frame.insert(place + 1, heading, np.tile(labels, len(frame) // count))
        return frame

    def with_dimensions(self, arrays: Arrays) -> Arrays:
        """Cut each array along "compartment": into the totals, and parts such as `mean_by_age`.

        A group's dimension is given as (group,), which `moved_out` then names.
        """
        found = {}
        for name, (dimensions, array) in arrays.items():
            if not self or "compartment" not in dimensions:
                found[name] = dimensions, array
                continue
            axis = dimensions.index("compartment")
            found[name] = dimensions, array.take(range(len(self.totals)), axis)
            for block in self._blocks() if name != "compartment" else ():
                own = block.axis, *((group,) for group in block.over)
                own = *dimensions[:axis], *own, *dimensions[axis + 1 :]
                found[name + block.suffix] = own, array.take(block.rows, axis)
                found[block.axis] = (block.axis,), np.array(block.quantities, object)
        return found

    def joined(self, arrays: Mapping[str, np.ndarray], name: str, axis: int) -> np.ndarray:
        """An array that `with_dimensions` cut, whole again."""
        if not self:
            return arrays[name]
        axis %= arrays[name].ndim
        before, after = arrays[name].shape[:axis], arrays[name].shape[axis + 1 :]
        pieces = {}
        for block in self._blocks():
            shape = *before, len(block.quantities), block.rows[0].size, *after
            cut = np.moveaxis(arrays[name + block.suffix].reshape(shape), axis, 0)
            pieces |= dict(zip(block.quantities, cut, strict=True))
        return np.concatenate([arrays[name], *(pieces[each] for each in self.over)], axis)

    def _blocks(self) -> Iterator[_Block]:
        overs = sorted(dict.fromkeys(map(tuple, self.over.values())), key=len, reverse=True)
        suffixes: list[str] = []
        for over in overs:
            names = [name for name, own in self.over.items() if tuple(own) == over]
            rows = np.array([self.rows[name] for name in names])
            suffixes.append(suffix := unused(f"_by_{'_'.join(over)}", suffixes))
            axis = "quantity" + suffix * (over != overs[0])
            yield _Block(suffix, axis, names, over, rows.reshape(-1, *self._shape(names[0])))

    def _shape(self, name: str) -> list[int]:
        return [len(self.groups[group]) for group in self.over[name]]

    def _labels(self, name: str) -> Iterator[tuple[str, ...]]:
        return itertools.product(*(self.groups[group] for group in self.over[name]))


def _is_part(name: str, split: Collection[str]) -> bool:
    return name.endswith("]") and name.partition("[")[0] in split
