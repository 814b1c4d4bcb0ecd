"""What every figure shares."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from .._base.dating.calendar import Calendar
from .._base.files import replacing
from .._base.types import Json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OptionalAxes: TypeAlias = "Axes | None"
# What a plot returns: the axes if it was given some, or else its new figure.
Drawn: TypeAlias = "Axes | Figure"
MOST_PANELS = 12
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


class Split(NamedTuple):
    """The `names` of a total's parts, which run through the `labels` of some groups."""

    names: Sequence[str]
    labels: Mapping[str, Sequence[str]]


def literal(text: str) -> str:
    """A user's text, safe from being read as matplotlib's mathematics."""
    return text.replace("$", r"\$")


def time_label(unit: str | None) -> str:
    return f"time ({literal(unit)}s)" if unit else "time"


def show_dates(ax: "Axes") -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def time_axis(ax: "Axes", record: Mapping[str, Json], t: np.ndarray) -> np.ndarray:
    """Set up the axis for a result's times, and return them as dates if it has a calendar."""
    if calendar := Calendar.in_record(record):
        show_dates(ax)
        return calendar.date_of(t)
    ax.set_xlabel(time_label(record["time_unit"]))
    return t


def one_panel(ax: OptionalAxes, height: float = 4.0) -> tuple["Axes", Drawn]:
    """The axes to draw on, which are new unless `ax` is given, and what the plot returns."""
    if ax is not None:
        return ax, ax
    (ax,) = panels(1)
    figure_of(ax).set_figheight(height)
    return ax, figure_of(ax)


def panels(count: int) -> list["Axes"]:
    """The axes of a new figure, in reading order."""
    from matplotlib import pyplot

    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    size = (max(3.9 * columns, 6.4), 3.1 * rows + 0.8)
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def figure_of(drawn: Drawn) -> "Figure":
    return cast("Figure", drawn.figure)


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    from matplotlib import pyplot

    with replacing(path, PLOT_SUFFIXES) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
