"""Check the groups and the arrays that a user gives, and join any on their labels."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from ..._base.deferred import is_traced, jnp
from ..._base.errors import InputError, known, within
from ..._base.labels import Labels
from ..._base.numbers import array_module, finite_or_traced, whole
from ..._base.types import Numeric, PyTree
from ..quantities import Values
from ..syntax.tokens import is_name
from .layout import Layout, Over, name_and_labels

MOST_CELLS, MOST_GROUPS = 1_000_000, 6
# The entries of one array, which is a matrix over 5,000 labels.
MOST_ENTRIES = 25_000_000
GivenGroups: TypeAlias = Mapping[str, int | Iterable[object]]
GivenOver: TypeAlias = str | Iterable[str | int]


def layout_of(groups: GivenGroups) -> Layout:
    """The groups alone. A count stands for the labels 1, 2 and so on."""
    if not isinstance(groups, Mapping) or len(groups) > MOST_GROUPS:
        raise InputError(
            f"groups must be a dict of up to {MOST_GROUPS}, such as {{'age': ['young', 'old']}}"
        )
    found = []
    for name, given in groups.items():
        if not is_name(str(name)):
            raise InputError(f"a group's name is a letter, then letters, digits or _, not {name!r}")
        if isinstance(given, str | bytes | set | frozenset | bool):
            raise InputError(f"{name} needs a list of labels in order, or a count")
        if not isinstance(given, Iterable):
            given = range(1, whole(given, f"the count of {name}", 1, MOST_CELLS) + 1)
        found.append(Labels(name, [str(x) for x in itertools.islice(given, MOST_CELLS + 1)]))
    layout = Layout(tuple(found))
    if (cells := math.prod(layout.lengths(layout.whole))) > MOST_CELLS:
        raise InputError(
            f"the groups make {cells:,} cells, and the limit is {MOST_CELLS:,}; merge some labels"
        )
    return layout


def declared(
    groups: GivenGroups,
    over: Mapping[str, GivenOver],
    parameters: Mapping[str, Numeric],
    initial: Mapping[str, Numeric],
) -> tuple[Layout, Values, Values]:
    """The layout of a model's parameters and compartments, and their bare values."""
    layout, values = layout_of(groups), ({}, {})
    if not isinstance(over, Mapping):
        raise InputError("over must be a dict, such as {'share': 'place'}")
    for given, bare in zip((parameters, initial), values, strict=True):
        for name, value in given.items():
            stated = value["over"] if is_stated(value) else over.get(name)
            bare[name] = value["value"] if is_stated(value) else value
            if given is initial:
                own = layout.whole if stated is None else checked_over(layout, stated, name, False)
                if own != layout.union(own):
                    order = ", ".join(map(str, layout.union(own)))
                    raise InputError(f"a compartment has its groups once and in order: {order}")
            elif stated is None:
                own = over_of_value(layout, value, f"parameter {name}")
            else:
                own = checked_over(layout, stated, name, ordered=False)
            layout = layout.with_name(name, own)
    return layout, *values


def names_of(given: GivenOver) -> tuple[str, ...]:
    """The groups in a list, or in a text such as "age, place"."""
    if not isinstance(given, Iterable):
        raise InputError(f"over names groups, as in 'age' or ['age', 'place'], not {given!r:.60}")
    names = given.split(",") if isinstance(given, str) else given
    return tuple(filter(None, (str(name).strip() for name in names)))


def check_has_groups(layout: Layout, names: Iterable[str], over: Over, what: str) -> None:
    """Refuse what is drawn for each label, and acts on a compartment without such labels."""
    for name, group in itertools.product(names, over):
        if group not in layout.over(name):
            raise InputError(
                f"{what} is drawn for each label of {group}, and acts on {name}, which is not "
                f"over {group}; share it among the labels, or put {name} over {group}"
            )


def checked_over(layout: Layout, given: GivenOver, what: str, ordered: bool = True) -> Over:
    """The groups that a user names.

    Args:
        ordered: put them in the model's order. Else they may also be a matrix's group, twice.
    """
    over = names_of(given)
    if over and not layout:
        raise InputError(f"{what} is over {over[0]}, but the model has no groups; add [groups]")
    known(over, map(str, layout.whole), "group", f"the groups, for {what}")
    if len(set(over)) < len(over) and (ordered or len(over) > 2):
        raise InputError(
            f"{what} names a group twice, which only a parameter that is a matrix may, and then "
            "with no other group"
        )
    if (entries := math.prod(layout.lengths(over))) > MOST_ENTRIES:
        raise InputError(
            f"{what} has {entries:,} entries, and the limit is {MOST_ENTRIES:,}; merge some "
            "labels, or mix them with sum(...) in place of a matrix"
        )
    return layout.union(over) if ordered else over


def over_of_shape(layout: Layout, shape: tuple[int, ...]) -> Over:
    """The groups that a shape shows, if it shows any one choice of them. Else bare axes."""
    choices = [*itertools.combinations(layout.whole, len(shape)), *((x, x) for x in layout.whole)]
    fitting = [over for over in choices if layout.lengths(over) == shape]
    return fitting[0] if len(fitting) == 1 else shape


def over_of_value(layout: Layout, value: PyTree, what: str) -> Over:
    """The groups of a parameter, from its labels or else from its shape."""
    if not layout:
        return ()
    axes = _labelled(value, what)[0]
    if axes is None:
        return over_of_shape(layout, _as_array(value, what).shape)

    def likeliest(labels: list[str]) -> str:
        matches = [sum(x.find(k) is not None for k in labels) for x in layout.groups]
        if matches.count(max(matches)) > 1:
            raise InputError(f"its labels do not show the group of {what}; state it with over=")
        return layout.groups[int(np.argmax(matches))].group

    return tuple(map(likeliest, axes))


def is_stated(value: object) -> bool:
    """Whether it has the form of a model file's table: {"over": groups, "value": value}."""
    return isinstance(value, Mapping) and value.keys() == {"over", "value"}


def array_of(layout: Layout, over: Over, value: PyTree, what: str) -> Numeric:
    """A number, an array or a table with labels, as a finite array over these groups."""
    if not over:
        return finite_or_traced(value, what)
    axes, value = _labelled(value, what)
    array = _as_array(value, what)
    if axes is not None:
        with within(what):
            array = _joined(layout, over, axes, array)
    check_shape(layout, over, array.shape, what)
    if is_traced(array):
        return jnp.broadcast_to(array, layout.lengths(over))
    array = np.array(np.broadcast_to(array, layout.lengths(over)))
    if not (fine := np.isfinite(array)).all():
        cell = layout.name_at("", int(fine.argmin()), over)
        raise InputError(f"{what} must be finite, and is {array.flat[fine.argmin()]} at {cell}")
    array.flags.writeable = False
    return array


def check_shape(layout: Layout, over: Over, shape: tuple[int, ...], what: str) -> None:
    """Refuse a shape that is not one number, and does not plainly lie along these groups."""
    wanted = layout.lengths(over)
    fits = len(shape) <= len(wanted) and all(
        a in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False)
    )
    # Between groups of one size, NumPy's rule would pick the last in silence.
    plain = len(shape) in (0, len(wanted)) or len(set(wanted)) == len(wanted)
    if not (fits and plain):
        sizes = " by ".join(f"{n:,} ({x})" for n, x in zip(wanted, over, strict=True))
        given = " by ".join(f"{n:,}" for n in shape)
        raise InputError(f"{what} has {given} values, and needs {sizes or 'one'}")


def with_cells(layout: Layout, values: Values, changes: Mapping[str, PyTree], what: str) -> Values:
    """The values with some replaced, each whole or by a cell's name, such as share[north].

    Args:
        what: stands before a name in a message, as "parameter" does.
    """
    values = dict(values)
    for key in sorted(changes, key=lambda key: name_and_labels(key)[1] is not None):
        name, labels = name_and_labels(key)
        if labels is None:
            values[name] = array_of(layout, layout.over(name), changes[key], f"{what} {name}")
        else:
            number = finite_or_traced(changes[key], f"{what} {key}")
            values[name] = with_cell(values[name], layout.cell(name, labels), number)
    return values


def with_cell(array: Numeric, index: tuple[int, ...], value: Numeric) -> Numeric:
    if array_module(array, value) is jnp:
        return jnp.asarray(array).at[index].set(jnp.asarray(value, jnp.result_type(array)))
    array = np.array(array)
    array[index] = value
    return array


def _as_array(value: PyTree, what: str) -> Numeric:
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be real numbers, in rows of one length, not {value!r:.60}"
        ) from None


def _labelled(value: PyTree, what: str) -> tuple[list[list[str]] | None, PyTree]:
    """The labels along each axis of a dict, a Series or a DataFrame, and its plain values."""
    if isinstance(value, Mapping):
        rows = [_labelled(row, what) for row in value.values()]
        inner = rows[0][0] if rows else None
        if inner is None:
            return [list(map(str, value))], list(value.values())
        if any(axes is None or set(axes[0]) != set(inner[0]) for axes, _ in rows):
            raise InputError(f"each row of {what} needs the same labels")
        ordered = [dict(zip((axes or inner)[0], row, strict=True)) for axes, row in rows]
        return [list(map(str, value)), *inner], [[row[k] for k in inner[0]] for row in ordered]
    if not hasattr(value, "axes") or not hasattr(value, "to_numpy"):
        return None, value
    if value.ndim == 1 and value.index.nlevels == 2:
        value = value.unstack()
    unnamed = [list(axis) == list(range(len(axis))) for axis in value.axes]
    labels = None if all(unnamed) else [list(map(str, axis)) for axis in value.axes]
    return labels, value.to_numpy()


def _joined(layout: Layout, over: Over, axes: list[list[str]], array: Numeric) -> Numeric:
    if len(axes) != len(over) or not set(over) <= set(layout.whole):
        raise InputError(f"it needs labels along each of its {len(over)} groups; state them")
    groups = [layout.labels[group] for group in over]
    if len(axes) == 2 and groups[0].find(axes[0][0]) is None and over[0] != over[1]:
        axes, array = axes[::-1], array.T
    for axis, (group, labels) in enumerate(zip(groups, axes, strict=True)):
        places = np.array([group.place(label) for label in labels], int)
        counts = np.bincount(places, minlength=len(group))
        if (counts != 1).any():
            wrong = int((counts != 1).argmax())
            fault = "twice; remove one" if counts[wrong] else "nowhere; add it"
            raise InputError(f"the label '{group.labels[wrong]}' of {group.group} stands {fault}")
        array = array_module(array).take(array, np.argsort(places), axis=axis)
    return array
