"""Figures of studies, and of the best policy."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from .._base.types import Json, Record
from .style import COLOURS, Drawn, literal, time_axis

_MOST_OUTCOMES, _MOST_ROWS, _MOST_CURVES = 8, 25, 6
_BASELINE = "0.45"


def study_chart(
    record: Mapping[str, Json], levels: np.ndarray, law: np.ndarray, ax: Axes | None
) -> Drawn:
    names = list(record["expressions"])[:_MOST_OUTCOMES]
    if ax is not None:
        _laws(ax, record, names[0], levels, law[:, 0])
        return ax
    kinds = [x for x in ("differences", "sensitivity", "gradient") if record[x]]
    rows = [
        len(record["outcomes"]),
        *(len(y) + 1 for x in kinds[bool(record["differences"]) :] for y in record[x].values()),
    ]
    size = (
        max(4.2 * (1 + len(kinds)), 6.4),
        len(names) * (1.25 + 0.26 * min(max(rows), _MOST_ROWS)) + 0.6,
    )
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(names), 1 + len(kinds), squeeze=False)
    draw = {"differences": _differences, "sensitivity": _indices, "gradient": _slopes}
    for place, (name, (first, *others)) in enumerate(zip(names, grid, strict=True)):
        _laws(first, record, name, levels, law[:, place])
        for kind, other in zip(kinds, others, strict=True):
            if kind == "differences" or name in record[kind]:
                draw[kind](other, record, name)
            else:
                other.set_axis_off()
    figure.suptitle(literal(record["model"]))
    entries = {
        y: x for each in grid.flat for x, y in zip(*each.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _laws(
    ax: Axes, record: Mapping[str, Json], name: str, levels: np.ndarray, law: np.ndarray
) -> None:
    scenarios, is_chance = list(record["outcomes"])[:_MOST_ROWS], name in record["probabilities"]
    means = [record["outcomes"][scenario][name]["mean"] for scenario in scenarios]
    for row, mean in enumerate(means):
        if is_chance:
            ax.barh(row, mean["value"], 0.55, color=COLOURS[0], alpha=0.5)
            continue
        for share, alpha in ((0.9, 0.25), (0.5, 0.5)):
            low, high = np.interp([0.5 - share / 2, 0.5 + share / 2], levels, law[row])
            label = f"middle {share:.0%} of the paths"
            ax.barh(row, high - low, 0.55, low, color=COLOURS[0], alpha=alpha, label=label)
    _points(ax, means, scenarios)
    ax.use_sticky_edges = is_chance
    ax.set_title(literal(name), loc="left", fontweight="bold")
    text = literal(record["expressions"][name][:50])
    ax.set_xlabel(f"probability of {text}" if is_chance else text)


def _differences(ax: Axes, record: Mapping[str, Json], name: str) -> None:
    changes = dict(list(record["differences"].items())[: _MOST_ROWS - 1])
    nothing = {"value": np.nan, "low": np.nan, "high": np.nan}
    _points(ax, [nothing, *(each[name] for each in changes.values())], ["", *changes])
    ax.axvline(0, color=_BASELINE, linewidth=1)
    ax.set_xlabel("change from the baseline")


def _indices(ax: Axes, record: Mapping[str, Json], name: str) -> None:
    factors = sorted(record["sensitivity"][name].items(), key=lambda x: -x[1]["total"]["value"])
    factors, chance = factors[: _MOST_ROWS - 1], record["chance"][name]
    for kind, offset, colour, label in (
        ("first", -0.18, 1, "alone"),
        ("total", 0.18, 4, "with interactions"),
    ):
        value, reach = _with_reach([each[kind] for _, each in factors])
        ax.barh(
            np.arange(len(factors)) + offset,
            value,
            0.36,
            xerr=reach,
            color=COLOURS[colour],
            label=label,
        )
    value, reach = _with_reach([chance])
    ax.barh(len(factors), value, 0.5, xerr=reach, color="0.7")
    _label_rows(ax, [*(factor for factor, _ in factors), "chance"])
    ax.set(xlim=(0, 1.02), xlabel="share of the baseline's variance")


def _slopes(ax: Axes, record: Mapping[str, Json], name: str) -> None:
    slopes = dict(list(record["gradient"][name].items())[:_MOST_ROWS])
    _points(ax, list(slopes.values()), list(slopes))
    ax.axvline(0, color=_BASELINE, linewidth=1)
    ax.set_xlabel("derivative of the baseline's mean")


def _points(ax: Axes, estimates: Sequence[Record], labels: Sequence[str]) -> None:
    value, reach = _with_reach(estimates)
    style = {
        "color": "black",
        "markersize": 4,
        "capsize": 3,
        "label": "mean, with its 95% interval",
    }
    ax.errorbar(value, np.arange(len(value)), xerr=reach, fmt="o", **style)
    _label_rows(ax, labels)


def _with_reach(estimates: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    value, low, high = (
        np.array([x[k] for x in estimates], float) for k in ("value", "low", "high")
    )
    return value, np.nan_to_num([value - low, high - value]).clip(0)


def _label_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [literal(label[:28]) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right", "left"]].set_visible(False)


def policy_chart(
    record: Mapping[str, Json], arrays: Mapping[str, np.ndarray], ax: Axes | None
) -> Drawn:
    if ax is not None:
        _epidemics(ax, record, arrays)
        return ax
    figure = pyplot.figure(figsize=(7.5, 6), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=(3, 2))
    _epidemics(top, record, arrays)
    top.set_title(literal(f"{record['model']}: the least {record['minimize']}"[:90]))
    if len(arrays["control"]):
        t = time_axis(bottom, record, arrays["control_t"])
        for name, values, colour in zip(
            arrays["control"][:_MOST_CURVES], arrays["policy"], COLOURS, strict=False
        ):
            bottom.plot(t, values, color=colour, label=literal(name))
        bottom.sharex(top)
        bottom.set_ylabel("with the best policy")
        bottom.legend(frameon=False)
    else:
        _within_bounds(bottom, record)
    for each in (top, bottom):
        each.spines[["top", "right"]].set_visible(False)
    return figure


def _epidemics(ax: Axes, record: Mapping[str, Json], arrays: Mapping[str, np.ndarray]) -> None:
    t, labels = time_axis(ax, record, arrays["t"]), ("as the model stands", "with the best policy")
    for (low, median, high), label, colour in zip(
        arrays["epidemic"], labels, (_BASELINE, COLOURS[0]), strict=True
    ):
        ax.fill_between(t, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(t, median, color=colour, label=label)
    total = " + ".join(record["infected"])
    for own in record["constraints"].values():
        if (
            own["expression"].replace(" ", "") == f"peak({total})".replace(" ", "")
            and own["at_most"]
        ):
            ax.axhline(
                own["at_most"],
                color=COLOURS[1],
                linestyle="--",
                linewidth=1,
                label="limit on the mean peak",
            )
    spread = ": median, and middle 90%" * (record["paths"] > 1)
    ax.set_ylabel(literal(total) + spread)
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.legend(frameon=False)


def _within_bounds(ax: Axes, record: Mapping[str, Json]) -> None:
    names, values = list(record["parameters"]), np.array(list(record["parameters"].values()))
    low, high = np.transpose([record["free"][name] for name in names])
    is_alike = np.ptp(low) == np.ptp(high) == 0
    bars = ax.bar(
        range(len(names)),
        values if is_alike else (values - low) / (high - low),
        0.7,
        color=COLOURS[0],
    )
    if len(names) <= _MOST_ROWS:
        ax.bar_label(bars, [f"{value:.3g}" for value in values], fontsize=8)
    shown = range(0, len(names), -(-len(names) // _MOST_ROWS))
    slant = {"rotation": 45, "ha": "right"} if len(names) > 5 else {}
    ax.set_xticks(shown, [literal(names[place]) for place in shown], **slant)
    ax.set_ylabel("best value" if is_alike else "place between its bounds")
    ax.set_xlim(-0.6 - 1 / len(names), len(names) - 0.4 + 1 / len(names))
