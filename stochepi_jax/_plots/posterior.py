"""The figure of a posterior: its predictive check, and its draws in pairs."""

from collections.abc import Mapping

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure, SubFigure

from .fit import Fitted, checks_chart
from .style import COLOURS, literal

_MOST_PARAMETERS, _MOST_POINTS, _MOST_CHAINS = 8, 1500, 8


def posterior_chart(fit: Fitted, draws: Mapping[str, np.ndarray]) -> Figure:
    shown = dict(list(draws.items())[:_MOST_PARAMETERS])
    side = max(1.4 * len(shown), 6)
    figure = pyplot.figure(figsize=(5 + side, side), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[5, side])
    checks_chart(fit, figure.add_subfigure(halves[0]))
    _pairs(figure.add_subfigure(halves[1]), shown)
    part = f", the first {len(shown)} of {len(draws)} parameters" * (len(shown) < len(draws))
    figure.suptitle(f"{literal(fit.record['model'])}: posterior{part}")
    return figure


def _pairs(figure: SubFigure, draws: Mapping[str, np.ndarray]) -> None:
    """Each chain has its own outline on the diagonal, so that one which strays shows."""
    names, axes = list(draws), figure.subplots(len(draws), len(draws), squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(axes):
        x, y = draws[names[column]], draws[names[row]]
        ax.set_visible(column <= row)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8, labelleft=not column and row > 0)
        ax.locator_params(nbins=3)
        if row == column:
            edges = ax.hist(x.ravel(), 30, density=True, color=COLOURS[0], alpha=0.5)[1]
            for chain in x[:_MOST_CHAINS]:
                ax.hist(chain, edges, density=True, histtype="step", color="0.3", linewidth=0.3)
            ax.set_yticks([])
        elif column < row:
            thinned = slice(None, None, -(-x.size // _MOST_POINTS))
            ax.plot(x.ravel()[thinned], y.ravel()[thinned], ".", color=COLOURS[0], alpha=0.3, ms=2)
        ax.set_xlabel(literal(names[column]) * (row == len(names) - 1))
        ax.set_ylabel(literal(names[row]) * (not column and row > 0))
