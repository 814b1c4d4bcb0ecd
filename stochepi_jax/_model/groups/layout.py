"""Which groups each of a model's names is over, and so the shape of its array."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._base.deferred import jnp
from ..._base.errors import InputError
from ..._base.labels import Labels, cell_name
from ..._base.numbers import array_module
from ..._base.types import Numeric, PyTree
from ..quantities import Values, vector

# A group for each axis. A Python model's array may also have a bare axis, given by its length.
Over: TypeAlias = tuple[str | int, ...]
Index: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The groups, and what each name is over. Any other name is one number.

    Attributes:
        names: as the model's functions see them.
        unshaken: for a name that its own noise spreads over more groups, what it is over without.
    """

    groups: tuple[Labels, ...] = ()
    names: tuple[tuple[str, Over], ...] = ()
    unshaken: tuple[tuple[str, Over], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groups)

    @functools.cached_property
    def _over(self) -> dict[str, Over]:
        return dict(self.names)

    @functools.cached_property
    def labels(self) -> dict[str | int, Labels]:
        return {each.group: each for each in self.groups}

    @property
    def whole(self) -> Over:
        return tuple(self.labels)

    @functools.cached_property
    def given(self) -> "Layout":
        """The layout of the values before any noise of their own."""
        return Layout(self.groups, tuple((self._over | dict(self.unshaken)).items()))

    def over(self, name: str) -> Over:
        return self._over.get(name, ())

    def lengths(self, over: Over) -> tuple[int, ...]:
        return tuple(x if isinstance(x, int) else len(self.labels[x]) for x in over)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.lengths(self.over(name))

    def size(self, names: Iterable[str]) -> int:
        """How many numbers these names hold."""
        return sum(math.prod(self.shape(name)) for name in names)

    def union(self, *overs: Over) -> Over:
        """All their groups, in the model's order."""
        return tuple(group for group in self.whole if any(group in over for over in overs))

    def with_name(self, name: str, over: Over, by_noise: Over = ()) -> "Layout":
        """With one more name, which its noise may spread over the groups `by_noise`."""
        if set(by_noise) <= set(over):
            return Layout(self.groups, (*self.names, *[(name, over)] * bool(over)), self.unshaken)
        if over != self.union(over):
            raise InputError(f"{name} is not over {by_noise[0]}, so its noise cannot be")
        names = *self.names, (name, self.union(over, by_noise))
        return Layout(self.groups, names, (*self.unshaken, (name, over)))

    def spread(self, value: Numeric, over: Over, to: Over) -> Numeric:
        """A value, or one number, repeated along the groups of `to` that it is not over."""
        if not to:
            return value
        xp = array_module(value)
        if xp.ndim(value) and over != to:
            first = [group in over and group not in to[:k] for k, group in enumerate(to)]
            value = xp.reshape(value, np.where(first, self.lengths(to), 1).tolist())
        return xp.broadcast_to(value, self.lengths(to))

    def expanded(self, value: Numeric, over: Over, to: Over) -> Numeric:
        """As `spread`, for a value that only broadcasts to the groups that it is `over`."""
        return self.spread(self.spread(value, over, over), over, to)

    def fitted(self, name: str, value: Numeric) -> Numeric:
        """A value that broadcasts to a name's shape, in that shape."""
        return self.spread(value, self.over(name), self.over(name))

    def gathered(self, value: Numeric, over: Over, to: Over, how: str = "sum") -> Numeric:
        """The sum, "min" or "max" of a value along the groups that `to` lacks, spread over `to`."""
        axes = tuple(k for k, group in enumerate(over) if group not in to or group in over[:k])
        value = self.spread(value, over, over)
        if axes:
            value = getattr(value, how)(axis=axes)
        return self.spread(value, tuple(x for k, x in enumerate(over) if k not in axes), to)

    def shaken(self, name: str, value: Numeric) -> Numeric:
        """A name's own value, in the shape that it has with its noise."""
        if not self.over(name) or jnp.shape(value) == self.shape(name):
            return value
        return self.expanded(value, self.given.over(name), self.over(name))

    def by_path(self, value: Numeric, over: Over, how: str) -> Numeric:
        """Reduce a batch's array along its groups, which stand just before the paths."""
        return getattr(value, how)(axis=tuple(range(-1 - len(over), -1))) if over else value

    def any_by_path(self, masks: Iterable[tuple[Numeric, Over]]) -> Numeric:
        """The paths of a batch on which a cell of any mask holds. Each comes with its groups."""
        joined: dict[Over, Numeric] = {}
        for mask, over in masks:
            joined[over] = joined[over] | mask if over in joined else mask
        # XLA sums floats faster than it reduces booleans.
        found = (
            self.by_path(jnp.where(mask, np.float32(1), 0), over, "sum") > 0 if over else mask
            for over, mask in joined.items()
        )
        return functools.reduce(jnp.logical_or, found, False)

    def total(self, values: Mapping[str, Numeric], names: Iterable[str]) -> Numeric:
        """The sum of all the cells of the named values, on each path of a batch."""
        return sum(self.by_path(values[name], self.over(name), "sum") for name in names)

    def filled(self, names: Iterable[str], value: Numeric = 0.0) -> Values:
        """The same number in every cell."""
        return {name: self.spread(value, (), self.over(name)) for name in names}

    def vector(
        self, values: Mapping[str, Numeric], names: Iterable[str], dtype: PyTree = None
    ) -> Numeric:
        """All the cells of the named values, in order. What is absent is zero."""
        names = list(names)
        if not any(map(self.over, names)):
            return vector(values, names, dtype)
        parts = (jnp.broadcast_to(values.get(name, 0.0), self.shape(name)) for name in names)
        return jnp.concatenate([jnp.ravel(part) for part in parts], dtype=dtype)

    def split(self, cells: Numeric, names: Iterable[str]) -> Values:
        """The values that a `vector` holds. Any axes after its first stay last."""
        names = list(names)
        if not any(map(self.over, names)):
            return dict(zip(names, cells, strict=True))
        ends = list(itertools.accumulate(self.size([name]) for name in names))
        return {
            name: cells[first:end].reshape((*self.shape(name), *cells.shape[1:]))
            for name, first, end in zip(names, [0, *ends], ends, strict=False)
        }

    def owners(self, names: Iterable[str]) -> np.ndarray:
        """For each cell of a `vector`, the place of its name."""
        sizes = [self.size([name]) for name in names]
        return np.repeat(np.arange(len(sizes)), sizes)

    def mask(self, names: Iterable[str], chosen: Iterable[str]) -> np.ndarray:
        """Which cells of a `vector` belong to the chosen names."""
        names = list(names)
        return np.isin(names, list(chosen))[self.owners(names)]

    def labels_along(self, group: str | int) -> tuple[str, ...]:
        is_bare = isinstance(group, int)
        return tuple(map(str, range(group))) if is_bare else self.labels[group].labels

    def cell_names(self, name: str, over: Over | None = None) -> Iterator[str]:
        """Such as I[0-4,north], in the order of its cells. One number keeps its name."""
        over = self.over(name) if over is None else over
        combinations = itertools.product(*map(self.labels_along, over))
        return (cell_name(name, labels) if over else name for labels in combinations)

    def name_at(self, name: str, place: int, over: Over | None = None) -> str:
        return next(itertools.islice(self.cell_names(name, over), place, None))

    def cell(self, name: str, text: str) -> Index:
        """The place of a cell from its labels, such as "0-4,north"."""
        over = self.over(name)
        if not over:
            raise InputError(f"{name} is one number; leave out [{text:.60}]")
        axes = [self.labels.get(x) or Labels(name, self.labels_along(x)) for x in over]
        pieces = text.split(",")
        if len(pieces) == len(axes):
            return tuple(axis.place(_bare(x)) for axis, x in zip(axes, pieces, strict=True))
        # A label may hold a comma itself.
        cuts = itertools.combinations(range(1, min(len(pieces), 20)), len(axes) - 1)
        for ends in ((0, *cut, None) for cut in cuts):
            parts = (_bare(",".join(pieces[a:b])) for a, b in itertools.pairwise(ends))
            places = [x for x in map(Labels.find, axes, parts) if x is not None]
            if len(places) == len(axes):
                return tuple(places)
        raise InputError(
            f"{name}[{text:.60}] needs a label of {' and '.join(map(str, over))}, "
            f"as in {next(self.cell_names(name))}"
        )


def _bare(label: str) -> str:
    label = label.strip()
    return label[1:-1] if len(label) > 1 and label[0] == label[-1] in "'\"" else label


def name_and_labels(key: str) -> tuple[str, str | None]:
    """The two parts of a text such as share[north]. A plain name has no labels."""
    name, bracket, labels = key.partition("[")
    return (name.rstrip(), labels[:-1]) if bracket and labels.endswith("]") else (key, None)


def total(values: Iterable[Numeric]) -> Numeric:
    """The sum of all the cells of some values."""
    return sum(value.sum() if np.ndim(value) else value for value in values)


NO_GROUPS = Layout()
