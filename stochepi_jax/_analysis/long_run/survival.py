"""The law given survival, the rate of extinction, and the mean time to extinction."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..._base.errors import InputError
from ..._base.estimate import Estimate, allowing_for
from ..._base.types import Numeric
from ..._deterministic.seasons import time_dependence
from ..._montecarlo.controller import BUDGET, paths_for_tolerance, refine_step
from ..._montecarlo.diagnostics import CERTAIN, health_warnings, smaller_step
from ..._montecarlo.estimates.survival import Survivors, follow_survivors
from ..._montecarlo.few_people import few_people_warnings, is_a_handful
from ..._montecarlo.measurement import Diagnostics, Health, StepError
from ..._montecarlo.plan import Plan
from ..._montecarlo.reducers.moments import Moments, half_width
from ..._montecarlo.runner import Outcome
from ..._montecarlo.statistics.first_passage import LEVEL, FirstPassage
from ..._solve.grid import Grid
from ..._solve.random.normals import Stream
from .schedule import effort

_SEGMENTS, _GROUP, _FIRST_GROUPS, _FEWEST_GROUPS = 256, 2048, 8, 12
# Of a model with many cells. The bias falls as one over this.
_SMALLEST_GROUP = 512
# The step error is measured against a run at so many times the step.
_LONGER = 4
_MOST_DOUBLINGS, _TOLERANCE, _GROSS = 7, 0.02, 0.1
# The step is refined while extrapolation would leave so large a share of a figure in doubt.
_MOST_DOUBT = 0.07
# Each step has groups of its own, from a multiple of this.
_APART = 2**40


class Groups(NamedTuple):
    """Independent groups at one step. The courses have the groups along their first axis."""

    grid: Grid
    courses: Survivors
    health: Health

    def merge(self, other: "Groups") -> "Groups":
        courses = jax.tree.map(lambda *both: np.concatenate(both), self.courses, other.courses)
        return Groups(self.grid, courses, self.health.merge(other.health))

    def over(self, start: float, end: float = 1.0) -> dict[str, np.ndarray]:
        """Each group's figures over a part of the run, with the groups along the last axis."""
        window = slice(1 + round(start * _SEGMENTS), 1 + round(end * _SEGMENTS))
        hazard, _, mean, variance, _ = (x[:, window] for x in self.courses)
        variance = variance + (mean - mean.mean(axis=(0, 1))) ** 2
        rate = hazard.mean(1) * _SEGMENTS / self.grid.span
        return {"rate": rate, "mean": mean.mean(1).T, "variance": variance.mean(1).T}

    def times(self) -> tuple[np.ndarray, float]:
        """Each group's mean time, and the share of it that lies beyond the run."""
        alive = np.exp(-np.cumsum(self.courses.hazard, axis=1))
        within = np.nan_to_num(alive[:, :-1] * self.courses.lived[:, 1:]).sum(1)
        if not (left := np.nan_to_num(alive[:, -1])).any():
            return within, 0.0
        rates = np.where(left > 0, self.over(0.5)["rate"], np.nan)
        if not (rate := np.nanmean(rates)):
            return within + np.inf, 1.0
        # Linear in each group's rate, since the mean of the reciprocals would be too large.
        beyond = (left - left.mean() * np.nan_to_num(rates / rate - 1)) / rate
        return within + beyond, np.nan_to_num(beyond.mean() / (within + beyond).mean(), nan=1)

    def figures(self) -> dict[str, Moments]:
        return {k: Moments.of(x) for k, x in (self.over(0.5) | {"time": self.times()[0]}).items()}

    def has_settled(self, names: tuple[str, ...]) -> bool:
        """Whether these figures are the same in the run's last quarter as in the two before."""
        if "time" in names:
            if self.times()[1] < 1e-3:
                return True
            names = ("rate", "mean")
        *earlier, last = (self.over(start, start + 0.25) for start in (0.25, 0.5, 0.75))
        changes = [
            (Moments.of(last[k] - x[k]), abs(last[k].mean(-1))) for k in names for x in earlier
        ]
        limits = (
            2.5 * half_width(x.stderr, x.samples) + 2e-3 * size + 1e-9 * size.max()
            for x, size in changes
        )
        return all(
            np.all(abs(x.mean) <= limit) for (x, _), limit in zip(changes, limits, strict=True)
        )


class Survival(NamedTuple):
    """The groups at the step, and at a longer one unless the model is discrete."""

    plan: Plan
    level: float
    fine: Groups
    coarse: Groups | None
    settled: bool

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.fine.health, self.fine.grid.dt, self.fine.grid.span, True)

    @property
    def samples(self) -> np.ndarray:
        """From the second half of the run, with shape (rows, count)."""
        kept = self.fine.courses.sample[:32, 1 + _SEGMENTS // 2 :]
        return np.moveaxis(kept, 2, 0).reshape(kept.shape[2], -1)

    @np.errstate(all="ignore")
    def estimate(self, name: str) -> Estimate:
        """With `auto`, it is extrapolated to dt = 0. Rates and times are so on their logarithms."""
        logarithmic = name in ("rate", "time")

        def scaled(groups: Groups) -> tuple[Numeric, Numeric]:
            found = groups.figures()[name]
            if name == "time" and np.isinf(groups.times()[0]).any():
                return np.inf, np.nan
            return (
                (np.log(found.mean), found.stderr / found.mean)
                if logarithmic
                else (found.mean, found.stderr)
            )

        value, stderr = scaled(self.fine)
        if not np.isfinite(value).all() and logarithmic:
            return Estimate(
                float(np.exp(value)),
                np.nan,
                0.0,
                np.inf if value > 0 or name == "rate" else 0.0,
                np.nan,
            )
        longer, noise = scaled(self.coarse) if self.coarse else (value, 0.0)
        error = np.nan_to_num((longer - value) / (_LONGER - 1), posinf=0, neginf=0)
        noise = np.nan_to_num(noise)
        total = np.hypot(_LONGER * stderr, noise) / (_LONGER - 1) if self.coarse else stderr
        doubt = abs(error) * _doubt(self.plan)
        half = np.hypot(half_width(total, len(self.fine.courses.hazard)), doubt)
        low, high = allowing_for(value, value, value, error, half)
        if self.plan.may_refine:
            value, stderr, error = value - error, total, 0 * error
            low, high = value - half, value + half
        if not logarithmic:
            return Estimate(value, stderr, low, high, error)
        size = np.exp(value)
        return Estimate(*map(float, (size, size * stderr, np.exp(low), np.exp(high), size * error)))

    def warnings(self, name: str, what: str) -> Iterator[str]:
        """Give the reasons to doubt the figure of that name."""
        yield from health_warnings(self.diagnostics, self.plan, what)
        if is_a_handful(self.level):
            yield from few_people_warnings(self.plan.model)
        found = self.estimate(name)
        if found.value == {"time": np.inf, "rate": 0}[name]:
            yield f"no path reached the level, so {what} is beyond measuring; try a higher level"
        elif found.stderr > 0.2 * found.value:
            yield f"a few paths decide {what}, so its error bar is rough; use more paths"
        elif abs(found.step_error) > _GROSS * found.value:
            advice = smaller_step(self.diagnostics, self.plan, 4)
            yield f"the step error of {what} is about {found.step_error:+.2g}; {advice}"


def _doubt(plan: Plan) -> float:
    """Of a correction of order 1, as whole people need. At order 2 it overshoots."""
    return 0.25 if plan.equations.counts else 0.8


@np.errstate(all="ignore")
def measure_survival(
    plan: Plan, passage: FirstPassage, level: float, names: tuple[str, ...]
) -> Survival:
    """Run until the named figures have settled, and the first of them is precise enough."""
    if (
        time_dependence(plan.equations) != "none"
        or plan.equations.covariates
        or plan.equations.timetable
    ):
        raise InputError(
            "the model changes with time, so there is no one rate of extinction or law given "
            "survival; `extinction` gives the probability by each time"
        )
    scheme = plan.scheme.on(plan.equations, milstein=True)
    size, budget = (
        min(_GROUP, plan.widened(_GROUP, _SMALLEST_GROUP)),
        BUDGET / effort(plan.equations),
    )
    size = max(size, _SMALLEST_GROUP // 4)

    def run(grid: Grid, groups: range) -> Groups:
        inputs = plan.but(grid=grid, float64=True).inputs()
        inputs = inputs._replace(p={**inputs.p, LEVEL: np.float64(level)})

        width = plan.batches_at_once(size, len(groups), _SEGMENTS * len(plan.equations.rows))

        def work(first: int) -> Outcome[Survivors]:
            starts = (grid.steps % 2**20 * _APART + (first + k) * size for k in range(width))
            first_paths = np.stack([Stream.of(plan.seed, x).first_path for x in starts])
            stream = Stream.of(plan.seed)._replace(first_path=first_paths)
            with jax.enable_x64():
                found = jax.device_get(follow_survivors(passage, scheme, size, inputs, stream))
            courses, health = jax.tree.map(lambda x: x[: groups.stop - first], found)
            return Outcome(courses, Health(*map(np.sum, health)))

        courses, health = plan.runner.collect(work, groups[::width])
        return Groups(grid, jax.tree.map(lambda *each: np.concatenate(each), *courses), health)

    def is_too_coarse(groups: Groups) -> bool:
        run = Diagnostics(groups.health, groups.grid.dt, groups.grid.span, True)
        return plan.may_refine and bool(run.overdraws() or groups.health.failed)

    # The span is found at the longer step, which is quicker.
    longer, dt = 1 if plan.is_exact else _LONGER, plan.grid.dt
    doublings = 0
    while True:
        steps = math.ceil(plan.grid.span * 2**doublings / (_SEGMENTS * longer * dt) - 1e-6)
        start = plan.grid.t_start
        grid = Grid(start, start + _SEGMENTS * steps * longer * dt, _SEGMENTS + 1, steps)
        halvings, coarse = refine_step(
            lambda k, grid=grid: run(grid.halved(k), range(_FIRST_GROUPS)), is_too_coarse
        )
        dt /= 2**halvings
        affordable = 2 * longer * coarse.grid.steps * size * _FEWEST_GROUPS <= 4 * budget
        fixed = "t_end" in plan.given or not affordable or doublings == _MOST_DOUBLINGS
        if fixed or coarse.has_settled(names):
            break
        doublings += 1

    fine = coarse
    for attempt in range(0 if plan.is_exact else 3):
        fine = run(coarse.grid.halved(2), range(_FEWEST_GROUPS))
        ours, theirs = (x.figures()[names[0]] for x in (fine, coarse))
        noise = np.hypot(ours.stderr / ours.mean, theirs.stderr / theirs.mean)
        error = StepError(np.log(theirs.mean / ours.mean), noise)
        affordable = 4 * fine.grid.steps * size * _FEWEST_GROUPS <= 4 * budget
        gross = error.least(CERTAIN) > (_LONGER - 1) * _MOST_DOUBT / _doubt(plan)
        if attempt == 2 or not (gross and affordable and plan.may_refine):
            break
        coarse = fine

    first, count = fine.figures()[names[0]], len(fine.courses.hazard)
    # More paths would not narrow what the extrapolation leaves in doubt.
    left = _doubt(plan) * abs(np.log(coarse.figures()[names[0]].mean / first.mean)) / (_LONGER - 1)
    wanted = plan.tolerance or np.fmax(_TOLERANCE, left)
    excess = 1.4 * half_width(first.stderr, count) / first.mean / wanted
    most = 1e8 if plan.tolerance else budget / fine.grid.steps
    paths = paths_for_tolerance(count * size, np.asarray(excess), most, size)
    groups = -(-plan.paths // size) if "paths" in plan.given else int(paths) // size

    def completed(found: Groups) -> Groups:
        more = range(len(found.courses.hazard), groups)
        return found.merge(run(found.grid, more)) if more else found

    fine = completed(fine)
    return Survival(
        plan, level, fine, None if plan.is_exact else completed(coarse), fine.has_settled(names)
    )
