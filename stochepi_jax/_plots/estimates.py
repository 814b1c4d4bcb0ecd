"""Figures of thresholds, extinction and stationary laws."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from .._base.estimate import Z95, Estimate
from .._base.namespace import Namespace
from .._base.types import Json, Numeric
from .._model.groups.given import layout_of
from .._model.groups.layout import name_and_labels
from .groups import heat_map, label_axis, rows_of_panels
from .style import (
    COLOURS,
    MOST_PANELS,
    Drawn,
    Split,
    figure_of,
    literal,
    one_panel,
    panels,
    time_axis,
)


class Curve(Protocol):
    @property
    def record(self) -> Mapping[str, Json]: ...
    @property
    def t(self) -> Numeric: ...
    @property
    def curve(self) -> Numeric: ...
    @property
    def curve_stderr(self) -> Numeric: ...


def extinction_curve(result: Curve, ax: Axes | None) -> Drawn:
    record, (ax, returned) = result.record, one_panel(ax)
    t, curve = time_axis(ax, record, result.t), result.curve
    half = Z95 * np.nan_to_num(result.curve_stderr)
    ax.fill_between(t, curve - half, curve + half, color=COLOURS[0], alpha=0.25, linewidth=0)
    ax.plot(t, curve, color=COLOURS[0], label="estimate, with its 95% interval")
    if 0 < curve[-1] < 1e-3:
        ax.set_yscale("log")
        ax.set_ylim(curve[-1] / 1e4, curve[-1] * 3)
    else:
        ax.set_ylim(bottom=0)
    total = literal(" + ".join(record["infected"]))
    ax.set_ylabel(f"probability that {total} has reached {record['level']:g}")
    ax.set_title(literal(record["model"]))
    ax.margins(x=0)
    ax.legend(frameon=False, loc="lower right")
    return returned


def densities(title: str, density: Namespace, means: Namespace, ax: Axes | None) -> Drawn:
    names = list(density)[:MOST_PANELS]
    axes = [ax] * len(names) if ax is not None else panels(len(names))
    for panel, name, colour in zip(axes, names, cycle(COLOURS)):
        _density(panel, name, colour, *density[name])
        if ax is None:
            mean = panel.axvline(means[name].value, color="0.15", linestyle="--", linewidth=1)
            panel.legend([mean], ["mean"], frameon=False)
            panel.set_xlabel(literal(name))
        panel.set_ylabel("density")
    if ax is not None:
        ax.legend(frameon=False)
        return ax
    axes[0].figure.suptitle(literal(title))
    return figure_of(axes[0])


def densities_by_group(
    title: str,
    names: Sequence[str],
    splits: Mapping[str, Split],
    density: Namespace,
    means: Namespace,
    quantile: Callable[[float], Namespace],
) -> Drawn:
    """Draw each total's density, beside those of a few parts or the means of many."""

    def one(ax: Axes, name: str, colour: str) -> None:
        _density(ax, name, colour, *density[name])
        ax.axvline(means[name].value, color="0.15", linestyle="--", linewidth=1)
        ax.locator_params("x", nbins=4)
        ax.set_ylabel("density" * (name in names))

    def many(ax: Axes, name: str, colour: str) -> None:
        parts, labels = splits[name]
        (*outer, last), values = labels, np.array([means[part].value for part in parts])
        along = np.arange(len(labels[last]))
        if outer:
            heat_map(ax, along, values.reshape(-1, len(along)), f"mean of {name}")
            label_axis(ax.yaxis, {group: labels[group] for group in outer})
        else:
            low, high = ([end[part] for part in parts] for end in map(quantile, (0.05, 0.95)))
            ax.vlines(along, low, high, color=colour, alpha=0.6)
            ax.plot(along, values, ".", color=colour)
            ax.set_ylabel("mean, and 90% of the time", fontsize=9)
        label_axis(ax.xaxis, {last: labels[last]})

    figure = rows_of_panels(names, splits, one, many)
    figure.suptitle(literal(title))
    return figure


def _density(ax: Axes, name: str, colour: str, edges: np.ndarray, heights: np.ndarray) -> None:
    if np.isfinite(heights).all():
        ax.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=literal(name))
    else:
        ax.axvline(edges[0], color=colour, linewidth=3, label=literal(name))


def _present_value(record: Mapping[str, Json], key: str) -> float:
    """That of a parameter, or of an entry such as share[north]."""
    name, labels = name_and_labels(key)
    if labels is None:
        return float(np.mean(record["parameters"][name]))
    layout = layout_of(record["groups"]).with_name(name, tuple(record["over"][name]))
    return np.asarray(record["parameters"][name])[layout.cell(name, labels)]


def scan_chart(record: Mapping[str, Json], scan: Mapping[str, np.ndarray], ax: Axes) -> None:
    name, exponent = record["critical_parameter"], Estimate.among(record["lyapunov"])
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.fill_between(
        scan["at"], scan["low"], scan["high"], color=COLOURS[0], alpha=0.25, linewidth=0
    )
    ax.plot(scan["at"], scan["value"], color=COLOURS[0], label="exponent")
    ax.plot(_present_value(record, name), exponent.value, "ko", label="this model")
    if record["critical"]:
        critical = Estimate.among(record["critical"])
        label = f"critical value, {critical.value:.4g}"
        ax.axvline(critical.value, color=COLOURS[1], linestyle="--", label=label)
    ax.set_xlabel(literal(name))
    ax.set_ylabel("Lyapunov exponent of the infection")
    ax.legend(frameon=False)


def rates_chart(without_noise: float, estimates: Mapping[str, Estimate], ax: Axes) -> None:
    values = [without_noise, *(x.value for x in estimates.values())]
    errors = [0, *(x.high - x.value for x in estimates.values())]
    colours = ["0.6", COLOURS[0], *[COLOURS[2]] * len(estimates)]
    bars = ax.barh(["growth without noise", *estimates], values, 0.5, xerr=errors, color=colours)
    ax.bar_label(bars, fmt="%.4g", padding=3)
    ax.axvline(0, color="0.15", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2, y=0.2)
    ax.invert_yaxis()
    ax.set_xlabel("rate of growth")
