"""Figures of a sweep."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib import colors, patheffects
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D

from .._base.types import Json
from .style import COLOURS, Drawn, literal, one_panel

Arrays = Mapping[str, np.ndarray]
# By label: the values whose change of sign a line marks, and its dashes.
_Lines = dict[str, tuple[np.ndarray, Literal["-", "--"]]]
_HALO = patheffects.withStroke(linewidth=3, foreground="white")


def sweep_chart(
    record: Mapping[str, Json], quantity: str, grid: Arrays, found: Arrays, ax: Axes | None
) -> Drawn:
    """Draw the arrays that were `found` over a grid: value, low, high and r0."""
    ax, returned = one_panel(ax, height=4.8)
    orders, names = [np.argsort(axis) for axis in grid.values()], list(map(literal, grid))
    axes = [axis[order] for axis, order in zip(grid.values(), orders, strict=True)]
    arrays = {name: array[np.ix_(*orders)] for name, array in found.items()}
    lines: _Lines = {"R0 = 1": (arrays["r0"] - 1, "--")}
    if record["of"] == "lyapunov":
        lines["exponent = 0"] = (arrays["value"], "-")
    lines = {k: x for k, x in lines.items() if (x[0] > 0).any() and (x[0] < 0).any()}
    if len(axes) == 1:
        _curve(record["of"], ax, axes[0], arrays, lines)
    else:
        _diagram(record["of"], ax, axes, arrays["value"], lines).set_label(literal(quantity))
    key = [Line2D([], [], color="k", linestyle=style, label=k) for k, (_, style) in lines.items()]
    if key:
        ax.legend(
            handles=key, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False
        )
    ylabel = names[1] if len(names) > 1 else literal(quantity)
    ax.set(xlabel=names[0], ylabel=ylabel, title=literal(record["model"]))
    return returned


def _spans_decades(of: str, value: np.ndarray) -> bool:
    positive = value[value > 0]
    return of == "extinction" and positive.size > 0 and positive.min() < 1e-3


def _curve(of: str, ax: Axes, x: np.ndarray, arrays: Arrays, lines: _Lines) -> None:
    ax.fill_between(x, arrays["low"], arrays["high"], color=COLOURS[0], alpha=0.25, linewidth=0)
    ax.plot(x, arrays["value"], ".-", color=COLOURS[0])
    for level, style in lines.values():
        for cell in np.flatnonzero(level[:-1] * level[1:] < 0):
            share = level[cell] / (level[cell] - level[cell + 1])
            ax.axvline(x[cell] + share * (x[cell + 1] - x[cell]), color="k", linestyle=style)
    if _spans_decades(of, arrays["value"]):
        ax.set_yscale("log")


def _diagram(
    of: str, ax: Axes, axes: list[np.ndarray], value: np.ndarray, lines: _Lines
) -> Colorbar:
    values = np.ma.masked_invalid(value.T)
    centre = {"lyapunov": 0, "r0": 1}.get(of)
    if centre is not None and values.min() < centre < values.max():
        look = {"cmap": "RdBu_r", "norm": colors.TwoSlopeNorm(centre)}
    else:
        look = {"cmap": "viridis", "norm": colors.LogNorm() if _spans_decades(of, value) else None}
    mesh = ax.pcolormesh(*axes, values, shading="nearest", rasterized=True, **look)
    bar = ax.figure.colorbar(mesh, ax=ax)
    if centre is not None:
        bar.ax.set_yscale("linear")
    for level, style in lines.values() if min(values.shape) > 1 else ():
        ax.contour(*axes, level.T, [0], colors="k", linestyles=style).set_path_effects([_HALO])
    return bar
