"""The fan chart of an ensemble."""

import functools
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base.errors import InputError
from .._base.namespace import Namespace
from .._base.types import Json, Record
from .groups import chosen_rows, heat_map, label_axis, rows_of_panels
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
    time_label,
)

_SAMPLE_PATHS = 5
_BANDS = ((0.05, 0.95, 0.18, "90% of paths"), (0.25, 0.75, 0.3, "50% of paths"))
_LINES: dict[str, Record] = {
    "median": {"linewidth": 1.8},
    "mean": {"linewidth": 1.2, "linestyle": "--"},
    "sample paths": {"linewidth": 0.6, "alpha": 0.7},
}


class Fan(NamedTuple):
    """What is drawn of an ensemble, by compartment."""

    record: Mapping[str, Json]
    t: np.ndarray
    mean: Namespace
    kept: Namespace
    quantile: Callable[[float], Namespace]


def fan_chart(
    run: Fan,
    ax: Axes | None,
    compartments: Sequence[str] | None,
    totals: Sequence[str],
    splits: Mapping[str, Split],
) -> Drawn:
    names = [compartments] if isinstance(compartments, str) else list(compartments or totals)
    run = run._replace(quantile=functools.cache(run.quantile))
    if ax is not None:
        medians = [_fan(ax, run, name, colour) for name, colour in zip(names, cycle(COLOURS))]
        ax.legend(medians, map(literal, names), frameon=False)
        return ax
    if any(name in splits for name in names):
        shown = names if compartments else chosen_rows(names, _foremost(run.record, names))
        rest = f" ({len(shown)} of {len(names)} totals)" if shown != names else ""
        return _titled(_by_group(run, shown, splits), run.record, rest)
    shown = names if compartments else names[:MOST_PANELS]
    axes = panels(len(shown))
    for panel, name, colour in zip(axes, shown, cycle(COLOURS)):
        _fan(panel, run, name, colour)
        panel.set_ylabel(literal(name) + ", running total" * (name in run.record.get("totals", ())))
    rest = f" (first {len(shown)} of {len(names)} compartments)" if shown != names else ""
    return _titled(figure_of(axes[0]), run.record, rest)


def _foremost(record: Mapping[str, Json], names: Sequence[str]) -> list[str]:
    """The infected, and what was tracked on purpose."""
    return [x for x in names if x in record["infected"] or x not in record["initial"]]


def _by_group(run: Fan, names: Sequence[str], splits: Mapping[str, Split]) -> Figure:
    def many(ax: Axes, name: str, _: str) -> None:
        means = np.array([run.mean[part] for part in splits[name].names])
        label = f"mean of {name}" + ", running total" * (name in run.record["totals"])
        heat_map(ax, time_axis(ax, run.record, run.t), means, label)
        label_axis(ax.yaxis, splits[name].labels)

    return rows_of_panels(names, splits, lambda ax, *given: _fan(ax, run, *given), many)


def _titled(figure: Figure, record: Mapping[str, Json], rest: str) -> Figure:
    key: list[Line2D | Patch] = [
        Line2D([], [], color="0.2", label=k, **v) for k, v in _LINES.items()
    ]
    key += [Patch(color="0.2", alpha=alpha, linewidth=0, label=text) for *_, alpha, text in _BANDS]
    figure.legend(
        handles=key, loc="outside lower center", ncols=len(key), frameon=False, fontsize=9
    )
    count = record["paths"] - record["failed_paths"]
    figure.suptitle(f"{literal(record['model'])}: {count:,} path{'s' * (count != 1)}{rest}")
    return figure


def growth_chart(run: Fan, ax: Axes | None) -> Drawn:
    """Draw ln I(t)/t. The logarithm keeps the order of values, so quantiles stay quantiles."""
    names = run.record["infected"]
    if not names:
        raise InputError('the model names no infected compartments; add infected = ["I"]')
    ax, returned = one_panel(ax)
    t, late = run.t[1:], []

    def rate(values: np.ndarray) -> np.ndarray:
        return np.log(np.where(values[1:] > 0, values[1:], np.nan)) / (t - run.t[0])

    for name, colour in zip(names, cycle(COLOURS)):
        edges = rate(run.quantile(0.05)[name]), rate(run.quantile(0.95)[name])
        ax.fill_between(t, *edges, color=colour, alpha=0.2, linewidth=0)
        for path in run.kept[name][:_SAMPLE_PATHS]:
            ax.plot(t, rate(path), color=colour, **_LINES["sample paths"])
        label = f"{literal(name)}: median, 90% of paths, and samples"
        ax.plot(t, rate(run.quantile(0.5)[name]), color=colour, label=label, **_LINES["median"])
        late += [value for edge in edges for value in edge[len(t) // 10 :] if np.isfinite(value)]
    # The first moments are dominated by the start, and would flatten the rest.
    low, high = min([0, *late]), max([0, *late])
    margin = (high - low) / 5 or 1
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlim=run.t[[0, -1]], ylim=(low - margin, high + margin), ylabel="ln(infected) / t")
    ax.set(xlabel=time_label(run.record["time_unit"]), title=literal(run.record["model"]))
    ax.legend(frameon=False)
    return returned


def _fan(ax: Axes, run: Fan, name: str, colour: str) -> Line2D:
    t = time_axis(ax, run.record, run.t)
    for low, high, alpha, _ in _BANDS:
        edges = run.quantile(low)[name], run.quantile(high)[name]
        ax.fill_between(t, *edges, color=colour, alpha=alpha, linewidth=0)
    for path in run.kept[name][:_SAMPLE_PATHS]:
        ax.plot(t, path, color=colour, **_LINES["sample paths"])
    (median,) = ax.plot(t, run.quantile(0.5)[name], color=colour, **_LINES["median"])
    ax.plot(t, run.mean[name], color="0.15", **_LINES["mean"])
    ax.margins(x=0)
    return median
