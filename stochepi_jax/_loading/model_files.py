"""A model file's text and the tables beside it. Nothing here imports JAX."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base.errors import within
from .._base.files import read_bytes, unicode_in
from .._base.labels import Labels
from .._base.types import Record
from .._language.document import MOST_BYTES
from .._language.reading import proofread


def check_early(source: str) -> None:
    """Refuse a model file that is plainly wrong. Loading it would find the same, and more."""
    file = Path(source).expanduser()
    if file.suffix.lower() == ".toml" and os.path.isfile(file):
        text = text_in(file)
        with within(str(file)):
            proofread(text, TablesBeside(file.parent))


def text_in(file: Path) -> str:
    with within(str(file)):
        content = read_bytes(file, MOST_BYTES, "the model")
    # Bytes of another encoding do no harm in a comment, and are refused anywhere else.
    return unicode_in(content) or content.decode("utf-8-sig", errors="replace")


@dataclass(frozen=True)
class TablesBeside:
    """The tables that a model file names, relative to its `folder`."""

    folder: Path

    def labels(self, group: str, settings: Mapping[str, str]) -> Sequence[str]:
        from .._io.group_tables import read_labels

        return read_labels(named_in(self.folder, settings), group, settings)

    def values(
        self, name: str, over: Sequence[Labels], settings: Mapping[str, str]
    ) -> tuple[np.ndarray, str, list[str]]:
        from .._io.group_tables import read_values

        return read_values(named_in(self.folder, settings), over, settings)

    def rows(self, settings: Mapping[str, str], wanted: set[str]) -> Record:
        from .._io.covariates import read_event_table

        return read_event_table(named_in(self.folder, settings), settings, wanted)

    def place(self, settings: Mapping[str, str]) -> str:
        return os.path.abspath(named_in(self.folder, settings))


def named_in(folder: Path, settings: Mapping[str, str]) -> Path:
    return folder / settings["file"].replace("\\", "/")
