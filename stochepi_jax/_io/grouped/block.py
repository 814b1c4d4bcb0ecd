"""Find a table of labels among a file's rows, and read its numbers.

Its first row may be headings, labels or numbers, and it may hold no numbers at all.
"""

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..tables import numerals
from ..tables.cells import Cells
from ..tables.table import Row, Table, folded, skipped_note, span_of

_MOST_TITLE_ROWS = 200
_COMMENT = re.compile(r"```|#(?!\d+$|[A-Z/0#]+[!?]?$)")
_REMARK = re.compile(
    r"(data )?(sources?|(foot)?notes?|quelle|fuente|n\.?b\.?)( \d+)? ?:|[*©†]|\[\w+( \d+)?\] "
    r"|(exported|generated|downloaded|printed|(last )?updated|copyright|end of)\b.+"
    r"|\(?\d+ (rows?|records?)\b|(\S+ ){3,}\S+\.$",
    re.I,
)
_PEOPLE = re.compile(r"pop|people|persons|residents|inhabitants|commuters", re.I)


def is_number(cell: str) -> bool:
    return bool(numerals.possible_marks(cell))


def is_code(cell: str) -> bool:
    """Whether it is digits with a leading zero, as no amount is."""
    return bool(re.fullmatch(r"0\d+", numerals.tidy(cell)))


def is_word(cell: str) -> bool:
    return is_code(cell) or not (is_number(cell) or numerals.is_missing(cell))


def most(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether more than half of a sample of the cells pass."""
    sample = cells[:: max(1, len(cells) // 200)]
    return sum(map(bool, map(test, sample))) > len(sample) / 2


def counts_up(cells: Sequence[str]) -> bool:
    """Whether they are the row numbers that R and pandas write."""
    first = int(list(cells[:1]) == ["1"])
    return bool(cells) and all(cell == str(number) for number, cell in enumerate(cells, first))


class Block(NamedTuple):
    """A file's rows without its titles and footnotes, and without empty cells at their ends."""

    rows: list[Row]
    separator: str | None
    notes: list[str]

    @property
    def width(self) -> int:
        """The usual width of the rows below the first."""
        return _usual_width(self.rows[1:] or self.rows)

    def table(self, headed: bool = True) -> Table:
        """The rows as a table. Without headings, its columns are called 1, 2 and so on."""
        header, rows, passed = self.rows[0][1], self.rows[headed:], []
        if not rows:
            raise InputError(f"it has no rows below line {self.rows[0][0]}; add them")
        if not headed:
            header = [str(place + 1) for place in range(self.width)]
        elif self.width == len(header) + 1 and (
            self.separator in (" ", "\t") or counts_up([cells[0] for _, cells in rows])
        ):
            # R's write.table gives the rows' names no heading.
            header = ["", *header]
        if headed and any(map(is_word, header)):
            units = all(re.fullmatch(r"\W*|\(.*\)|\[.*\]", cell) for cell in rows[0][1])
            passed = rows[: units and len(rows) > 1 < len(header)]
            passed += [row for row in rows if row[1] == header]
            lines = {line for line, _ in passed}
            rows = [row for row in rows if row[0] not in lines]
        rows = padded(rows, len(header))
        return Table(header, rows, self.separator, skipped_note(passed, "headings"), rows)


def padded(rows: Sequence[Row], width: int) -> list[Row]:
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} cells, and the table has {width}; name every "
                "column, and put quotes around any value that holds the separator"
            )
    return [row if len(row[1]) == width else (row[0], _filled(row[1], width)) for row in rows]


def _filled(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def block_in(
    cells: Cells, expected: Iterable[str], is_label: Callable[[str], bool] | None = None
) -> Block:
    """Find the table among a file's rows.

    Args:
        expected: names that its headings may have.
        is_label: tells the labels, if they are known. Otherwise only a plain remark is a footnote.
    """
    rows, passed, known = [], [], is_label or (lambda _: False)
    margin = min((next(p for p, x in enumerate(row) if x) for _, row in cells.rows), default=0)
    for line, row in cells.rows:
        row = row[margin : span_of(row)] if margin or not row[-1] else row
        if _COMMENT.match(row[0]) and not known(row[0]):
            # NumPy writes its header as a comment.
            bare = [cell for cell in (row[0].lstrip("# "), *row[1:]) if cell]
            if rows or len(bare) < 2 or not most(known, bare):
                passed.append((line, row))
                continue
            row = bare
        rows.append((line, row))
    if not rows:
        raise InputError("it holds no table; check the file")
    width, end = _usual_width(rows), len(rows)
    start = _first_place(rows, width, set(map(folded, expected)), known, cells.separator == " ")
    width = _usual_width(rows[start:]) if len(rows[start][1]) > 1 else 1
    while end > start + 1 and _is_footnote(rows[end - 1][1], width, is_label):
        end -= 1
    passed = sorted([*passed, *rows[:start], *rows[end:]])
    notes = [*cells.notes, *skipped_note(passed, "titles or notes")]
    return Block(rows[start:end], cells.separator, notes)


def _usual_width(rows: Sequence[Row]) -> int:
    """The width that most cells lie in, so that many short titles do not outvote a small table."""
    widths = Counter(len(cells) for _, cells in rows[:5000] if not _is_remark(cells))
    return max(widths, key=lambda x: (widths[x] * min(x, 3), x), default=1)


def _is_remark(cells: list[str]) -> bool:
    return bool(_REMARK.match(" ".join(cells[:30]).strip()))


def _first_place(
    rows: list[Row], width: int, expected: set[str], is_label: Callable[[str], bool], spaced: bool
) -> int:
    head = []
    for place, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        filled = sum(map(bool, cells))
        # Spaces cut a title into any number of cells.
        fits = width - 1 <= filled <= width if spaced else filled >= max(min(2, width), width // 2)
        # R and pandas give the labels no heading.
        fits = fits or (width == len(cells) == 2 and not cells[0])
        labelled = filled > 1 and most(is_label, cells)
        named = len(expected.intersection(map(folded, cells[:50])))
        if labelled or (fits and (named or not _is_remark(cells))) or named == filled >= width - 1:
            head.append((place, cells, named, filled))
            if any(map(is_label, cells)):
                break
    if not head:
        return 0
    place, _, named, _ = max(head, key=lambda x: (x[2] and x[3] > 1, x[2], -x[0]))
    if named:
        return place
    # Of several rows of words above the values, the last holds the headings.
    for (place, cells, *_), (_, below, *_) in itertools.pairwise(head):
        if any(map(is_number, cells)) or not all(is_word(x) for x in below if x):
            return place
        if any(map(is_code, below)) and not all(map(is_label, below[1:])):
            return place
    return head[-1 if any(map(is_label, head[-1][1])) else 0][0]


def _is_footnote(cells: list[str], width: int, is_label: Callable[[str], bool] | None) -> bool:
    filled = [cell for cell in cells if cell]
    if is_label and is_label(filled[0]):
        return False
    if len(filled) == width > 1 and is_number(filled[-1]) and not filled[0].endswith(":"):
        return False
    if _is_remark(cells) and (len(filled) != width or _REMARK.match(filled[0])):
        return True
    is_prose = is_word(filled[0]) and sum(map(is_number, filled)) < len(filled) / 2
    return bool(is_label and is_prose and len(filled) != width and not is_label(filled[-1]))


def numbers_in(
    table: Table, places: Sequence[int], decimal: str | None, notes: list[str]
) -> np.ndarray:
    """Some columns as a grid of numbers. They share a decimal mark, and none may be missing."""
    cells = [row[place] for _, row in table.rows for place in places]
    mark = decimal or _decimal_mark(table, places, cells, notes)
    values = _plain_numbers(cells, mark)
    if values is None:
        read = {cell: numerals.value_of(cell, mark) for cell in set(cells)}
        values = np.array([math.nan if read[x] is None else read[x] for x in cells], float)
    if not np.isfinite(values).all():
        row, column = divmod(int(np.isfinite(values).argmin()), len(places))
        (line, found), place = table.rows[row], places[column]
        cell, name = found[place], table.header[place] or place + 1
        label = f" for '{found[0]:.40}'" * bool(place and is_word(found[0]))
        where = f"in column '{name!s:.40}'{label}"
        if not cell:
            raise InputError(f"line {line}: the cell {where} is empty; write its number, or 0")
        why = f" with the decimal mark '{mark}'" * is_number(cell)
        raise InputError(f"line {line}: '{cell:.40}' {where} is not a number{why}; correct it")
    return values.reshape(len(table.rows), len(places))


def _plain_numbers(cells: list[str], mark: str) -> np.ndarray | None:
    """Read cells all at once, if none has thousands set apart or any other oddity."""
    text = "|".join(cells)
    if re.fullmatch(rf"[-+0-9eE|{mark}]*", text):
        with contextlib.suppress(ValueError):
            values = np.array(cells if mark == "." else text.replace(",", ".").split("|"), float)
            return values if len(values) == len(cells) else None
    return None


def _decimal_mark(table: Table, places: Sequence[int], cells: list[str], notes: list[str]) -> str:
    marked = False
    for cell in cells:
        if "." in cell or "," in cell:
            marked = True
            if len(marks := numerals.possible_marks(cell)) == 1:
                return marks.pop()
    if not marked:
        return "."
    rows = [(line, [row[place]]) for line, row in table.rows for place in places]
    heading = table.header[places[0]] if len(places) == 1 else ""
    # A head count is whole, as a count of cases is.
    heading = "count" if _PEOPLE.search(heading) else heading
    return Table([heading], rows, table.separator, [], rows).decimal_mark(0, notes)
