"""Keep a record's labels and arrays as the variables of a dataset, and not as attributes."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from .._base.types import Json, Record

# A dimension has a name, or is a group's and written as (group,).
Arrays: TypeAlias = Mapping[str, tuple[tuple[str | tuple[str], ...], np.ndarray]]
# The entries of a record that hold arrays by name, and how the names of their variables start.
_HOLDERS = {"parameters": "parameter", "values": "parameter", "initial_cells": "initial"}


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with as many _ after it as make it differ from those taken."""
    while name in taken:
        name += "_"
    return name


def moved_out(record: Mapping[str, Json], arrays: Arrays) -> tuple[Mapping[str, Json], Arrays]:
    """Make variables of a record's labels and arrays, and leave their names in its place."""
    if "groups" not in record:
        return record, arrays
    taken = {*arrays, *(x for own, _ in arrays.values() for x in own if isinstance(x, str))}
    record, added, axes = dict(record), {}, {}

    def new(name: str) -> str:
        taken.add(name := unused(name, taken))
        return name

    def axis(group: str, again: bool = False) -> str:
        if (group, again) not in axes:
            name = axes[group, again] = new("other_" * again + group)
            added[name] = (name,), np.array(labels[group], object)
        return axes[group, again]

    labels, record["groups"] = record["groups"], {}
    record["groups"] |= {group: axis(group) for group in labels}
    for name, (own, array) in arrays.items():
        added[name] = tuple(x if isinstance(x, str) else axis(*x) for x in own), array
    for key in filter(record.__contains__, _HOLDERS):
        record[key] = values = dict(record[key])
        for name, over in record["over"].items():
            if isinstance(values.get(name), list):
                variable = new(f"{_HOLDERS[key]}_{name}")
                own = [
                    axis(x, x in over[:k]) if x in labels else new(f"{variable}_axis_{k}")
                    for k, x in enumerate(over)
                ]
                added[variable] = tuple(own), np.array(values[name], float)
                values[name] = variable
    record["group_variables"] = [name for name in added if name not in arrays]
    return record, added


def moved_back(record: Record, arrays: dict[str, np.ndarray]) -> tuple[Record, Record]:
    """Undo `moved_out`."""
    moved = {name: arrays.pop(name) for name in record.pop("group_variables", ())}
    for key in filter(record.__contains__, ("groups", *_HOLDERS) if moved else ()):
        record[key] = {
            name: moved[x].tolist() if isinstance(x, str) else x for name, x in record[key].items()
        }
    return record, arrays
