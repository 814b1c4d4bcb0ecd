"""Figures of data, likelihoods and fits."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from .._base.estimate import Estimate
from .._base.namespace import Namespace
from .._base.types import Json, Numeric, Record
from .style import COLOURS, MOST_PANELS, Drawn, figure_of, literal, one_panel, panels, show_dates


# Results lie in a later layer, so these say what is drawn of them.
class Timed(Protocol):
    @property
    def time(self) -> Numeric: ...


class Bands(Timed, Protocol):
    def quantile(self, level: float) -> Namespace: ...


class Observed(Timed, Protocol):
    @property
    def values(self) -> Mapping[str, np.ndarray]: ...


class Terms(Timed, Protocol):
    @property
    def record(self) -> Mapping[str, Json]: ...
    @property
    def terms(self) -> Numeric: ...


class Fitted(Protocol):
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


def _bands(ax: Axes, forecast: Bands, name: str, colour: str, label: str) -> None:
    for low, high, alpha in ((0.025, 0.975, 0.2), (0.25, 0.75, 0.3)):
        edges = forecast.quantile(low)[name], forecast.quantile(high)[name]
        ax.fill_between(forecast.time, *edges, color=colour, alpha=alpha, linewidth=0)
    ax.plot(forecast.time, forecast.quantile(0.5)[name], color=colour, label=label)
    _time_axis(ax, forecast.time)


def data_chart(data: Observed, ax: Axes | None) -> Drawn:
    ax, returned = one_panel(ax)
    for name, colour in zip(list(data.values)[:MOST_PANELS], cycle(COLOURS)):
        ax.plot(data.time, data.values[name], ".-", color=colour, lw=0.8, label=literal(name))
    _time_axis(ax, data.time)
    ax.legend(frameon=False)
    return returned


def forecast_chart(forecast: Bands, columns: Sequence[str], ax: Axes | None) -> Drawn:
    ax, returned = one_panel(ax)
    for name, colour in zip(columns, cycle(COLOURS)):
        _bands(ax, forecast, name, colour, f"{literal(name)}: median, 50% and 95%")
    ax.legend(frameon=False)
    return returned


def terms_chart(likelihood: Terms, ax: Axes | None) -> Drawn:
    ax, returned = one_panel(ax)
    ax.plot(likelihood.time, likelihood.terms, ".-", color=COLOURS[0], linewidth=0.6)
    ax.set(ylabel="log-likelihood of each observation", title=literal(likelihood.record["model"]))
    _time_axis(ax, likelihood.time)
    return returned


def fit_chart(fit: Fitted, ax: Axes | None) -> Drawn:
    columns, profiles = fit.record["columns"][:6], fit.record["profiles"]
    if ax is not None:
        _series(ax, fit, columns[0])
        return ax
    axes = panels(len(columns) + 1 + len(profiles))
    for panel, name in zip(axes, columns, strict=False):
        _series(panel, fit, name)
    _traces(axes[len(columns)], fit)
    for panel, (name, profile) in zip(axes[len(columns) + 1 :], profiles.items(), strict=True):
        panel.errorbar(
            profile["at"], profile["loglik"], profile["stderr"], fmt="o-", color=COLOURS[0]
        )
        panel.axhline(profile["cutoff"], color="0.3", linestyle="--", label="95% cut-off")
        panel.set(xlabel=literal(name), ylabel="profile log-likelihood")
        panel.legend(frameon=False, fontsize=8)
    figure = figure_of(axes[0])
    figure.suptitle(f"{literal(fit.record['model'])}: fit, with medians and 50% and 95% bands")
    return figure


def _series(ax: Axes, fit: Fitted, name: str) -> None:
    label = "fitted" if fit.record["method"] == "deterministic" else "one step ahead"
    _bands(ax, fit.bands, name, COLOURS[0], label)
    if ahead := fit.stored_forecast:
        _bands(ax, ahead, name, COLOURS[1], "forecast")
    size = 4 if len(fit.data.time) < 100 else 1.5
    ax.plot(fit.data.time, fit.data.values[name], "ko", markersize=size, label="data")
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
