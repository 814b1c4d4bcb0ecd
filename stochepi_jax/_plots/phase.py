"""Figures of a sweep."""

from typing import Any

import numpy as np
from matplotlib import colors, patheffects
from matplotlib.lines import Line2D

from .style import COLOURS, literal, one_panel

_HALO = [patheffects.withStroke(linewidth=3, foreground="white")]


def sweep_chart(sweep: Any, ax: Any) -> Any:
    ax, returned = one_panel(ax, height=4.8)
    orders = [np.argsort(axis) for axis in sweep.axes.values()]
    axes = [axis[order] for axis, order in zip(sweep.axes.values(), orders, strict=True)]
    arrays = {
        name: getattr(sweep, name)[np.ix_(*orders)] for name in ("value", "low", "high", "r0")
    }
    lines: dict[str, Any] = {"R0 = 1": (arrays["r0"] - 1, "--")}
    if sweep.record["of"] == "lyapunov":
        lines["exponent = 0"] = (arrays["value"], "-")
    lines = {k: x for k, x in lines.items() if (x[0] > 0).any() and (x[0] < 0).any()}
    (_curve if len(axes) == 1 else _diagram)(sweep, ax, axes, arrays, lines)
    key = [Line2D([], [], color="k", linestyle=style, label=k) for k, (_, style) in lines.items()]
    if key:
        ax.legend(
            handles=key, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False
        )
    ax.set_xlabel(literal(next(iter(sweep.axes))))
    ax.set_title(literal(sweep.record["model"]))
    return returned


def _spans_decades(sweep: Any) -> bool:
    positive = sweep.value[sweep.value > 0]
    return sweep.record["of"] == "extinction" and positive.size > 0 and positive.min() < 1e-3


def _curve(sweep: Any, ax: Any, axes: Any, arrays: Any, lines: Any) -> None:
    (x,) = axes
    ax.fill_between(x, arrays["low"], arrays["high"], color=COLOURS[0], alpha=0.25, linewidth=0)
    ax.plot(x, arrays["value"], ".-", color=COLOURS[0])
    for level, style in lines.values():
        for cell in np.flatnonzero(level[:-1] * level[1:] < 0):
            share = level[cell] / (level[cell] - level[cell + 1])
            ax.axvline(x[cell] + share * (x[cell + 1] - x[cell]), color="k", linestyle=style)
    if _spans_decades(sweep):
        ax.set_yscale("log")
    ax.set_ylabel(literal(sweep.quantity))


def _diagram(sweep: Any, ax: Any, axes: Any, arrays: Any, lines: Any) -> None:
    values = np.ma.masked_invalid(arrays["value"].T)
    centre = {"lyapunov": 0, "r0": 1}.get(sweep.record["of"])
    if centre is not None and values.min() < centre < values.max():
        look = {"cmap": "RdBu_r", "norm": colors.TwoSlopeNorm(centre)}
    else:
        look = {"cmap": "viridis", "norm": colors.LogNorm() if _spans_decades(sweep) else None}
    mesh = ax.pcolormesh(*axes, values, shading="nearest", rasterized=True, **look)
    bar = ax.figure.colorbar(mesh, ax=ax, label=literal(sweep.quantity))
    if centre is not None:
        bar.ax.set_yscale("linear")
    for level, style in lines.values() if min(values.shape) > 1 else ():
        ax.contour(*axes, level.T, [0], colors="k", linestyles=style).set_path_effects(_HALO)
    ax.set_ylabel(literal(list(sweep.axes)[1]))
