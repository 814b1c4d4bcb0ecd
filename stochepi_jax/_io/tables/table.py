"""Find the table among a file's rows: its header, its body, and its columns of numbers."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.errors import InputError, suggest
from . import headings, numerals
from .cells import Cells
from .date_column import holds_date
from .options import Spelling

Row = tuple[int, list[str]]
_MOST_TITLE_ROWS = 200
_DATE_LIKE = re.compile(r"\d{1,4}\W\d{1,2}\W\d{1,4}\b|\d{4}\W?[Ww]?\d\d?$|\d{4}年")


def folded(text: str) -> str:
    """What is left of a name once its letter case and spacing are set aside."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclass(frozen=True)
class Table:
    """A header, and rows as wide as it. `notes` say what was passed over, and what was assumed."""

    header: list[str]
    rows: list[Row]
    separator: str | None
    notes: list[str]
    every_row: list[Row]

    @staticmethod
    def among(cells: Cells, expected: Sequence[str] = ()) -> "Table":
        """Find the table among a file's rows. Its header should have the `expected` columns."""
        rows = cells.rows
        if len(rows) < 2:
            raise InputError("it holds no table; a table has a row of names, and rows of values")
        start = _header_place(rows, {folded(name) for name in expected})
        header = rows[start][1]
        header = header[: span_of(header)]
        body, skipped = _body(rows[start + 1 :], header)
        if not body:
            raise InputError(f"it has no rows of values below the names on line {rows[start][0]}")
        notes = [*cells.notes, *skipped_note(rows[:start] + skipped, "titles or notes")]
        return Table(header, body, cells.separator, notes, body)

    def find(self, name: str) -> int:
        """The place of a column. Letter case counts only where two columns differ by it alone."""
        places = [place for place, cell in enumerate(self.header) if cell == name] or [
            place for place, cell in enumerate(self.header) if folded(cell) == folded(name)
        ]
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are called '{name}'; rename all but one")
        if not places:
            raise InputError(f"no column '{name}'; {suggest(name, filter(None, self.header))}")
        return places[0]

    def names_in(self, texts: Sequence[str]) -> list[str]:
        """Split lists of names: `a,b` names two columns, unless one is called that."""
        whole = {*self.header, *(row[0] for _, row in self.rows[:1000])}
        return [
            part.strip()
            for text in texts
            for part in ([text] if text in whole else text.split(","))
        ]

    def column(self, place: int) -> list[str]:
        return [cells[place] for _, cells in self.rows]

    def where(self, kept: np.ndarray) -> "Table":
        return replace(self, rows=list(itertools.compress(self.rows, kept.tolist())))

    def numbers(self, place: int, spelling: Spelling, notes: list[str] | None = None) -> np.ndarray:
        """A column's values, with NaN where one is missing."""
        mark = spelling.decimal or self.decimal_mark(place, notes)
        values, suppressed = [], 0
        for line, cells in self.rows:
            value = numerals.value_of(cell := cells[place], mark)
            if value is None and spelling.suppressed and numerals.is_suppressed(cell):
                value = numerals.in_place_of_suppressed(cell, spelling.suppressed)
                suppressed += 1
            if value is None:
                where = f"line {line}: '{cell:.40}' in column '{self.header[place]:.40}'"
                raise InputError(f"{where} {_why_no_number(cell, mark)}")
            values.append(value)
        if suppressed and notes is not None:
            made = {"middle": "the middle of their range"}.get(spelling.suppressed or "")
            notes.append(
                f"{self.header[place]} is suppressed in {suppressed:,} of {len(values):,} rows, "
                f"which were made {made or spelling.suppressed}"
            )
        return np.array(values, float)

    def decimal_mark(self, place: int, notes: list[str] | None = None) -> str:
        """A column's decimal mark, as its cells show it, or else the table's."""
        column = {cells[place] for _, cells in self.every_row}
        if proven := numerals.proven_marks(column):
            return max(proven)
        marked = (row for row in self.rows if "." in row[1][place] or "," in row[1][place])
        doubtful = next((row for row in marked if numerals.is_ambiguous(row[1][place])), None)
        if not doubtful:
            return "."
        line, cell = doubtful[0], doubtful[1][place]
        grouped = re.sub("[.,]", "", cell)
        # Where commas separate cells, a point is a decimal point, unless counts lead up to it.
        plain_point = self.separator == "," and "." in cell
        sample = itertools.islice(self.every_row, 5000)
        if len(proven := numerals.proven_marks({c for _, cells in sample for c in cells})) == 1:
            return proven.pop()
        if not plain_point and self._are_thousands(place):
            if notes is not None:
                notes.append(f"'{cell}' was read as {grouped}; --decimal states the decimal mark")
            return "." if "," in cell else ","
        if plain_point and not any(re.fullmatch(r"\d{2,3}", other) for other in column):
            return "."
        raise InputError(
            f"line {line}: '{cell}' could be {grouped} or {cell.replace(',', '.')}; "
            "state the decimal mark with --decimal"
        )

    def _are_thousands(self, place: int) -> bool:
        """Whether cells such as 1,011 are counts, to which whole numbers lead up."""
        cells = [numerals.tidy(row[place]) for _, row in self.every_row]
        cells = [cell for cell in cells if re.fullmatch(r"-?\d{1,15}([.,]\d{3})?", cell)]
        marks = {mark for cell in cells for mark in re.findall("[.,]", cell)}
        sizes = np.array([abs(int(re.sub("[.,]", "", cell))) for cell in cells], float)
        whole = np.array([cell.lstrip("-").isdigit() for cell in cells])
        if len(marks) != 1 or (sizes[whole] >= 1000).any():
            return False
        is_count = headings.names_a_count(self.header[place])
        if is_count and (self.separator == "," or (sizes[whole] >= 100).any()):
            return True

        def roughness(values: np.ndarray) -> float:
            return abs(np.diff(np.log1p(values))).sum()

        as_decimals = np.where(whole, sizes, sizes / 1000)
        return (sizes[whole] >= 10).sum() >= 2 and roughness(sizes) < roughness(as_decimals)


def _why_no_number(cell: str, mark: str) -> str:
    if numerals.is_suppressed(cell):
        return "is a suppressed count; settle it with --suppressed missing, zero or middle"
    why = f" with the decimal mark '{mark}'" if numerals.possible_marks(cell) else ""
    return f"is not a number{why}; correct it, or leave it empty if it is missing"


def skipped_note(rows: Sequence[Row], reason: str) -> list[str]:
    if not rows:
        return []
    lines = ", ".join(str(line) for line, _ in rows[:8]) + ", ..." * (len(rows) > 8)
    first = " ".join(" ".join(rows[0][1]).split())
    return [f"passed over line{'s' * (len(rows) > 1)} {lines} as {reason} ({first[:40]!r})"]


def span_of(cells: list[str]) -> int:
    """The width of a row, without its trailing empty cells."""
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _has_values(cells: list[str]) -> bool:
    return any(
        numerals.possible_marks(cell) or _DATE_LIKE.match(cell) or holds_date(cell)
        for cell in cells
    )


def _holds_units(cells: list[str], above: list[str]) -> bool:
    """Whether a row of words only adds to the names above it, as "-" and "(°C)" do."""
    named = sum(map(bool, above)) >= max(sum(map(bool, cells)), 2) and not _has_values(above)
    bare = all(re.fullmatch(r"\W*|\(.*\)|\[.*\]", cell) for cell in cells)
    return named and not _has_values(cells) and (bare or (all(above) and not cells[0]))


def _header_place(rows: list[Row], expected: set[str]) -> int:
    head = [cells for _, cells in rows[:_MOST_TITLE_ROWS]]
    typical = Counter(sum(map(bool, cells)) for _, cells in rows[:5000]).most_common(1)[0][0]
    wide = [
        place
        for place, cells in enumerate(head)
        if sum(map(bool, cells)) >= max(2, 0.6 * typical)
        and not (cells[0].startswith("#") or (place and _holds_units(cells, head[place - 1])))
    ]
    valued = [_has_values(head[place]) for place in wide]
    early = len(wide) if len(rows) > len(head) else len(wide) // 2 + 1
    # A header is words above values. An expected name may also stand in a title, or in a row.
    likely = [
        (-len(expected.intersection(map(folded, head[place]))), not all(below), place)
        for order, place in enumerate(wide[:early])
        if not valued[order] and (below := valued[order + 1 : order + 4]) and below[0]
    ]
    return min(likely)[-1] if likely else wide[0] if wide else 0


def _body(rows: list[Row], header: list[str]) -> tuple[list[Row], list[Row]]:
    """The rows of values, and the rows of notes."""
    width = len(header)
    body, skipped = [], []
    last = next((line for line, cells in reversed(rows) if _has_values(cells)), 0)
    for line, cells in rows:
        lone_words = span_of(cells) == 1 < width and not re.match(r"[-+]?\d|\w+ \d", cells[0])
        lone_words = lone_words and not holds_date(cells[0])
        # A spreadsheet's #VALUE! is no comment.
        comment = cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0#]+[!?]?", cells[0])
        units = not body and not re.search(r"\d", "".join(cells))
        if line > last or lone_words or comment or units or cells[:width] == header:
            skipped.append((line, cells))
        elif len(cells) > width and span_of(cells) > width:
            raise InputError(
                f"line {line} has {span_of(cells)} cells, and the header has {width}; name every "
                "column, and put quotes around any value that holds the separator"
            )
        else:
            body.append((line, cells if len(cells) == width else (cells + [""] * width)[:width]))
    return body, skipped
