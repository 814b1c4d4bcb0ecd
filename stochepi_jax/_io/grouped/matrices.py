"""Read a matrix over one group: bare, labelled, or as a list of pairs."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._base.errors import InputError, known
from ..._base.labels import Labels
from ..tables.table import Table, skipped_note
from . import joins
from .block import Block, counts_up, is_code, is_number, is_word, most, numbers_in, padded
from .pairs import end_in, matrix_of_pairs

_FORMS = ("bare", "labelled", "list")
_NUMBERED = re.compile(r"(?:V|X|Var|col(?:umn)?|\.\.\.|\[,?)?[ _]?(\d+)(?:,?\])?", re.I)
_MEANING = "a row is the person, and a column those met"


def matrix_in(
    block: Block, group: Labels, settings: Mapping[str, str], notes: list[str]
) -> tuple[np.ndarray, str]:
    """The matrix, and how it was read."""
    form = settings.get("form")
    known([] if form is None else [form], _FORMS, "form", "a matrix")
    if "labels" in settings:
        raise InputError("the key labels is not for a matrix; name its columns with from and to")
    if stated := sorted({"from", "to", "column"} & settings.keys()):
        if form not in (None, "list"):
            raise InputError(f'the key {stated[0]} is for a list, not for form = "{form}"')
        form = "list"
    grid, first = _Grid(block, group, settings), block.rows[0][1]
    in_words = [x for x in first if is_word(x) and not grid.is_heading(x) and not is_code(x)]
    headed = len(in_words) > 1 or _is_numbering(first[not first[0] :]) == "by name"
    if form is None and len(in_words) > 1 and _is_headed_list(block, group):
        form = "list"
    if form == "list":
        return matrix_of_pairs(block.table(headed), headed, group, settings, notes)
    # pandas heads a list with 0,1,2, as it does a matrix.
    headed = headed or (first == ["0", "1", "2"] and not grid.is_label("0"))
    ends = [cell for _, cells in block.rows[headed:] for cell in cells[:2]]
    may_be_list = form is None and block.width == 3 and first[0] and most(grid.is_label, ends[::2])
    if not (may_be_list and most(grid.is_label, ends[1::2]) and (headed or not in_words)):
        return grid.read(notes)
    try:
        found = grid.read(own := [])
    except InputError:
        if len(block.rows) != 3 or any(map(is_word, ends)):
            return matrix_of_pairs(block.table(headed), headed, group, settings, notes)
    else:
        if not all(map(grid.is_label, ends)):
            notes += own
            return found
    raise InputError(
        "it could be a list of (from, to, amount) or a matrix; "
        'say which with form = "list", "bare" or "labelled"'
    )


def _is_headed_list(block: Block, group: Labels) -> bool:
    if {"from", "to"} <= {*map(end_in, block.rows[0][1][:50])} and len(block.rows[0][1]) < 50:
        return True
    if len(block.rows) < 2 or block.width > 50:
        return False
    table = block._replace(rows=block.rows[:2000]).table()
    columns = map(table.column, range(len(table.header)))
    return sum(most(lambda x: joins.find(group, x) is not None, cells) for cells in columns) > 1


def _is_numbering(cells: Sequence[str]) -> str | None:
    """Whether cells only count places: "by name", as V1 and V2 do, or "plainly"."""
    found = [_NUMBERED.fullmatch(cell) for cell in cells]
    if not counts_up([each[1] if each else "" for each in found]):
        return None
    return "plainly" if cells[0].isdigit() else "by name"


class _Grid:
    """A matrix that is written out in full, with or without labels on each side."""

    def __init__(self, block: Block, group: Labels, settings: Mapping[str, str]) -> None:
        self.block, self.group, self.settings = block, group, settings
        first = block.rows[0][1]
        self.renamed = dict(zip(first, joins.as_r_names(first, group), strict=True))

    def is_label(self, cell: str) -> bool:
        return joins.find(self.group, cell) is not None

    def is_heading(self, cell: str) -> bool:
        return self.is_label(self.renamed.get(cell, cell)) or bool(_NUMBERED.fullmatch(cell))

    def _is_total(self, cell: str) -> bool:
        return joins.is_total(cell, self.group.group) and not self.is_label(cell)

    def read(self, notes: list[str]) -> tuple[np.ndarray, str]:
        form, size = self.settings.get("form"), len(self.group)
        block = self._without_extras(self._without_totals(notes), notes)
        has_side, has_head = (False, False) if form == "bare" else self._sides(block)
        if form == "labelled" and not (has_side or has_head):
            raise InputError(f"neither side holds the labels of {self.group.group}; add them")
        (line, first), rows = block.rows[0], block.rows[has_head:]
        header = [""] * (has_side and len(first) == block.width - 1) + first
        header = header if has_head else [""] * block.width
        table = Table(header, padded(rows, len(header)), block.separator, [], [])
        heads = header[has_side:]
        across = self._across(heads, line, notes) if has_head else None
        down = self._down(table, notes) if has_side else None
        if (len(rows), len(heads)) != (size, size):
            raise InputError(
                f"it has {len(rows):,} rows of {len(heads):,} numbers, and {self.group.group} has "
                f"{size:,} labels; make it {size:,} by {size:,}, or label its rows and columns"
            )
        if not (has_side or has_head or form):
            self._check_bare(table, notes)
        grid = numbers_in(table, range(has_side, len(header)), self.settings.get("decimal"), notes)
        # A corner such as from\to names the rows first.
        of_rows = re.split(r"[\\/]", header[0])[0]
        if has_side and has_head and (is_number(header[0]) or end_in(of_rows) == "to"):
            notes.append(f"passed over '{header[0]:.40}' in the corner; {_MEANING}")
        return self._in_order(grid, down, across, notes)

    def _in_order(
        self, grid: np.ndarray, down: np.ndarray | None, across: np.ndarray | None, notes: list[str]
    ) -> tuple[np.ndarray, str]:
        order, labels = across if down is None else down, self.group.labels
        if order is None:
            notes.append(
                f"it has no labels, so it was matched by position with those of {self.group.group}"
                f", in their order from '{labels[0]}' to '{labels[-1]}'"
            )
            return grid, f"a bare matrix: {_MEANING}"
        how = "a labelled matrix"
        if down is None or across is None:
            has, lacks = ("columns", "rows") if down is None else ("rows", "columns")
            notes.append(f"the {lacks} have no labels, and were taken in the order of the {has}")
            how = f"a matrix with labelled {has}"
        values = np.empty_like(grid)
        values[np.ix_(order, order if across is None else across)] = grid
        return values, f"{how}: {_MEANING}"

    def _without_totals(self, notes: list[str]) -> Block:
        (line, first), *rest = self.block.rows
        rows = [row for row in rest if not self._is_total(row[1][0])]
        notes += skipped_note([row for row in rest if self._is_total(row[1][0])], "totals")
        if len(first) > 1 and self._is_total(first[-1]):
            notes.append(f"passed over the column '{first[-1]}' as totals")
            width = max(len(first), self.block.width)
            first, rows = first[:-1], [(n, cells[:-1]) for n, cells in padded(rows, width)]
        return self.block._replace(rows=[(line, first), *rows])

    def _without_extras(self, block: Block, notes: list[str]) -> Block:
        """Put the rows' labels first, and leave out remarks, units and the rows' numbers."""
        line, first = block.rows[0]
        extras = [p for p, x in enumerate(first) if not self.is_label(self.renamed.get(x, x))]
        if (
            len(first) - len(extras) != len(self.group)
            or any(is_number(first[place]) for place in extras)
            or max((len(cells) for _, cells in block.rows[1:]), default=0) > len(first)
            or not (extras and block.rows[1:])
        ):
            return block
        table = block.table()
        sides = joins.columns_of_labels(table, self.group, extras)
        if len(sides) != 1:
            return block
        left = [
            place
            for place in extras
            if joins.numbers_the_rows(table, place) or not any(map(is_number, table.column(place)))
        ]
        names = ", ".join(first[place] or str(place + 1) for place in left if place not in sides)
        notes += table.notes + [f"left out the columns {names:.200}"] * bool(names)
        kept = [*sides, *sorted({*range(len(first))} - {*sides, *left})]
        rows = [(n, [cells[place] for place in kept]) for n, cells in [(line, first), *table.rows]]
        return block._replace(rows=rows)

    def _sides(self, block: Block) -> tuple[bool, bool]:
        """Whether its first column, and its first row, are something other than the values.

        Numbers there are labels only if the matrix has its full size without them, or if its
        corner shows it.
        """
        first, size = block.rows[0][1], len(self.group)
        side, corner = [cells[0] for _, cells in block.rows[1:]], first[0]
        is_short = len(first) == block.width - 1
        no_corner = is_short or not corner or (is_word(corner) and not self.is_heading(corner))
        # Row numbers have nothing in their corner, so with a number there they are values.
        may_count = no_corner or (len(block.rows), block.width) != (size + 1, size + 1)

        def are_labels(cells: Sequence[str]) -> bool:
            return most(self.is_label, cells) or (may_count and counts_up(cells))

        has_side = most(is_word, side or [corner]) or (
            (no_corner or block.width == size + 1)
            and (are_labels(side) or are_labels([corner, *side]))
        )
        heads = first[has_side and not is_short :]
        is_taller = len(block.rows) == size + 1 or (has_side and no_corner)
        return has_side, most(is_word, heads) or (is_taller and are_labels(heads))

    def _only_counts(self, cells: Sequence[str]) -> bool:
        """Whether cells number the places. Numbers much like the labels are faulty labels."""
        kind, labels = _is_numbering(cells), self.group.labels
        if not kind or all(self.is_label(self.renamed.get(cell, cell)) for cell in cells):
            return False
        numbers = {cell.lstrip("X").lstrip("0") for cell in cells}
        return counts_up(labels) or not any(x.lstrip("0") in numbers for x in labels if x.isdigit())

    def _across(self, heads: list[str], line: int, notes: list[str]) -> np.ndarray | None:
        if self._only_counts(heads):
            notes.append(f"passed over line {line}, which only numbers the columns ('{heads[0]}')")
            return None
        labels = [self.renamed.get(cell, cell) for cell in heads]
        notes += ["the headings are R's names for the labels"] * (labels != heads)
        return joins.joined_headings(labels, line, self.group)

    def _down(self, table: Table, notes: list[str]) -> np.ndarray | None:
        if self._only_counts(table.column(0)):
            notes.append("passed over the first column, which only numbers the rows")
            return None
        _, places = joins.joined(table, [0], [self.group], notes)
        joins.check_whole(places, [self.group], "row")
        return places

    def _check_bare(self, table: Table, notes: list[str]) -> None:
        """Refuse what may be a smaller matrix with its labels, or with its places numbered."""
        (line, first), side = table.rows[0], table.column(0)

        def are_labels(cells: list[str]) -> bool:
            return len(set(cells)) == len(cells) and all(map(self.is_label, cells))

        in_row = are_labels(first) or counts_up(first)
        framed = are_labels(first[1:]) and {*first[1:]} == {*side[1:]}
        coded = any(map(is_code, first + side))
        if coded or (len(first) > 2 and (in_row or framed or are_labels(side))):
            raise InputError(
                f"line {line}: its first row or column looks like labels, and the rest is too "
                f"small for the {len(self.group):,} of {self.group.group}; add what is lacking, or "
                'write form = "bare" if all are values'
            )
        notes += [f"line {line} was read as values, and not as headings"] * in_row
