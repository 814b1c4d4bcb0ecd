"""Figures of a result that is split by groups: a row for each total, with its parts beside it."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, product

import numpy as np
from matplotlib import colors, pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure

from .style import COLOURS, Split, literal

MOST_ROWS = 6
_MOST_MULTIPLES, _MOST_TICKS, _LONGEST_LABEL = 6, 17, 22
_TICKS = (0, 0.25, 0.5, 0.7, 0.9)
_ROW_HEIGHT, _PANEL_WIDTH, _PANELS_A_MAP = 2.3, 2.6, 2.4


def rows_of_panels(
    names: Sequence[str],
    splits: Mapping[str, Split],
    one: Callable[[Axes, str, str], object],
    many: Callable[[Axes, str, str], object],
) -> Figure:
    """Draw each total with `one`, and its parts each with `one` too, or all at once with `many`.

    Both take the axes, a name and a colour.
    """
    counts = [len(splits[name].names) if name in splits else 0 for name in names]
    columns = max([0, *(count for count in counts if count <= _MOST_MULTIPLES)])
    wide = max(columns, _PANELS_A_MAP * (max(counts) > _MOST_MULTIPLES))
    size = max(_PANEL_WIDTH * (1.2 + wide), 6.4), _ROW_HEIGHT * len(names) + 0.9
    figure, columns = pyplot.figure(figsize=size, layout="constrained"), max(columns, 1)
    ratios = [1.1, *[max(wide, 0.01) / columns] * columns]
    grid = figure.add_gridspec(len(names), 1 + columns, width_ratios=ratios)
    for row, (name, count, colour) in enumerate(zip(names, counts, cycle(COLOURS))):
        axes = [figure.add_subplot(grid[row, 0])]
        one(axes[0], name, colour)
        axes[0].set_title(literal(name) + ", total" * bool(count), fontsize=10, fontweight="bold")
        if count > _MOST_MULTIPLES:
            axes.append(figure.add_subplot(grid[row, 1:]))
            many(axes[1], name, colour)
        elif count:
            labels = product(*splits[name].labels.values())
            for column, (part, own) in enumerate(zip(splits[name].names, labels, strict=True), 1):
                axes.append(figure.add_subplot(grid[row, column]))
                one(axes[-1], part, colour)
                axes[-1].set_title(_short(", ".join(own)), fontsize=10)
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8)
    return figure


def chosen_rows(totals: Sequence[str], first: Sequence[str]) -> list[str]:
    """The totals that fit on a figure, in their order. Those that are `first` have a place."""
    kept = sorted(totals, key=lambda name: name not in first)[:MOST_ROWS]
    return [name for name in totals if name in kept]


def heat_map(ax: Axes, x: np.ndarray, values: np.ndarray, label: str) -> None:
    """Colour the `values`, with a row for each part and the first at the top."""
    values = np.ma.masked_invalid(values)
    tops = values.max(axis=1).filled(0)
    usual, top, norm, ticks = np.median(tops), tops.max(), None, None
    if top > 4 * usual > 0 and values.min() >= 0:
        # A usual row peaks in the middle of the scale, or one large place would leave all dark.
        norm = colors.PowerNorm(math.log(0.5) / math.log(usual / top), vmin=0, vmax=top)
        ticks = [float(f"{top * share ** (1 / norm.gamma):.1g}") for share in _TICKS]
    rows = np.arange(len(values))
    mesh = ax.pcolormesh(x, rows, values, shading="nearest", norm=norm, rasterized=True)
    ax.invert_yaxis()
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, ticks=ticks)
    bar.set_label(literal(label))
    bar.ax.tick_params(labelsize=8)


def label_axis(axis: Axis, labels: Mapping[str, Sequence[str]]) -> None:
    """Name the parts along an axis: all of a few, and else some labels of the first group."""
    first, *rest = labels.values()
    inner = math.prod(map(len, rest))
    if len(first) * inner <= _MOST_TICKS:
        first, inner = [", ".join(each) for each in product(*labels.values())], 1
    places = range(0, len(first), math.ceil(len(first) / _MOST_TICKS))
    texts = [_short(first[place]) for place in places]
    slanted = isinstance(axis, XAxis) and len(texts) * max(map(len, texts)) > 60
    turn = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(np.array(places) * inner + (inner - 1) / 2, texts, **turn)
    axis.set_label_text(", then ".join(labels))


def _short(label: str) -> str:
    return literal(label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…")
