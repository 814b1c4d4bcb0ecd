"""Read the labels of a group, and values over groups, from the files that a model names."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from .._base.errors import InputError, known, within
from .._base.labels import Labels
from .grouped.arrays import array_in
from .grouped.block import block_in
from .grouped.joins import find
from .grouped.label_lists import is_one_column, labels_in
from .grouped.matrices import matrix_in
from .tables.cells import cells_in
from .tables.options import check_choices

LABEL_KEYS = ("column", "sheet", "decimal", "encoding")
VALUE_KEYS = ("column", "labels", "from", "to", "form", "sheet", "decimal", "encoding")


def read_labels(file: Path, group: str, settings: Mapping[str, object]) -> tuple[str, ...]:
    """Read the distinct labels in a column, as text and in the order of the file.

    Args:
        settings: any of `LABEL_KEYS`. `column` defaults to the one named as the group, or the
            only one.
    """
    with _reading(file, settings, LABEL_KEYS) as settings:
        name, role = settings.get("column", group), f"the labels of {group}"
        how = ([name], settings.get("encoding"), settings.get("sheet"))
        cells = cells_in(file, role, *how)
        if cells.separator == " " and is_one_column(cells, name):
            cells = cells_in(file, role, *how, separator="\t")
        return labels_in(block_in(cells, [name]), group, settings)


def read_values(
    file: Path, over: Sequence[Labels], settings: Mapping[str, object]
) -> tuple[np.ndarray, str, list[str]]:
    """Read an array with an axis for each group. The same group twice makes a matrix.

    Args:
        settings: any of `VALUE_KEYS`. `column` holds the numbers, and `labels` names the column of
            each group. A matrix has the `form` "bare", "labelled" or "list", and a list has the
            columns `from` and `to`.

    Returns:
        The values, a sentence on how they were read, and notes of all that was assumed.
    """
    with _reading(file, settings, VALUE_KEYS) as settings:
        if not over:
            raise InputError("values from a file need a group; name one with the key over")
        names = [settings[key] for key in ("column", "from", "to") if key in settings]
        names += filter(None, map(str.strip, settings.get("labels", "").split(",")))
        accented = [next((x for x in group.labels if not x.isascii()), "") for group in over]
        how = (settings.get("encoding"), settings.get("sheet"))
        cells = cells_in(file, "the values of a parameter", [*names, *accented], *how)
        # A column that has no heading is named by its number, which any row may hold.
        names = [name for name in names if len(name) > 1 or not name.isdigit()]
        block = block_in(
            cells,
            [*names, *(group.group for group in over)],
            lambda cell: any(find(group, cell) is not None for group in over),
        )
        notes = list(block.notes)
        if len(over) == 2 and over[0] == over[1]:
            values, sentence = matrix_in(block, over[0], settings, notes)
        else:
            values, sentence = array_in(block, over, settings, notes)
    return values, f"{file.name}, {sentence}", list(map(_with_keys_for_flags, notes))


@contextlib.contextmanager
def _reading(
    file: Path, settings: Mapping[str, object], keys: Sequence[str]
) -> Iterator[dict[str, str]]:
    """Give the settings as text, and name the file in any refusal."""
    with within(str(file)):
        given = [key for key in settings if key != "file"]
        known(given, keys, "key", "its settings")
        texts = {key: _as_text(key, settings[key]) for key in given}
        try:
            check_choices(decimal=texts.get("decimal"))
            yield texts
        except InputError as error:
            raise InputError(_with_keys_for_flags(str(error))) from None


def _as_text(key: str, value: object) -> str:
    """A column may be headed by a year, and the columns of the labels may come as a list."""
    parts = value if key == "labels" and isinstance(value, list | tuple) else [value]
    if not all(type(part) in (str, int) for part in parts):
        raise InputError(f"the key {key} needs text in quotes, not {value!r:.60}")
    return ",".join(map(str, parts))


def _with_keys_for_flags(message: str) -> str:
    """Name a model file's keys in a message, since the flags do not reach these tables."""
    return re.sub(r"--(sheet|decimal|encoding)\b", r"the key \1", message)
