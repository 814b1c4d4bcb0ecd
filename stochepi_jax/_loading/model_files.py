"""A model file's text and the tables beside it. Nothing here imports JAX."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base import ledger
from .._base.errors import within
from .._base.files import read_bytes, unicode_in
from .._base.labels import Labels
from .._base.types import Record
from .._language.document import MOST_BYTES
from .._language.draft import Draft, draft_of
from .._model.about import TITLES
from .._model.components.covariates import Covariates


def read_model_file(source: str, covariates: str | os.PathLike[str] | None) -> Draft | None:
    """The draft of a model file, or None if the source stands for a model of another kind.

    Args:
        covariates: a table to use in place of the one that the file names.
    """
    is_other = source in TITLES or source.endswith(".py") or source.lower().endswith(".nc")
    if not source.lower().endswith(".toml") and (is_other or not os.path.isfile(source)):
        return None
    file = Path(source).expanduser()

    def read(
        settings: Mapping[str, str], wanted: set[str], groups: Sequence[Labels]
    ) -> Covariates | None:
        own = named_in(file.parent, settings) if "file" in settings else None
        if own and covariates is not None:
            ledger.note_input(own, "the model's own covariates")
        table = own if covariates is None else Path(covariates).expanduser()
        if table is None:
            return None
        # Most models have no table, and the readers are slow to import.
        from .._io.covariates import read_covariates

        return read_covariates(table, settings, wanted, groups)

    return draft_of(text_in(file), str(file), file.stem, read, TablesBeside(file.parent))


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
