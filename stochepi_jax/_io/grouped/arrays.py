"""Read a value for each label of a group, or for each combination of several groups' labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, suggest, within
from ..._base.labels import Labels
from ..tables.table import Table, folded
from . import joins
from .block import Block, is_number, is_word, numbers_in


def array_in(
    block: Block, over: Sequence[Labels], settings: Mapping[str, str], notes: list[str]
) -> tuple[np.ndarray, str]:
    """The values of a long or a wide table, and how they were read."""
    if misplaced := sorted({"from", "to", "form"} & settings.keys()):
        raise InputError(f"the key {misplaced[0]} is for a matrix over one group; remove it")
    if len(set(over)) < len(over) and "labels" not in settings:
        raise InputError('a group comes twice, so name their columns in order: labels = "a,b,c"')
    first = block.rows[0][1]
    if (across := _group_across(block, over, settings)) is not None:
        return _from_wide(block, over, across, settings, notes)
    names = {*map(folded, [*settings.values(), *(group.group for group in over)])}
    headed = bool(names & {*map(folded, first)}) or not (
        any(map(is_number, first))
        and any(joins.find(group, cell) is not None for cell in first for group in over)
    )
    table = block.table(headed)
    notes += table.notes + ["it has no headings, so its columns are called 1, 2, ..."] * (
        not headed
    )
    stated = settings.get("column")
    taken = [] if stated is None else [table.find(stated)]
    columns = _label_columns(table, over, settings, taken, notes)
    table, flat = joins.joined(table, columns, over, notes)
    joins.check_whole(flat, over, "row")
    place = joins.value_column(table, stated, columns, notes)
    values = np.empty(len(flat))
    values[flat] = numbers_in(table, [place], settings.get("decimal"), notes)[:, 0]
    on = " and ".join(f"'{table.header[p]}'" if table.header[p] else "the side" for p in columns)
    how = f"the column '{table.header[place]}', joined on the labels in {on}"
    return values.reshape(tuple(map(len, over))), how


def _label_columns(
    table: Table,
    over: Sequence[Labels],
    settings: Mapping[str, str],
    taken: Sequence[int],
    notes: list[str],
) -> list[int]:
    fix = f'name the column{"s" * (len(over) > 1)} with labels = "{",".join(["..."] * len(over))}"'
    if "labels" in settings:
        columns = list(map(table.find, table.names_in([settings["labels"]])))
        if len(set(columns)) != len(over) or len(columns) != len(over):
            groups = ", ".join(group.group for group in over)
            raise InputError(f"the key labels needs one column for each of {groups}, in that order")
        return columns
    named = [joins.named_as(table, group.group) for group in over]
    columns = []
    for group in over:
        others = {*taken, *columns, *(place for place in named if place is not None)}
        place = joins.label_column(table, group, others, fix, notes)
        heads = [cell for p, cell in enumerate(table.header) if p not in others]
        if place is None and any(is_word(x) and group.find(x) is not None for x in heads):
            # The labels were meant to be the headings, so name the one that is not.
            with within("the headings"):
                list(map(group.place, heads))
        if place is None or place in columns:
            raise InputError(
                f"no column holds the labels of {group.group}, such as '{group.labels[0]:.60}', "
                f"and nothing is matched by position; add one, or {fix}"
            )
        columns.append(place)
    return columns


def _group_across(block: Block, over: Sequence[Labels], settings: Mapping[str, str]) -> int | None:
    """Which group has its labels as the headings, if any has."""
    first, found = [cell for cell in block.rows[0][1] if cell], []
    for axis, group in enumerate(over):
        matched = sum(joins.find(group, x) is not None for x in joins.as_r_names(first, group))
        if len(group) == 1:
            is_across = matched and (len(first) == 1 or not any(map(is_number, first)))
        else:
            is_across = matched > max(1, min(len(first) - len(over) + 1, len(group)) / 2)
        # In a table of one group, its name may also stand in the corner, beside its labels.
        is_named = folded(group.group) in map(folded, first) and len(over) > 1
        found += [axis] * bool(is_across and not is_named)
    if len(found) > 1:
        a, b = (over[axis].group for axis in found[:2])
        raise InputError(
            f"the headings could be the labels of {a} or of {b}; write the name of the group "
            "that runs down the side above its labels"
        )
    is_long = len(over) == 1 and len(block.rows) > 2 and "column" not in settings
    if is_long and found and block.width == 2 and len(block.rows) == len(over[0]):
        return None
    return found[0] if found else None


def _from_wide(
    block: Block, over: Sequence[Labels], axis: int, settings: Mapping[str, str], notes: list[str]
) -> tuple[np.ndarray, str]:
    across, down = over[axis], [*over[:axis], *over[axis + 1 :]]
    (line, first), stated = block.rows[0], settings.get("column")
    if block.width == len(first) + 1 and joins.find(across, first[0]) is not None and down:
        block = block._replace(rows=[(line, ["", *first]), *block.rows[1:]])
    table = block.table()
    header = joins.as_r_names(table.header, across)
    notes += table.notes + ["the headings are R's names for the labels"] * (header != table.header)
    table = replace(table, header=header)
    places = [place for place, cell in enumerate(header) if joins.find(across, cell) is not None]
    if down and stated is not None:
        raise InputError(f"its columns are the labels of {across.group}; remove the key column")
    columns = _label_columns(table, down, settings, places, notes) if down else []
    others = [p for p in sorted({*range(len(header))} - {*places, *columns}) if header[p]]
    # Numbers under any other heading belong to an unknown label, unless they are totals.
    unknown = [
        place
        for place in others
        if not (
            joins.is_total(header[place], across.group) or all(map(is_word, table.column(place)))
        )
    ]
    flat_across = joins.joined_headings([header[p] for p in places + unknown], line, across)
    left = ", ".join(header[place] for place in others)
    notes += [f"left out the columns {left:.200}"] * bool(left)
    if down:
        table, flat = joins.joined(table, columns, down, notes)
        joins.check_whole(flat, down, "row")
    else:
        table, flat = _one_row(table, stated, across), np.zeros(1, int)
    values = np.empty((len(flat), len(across)))
    values[np.ix_(flat, flat_across)] = numbers_in(table, places, settings.get("decimal"), notes)
    values = np.moveaxis(values.reshape(*map(len, down), -1), -1, axis)
    side = " and ".join(group.group for group in down)
    how = f"a wide table, with {side} down the side and" if down else "one row, with"
    return np.ascontiguousarray(values), f"{how} the labels of {across.group} as headings"


def _one_row(table: Table, name: str | None, group: Labels) -> Table:
    """The only row, or the one that begins with `name`."""
    names = table.column(0)
    if name is not None:
        table = table.where(np.array([folded(cell) == folded(name) for cell in names]))
        if not table.rows:
            raise InputError(f"no row or column '{name}'; {suggest(name, filter(is_word, names))}")
    if len(table.rows) > 1:
        raise InputError(
            f"it has {len(table.rows):,} rows below the labels of {group.group}, and one is "
            "needed; keep one, or give its first cell as the key column"
        )
    return table
