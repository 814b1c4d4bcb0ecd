"""Where a command's result goes."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cyclopts import Parameter

from .._base import ledger
from .._base.files import check_destination
from .._plots.style import PLOT_SUFFIXES, Drawn, figure_of, save_figure
from .cluster import place, say_devices

if TYPE_CHECKING:
    from .._results.stored import Stored


@Parameter(name="*", group="Output")
@dataclass(kw_only=True)
class OutputFlags:
    out: str | None = None
    "Save the result, as .nc (whole), .csv or .json."
    plot: str | None = None
    "Draw the result, as .png, .pdf or .svg."
    json: bool = False
    "Print one JSON object in place of the table."

    def check(self) -> None:
        """Check that the files can be written, so as to fail now and not after the work."""
        from .._io.results import RESULT_SUFFIXES

        reserve(self.out, "--out", RESULT_SUFFIXES)
        reserve(self.plot, "--plot", PLOT_SUFFIXES)

    def deliver(self, result: "Stored", figure: str = "plot") -> None:
        """Print, save and draw a result. `figure` names the method that draws it."""
        from .._io.results import to_json

        if place()[0]:
            return
        say_devices()
        # The numbers are printed even if a disk is full, and saved even if a pipe is closed.
        try:
            print(to_json(result.to_dict()) if self.json else _in_words(result))
        finally:
            if self.out is not None:
                result.save(self.out)
                print(f"Saved {self.out}", file=sys.stderr)
            if self.plot is not None:
                draw(getattr(result, figure), self.plot)


def _in_words(result: "Stored") -> str:
    """The table and the conclusion. What was assumed of a model's tables is never left out."""
    text, record = repr(result), getattr(result, "record", {})
    notes = record.get("notes", ()) if record.get("tables") else ()
    text += "".join(f"\nnote: {note}" for note in notes if note not in text)
    return f"{text}\n\n{result.conclusion()}"


def reserve(path: str | None, flag: str, suffixes: Sequence[str] = ()) -> None:
    """Make sure that an output can be written, and that no input or other output is that file."""
    if path is not None and not place()[0]:
        check_destination(path, suffixes)
        ledger.note_output(path, flag)


def draw(figure: Callable[[], Drawn], path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    save_figure(figure_of(figure()), path)
    print(f"Drew {path}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal."""
    if not (sys.stderr.isatty() or "FORCE_COLOR" in os.environ) or place()[0] > 0:
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda done, total: bar.update(task, description=label, completed=done, total=total)
