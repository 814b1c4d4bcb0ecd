"""Numbers as tables spell them, with either decimal mark and with thousands set apart."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", "n.d.", "nr", "missing"),
    *("x", "-", "--", "—", ".", "..", "...", ":", "?", "*", "<na>", "\\n", "unknown"),
}
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|(?!0)\d{{1,3}}(?:[{group} ']\d{{3}})+|(?!0)\d\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{point}]\d*)?|[{point}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_SUPPRESSED = re.compile(
    r"(?:<|less than|under|fewer than) ?(?P<below>\d{1,3})|(?:<=|=<|≤|⩽) ?(?P<most>\d{1,3})"
    r"|(?P<least>[01]) ?(?:-|to|à|~) ?(?P<to>\d\d?)|suppressed|masked|censored|redacted|\[c\]|s",
    re.ASCII,
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'"})


def tidy(cell: str) -> str:
    """Normalise a cell, and drop the apostrophe or `="..."` by which a spreadsheet marks text."""
    if not cell.isascii():
        # A raised digit marks a footnote, and must not become part of the number.
        keep = re.split("([²³¹⁰-⁹])", cell.translate(_LOOKALIKES))
        cell = "".join(x if i % 2 else unicodedata.normalize("NFKC", x) for i, x in enumerate(keep))
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def is_missing(cell: str) -> bool:
    return tidy(cell).casefold() in _MISSING


def is_suppressed(cell: str) -> bool:
    """Whether it stands for a small count that is kept secret, as <5 and 1-4 do."""
    return bool(_SUPPRESSED.fullmatch(tidy(cell).casefold()))


def in_place_of_suppressed(cell: str, choice: str) -> float:
    """A stand-in for a count: NaN for "missing", 0 for "zero", or its range's whole "middle"."""
    found = _SUPPRESSED.fullmatch(tidy(cell).casefold())
    if choice == "zero":
        return 0.0
    if choice == "missing" or not (found and found.lastgroup):
        return math.nan
    most = int(found[found.lastgroup]) - (found.lastgroup == "below")
    return float(max(most + int(found["least"] or 1), 0) // 2)


def possible_marks(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    cell = tidy(cell)
    return {mark for mark, form in _FORMS.items() if form.fullmatch(cell)}


def is_ambiguous(cell: str) -> bool:
    return len(possible_marks(cell)) == 2 and bool(re.search("[.,]", tidy(cell)))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    found = (possible_marks(cell) for cell in cells if "." in cell or "," in cell)
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def value_of(cell: str, mark: str) -> float | None:
    """Read a number. A missing value gives NaN, and what is not a finite number gives None."""
    plain = cell.replace(".", "", 1) if mark == "." else cell
    if plain.isascii() and plain.isdigit() and len(cell) < 300:
        return float(cell)
    if is_missing(cell):
        return math.nan
    if not _FORMS[mark].fullmatch(cell := tidy(cell)):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None
