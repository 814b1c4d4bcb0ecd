"""Choose an ensemble's step and paths, and run it."""

from collections.abc import Callable

import numpy as np

from ..._base.estimate import Z95
from ..._base.types import PyTree
from ..controller import refine_step
from ..measurement import StepError
from ..plan import Plan
from ..reducers.moments import Moments
from .intervals import mean_interval
from .pilot import Measure, Pilot, run_pilot, saved_values
from .run import Finished, Kind, run_ensemble
from .twins import Bias, measure_bias

_FEWEST_PATHS, _MOST_PATHS = 1024, 2**31 - 2**21
_MOST_COARSENING, _MOST_HALVINGS, _MOST_RUNS = 8, 8, 3
# The shares of a tolerance that sampling may take, and that doubt of the step error may.
_SAMPLING, _DOUBT = 0.8, 0.55
_FIRST_SHARE, _SPARE = 24, 1.05


def run_accurately(
    plan: Plan, task_for: Callable[[Plan, Pilot], Kind], measure: Measure = saved_values
) -> Finished[Kind]:
    """Run the plan's paths or, with a tolerance, whatever step and paths the user left open."""
    plan, pilot = run_pilot(plan, measure)
    if plan.tolerance is None:
        return run_ensemble(plan, pilot, measure_bias(plan, pilot), task_for)
    free_step = "dt" not in plan.given and not plan.discrete
    if free_step and (factor := _room_to_coarsen(plan, pilot)) >= 2:
        plan, pilot = run_pilot(plan.but(grid=plan.grid.coarsened(factor)), measure)

    def attempt(halvings: int) -> tuple[Plan, Pilot, Bias]:
        own, found = plan, pilot
        if halvings:
            own, found = run_pilot(plan.but(grid=plan.grid.halved(halvings)), measure)
        spread = Moments.of(found.values)
        own = _with_paths(
            own, _worst(Z95 * spread.sd / (_SAMPLING * _wanted(own, spread.mean))) ** 2
        )
        return own, found, measure_bias(own, found)

    def is_too_coarse(found: tuple[Plan, Pilot, Bias]) -> bool:
        wanted = _wanted(plan, Moments.of(found[1].values).mean)
        return _worst(found[2].mean.doubt / wanted) > _DOUBT

    plan, pilot, bias = refine_step(attempt, is_too_coarse, range(_MOST_HALVINGS * free_step + 1))[
        1
    ]
    if "paths" in plan.given:
        return run_ensemble(plan, pilot, bias, task_for)
    # The pilot's spread is rough, so a small share of the paths measures it first.
    run = run_ensemble(_with_paths(plan, plan.paths / _FIRST_SHARE), pilot, bias, task_for)
    for _ in range(_MOST_RUNS):
        if excess_of(run) <= 1:
            break
        wanted = _wanted(plan, run.summary.moments.mean)
        room = np.sqrt(np.maximum(wanted**2 - bias.mean.margin**2, (wanted / 2) ** 2))
        if (factor := _worst(Z95 * run.stderr / room) ** 2) <= 1:
            break
        paths = _SPARE * factor * run.task.plan.paths
        run = run_ensemble(_with_paths(plan, paths), pilot, bias, task_for)
    return run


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
