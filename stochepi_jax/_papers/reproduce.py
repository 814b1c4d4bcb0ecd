"""`reproduce`: the five papers' figures and printed numbers."""

import os
from pathlib import Path

import pandas

from .._base.errors import InputError
from .._base.files import check_destination
from .._base.numbers import whole
from .._io.results import save_table
from .._montecarlo.runner import Progress
from .._plots.style import save_figure
from .figures import Figures
from .printed import printed_numbers

TABLE = "printed-numbers.csv"


def reproduce(
    folder: str | os.PathLike[str],
    *,
    paths: float = 1000,
    seed: int = 0,
    progress: Progress | None = None,
) -> pandas.DataFrame:
    """Redraw the five papers' figures, and return a table of their printed numbers beside ours.

    Args:
        folder: where the figures go, as PNG and PDF, with the table. It is made if need be.
        paths: how many make the bands.
        seed: one seed gives one answer.
        progress: called with the number of figures draw so far, and their total.
    """
    figures = Figures(whole(paths, "paths", 2, 10**5), whole(seed, "seed", 0, 2**63 - 1)).by_name()
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder '{folder}': {error.strerror}; choose another"
        ) from None
    check_destination(folder / TABLE, [".csv"])
    table = pandas.DataFrame({**row._asdict(), "agrees": row.agrees} for row in printed_numbers())
    save_table(table, folder / TABLE)
    for done, (name, draw) in enumerate(figures.items(), 1):
        figure = draw()
        for suffix in (".png", ".pdf"):
            save_figure(figure, folder / (name + suffix))
        if progress:
            progress(done, len(figures))
    return table
