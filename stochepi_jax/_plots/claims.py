"""Figures of claims: each measured value beside its bound, or a map of a search."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from .._base.estimate import Estimate
from .._base.namespace import Namespace
from .._base.types import Json
from .style import COLOURS, MOST_PANELS, Drawn, figure_of, literal, one_panel, panels

_KINDS = {
    "met, and holds": (COLOURS[0], "o"),
    "met, and seems to fail": (COLOURS[1], "X"),
    "not met, yet true": (COLOURS[2], "^"),
    "not met, and false": ("0.65", "."),
    "undecided": (COLOURS[4], "s"),
}


def margins_chart(model: str, claims: Sequence[Namespace], ax: Axes | None) -> Drawn:
    rows = [
        (claim, row)
        for claim in claims
        for row in claim.conclusions
        if row["left"] and claim.verdict != "not applicable"
    ][:40]
    ax, returned = one_panel(ax, 1.6 + 0.55 * len(rows))
    for side, colour, marker, label in (
        ("right", COLOURS[1], "|", "bound"),
        ("left", COLOURS[0], "o", "measured, with its 95% interval"),
    ):
        found = [Estimate.among(row[side]) for _, row in rows]
        values, errors = [x.value for x in found], [x.high - x.value for x in found]
        style = {"color": colour, "markersize": 16 if side == "right" else 5, "markeredgewidth": 2}
        ax.errorbar(values, range(len(rows)), xerr=errors, fmt=marker, label=label, **style)
    labels = [f"{claim.name:.45}: {claim.verdict}\n{row['text']:.55}" for claim, row in rows]
    ax.set_yticks(range(len(rows)), map(literal, labels), fontsize=8)
    ax.set(xlabel="value", ylim=(len(rows) - 0.5, -1.2))
    ax.set_title(literal(model) + ": no claim applies" * (not rows))
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper right")
    if returned is not ax:
        figure_of(ax).set_figwidth(8.5)
    return returned


def search_chart(
    record: Mapping[str, Json], arrays: Mapping[str, np.ndarray], ax: Axes | None
) -> Drawn:
    """Map each claim over the first two parameters that were searched."""
    claims = record["claims"][: MOST_PANELS if ax is None else 1]
    axes = panels(len(claims)) if ax is None else [ax]
    names, points = list(record["search"]["region"]), arrays["points"]
    for place, (panel, claim) in enumerate(zip(axes, claims, strict=True)):
        met, true = arrays["met"][place], arrays["concluded"][place]
        kinds = np.where(met * true == 0, 4, 2 * (met < 0) + (true < 0))
        heights = points[:, 1] if len(names) > 1 else kinds
        for kind, (label, (colour, marker)) in enumerate(_KINDS.items()):
            x, y = points[kinds == kind, 0], heights[kinds == kind]
            panel.scatter(x, y, 18, colour, marker=marker, linewidths=0, label=label)
        at = [x["parameters"] for x in record["counterexamples"] if x["claim"] == claim["name"]]
        x, y = [p[names[0]] for p in at], [p[names[1]] if len(names) > 1 else 1 for p in at]
        panel.scatter(x, y, 140, "black", marker="*", label="confirmed counterexample")
        panel.set_title(literal(textwrap.fill(claim["name"], 40, max_lines=2)), fontsize=10)
        panel.set_xlabel(literal(names[0]))
        if len(names) > 1:
            panel.set_ylabel(literal(names[1]))
        else:
            panel.set_yticks([])
    if ax is not None:
        ax.legend(fontsize=8)
        return ax
    key, figure = axes[0].get_legend_handles_labels(), figure_of(axes[0])
    figure.legend(*key, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
