"""The groups of a model file, and the arrays that it gives over them."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from .._base.errors import InputError, known, within
from .._base.labels import Labels
from .._base.types import Json, Numeric, Record
from .._model.groups.given import MOST_GROUPS, array_of, checked_over, layout_of
from .._model.groups.layout import Layout, Over
from .._model.syntax.scope import Scope
from . import fields

_DEEPEST = 8


class Tables(Protocol):
    """Reads what a model file names. `settings` holds the keys beside `over`, such as `file`."""

    def labels(self, group: str, settings: Mapping[str, str]) -> Sequence[str]: ...

    def values(
        self, name: str, over: Sequence[Labels], settings: Mapping[str, str]
    ) -> tuple[np.ndarray, str, list[str]]:
        """The array, a sentence on how it was read, and notes of what was assumed."""
        ...

    def rows(self, settings: Mapping[str, str], wanted: set[str]) -> Record:
        """An event's table: its "times" as numbers or ISO dates, and the wanted "columns"."""
        ...

    def place(self, settings: Mapping[str, str]) -> str:
        """Where a table lies that is read only when it is needed."""
        ...


class Arrays:
    """A file's groups as a `layout`. It keeps how each table was `read`, and any `notes`."""

    def __init__(self, document: Record, tables: Tables) -> None:
        self.tables, self.read, self.notes = tables, dict[str, str](), list[str]()
        self.event_tables: list[str] = []
        groups = {}
        for name, given in fields.entries(document, "groups").items():
            with within(f"[groups] {name:.60}"):
                groups[name] = self._labels(name, given)
        with within("[groups]"):
            if len(groups) > MOST_GROUPS:
                raise InputError(f"it has {len(groups)} groups, and the limit is {MOST_GROUPS}")
            self.layout: Layout = layout_of(groups)

    def over(self, given: Json, usual: Over = (), ordered: bool = True) -> Over:
        """The groups that an entry states with the key `over`, or else the `usual` ones."""
        if not (isinstance(given, dict) and "over" in given):
            return usual
        names = fields.names(given["over"])
        if self.layout:
            known(filter(None, names), map(str, self.layout.whole), "group", "[groups]")
        return checked_over(self.layout, names, "it", ordered)

    def rows(self, settings: Mapping[str, str], wanted: set[str]) -> tuple[list[Json], Record]:
        """The times of an event's table, and its columns."""
        found = self.tables.rows(settings, wanted)
        self.event_tables.append(json.dumps(found))
        return found["times"], {name: np.array(x) for name, x in found["columns"].items()}

    def check_not_by_label(self, given: Record) -> None:
        """Refuse an entry whose keys are labels, with the way to write it."""
        for key, group in itertools.product(given, self.layout.groups):
            if key not in ("over", "value", "min", "max") and group.find(key) is not None:
                raise InputError(
                    f'write {{ over = "{group.group}", value = {{ "{key:.40}" = ... }} }}, with a '
                    "number for each label"
                )

    def value(self, name: str, given: Record, over: Over, scope: Scope) -> Numeric:
        """An entry's numbers, from its `value` or its `file`, with its axes in the order `over`."""
        stated = self.over(given, over, ordered=False)
        order = [stated.index(group) for group in over] if stated != over else None
        if "file" not in given:
            found = array_of(
                self.layout, stated, self._numbers(given["value"], stated, scope), "it"
            )
            return np.transpose(found, order) if order else found
        if "value" in given:
            raise InputError("it has both a value and a file; remove one")
        labels = [self.layout.labels[group] for group in over]
        own = {key: x for key, x in given.items() if key not in ("over", "min", "max")}
        if order and "labels" in own and len(columns := fields.names(own["labels"])) == len(order):
            own["labels"] = [columns[place] for place in order]
        found, self.read[name], notes = self.tables.values(name, labels, _settings(own))
        self.notes += [f"{name}: {note}" for note in notes]
        return array_of(self.layout, over, found, "it")

    def _numbers(self, given: Json, over: Over, scope: Scope) -> Json:
        if isinstance(given, list | dict) and not over:
            group = f'"{(*self.layout.whole, "age")[0]}"'
            groups = f"[{group}, {group}]" if len(_shape(given)) > 1 else group
            raise InputError(
                f"several values need a group; write {{ over = {groups}, value = [...] }}"
                + ", and list its labels in [groups]" * (not self.layout)
            )
        if isinstance(given, list) and _shape(given) != self.layout.lengths(over):
            own = " by ".join(f"{length:,}" for length in _shape(given)[:_DEEPEST])
            shape = " by ".join(f"{len(self.layout.labels[x]):,} ({x})" for x in over)
            raise InputError(
                f"it has {own} value{'s' * (own != '1')}, and needs {shape}; write a list"
                f"{' of lists' * (len(over) - 1)} of that size, or one number for all"
            )
        return _numbers(given, scope, _DEEPEST)

    def _labels(self, group: str, given: Json) -> int | Sequence[str]:
        if isinstance(given, dict) and "file" in given:
            return self.tables.labels(group, _settings(given))
        if isinstance(given, list):
            return [_label(each) for each in given]
        if isinstance(given, int | float) and not isinstance(given, bool):
            return given  # pyright: ignore[reportReturnType]
        raise InputError(
            'write its labels, as ["young", "old"], or a count, or '
            f'{{ file = "population.csv", column = "{group}" }}'
        )


def _label(given: Json) -> str:
    if isinstance(given, int) and not isinstance(given, bool):
        return str(given)
    return fields.text(given)


def _settings(given: Record) -> dict[str, str]:
    def text(value: Json) -> str:
        return ",".join(map(_label, value)) if isinstance(value, list) else _label(value)

    # A file's name may hold several spaces in a row.
    return {k: x if k == "file" and isinstance(x, str) else text(x) for k, x in given.items()}


def _shape(given: Json) -> tuple[int, ...]:
    """The lengths of nested lists, going by the first of each."""
    lengths = []
    while isinstance(given, list):
        lengths.append(len(given))
        given = (*given[:1], None)[0]
    return tuple(lengths)


def _numbers(given: Json, scope: Scope, depth: int) -> Json:
    if isinstance(given, list) and depth:
        return [_numbers(each, scope, depth - 1) for each in given]
    if isinstance(given, dict) and depth:
        return {label: _numbers(each, scope, depth - 1) for label, each in given.items()}
    is_plain = isinstance(given, float)
    return given if is_plain else fields.number(given, scope)
