"""Hold a verdict against the other evidence, and say what each figure assumes."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np

from .._base.graphs import eagerly
from .._deterministic.attractor import Host, Kind, attracts
from .._deterministic.delayed_stability import delayed_eigenvalues
from .._deterministic.disease_free import DiseaseFree
from .._deterministic.drivers import by_label
from .._deterministic.equilibria import Equilibrium, equilibria, why_not_listed
from .._deterministic.reproduction import REASONS, NextGeneration
from .._deterministic.seasons import time_dependence
from .._model.equations import Values
from .._model.groups.layout import Layout
from .._model.model import Model
from .._montecarlo.plan import Plan
from .long_run.invasion import scales_of
from .long_run.own_paths import OwnGrowth, own_growth
from .lyapunov import Exponent

# As shares of a typical rate, and of R0: what is too near a threshold to lie on a side of it.
_NEAR = 2e-3
# The share of people that must be at other labels than at the start, for a note to say so.
_RESETTLED = 0.05


def _shares_by(layout: Layout, group: str | int, y: Values) -> np.ndarray:
    people = by_label(layout, group, y)
    return people / people.sum() if people.any() else np.full(len(people), np.nan)


def listed_equilibria(model: Model, free: DiseaseFree) -> list[Equilibrium]:
    """The model's equilibria, or none if it is too large for the search."""
    return [] if why_not_listed(free.equations) else equilibria(model, t_start=free.t_start)


class Evidence(NamedTuple):
    """What is found of a model apart from its exponent. `size` is a typical rate."""

    plan: Plan
    free: DiseaseFree
    generation: NextGeneration
    equilibria: list[Equilibrium]
    growth_without_noise: float
    own: OwnGrowth
    size: float

    @staticmethod
    def gathered(
        plan: Plan, free: DiseaseFree, generation: NextGeneration, states: Future[list[Equilibrium]]
    ) -> "Evidence":
        """Find the rest of the evidence, while the search for equilibria goes on."""
        p, attractor, stays = dict(plan.model.parameters), generation.attractor, generation.stays
        growth = generation.growth_rate
        with eagerly(), np.errstate(all="ignore"):
            scales = jax.device_get(scales_of(free, p, attractor))
            own = own_growth(plan, free, generation, scales)
            loses_late = (stays.outflow.any(axis=1) & ~stays.holds).any()
            if loses_late and time_dependence(free.equations) != "periodic":
                # The leading root need not be real.
                infected = np.eye(free.layout.size(free.equations.compartments))
                infected = infected[:, free.places(free.infected)]
                given = attractor.season, free.whole(attractor.mean), p, infected
                growth = delayed_eigenvalues(free.equations, *given).real.max()
        size = float(scales.size)
        return Evidence(plan, free, generation, states.result(), float(growth), own, size)

    @property
    def _is_noise_free(self) -> bool:
        """Whether the exponent and the growth without noise are of the same thing."""
        equations = self.free.equations
        random = equations.noises or equations.jumps or equations.regimes or equations.gammas
        return not (random or equations.covariates or time_dependence(equations) == "other")

    def disagreement(self, exponent: Exponent) -> str | None:
        """Why the exponent's verdict cannot be given, if it cannot."""
        side, r0 = {"persists": 1, "dies out": -1}.get(exponent.verdict, 0), self.generation.r0
        growth, value = self.growth_without_noise, exponent.value
        if -side * self.own.rate > self.own.margin:
            return (
                f"the exponent is {value:+.3g}, but on the model's own paths a tiny infection "
                f"{'shrinks' if side > 0 else 'grows'}, as it may where a rate jumps at zero"
            )
        clear = abs(r0 - 1) > _NEAR + 2 * self.generation.error and abs(growth) > _NEAR * self.size
        if clear and (r0 > 1) != (growth > 0):
            return f"R0 is {r0:.4g}, but without noise a trace grows at the rate {growth:+.3g}"
        if self._is_noise_free and -side * growth > _NEAR * self.size:
            return f"the exponent is {value:+.3g}, but the equations alone give {growth:+.3g}"
        return None

    @property
    def is_bistable(self) -> bool:
        """Whether a stable endemic state stands beside a disease-free one that is stable too."""
        endemic = any(each.stable and not each.disease_free for each in self.equilibria)
        # With seasons the equilibria are those of the mean rates, and so is this guess.
        return endemic and bool(self.generation.guess < 1 and self.growth_without_noise < 0)

    def warnings(self, exponent: Exponent) -> Iterator[str]:
        growth, r0 = self.growth_without_noise, self.generation.r0
        allowed = 0.02 * abs(growth) + _NEAR * self.size + exponent.high - exponent.low
        if reason := self.disagreement(exponent):
            yield f"the verdict is undecided: {reason}"
        elif self._is_noise_free and abs(exponent.value - growth) > allowed:
            yield (
                f"with no noise the exponent should be the growth without noise, {growth:.4g}, so "
                "one of them is off; try a smaller dt and a later t_end"
            )
        endemic = any(not each.disease_free for each in self.equilibria)
        endemic |= bool(why_not_listed(self.free.equations))
        if r0 > 1 + _NEAR and self.generation.guess > 1 and not endemic:
            yield (
                "R0 is above 1, but no endemic equilibrium was found: an outbreak may burn out for "
                "want of new susceptibles, or grow without bound, or the search has missed it"
            )

    def notes(self) -> Iterator[str]:
        free, equations, generation = self.free, self.free.equations, self.generation
        for name in free.infected:
            if name not in self.plan.model.infected:
                yield f"{name} is counted as infected, because the infection returns from it"
        for what, part in [
            ("take each switching parameter at its mean over time", equations.regimes),
            ("take each mean-reverting noise at 0", equations.reverting),
            ("take the jumps at their mean", equations.jumps),
        ]:
            yield from [f"R0 and the equilibria {what}"] * bool(part)
        written = self.plan.equations
        recurring = len(equations.timetable.entries) if equations.timetable else 0
        if written.triggers or (written.timetable and len(written.timetable.entries) > recurring):
            yield (
                "R0 and the exponent are of a trace of infection: they leave out the events that "
                "have a test or do not recur, so a switch keeps its initial value"
            )
        match time_dependence(equations):
            case "periodic":
                yield "the rates are periodic; the equilibria are those of their means"
            case "other":
                span = "over the run" if equations.covariates else "after the run's end"
                yield (
                    "the rates change with time and do not repeat: R0 and the equilibria are for "
                    f"t = {free.t_start:g}, and the exponent is the mean {span}"
                )
        if equations.discrete:
            yield "R0 and the exponent are those of the differential equation, and not of its steps"
        for name, length in free.layout.split(generation.stays.length, free.infected).items():
            if length.any():
                stay = length.max()
                yield f"{name} is a fixed stay of {stay:.6g}: it holds those who came in since"
        yield from self._notes_on_groups()
        if generation.reason:
            yield f"R0 cannot be told: {REASONS[generation.reason]}"
        if self.is_bistable:
            yield (
                "a stable endemic state stands beside the disease-free one, as in a backward "
                "bifurcation, so the verdict holds only for a small outbreak"
            )
        for state in self._other_attractors():
            yield (
                f"without the infection the model can also settle at {state}; all here is for the "
                "state that its start leads to, and --init gives another start"
            )
        if np.isnan(self.own.rate):
            yield "the model's own paths could not be followed, so the verdict is unchecked"

    def _notes_on_groups(self) -> Iterator[str]:
        free, attractor, layout = self.free, self.generation.attractor, self.free.layout
        if reason := why_not_listed(free.equations):
            yield f"{reason}, so none is listed, and a backward bifurcation would go unseen"
        if layout and (
            attractor.kind != Kind.POINT or time_dependence(free.equations) == "periodic"
        ):
            yield "the labels' shares and elasticities are for the mean rates and the mean state"
        start, settled = self.plan.model.start(), layout.split(attractor.mean, free.others)
        for group in layout.whole:
            shares = [_shares_by(layout, group, x) for x in (start, settled)]
            if abs(shares[0] - shares[1]).sum() / 2 > _RESETTLED:
                yield (
                    f"without the infection people settle otherwise over {group} than they start; "
                    "R0 and the exponent are for where they settle, and not for the first outbreak"
                )

    def _other_attractors(self) -> Iterator[str]:
        free, attractor = self.free, self.generation.attractor
        p = dict(self.plan.model.parameters)
        for each in self.equilibria if not free.form.linear else ():
            others = np.array(
                [each.state[x] for k in free.others for x in free.layout.cell_names(k)]
            )
            used = np.allclose(others, attractor.mean, 1e-3, 1e-6 * abs(attractor.mean).max())
            if not each.disease_free or (used and attractor.kind != Kind.WANDERING):
                continue
            with eagerly():
                stable = attracts(Host(free, p, attractor.season), others)
            if stable and not (used and (free.form.forced or free.form.remembers)):
                yield ", ".join(f"{name} = {each.state[name]:.6g}" for name in free.others)
