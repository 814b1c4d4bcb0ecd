"""A study's table with a row for each path in each scenario, written as the batches end."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._base.errors import InputError
from .._base.files import check_destination
from .._io.record_arrays import unused
from .._io.results import for_spreadsheets
from .._model.entries import number_at, with_numbers
from .._runtime import hosts
from .draws import name_of
from .runs import Runs

SUFFIXES = (".csv",)


def rows_of(runs: Runs) -> np.ndarray:
    """A batch's lines as bytes, after the heading if it is the first."""
    import pandas

    experiment, count = runs.experiment, len(runs.paths)
    names = [scenario.name for scenario in experiment.scenarios]
    columns = {"path": np.repeat(runs.paths, len(names)), "scenario": names * count}
    models = [with_numbers(case.model, case.own) for case in runs.cases]
    drawn = {name_of(k): [number_at(x, k)[:count] for x in models] for k in experiment.draws.keys}
    values = zip(
        experiment.outcomes, runs.values.astype(runs.plan.dtype).swapaxes(0, 1), strict=True
    )
    failed = [ran.health.failed for ran in runs.scenarios]
    for name, rows in (*drawn.items(), *values, ("failed", failed)):
        columns[unused(name, [*columns, "format_version"])] = np.ravel(rows, "F")
    frame = for_spreadsheets(pandas.DataFrame(columns))
    text = frame.to_csv(index=False, header=not runs.paths.start, lineterminator="\n")
    return np.frombuffer(text.encode(errors="backslashreplace"), np.uint8)


class PathTable:
    """The file, which grows under another name until it is whole. The first host writes it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.is_ours = path, hosts.index() == 0
        self.target = check_destination(path, SUFFIXES) if self.is_ours else Path(path)
        self.partial = self.target.with_name(self.target.name + ".partial")

    def holds(self, size: int) -> bool:
        """Whether so many bytes of an earlier attempt are still there."""
        there = self.is_ours and self.partial.is_file() and self.partial.stat().st_size >= size
        return bool(hosts.gather(there, "table")[0])

    def write(self, start: int, text: np.ndarray) -> None:
        if self.is_ours:
            with self._opened("r+b" if start else "wb") as stream:
                stream.seek(start)
                stream.write(text.tobytes())
                stream.truncate()

    def sync(self) -> None:
        if self.is_ours:
            with self._opened("r+b") as stream:
                os.fsync(stream.fileno())

    def finish(self) -> None:
        if self.is_ours:
            self.partial.replace(self.target)

    def discard(self) -> None:
        if self.is_ours:
            self.partial.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _opened(self, mode: str) -> Iterator[BinaryIO]:
        try:
            with self.partial.open(mode) as stream:
                yield stream  # pyright: ignore[reportReturnType]
        except OSError as error:
            raise InputError(
                f"cannot write '{self.path}': {error.strerror}; any earlier file is intact"
            ) from error
