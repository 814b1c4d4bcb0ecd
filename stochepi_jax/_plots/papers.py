"""Panels for the papers' figures: one path, as a paper draws it, over the bands of many."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .style import COLOURS

_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)))
_BANDS = ((0.05, 0.95, 0.16, "90% of paths"), (0.25, 0.75, 0.26, "50% of paths"))


def path_over_bands(ax: Any, t: np.ndarray, paths: np.ndarray, place: int, label: str) -> None:
    """`paths` has shape (paths, times). `place` picks the colour and the dashes."""
    colour = COLOURS[place]
    if np.ptp(paths, axis=0).any():
        for low, high, alpha, text in _BANDS:
            edges = np.quantile(paths, [low, high], axis=0)
            ax.fill_between(t, *edges, color=colour, alpha=alpha, linewidth=0, gid=text)
    ax.plot(t, paths[0], color=colour, linestyle=_DASHES[place], linewidth=1.2, label=label)
    ax.set_xlabel("time")
    ax.margins(x=0)


def compartments(
    ax: Any,
    run: Any,
    title: str,
    levels: Mapping[str, float] | None = None,
    unit: str = "population",
) -> None:
    for place, name in enumerate(run.names):
        path_over_bands(ax, run.t, run.kept[name], place, f"${italic(name)}$")
    for level in (levels or {}).values():
        ax.axhline(
            level, color="0.2", linestyle=":", linewidth=1, label="equilibrium without noise"
        )
    ax.set(ylabel=unit, title=title)


def italic(name: str) -> str:
    return f"{name[0]}_{name[1:]}" if name[1:] else name


def bound(ax: Any, level: float, label: str) -> None:
    ax.axhline(level, color="black", linestyle=(0, (6, 2)), linewidth=1.3, label=label)


def finished(axes: Sequence[Any], title: str) -> Any:
    """The figure, with its title and one legend."""
    entries = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        ax.title.set_fontsize(10)
    if any(each.get_gid() for ax in axes for each in ax.collections):
        entries["one path"] = Line2D([], [], color="0.2", linewidth=1.2)
        entries |= {text: Patch(color="0.2", alpha=a, linewidth=0) for *_, a, text in _BANDS}
    figure = axes[0].figure
    rows = 1 + (len(entries) > figure.get_figwidth() * 0.7)
    columns = -(-len(entries) // rows)
    where = {"loc": "outside lower center", "frameon": False, "fontsize": 9}
    figure.legend(entries.values(), entries, ncols=columns, **where)
    figure.suptitle(title)
    return figure
