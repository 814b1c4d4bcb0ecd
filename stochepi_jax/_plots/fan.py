"""The fan chart of an ensemble."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base.errors import InputError
from .style import COLOURS, MOST_PANELS, literal, one_panel, panels, time_axis, time_label

_SAMPLE_PATHS = 5
_BANDS = ((0.05, 0.95, 0.18, "90% of paths"), (0.25, 0.75, 0.3, "50% of paths"))
_LINES = {
    "median": {"linewidth": 1.8},
    "mean": {"linewidth": 1.2, "linestyle": "--"},
    "sample paths": {"linewidth": 0.6, "alpha": 0.7},
}


def fan_chart(run: Any, ax: Any, compartments: Sequence[str] | None) -> Any:
    """Returns `ax` if one is given, and otherwise the new figure."""
    names = [compartments] if isinstance(compartments, str) else list(compartments or run.names)
    if ax is not None:
        medians = [_fan(ax, run, name, colour) for name, colour in zip(names, cycle(COLOURS))]
        ax.legend(medians, map(literal, names), frameon=False)
        return ax
    shown = names if compartments else names[:MOST_PANELS]
    axes = panels(len(shown))
    for panel, name, colour in zip(axes, shown, cycle(COLOURS)):
        _fan(panel, run, name, colour)
        panel.set_ylabel(literal(name) + ", running total" * (name in run.record.get("totals", ())))
    key: list[Any] = [Line2D([], [], color="0.2", label=k, **v) for k, v in _LINES.items()]
    key += [Patch(color="0.2", alpha=alpha, linewidth=0, label=text) for *_, alpha, text in _BANDS]
    figure = axes[0].figure
    figure.legend(
        handles=key, loc="outside lower center", ncols=len(key), frameon=False, fontsize=9
    )
    rest = f" (first {len(shown)} of {len(names)} compartments)" if shown != names else ""
    count = run.paths - run.failed_paths
    figure.suptitle(f"{literal(run.record['model'])}: {count:,} path{'s' * (count != 1)}{rest}")
    return figure


def growth_chart(run: Any, ax: Any) -> Any:
    """The logarithm keeps the order of values, so it maps each quantile to a quantile."""
    names = run.record["infected"]
    if not names:
        raise InputError('the model names no infected compartments; add infected = ["I"]')
    ax, returned = one_panel(ax)
    t, late = run.t[1:], []

    def rate(values: Any) -> Any:
        return np.log(np.where(values[1:] > 0, values[1:], np.nan)) / (t - run.t[0])

    for name, colour in zip(names, cycle(COLOURS)):
        edges = [rate(run.quantile(level)[name]) for level in (0.05, 0.95)]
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


def _fan(ax: Any, run: Any, name: str, colour: str) -> Any:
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
