"""The figure of scored forecasts."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._base.dating.calendar import has_dates
from .._base.types import Json
from .style import COLOURS, Drawn, figure_of, literal, panels, show_dates

_MOST_LOCATIONS = 4
Arrays = Mapping[str, np.ndarray]


def score_chart(record: Mapping[str, Json], own: Arrays, ax: Axes | None) -> Drawn:
    if ax is not None:
        _over_time(ax, record, own)
        return ax
    locations = list(dict.fromkeys(own["location"]))
    *fans, course, calibration = panels(min(len(locations), _MOST_LOCATIONS) + 2)
    for panel, name in zip(fans, locations, strict=False):
        _forecasts(panel, own, name)
    fans[0].legend(frameon=False, fontsize=8)
    _over_time(course, record, own)
    below = (own["observed"][:, None] < own["quantiles"]) + 0.5 * (
        own["observed"][:, None] == own["quantiles"]
    )
    calibration.plot([0, 1], [0, 1], ":", color="0.5")
    calibration.plot(own["level"], below.mean(axis=0), ".-", color=COLOURS[0])
    calibration.set(xlabel="level", ylabel="share of outcomes below the quantile")
    part = f", with {len(fans)} of {len(locations)} locations" * (len(fans) < len(locations))
    figure_of(course).suptitle(literal(record.get("target") or record["model"]) + part)
    return figure_of(course)


def _forecasts(ax: Axes, own: Arrays, location: str) -> None:
    """The outcomes, and as many of the forecasts as do not overlap."""
    here = own["location"] == location
    low, middle, high = (abs(own["level"] - x).argmin() for x in (0.025, 0.5, 0.975))
    label = f"median and {own['level'][high] - own['level'][low]:.0%}"
    for origin in np.unique(own["origin"][here])[:: len(set(own["horizon"]))]:
        rows = here & (own["origin"] == origin)
        time, values = own["time"][rows], own["quantiles"][rows]
        ax.fill_between(time, values[:, low], values[:, high], color=COLOURS[0], alpha=0.25)
        ax.plot(time, values[:, middle], ".-", color=COLOURS[0], markersize=3, label=label)
        label = ""
    ax.plot(own["time"][here], own["observed"][here], "k.", label="outcome")
    ax.set_title(literal(location), fontsize=10)
    if has_dates(own["time"]):
        show_dates(ax)


def _over_time(ax: Axes, record: Mapping[str, Json], own: Arrays) -> None:
    origins, places = np.unique(own["origin"], return_inverse=True)
    for key, label, colour in (
        ("score", "forecasts", COLOURS[0]),
        ("baseline_score", "baseline", "0.5"),
    ):
        if np.isfinite(own[key]).any():
            means = np.bincount(places, own[key]) / np.bincount(places)
            ax.plot(origins, means, ".-", color=colour, label=label)
    ax.set(xlabel="origin", ylabel="mean score" + " of log(1 + x)" * record["log"], ylim=(0, None))
    ax.legend(frameon=False, fontsize=8)
    if has_dates(origins):
        show_dates(ax)
