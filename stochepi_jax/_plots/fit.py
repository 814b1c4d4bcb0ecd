"""Figures of data, likelihoods and fits."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Protocol

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .._base.estimate import Estimate
from .._base.namespace import Namespace
from .._base.types import Json, Numeric, Record
from .style import COLOURS, MOST_PANELS, Drawn, figure_of, literal, one_panel, panels, show_dates

# Series by label are drawn as small multiples, of which a figure holds so many.
_MOST_MULTIPLES, _MULTIPLE_SIZE = 24, (2.9, 1.9)


# Results lie in a later layer, so these say what is drawn of them.
class Timed(Protocol):
    @property
    def time(self) -> Numeric: ...


class Bands(Timed, Protocol):
    @property
    def levels(self) -> tuple[float, ...]: ...
    def quantile(self, level: float) -> Namespace: ...


class Observed(Timed, Protocol):
    @property
    def values(self) -> Mapping[str, np.ndarray]: ...


class Hidden(Timed, Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...
    def filtered(self, level: float) -> Namespace: ...
    def smoothed(self, level: float) -> Namespace: ...


class Terms(Timed, Protocol):
    @property
    def states(self) -> Hidden | None: ...
    @property
    def record(self) -> Mapping[str, Json]: ...
    @property
    def terms(self) -> Numeric: ...


class Fitted(Protocol):
    @property
    def states(self) -> Hidden | None: ...
    @property
    def record(self) -> Mapping[str, Json]: ...
    @property
    def data(self) -> Observed: ...
    @property
    def bands(self) -> Bands: ...
    @property
    def stored_forecast(self) -> Bands | None: ...


def _time_axis(ax: Axes, time: np.ndarray) -> None:
    if time.dtype.kind == "M":
        show_dates(ax)
    else:
        ax.set_xlabel("time")


def _nearest(forecast: Bands, level: float) -> float:
    return min(forecast.levels, key=lambda own: abs(own - level))


def _bands(ax: Axes, forecast: Bands, name: str, colour: str, label: str) -> None:
    def near(level: float) -> Numeric:
        return forecast.quantile(_nearest(forecast, level))[name]

    for low, high, alpha in ((0.025, 0.975, 0.2), (0.25, 0.75, 0.3)):
        edges = near(low), near(high)
        ax.fill_between(forecast.time, *edges, color=colour, alpha=alpha, linewidth=0)
    ax.plot(forecast.time, near(0.5), color=colour, label=label)
    _time_axis(ax, forecast.time)


def _is_part(name: str) -> bool:
    return name.endswith("]")


def _grid(count: int) -> tuple[int, int]:
    """The rows and columns of small multiples."""
    count = min(count, _MOST_MULTIPLES)
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    return math.ceil(count / columns), columns


def _multiples(
    figure: Figure | SubFigure, names: Sequence[str], draw: Callable[[Axes, str], object]
) -> None:
    """A small panel for each name, and one key for all. Of too many, some are evenly picked."""
    places = np.linspace(0, len(names) - 1, min(len(names), _MOST_MULTIPLES)).round().astype(int)
    (rows, columns), key = _grid(len(names)), {}
    for number, place in enumerate(map(int, places)):
        ax = figure.add_subplot(rows, columns, number + 1)
        draw(ax, names[place])
        key |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        if legend := ax.get_legend():
            legend.remove()
        ax.set_title(literal(names[place]), fontsize=9)
        ax.set_ylabel("")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.xaxis.get_offset_text().set_fontsize(8)
        if number < len(places) - columns:
            ax.set_xlabel("")
            ax.xaxis.get_offset_text().set_visible(False)
    title = f"{len(places)} of {len(names):,} series are shown" * (len(places) < len(names))
    look: Record = {"ncols": max(len(key), 1), "frameon": False, "fontsize": 8, "title": title}
    if key or title:
        figure.legend(list(key.values()), list(key), loc="outside lower center", **look)


def _figure_of_multiples(names: Sequence[str], draw: Callable[[Axes, str], object]) -> Figure:
    (rows, columns), (width, height) = _grid(len(names)), _MULTIPLE_SIZE
    size = max(width * columns, 6.4), height * rows + 0.9
    figure = pyplot.figure(figsize=size, layout="constrained")
    _multiples(figure, names, draw)
    return figure


def data_chart(data: Observed, ax: Axes | None) -> Drawn:
    def one(ax: Axes, name: str) -> None:
        ax.plot(data.time, data.values[name], ".-", color=COLOURS[0], lw=0.8, markersize=3)
        _time_axis(ax, data.time)

    if ax is None and sum(map(_is_part, data.values)) > len(COLOURS):
        return _figure_of_multiples(list(data.values), one)
    ax, returned = one_panel(ax)
    for name, colour in zip(list(data.values)[:MOST_PANELS], cycle(COLOURS)):
        ax.plot(data.time, data.values[name], ".-", color=colour, lw=0.8, label=literal(name))
    _time_axis(ax, data.time)
    ax.legend(frameon=False)
    return returned


def forecast_chart(
    forecast: Bands, columns: Sequence[str], ax: Axes | None, past_time: Numeric, past: Numeric
) -> Drawn:
    """The bands, after the latest of the `past` observations if there are any."""
    inner, outer = (_nearest(forecast, 1 - x) - _nearest(forecast, x) for x in (0.25, 0.025))
    label = f"median, {inner:.0%} and {outer:.0%}"
    latest = slice(-max(4 * len(forecast.time), 20), None)

    def one(ax: Axes, name: str, colour: str = COLOURS[0], label: str = label) -> None:
        _bands(ax, forecast, name, colour, label)
        if past is not None:
            ax.plot(
                past_time[latest], past[latest, columns.index(name)], ".-", color=colour, lw=0.6
            )

    if ax is None and sum(map(_is_part, columns)) > 1:
        return _figure_of_multiples(columns, one)
    ax, returned = one_panel(ax)
    for name, colour in zip(columns, cycle(COLOURS)):
        one(ax, name, colour, f"{literal(name)}: {label}")
    ax.legend(frameon=False)
    return returned


def terms_chart(likelihood: Terms, ax: Axes | None) -> Drawn:
    names = _shown(likelihood.states, MOST_PANELS - 1) if ax is None else []
    first, *rest = panels(1 + len(names)) if names else [one_panel(ax)[0]]
    first.plot(likelihood.time, likelihood.terms, ".-", color=COLOURS[0], linewidth=0.6)
    title = literal(likelihood.record["model"])
    first.set(ylabel="log-likelihood of each observation", title=title)
    _time_axis(first, likelihood.time)
    _states(rest, likelihood.states, names)
    return ax or figure_of(first)


def states_chart(states: Hidden, names: Sequence[str], ax: Axes | None) -> Drawn:
    if ax is None and any(map(_is_part, names)):
        totals = [name for name in names if not _is_part(name)]
        names = names if len(names) <= _MOST_MULTIPLES else totals or names
        return _figure_of_multiples(names, lambda ax, name: _states([ax], states, [name]))
    names = names[-1:] if ax else names[-MOST_PANELS:]
    axes = [ax] if ax else panels(len(names))
    _states(axes, states, names)
    return ax or figure_of(axes[0])


def _shown(states: Hidden | None, most: int) -> list[str]:
    """Rt and the tracked names come last, and are the ones to keep. Parts come all or none."""
    names = list(states.names) if states else []
    return names if len(names) <= most else [x for x in names if not _is_part(x)][-most:]


def _states(axes: Sequence[Axes], states: Hidden | None, names: Sequence[str]) -> None:
    if states is None or not names:
        return
    for ax, name in zip(axes, names, strict=True):
        for low, high, alpha in ((0.05, 0.95, 0.2), (0.25, 0.75, 0.3)):
            edges = states.smoothed(low)[name], states.smoothed(high)[name]
            ax.fill_between(states.time, *edges, color=COLOURS[2], alpha=alpha, linewidth=0)
        label = "smoothed, with 50% and 90%"
        ax.plot(states.time, states.smoothed(0.5)[name], color=COLOURS[2], label=label)
        ax.plot(states.time, states.filtered(0.5)[name], color="0.25", lw=0.6, label="filtered")
        if name == "Rt":
            ax.axhline(1, color="0.5", linestyle=":")
        ax.set_ylabel(literal(name))
        _time_axis(ax, states.time)
    axes[0].legend(frameon=False, fontsize=8)


def fit_chart(fit: Fitted, ax: Axes | None) -> Drawn:
    columns, profiles = fit.record["columns"][:6], fit.record["profiles"]
    if ax is not None:
        _series(ax, fit, columns[0])
        return ax
    columns = [] if fit.record.get("series") else columns
    names = _shown(fit.states, max(MOST_PANELS - 1 - len(columns) - len(profiles), 2))
    count = len(columns) + len(names) + 1 + len(profiles)
    figure, axes = (None, panels(count)) if columns else _below_the_series(fit, count)
    for panel, name in zip(axes, columns, strict=False):
        _series(panel, fit, name)
    climbs = len(columns) + len(names)
    _states(axes[len(columns) : climbs], fit.states, names)
    _traces(axes[climbs], fit)
    for panel, (name, profile) in zip(axes[climbs + 1 :], profiles.items(), strict=True):
        panel.errorbar(
            profile["at"], profile["loglik"], profile["stderr"], fmt="o-", color=COLOURS[0]
        )
        panel.axhline(profile["cutoff"], color="0.3", linestyle="--", label="95% cut-off")
        panel.set(xlabel=literal(name), ylabel="profile log-likelihood")
        panel.legend(frameon=False, fontsize=8)
    figure = figure or figure_of(axes[0])
    figure.suptitle(f"{literal(fit.record['model'])}: fit")
    return figure


def checks_chart(fit: Fitted, figure: SubFigure) -> None:
    """The data in their predictive bands, and some of the states, down one side of a figure."""
    columns = fit.record["columns"][:3]
    names = _shown(fit.states, 4)[len(columns) - 3 :] if len(columns) < 3 else []
    axes = figure.subplots(len(columns) + len(names), squeeze=False)[:, 0]
    for ax, name in zip(axes, columns, strict=False):
        _series(ax, fit, name)
    _states(list(axes[len(columns) :]), fit.states, names)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)


def _below_the_series(fit: Fitted, count: int) -> tuple[Figure, list[Axes]]:
    """A figure with the series as small multiples, and so many empty panels below them."""
    (width, height), (rows, columns) = _MULTIPLE_SIZE, _grid(count)
    heights = [height * _grid(len(fit.record["columns"]))[0] + 0.8, 1.4 * height * rows]
    figure = pyplot.figure(figsize=(4 * width, sum(heights) + 0.4), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=heights)
    above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    _multiples(above, fit.record["columns"], lambda ax, name: _series(ax, fit, name, 2.5))
    axes = [below.add_subplot(rows, columns, number + 1) for number in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _series(ax: Axes, fit: Fitted, name: str, dot: float = 4) -> None:
    label = "fitted" if fit.record["method"] == "deterministic" else "one step ahead"
    label += ", with 50% and 95%"
    _bands(ax, fit.bands, name, COLOURS[0], label)
    if ahead := fit.stored_forecast:
        _bands(ax, ahead, name, COLOURS[1], "forecast")
    size = dot if len(fit.data.time) < 100 else 1.5
    ax.plot(fit.data.time, fit.data.values[name], "ko", markersize=size, label="data")
    # A row that is merely the worst of a good fit gets no ring.
    worst = [
        each["row"] - 1
        for each in fit.record.get("worst_rows", ())
        if each["column"] == name and each["tail_probability"] < 0.01
    ]
    if worst:
        ring: Record = {"mfc": "none", "mec": COLOURS[1], "markersize": 9, "label": "fitted worst"}
        ax.plot(fit.data.time[worst], fit.data.values[name][worst], "o", **ring)
    ax.set_ylabel(literal(name))
    ax.legend(frameon=False, fontsize=8)


def _traces(ax: Axes, fit: Fitted) -> None:
    traces = [np.array(trace, float) for trace in fit.record["traces"]]
    top = Estimate.among(fit.record["loglik"]).value
    best = {"color": COLOURS[0], "label": "best start"}
    for place, trace in enumerate(traces):
        look: Record = {"color": "0.7", "zorder": 1} if place else best
        ax.plot(np.arange(1, len(trace) + 1), top - trace, **look)
    ax.set_yscale("symlog", linthresh=1)
    # Zero and two more ticks are always in view, however near the top the starts were.
    low, high = ax.get_ylim()
    ax.set_ylim(max(high, 10), min(low, -0.05))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="iteration", ylabel="log-likelihood below the maximum")
    ax.legend(frameon=False, fontsize=8)
