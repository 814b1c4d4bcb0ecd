"""Choose an ensemble's step and paths, and run it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95
from ..._base.types import PyTree
from ..._model.structure import capped_bounds
from ..._solve.random.antithetic import pair_means
from ..._solve.schemes import scheme_for
from ..controller import refine_step
from ..measurement import StepError
from ..plan import Plan
from ..reducers.moments import Moments
from ..trial import with_guards_if_needed
from .intervals import mean_interval
from .pilot import Measure, Pilot, run_pilot, saved_values
from .run import Finished, Kind, run_ensemble
from .twins import Bias, measure_bias

_FEWEST_PATHS, _MOST_PATHS = 1024, 2**31 - 2**21
_MOST_COARSENING, _MOST_HALVINGS, _MOST_RUNS = 8, 8, 3
# The shares of a tolerance that sampling may take, doubt of the step error, and its twins' scatter.
_SAMPLING, _DOUBT, _TWINS = 0.8, 0.55, 0.6
_FIRST_SHARE, _SPARE = 24, 1.05
# Pairs cost a little more a path, and say less of spreads and quantiles.
_WORTH_PAIRING = 0.7
# A step of `weak2` costs the square of the noises, and its kernel about so many path-steps.
_MOST_NOISES_AT_ORDER_TWO, _WORTH_ANOTHER_KERNEL, _LONGER_STEPS = 2, 5e8, (8, 4, 2)


def run_accurately(
    plan: Plan,
    task_for: Callable[[Plan, Pilot], Kind],
    measure: Measure = saved_values,
    may_pair: bool = False,
) -> Finished[Kind]:
    """Run the plan's paths or, with a tolerance, whatever step and paths the user left open.

    Args:
        may_pair: whether a tolerance may be met with antithetic pairs, where they pay.
    """
    return with_guards_if_needed(lambda own: _run(own, task_for, measure, may_pair), plan)


def _run(
    plan: Plan, task_for: Callable[[Plan, Pilot], Kind], measure: Measure, may_pair: bool
) -> Finished[Kind]:
    plan, pilot = _pilot_in_pairs(plan, measure) if may_pair else run_pilot(plan, measure)
    if plan.tolerance is None:
        return run_ensemble(plan, pilot, measure_bias(plan, pilot), task_for)
    free_step = "dt" not in plan.given and not plan.is_exact
    if free_step and (run := _at_order_two(plan, pilot, task_for)):
        return run
    if free_step and (factor := _room_to_coarsen(plan, pilot)) >= 2:
        longer = plan.but(grid=plan.grid.coarsened(factor))
        if longer.follows_rates_closely():
            plan, pilot = run_pilot(longer, measure)

    def attempt(halvings: int) -> _Choice:
        if not halvings:
            return _Choice.of(plan, pilot)
        return _Choice.of(*run_pilot(plan.but(grid=plan.grid.halved(halvings)), measure))

    allowed = range(_MOST_HALVINGS * free_step + 1)
    return refine_step(attempt, _Choice.is_too_coarse, allowed)[1].run(task_for)


class _Choice(NamedTuple):
    """A step to meet a tolerance with, the paths that it seems to need, and its error."""

    plan: Plan
    pilot: Pilot
    bias: Bias

    @staticmethod
    def of(plan: Plan, pilot: Pilot) -> "_Choice":
        plan = _with_paths(plan, _paths_needed(plan, pilot, plan.scheme.antithetic))
        bias, wanted = measure_bias(plan, pilot), _wanted(plan, Moments.of(pilot.values).mean)
        # Twins are a share of the paths, of which pairs may need very few.
        excess = _worst(Z95 * bias.mean.error.stderr / (_TWINS * wanted))
        if excess > 1 and "paths" not in plan.given:
            bias = measure_bias(_with_paths(plan, _SPARE * excess**2 * plan.paths), pilot)
        return _Choice(plan, pilot, bias)

    def is_too_coarse(self) -> bool:
        wanted = _wanted(self.plan, Moments.of(self.pilot.values).mean)
        return _worst(self.bias.mean.doubt / wanted) > _DOUBT

    def run(
        self, task_for: Callable[[Plan, Pilot], Kind], only_if_sound: bool = False
    ) -> Finished[Kind]:
        plan, pilot, bias = self
        if "paths" in plan.given:
            return run_ensemble(plan, pilot, bias, task_for)
        # The pilot's spread is rough, so a small share of the paths measures it first.
        run = run_ensemble(_with_paths(plan, plan.paths / _FIRST_SHARE), pilot, bias, task_for)
        for _ in range(_MOST_RUNS):
            if excess_of(run) <= 1 or (only_if_sound and not _is_sound(run)):
                break
            wanted = _wanted(plan, run.summary.moments.mean)
            room = np.sqrt(np.maximum(wanted**2 - bias.mean.margin**2, (wanted / 2) ** 2))
            if (factor := _worst(Z95 * run.stderr / room) ** 2) <= 1:
                break
            paths = _SPARE * factor * run.task.plan.paths
            run = run_ensemble(_with_paths(plan, paths), pilot, bias, task_for)
        return run


def _at_order_two(
    plan: Plan, pilot: Pilot, task_for: Callable[[Plan, Pilot], Kind]
) -> Finished[Kind] | None:
    """A long run with `weak2` at a longer step, unless a path of it needed the guards of `auto`."""
    equations, paths = plan.equations, _paths_needed(plan, pilot, plan.scheme.antithetic)
    smooth = not (equations.features or capped_bounds(equations) or equations.fixed_outflows)
    suits = smooth and 0 < len(equations.noises) <= _MOST_NOISES_AT_ORDER_TWO
    suits &= not equations.noises_by_label
    is_open = plan.may_refine and not plan.given.keys() & {"solver", "paths"}
    if not (
        suits and is_open and paths * plan.grid.steps * equations.cells > _WORTH_ANOTHER_KERNEL
    ):
        return None
    scheme = scheme_for("weak2", plan.model, plan.grid.dt, plan.runner.devices[0])
    own = plan.but(scheme=dataclasses.replace(scheme, antithetic=plan.scheme.antithetic))
    for grid in dict.fromkeys(map(plan.grid.coarsened, _LONGER_STEPS)):
        if grid.steps > 0.6 * plan.grid.steps:
            break
        if not own.but(grid=grid).follows_rates_closely():
            continue
        trial, found = run_pilot(own.but(grid=grid), pilot.measure)
        if found.is_sound and not (choice := _Choice.of(trial, found)).is_too_coarse():
            run = choice.run(task_for, only_if_sound=True)
            if _is_sound(run) and excess_of(run) <= 1:
                return run
    return None


def _is_sound(run: Finished[PyTree]) -> bool:
    return not (run.diagnostics.health.failed or run.diagnostics.health.left_domain)


def _pilot_in_pairs(plan: Plan, measure: Measure) -> tuple[Plan, Pilot]:
    """Try antithetic pairs, and keep them if they need fewer paths for the tolerance."""
    if plan.tolerance and plan.equations.noises and "paths" not in plan.given:
        paired, pilot = run_pilot(plan.with_pairs(True), measure)
        if _paths_needed(plan, pilot, True) < _WORTH_PAIRING * _paths_needed(plan, pilot, False):
            return paired, pilot
    return run_pilot(plan, measure)


def _paths_needed(plan: Plan, pilot: Pilot, paired: bool) -> float:
    spread = Moments.of(pair_means(pilot.values) if paired else pilot.values)
    return (1 + paired) * _worst(Z95 * spread.sd / (_SAMPLING * _wanted(plan, spread.mean))) ** 2


def excess_of(run: Finished[PyTree]) -> float:
    """The widest interval of a mean, over the width that the tolerance allows."""
    mean = mean_interval(run)
    return _worst((mean.high - mean.low) / 2 / _wanted(run.task.plan, mean.value))


def _wanted(plan: Plan, means: np.ndarray) -> np.ndarray:
    size = abs(means).max(0)
    return np.where(size > 0, (plan.tolerance or np.inf) * size, np.inf)


def _worst(ratios: np.ndarray) -> float:
    return float(np.nan_to_num(ratios, posinf=0).max())


def _with_paths(plan: Plan, paths: float) -> Plan:
    wanted = int(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS))
    return plan if "paths" in plan.given else plan.with_paths(wanted)


def _room_to_coarsen(plan: Plan, pilot: Pilot) -> float:
    """How much longer the step could be, if its error grew with its square."""
    error = StepError.of(pilot.gaps.mean).least(-2)
    used = _worst(error / _wanted(plan, Moments.of(pilot.values).mean))
    return min(max(used, 1e-9) ** -0.5, _MOST_COARSENING)
