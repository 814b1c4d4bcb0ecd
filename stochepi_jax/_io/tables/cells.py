"""From a CSV, TSV or Excel file to rows of text."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._base.errors import InputError, suggest
from ..._base.files import read_bytes
from .encodings import decode

MOST_BYTES = 500_000_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Cells(NamedTuple):
    """A file's rows of text, each with its line number. `separator` is None for a spreadsheet."""

    rows: list[tuple[int, list[str]]]
    separator: str | None
    notes: list[str]


def cells_in(
    file: Path,
    role: str,
    expected: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
) -> Cells:
    """The rows of a file, without the empty ones.

    Args:
        role: what the file is to the user, such as "the data".
        expected: words that the file should contain, which help to tell its encoding.
        separator: that of the cells, in place of the likeliest.
    """
    content = read_bytes(file, MOST_BYTES, role)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return _from_spreadsheet(content, sheet)
    text, notes = decode(content, expected, encoding)
    if "\0" in text or text.startswith("%PDF"):
        raise InputError("it is not a table of text; save it as CSV or Excel")
    text = text.removesuffix("\x1a")
    stated = re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text)
    text = text[stated.end() :] if stated else text
    separator = stated[1] if stated else separator
    if separator is None:
        separator = _likeliest_separator(text[:200_000])
    try:
        return Cells(list(_rows(text, separator)), separator, notes)
    except csv.Error as error:
        raise InputError(f"a quote is never closed ({error}); close or remove it") from None


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    for row in reader:
        if reader.line_num > line + 20:
            raise csv.Error(f"line {line}")
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        if any(cells):
            yield line, cells
        line = reader.line_num + 1


def _likeliest_separator(sample: str) -> str:
    """The separator that gives most rows one width. Commas and spaces also occur inside cells."""

    def agreement(separator: str) -> float:
        try:
            widths = Counter(len(cells) for _, cells in _rows(sample, separator))
        except csv.Error:
            return 0
        most = max((count for width, count in widths.items() if width > 1), default=0)
        return most * {",": 0.7, " ": 0.3}.get(separator, 1)

    return max(_SEPARATORS, key=agreement)


def _from_spreadsheet(content: bytes, sheet: str | None) -> Cells:
    import python_calamine

    try:
        if content.startswith(_ZIP):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).filelist)
            if unpacked > 2 * MOST_BYTES:
                raise InputError("it unpacks to more than 1,000 MB; keep only the rows you need")
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"no sheet '{sheet}'; {suggest(sheet, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)]
    except (python_calamine.CalamineError, zipfile.BadZipFile):
        raise InputError("it is damaged, locked or not a spreadsheet; save it as CSV") from None
    tables = [each for each in sheets if each.width > 1 and each.height > 1] or sheets[:1]
    if len(tables) > 1:
        listed = ", ".join(each.name for each in tables)
        raise InputError(f"it has several sheets of data ({listed}); choose one with --sheet")
    rows = enumerate(tables[0].to_python(skip_empty_area=False), 1)
    texts = [(number, [as_text(cell) for cell in row]) for number, row in rows]
    notes = [f"read the sheet '{tables[0].name}'"] if len(book.sheet_names) > 1 else []
    return Cells([row for row in texts if any(row[1])], None, notes)


def as_text(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float):
        text = repr(float(cell)).removesuffix(".0")
        # A fourth decimal keeps a stored number from looking like 1.234, which may be thousands.
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return str(cell).strip()
