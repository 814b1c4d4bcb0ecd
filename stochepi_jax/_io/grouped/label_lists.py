"""Read the labels of a group from a column."""

import re
from collections.abc import Mapping

import numpy as np

from ..._base.errors import InputError, within
from ..tables import numerals
from ..tables.cells import Cells
from ..tables.headings import words_in
from ..tables.table import Table, folded
from . import joins
from .block import Block, block_in, counts_up, is_number, most

_HEADINGS = re.compile(
    r"(label|name|id|code|group|band|class|category|level|stratum|strata|value|key|x|v1|age|sex|"
    r"agegroup|gender|risk|place|location|region|state|county|country|district|province|city|town|"
    r"village|area|zone|patch|site|node|subpop|ward|fips|geoid|strain|variant|species|type)s?"
)


def is_one_column(cells: Cells, name: str) -> bool:
    """Whether the spaces in a file lie inside its labels, and not between columns."""
    rows = [row for _, row in cells.rows]
    if counts_up([row[0] for row in rows[1:]]) and len(rows[0]) + 1 == len(rows[-1]):
        return False
    if any(folded(" ".join(row)) == folded(name) for row in rows[:200]):
        return True
    block = block_in(cells, [name])
    first, *rest = (row for _, row in block.rows)
    if len(first) == 1 or len({*map(len, rest)}) > 1:
        return True
    is_header = not any(map(is_number, first)) and all(any(map(is_number, row)) for row in rest)
    return not is_header and folded(name) not in map(folded, first)


def labels_in(block: Block, group: str, settings: Mapping[str, str]) -> tuple[str, ...]:
    """The distinct labels, in the order of the file."""
    name, first = settings.get("column"), block.rows[0][1]
    is_named = name is not None or folded(group) in map(folded, first)
    table = block.table(is_named or len(first) > 1 or _has_heading(block, group))
    places = [p for p in range(len(table.header)) if not joins.numbers_the_rows(table, p)] or [0]
    if not is_named and len(places) > 1:
        listed = ", ".join(filter(None, table.header))
        raise InputError(
            f"no column is called '{group}'; name that of the labels with column = \"...\" "
            f"(it has {listed:.200})"
        )
    place = table.find(group if name is None else name) if is_named else places[0]
    _check_last_row(table, place)
    table = _without_totals(table, place, group, settings.get("decimal"))
    labels = [joins.label_in(cell) for cell in table.column(place)]
    if "" in labels:
        line = table.rows[labels.index("")][0]
        raise InputError(f"line {line}: the label is empty; write it, or remove the row")
    if len(set(labels)) < len(labels):
        _check_repeats(table, labels, [other for other in places if other != place])
    return tuple(dict.fromkeys(labels))


def _has_heading(block: Block, group: str) -> bool:
    """Whether the first cell of a lone column is its heading. A wrong guess would go unseen."""
    (line, (first,)), rest = block.rows[0], [cells[-1] for _, cells in block.rows[1:]]
    words, numbered = words_in(first).split(), re.compile(r"\d").search
    if block.width > 1 or folded(first) == "v1":
        return True
    if numbered(first) and not (first == "0" and rest) and all(map(numbered, rest[:1])):
        return False
    # "Zone A" above "Zone B" is a label, although "zone" alone would be a heading.
    below = {word for cell in rest[:50] for word in words_in(cell).split()}
    naming = [x for x in words if x == folded(group) or _HEADINGS.fullmatch(x)]
    if naming and not below & {*naming} and (len(naming) == len(words) or "_" in first):
        return True
    if len(words) == 1 and naming and first.casefold() not in ("x", *map(str.casefold, rest)):
        return True
    if first != "0" and rest and all(re.fullmatch(r"\d{2,}", cell) for cell in rest):
        return True
    raise InputError(
        f"line {line}: '{first:.40}' could be a heading or the first label; write "
        f"column = \"{first:.40}\" if it is a heading, or else put a line '{group}' above it"
    )


def _check_last_row(table: Table, place: int) -> None:
    """Refuse a last row that may be a footnote as well as a label."""
    *above, (line, cells) = table.rows
    if not above or any(cells[1:]) or place:
        return
    if joins.is_total(cells[0]):
        return
    longest = max(len(row[0].split()) for _, row in above)
    words, is_apart = len(cells[0].split()), line > above[-1][0] + 1
    is_prose = words > longest + (0 if is_apart else 3) and words > 2
    has_colon = ":" in cells[0] and not any(":" in row[0] for _, row in above)
    if is_prose or has_colon or all(any(map(is_number, row[1:])) for _, row in above):
        raise InputError(
            f"line {line}: '{cells[0]:.40}' could be a label or a footnote; fill in its row and "
            "move it up if it is a label, or else remove it"
        )


def _without_totals(table: Table, place: int, group: str, decimal: str | None) -> Table:
    """Pass over the rows of totals, if their numbers show them to be so."""
    words = {cell for cell in set(table.column(place)) if joins.is_total(cell, group)}
    totals = np.array(
        [x[place] in words or (not x[place] and joins.is_total(x[0])) for _, x in table.rows]
    )
    if not totals.any():
        return table
    for other in range(len(table.header)):
        for mark in decimal or ".,":
            values = np.array([numerals.value_of(x, mark) for x in table.column(other)], float)
            whole, parts = values[totals].sum(), values[~totals].sum()
            # Published figures are rounded.
            if other != place and whole and abs(whole - parts) <= 0.002 * abs(whole):
                return table.where(~totals)
    line, cells = table.rows[totals.argmax()]
    raise InputError(
        f"line {line}: '{cells[place] or cells[0]:.40}' looks like a total, but holds no sum of "
        "the other rows; remove the row, or rename it if it is a label"
    )


def _check_repeats(table: Table, labels: list[str], others: list[int]) -> None:
    """Refuse a repeated label, unless the labels of other groups tell its rows apart."""
    keys = [place for place in others if _holds_labels(table, place, labels)]
    lines: dict[tuple[str, ...], int] = {}
    for label, (line, cells) in zip(labels, table.rows, strict=True):
        earlier = lines.setdefault((label, *(cells[place] for place in keys)), line)
        if earlier != line:
            with within(f"line {line}"):
                raise InputError(f"the label '{label:.60}' is on line {earlier} too; remove one")


def _holds_labels(table: Table, place: int, labels: list[str]) -> bool:
    """Whether a column is that of another group, whose labels come round again, and no values."""
    cells = table.column(place)
    pairs, distinct = len(set(zip(labels, cells, strict=True))), len(set(cells))
    if not most(is_number, cells):
        return distinct < pairs or len(set(labels)) <= len(labels) / 2
    is_crossed = pairs == distinct * len(set(labels))
    is_key = is_crossed or (distinct <= pairs / 2 >= len(set(labels)))
    return is_key and not joins.names_an_amount(table.header[place])
