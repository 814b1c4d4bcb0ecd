"""Put a generated model's question to the package, at default settings, and judge the answer."""

import itertools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import stochepi_jax as se

from .events import Eventful, solve_with_events, text_with_events
from .groups import Grouped, suffix, text_of_twin, text_with_groups
from .invasion_reference import solve_invasion
from .models import text_of
from .reference import SAVES, solve

OUTCOMES = ("right", "warned", "refused", "silently wrong")
_PATHS, _LONG_PATHS = 6000, 1500
# The reference has errors too: so many standard errors, and this share of a quantity's scale.
_STDERRS, _UNSEEN = 4, 2e-4


class Figure(NamedTuple):
    """One of ours with its interval, beside the reference with its standard error."""

    name: str
    value: float
    low: float
    high: float
    truth: float
    noise: float
    scale: float

    @property
    def is_wrong(self):
        allowed = max(0.01 * abs(self.truth), self.high - self.low)
        return (
            not abs(self.value - self.truth)
            <= allowed + _STDERRS * self.noise + _UNSEEN * self.scale
        )

    def __str__(self):
        ours = f"{self.value:.5g} ({self.low:.5g} to {self.high:.5g})"
        return f"{self.name} is {ours}, for {self.truth:.5g} ± {self.noise:.2g}"


def judge(spec):
    """One of `OUTCOMES`, and the reason."""
    ask = {"simulate": _simulate, "extinction": _extinction, "stationary": _stationary}
    ask["threshold"] = _threshold
    if isinstance(spec, Grouped):
        ask = dict.fromkeys(ask, _beside_twin)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", se.AccuracyWarning)
        try:
            figures = list(ask[spec.question](spec, _loaded(file_of(spec))))
        except se.InputError as error:
            return "refused", str(error)
    for each in caught:
        # That an outbreak burns out casts no doubt on a figure.
        if issubclass(each.category, se.AccuracyWarning) and "burn out" not in str(each.message):
            return "warned", str(each.message)
    for figure in figures:
        if figure.high - figure.low > figure.scale / 5 > 0:
            return "warned", f"wide: {figure}"
    wrong = [str(figure) for figure in figures if figure.is_wrong]
    return "silently wrong" if wrong else "right", "; ".join(wrong[:3])


def file_of(spec):
    if isinstance(spec, Eventful):
        return text_with_events(spec)
    return text_with_groups(spec) if isinstance(spec, Grouped) else text_of(spec)


def _loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "generated.toml").write_text(text)
        return se.load_model(file)


def _simulate(spec, model):
    reference = solve_with_events if isinstance(spec, Eventful) else solve
    run, saved = se.simulate(model), reference(spec, _PATHS).saved
    count = saved.shape[-1]
    shared = [(k, np.argmin(abs(run.t - spec.t_end * k / SAVES))) for k in (2, 5, 10, SAVES)]
    shared = [(k, at) for k, at in shared if np.isclose(run.t[at], spec.t_end * k / SAVES)]
    for row, name in enumerate(spec.initial):
        scale = abs(saved[:, row].mean(-1)).max()
        for k, at in shared:
            x, when = saved[k, row], f"{name} at {run.t[at]:g}"
            ours = (each[name][at] for each in (run.mean, run.low, run.high))
            yield Figure(f"the mean of {when}", *ours, x.mean(), x.std() / count**0.5, scale)
        if count == 1:
            continue
        x, scale = saved[-1, row], np.quantile(saved[:, row], 0.95, axis=-1).max() or scale
        ours = (each[name][-1] for each in (run.sd, run.sd_low, run.sd_high))
        noise = np.square(x - x.mean()).std() / count**0.5 / (2 * x.std() or 1)
        yield Figure(f"the sd of {name}", *ours, x.std(), noise, max(scale, x.std()))
        for level in (0.05, 0.5, 0.95):
            reach = _STDERRS * (level * (1 - level) / count) ** 0.5
            below, truth, above = np.quantile(x, [level - reach, level, level + reach])
            ours = [each[name][-1] for each in (run.quantile(level), *run.quantile_interval(level))]
            noise = max(truth - below, above - truth) / _STDERRS
            # A few whole people have no quantile finer than one of them.
            size = max(scale, 11 * (spec.noise in ("counts", "exact")))
            yield Figure(f"the {level:.0%} quantile of {name}", *ours, truth, noise, size)


def _extinction(spec, model):
    """At a level that about a third of the paths reach, or at zero for a few whole people."""
    least, start = solve(spec, _PATHS).least, sum(spec.initial[x] for x in spec.infected)
    level = float(f"{min(np.quantile(least, 1 / 3), 0.9 * start):.3g}")
    if spec.noise == "counts":
        level = np.floor(level) if spec.population > 300 else 0
    if spec.noise in ("counts", "diffusion") and spec.population > 300:
        # The reference is a diffusion, which needs some people.
        level = max(level, 50)
    found = se.extinction_probability(model, max(level, 1e-90 * (spec.noise != "counts")))
    truth = (least <= max(level, 1e-90) + 0.5 * (spec.noise == "counts")).mean()
    noise = (max(truth * (1 - truth), 1 / _PATHS) / _PATHS) ** 0.5
    yield Figure(f"P({level:g})", found.value, found.low, found.high, truth, noise, 1)


def _stationary(spec, model):
    law, window = se.stationary(model), solve(spec, _LONG_PATHS).saved[SAVES // 2 + 1 :]
    for row, name in enumerate(spec.initial):
        means = window[:, row].mean(0)
        squares = np.square(window[:, row] - means.mean()).mean(0)
        for kind, found, x in (("mean", law.mean, means), ("variance", law.variance, squares)):
            ours = found[name].value, found[name].low, found[name].high
            scale = max(x.mean(), 1e-6 * means.mean() ** 2 * (kind == "variance"))
            yield Figure(f"the {kind} of {name}", *ours, x.mean(), x.std() / len(x) ** 0.5, scale)


def _threshold(spec, model):
    found, truth = se.threshold(model), solve_invasion(spec)
    if found.r0 is None or found.verdict == "undecided":
        raise se.InputError(f"{found.conclusion()} {found.record['notes']}")
    ours, scale = found.lyapunov, spec.unit
    yield Figure("the exponent", ours.value, ours.low, ours.high, *truth.exponent, scale)
    yield Figure("R0", *[found.r0] * 3, *truth.r0, 1)
    if abs(truth.exponent[0]) > _STDERRS * truth.exponent[1]:
        side = 1 if found.verdict == "persists" else -1
        yield Figure("the verdict", *[side] * 3, np.sign(truth.exponent[0]), 0, 1)


def _beside_twin(spec, model):
    """The reference for a model with groups is its twin without any, on other random numbers."""
    twin, alike = _loaded(text_of_twin(spec)), "alike" in spec.traits

    def figure(name, ours, theirs, scale):
        return Figure(name, *ours, theirs[0], (theirs[2] - theirs[1]) / 4, scale)

    def ends(estimate):
        return estimate.value, estimate.low, estimate.high

    if spec.question == "threshold":
        yield figure("R0", [se.r0(model)] * 3, [se.r0(twin)] * 3, 1)
        yield figure("the exponent", ends(se.lyapunov(model)), ends(se.lyapunov(twin, seed=1)), 1)
    elif spec.question == "extinction":
        with warnings.catch_warnings(action="ignore"):
            run = se.simulate(model, per_path=True, paths=256, solver="euler")
        level = 0.9 * min(np.median(sum(run.final[x] for x in spec.infected)), spec.first.sum())
        found = (se.extinction_probability(x, level, seed=k) for k, x in enumerate((model, twin)))
        yield figure(f"P({level:g})", *map(ends, found), 1)
    else:
        runs = se.simulate(model, by=list(spec.sizes)), se.simulate(twin, seed=1)
        rows = [
            (
                f"{name}[{suffix(cell)[1:].replace('_', ',')}]",
                name + suffix(spec.cells[0] if alike else cell),
            )
            for name, cell in itertools.product(spec.compartments, spec.cells)
        ]
        rows += [("D", "D")] * ("deaths" in spec.traits and not alike)
        kinds = {"mean": ("mean", "low", "high"), "sd": ("sd", "sd_low", "sd_high")}
        for names, at, kind in itertools.product(rows, (25, -1), kinds):
            both = (
                [getattr(x, k)[row][at] for k in kinds[kind]]
                for x, row in zip(runs, names, strict=True)
            )
            yield figure(
                f"the {kind} of {names[0]} at {runs[0].t[at]:g}",
                *both,
                5 * runs[1].max[names[1]].max(),
            )
