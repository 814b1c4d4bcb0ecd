"""Each figure of the papers, and one for each theorem of the two that have none."""

import functools
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import models
from .._analysis.simulate import simulate
from .._analysis.stationary import stationary
from .._deterministic.equilibria import equilibria
from .._model.model import Model
from .._plots import papers as draw
from .._plots.style import COLOURS, panels
from .._results.ensemble import Ensemble
from . import cases

_XU, _TAN, _LEI = "Xu and Zhang 2019", "Tan and Guo 2014", "Lei and Yang 2016"


class Figures:
    def __init__(self, paths: int, seed: int) -> None:
        self.paths, self.seed = paths, seed

    def by_name(self) -> dict[str, Callable[[], Figure]]:
        return {
            "xu-zhang-figure-1": self.siqs_extinction,
            "xu-zhang-figure-2": self.siqs_persistence,
            "xu-zhang-figure-3": functools.partial(self.siqs_law, 3, "6.2a"),
            "xu-zhang-figure-4": functools.partial(self.siqs_law, 4, "6.2b"),
            **{f"mutation-figure-{k}": functools.partial(self.mutation, k) for k in (1, 2, 3, 4)},
            "wu-liao-figure-1": self.proportional,
            "tan-guo-theorem-1": self.saturated_decay,
            "tan-guo-theorem-2": self.saturated_law,
            "lei-yang-theorem-2": self.relapse_extinction,
            "lei-yang-theorem-3": self.relapse_persistence,
        }

    def run(self, model: Model, t_end: float) -> Ensemble:
        paths, seed = self.paths, self.seed
        return simulate(
            model, t_end=t_end, paths=paths, keep=paths, saves=501, seed=seed, float64=True
        )

    def panel(
        self, ax: Axes, model: Model, t_end: float, title: str = "", stable: bool = False
    ) -> Ensemble:
        """Run a model and draw its compartments, with its stable equilibrium if that is wanted."""
        run = self.run(model, t_end)
        draw.compartments(ax, run.t, run.kept, title, _stable(model).values() if stable else ())
        return run

    def siqs_extinction(self) -> Figure:
        axes, examples = panels(3), cases.siqs_examples()
        for ax, letter in zip(axes, "abc", strict=True):
            model = examples[f"6.1{letter}"]
            p = model.parameters
            title = rf"({letter}) $\mu$ = {p.mu:g}, $\sigma$ = {p.sigma:g}"
            self.panel(ax, model, 200, title)
        return draw.finish(axes, f"{_XU}, Figure 1: the infection dies out")

    def siqs_persistence(self) -> Figure:
        axes, examples = panels(2), cases.siqs_examples()
        for ax, letter in zip(axes, "ab", strict=True):
            model = examples[f"6.2{letter}"]
            title = rf"({letter}) $\sigma$ = {model.parameters.sigma:g}"
            self.panel(ax, model, 200, title, stable=True)
        return draw.finish(axes, f"{_XU}, Figure 2: the infection persists")

    def siqs_law(self, number: int, example: str) -> Figure:
        model, axes = cases.siqs_examples()[example], panels(6)
        run, law = self.run(model, 1000), stationary(model, seed=self.seed)
        for place, name in enumerate(model.compartments):
            over_time, density = axes[place], axes[3 + place]
            draw.path_over_bands(over_time, run.t, run.kept[name], place, f"${name}$")
            over_time.set_ylabel(f"${name}$")
            edges, heights = law.density[name]
            look = {"color": COLOURS[place], "alpha": 0.5, "density": True}
            density.hist(run.kept[name][0, run.t > 100], edges[::4], **look)
            density.stairs(heights, edges, color="black", label="stationary law, from many paths")
            density.set(xlabel=f"${name}$ (bars: one path after t = 100)", ylabel="density")
        sigma = model.parameters.sigma
        return draw.finish(axes, rf"{_XU}, Figure {number}: the law at $\sigma$ = {sigma:g}")

    def mutation(self, number: int) -> Figure:
        model, axes = cases.mutation_figures()[number], panels(1)
        self.panel(axes[0], model, 10 if number % 2 else 100, stable=True)
        outcome = "both strains die out" if number % 2 else "the mutant persists"
        noise = "with noise" if number > 2 else "without noise"
        return draw.finish(axes, f"Virus mutation, Figure {number}: {noise}, {outcome}")

    def proportional(self) -> Figure:
        model, axes = models.sir_proportional(), panels(1)
        self.panel(axes[0], model, 50, stable=True)
        axes[0].set_ylabel("share of population")
        return draw.finish(axes, "Wu and Liao 2016, Figure 1")

    def saturated_decay(self) -> Figure:
        axes = panels(2)
        holds = ("Theorem 1, corrected", cases.SATURATED_1_HOLDS, "(a) corrected: it holds")
        fails = ("Theorem 1, as printed", cases.SATURATED_1_FAILS, "(b) as printed: it fails")
        for ax, (claim, parameters, title) in zip(axes, (holds, fails), strict=True):
            model = models.sir_saturated(**parameters)
            run = self.run(model, 100)
            late, label = run.t >= run.t[-1] / 10, r"$\ln(I + R)/t$"
            rates = np.log((run.kept["I"] + run.kept["R"])[:, late]) / run.t[late]
            draw.path_over_bands(ax, run.t[late], rates, 0, label)
            draw.bound(ax, cases.named_in(model, claim, "bound"), "the theorem's upper bound")
            ax.set(ylabel=label, title=title)
        return draw.finish(axes, f"{_TAN}, Theorem 1: the rate of decay")

    def saturated_law(self) -> Figure:
        axes, holds = panels(2), models.sir_saturated(**cases.SATURATED_2_HOLDS)
        self.panel(axes[0], holds, 100, r"(a) $\alpha_1$ = 1: a periodic law")
        run = self.run(models.sir_saturated(**cases.SATURATED_2_FAILS), 100)
        draw.path_over_bands(axes[1], run.t, np.log10(run.kept["I"]), 1, "$I$")
        axes[1].set(ylabel=r"$\log_{10} I$", title=r"(b) $\alpha_1$ = 0.001: it dies out")
        return draw.finish(axes, f"{_TAN}, Theorem 2: two cases that meet its conditions")

    def relapse_extinction(self) -> Figure:
        axes = panels(2)
        for ax, letter, sigma in zip(axes, "ab", (0.05, 0.3), strict=True):
            model = models.siri(lam=0.09, sigma=sigma)
            self.panel(ax, model, 100, rf"({letter}) $\lambda$ = 0.09, $\sigma$ = {sigma:g}")
        return draw.finish(axes, f"{_LEI}, Theorem 2: with $R_0$ below 1 it dies out")

    def relapse_persistence(self) -> Figure:
        model, axes = models.siri(), panels(2)
        run = self.panel(axes[0], model, 200, "(a) paths about the equilibrium", stable=True)
        squares = sum((run.kept[name] - level) ** 2 for name, level in _stable(model).items())
        means = np.cumsum(squares, axis=1) / np.arange(1, len(run.t) + 1)
        draw.path_over_bands(axes[1], run.t, means, 3, "squared distance")
        draw.bound(axes[1], cases.named_in(model, "Theorem 3", "bound"), "the theorem's bound")
        axes[1].set(ylabel="time average", yscale="log", title="(b) squared distance from it")
        return draw.finish(axes, f"{_LEI}, Theorem 3: with $R_0$ above 1")


def _stable(model: Model) -> dict[str, float]:
    return next(each.state for each in equilibria(model) if each.stable)
