"""Panels for the papers' figures: one path, as a paper draws it, over the bands of many."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .style import COLOURS, figure_of

_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)))
_BANDS = ((0.05, 0.95, 0.16, "90% of paths"), (0.25, 0.75, 0.26, "50% of paths"))


def path_over_bands(ax: Axes, t: np.ndarray, paths: np.ndarray, place: int, label: str) -> None:
    """Draw the first row of `paths` over the bands of all. `place` picks colour and dashes."""
    colour = COLOURS[place]
    if np.ptp(paths, axis=0).any():
        for low, high, alpha, text in _BANDS:
            edges = np.quantile(paths, [low, high], axis=0)
            ax.fill_between(t, *edges, color=colour, alpha=alpha, linewidth=0, gid=text)
    ax.plot(t, paths[0], color=colour, linestyle=_DASHES[place], linewidth=1.2, label=label)
    ax.set_xlabel("time")
    ax.margins(x=0)


def compartments(
    ax: Axes, t: np.ndarray, kept: Mapping[str, np.ndarray], title: str, levels: Iterable[float]
) -> None:
    for place, (name, paths) in enumerate(kept.items()):
        italic = f"{name[0]}_{name[1:]}" if name[1:] else name
        path_over_bands(ax, t, paths, place, f"${italic}$")
    for level in levels:
        ax.axhline(
            level, color="0.2", linestyle=":", linewidth=1, label="equilibrium without noise"
        )
    ax.set(ylabel="population", title=title)


def bound(ax: Axes, level: float, label: str) -> None:
    ax.axhline(level, color="black", linestyle=(0, (6, 2)), linewidth=1.3, label=label)


def finish(axes: Sequence[Axes], title: str) -> Figure:
    """Give the figure its title and one legend, and return it."""
    entries = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        ax.title.set_fontsize(10)
    if any(each.get_gid() for ax in axes for each in ax.collections):
        entries["one path"] = Line2D([], [], color="0.2", linewidth=1.2)
        entries |= {text: Patch(color="0.2", alpha=a, linewidth=0) for *_, a, text in _BANDS}
    figure = figure_of(axes[0])
    rows = 1 + (len(entries) > figure.get_figwidth() * 0.7)
    columns = -(-len(entries) // rows)
    where = {"loc": "outside lower center", "frameon": False, "fontsize": 9}
    figure.legend(entries.values(), entries, ncols=columns, **where)
    figure.suptitle(title)
    return figure
