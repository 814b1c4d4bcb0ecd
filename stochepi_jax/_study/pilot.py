"""A study's first paths, at the step and at half of it, which choose the step and the precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import PyTree
from .._montecarlo.controller import GROSS_ERROR, LARGEST_IN_FLOAT32, refine_step
from .._montecarlo.diagnostics import CERTAIN
from .._montecarlo.measurement import Diagnostics, Health, StepError
from .._montecarlo.plan import most_paths_at_once
from .._runtime.workers import map_in_order
from .._solve.resolution import halvings_to_resolve
from .draws import name_of
from .experiment import Experiment
from .questions import with_differences
from .runs import Runs
from .tally import moments_of_finite

# From so many paths on, the pilot has so many.
_SIZES, _FEWEST_WITH_MANY_CELLS = ((8192, 2048), (1024, 1024), (0, 256)), 32
_MOST_HALVINGS, _MOST_HALVINGS_FOR_ACCURACY, _MOST_REFINED_STEPS = 8, 5, 2_000_000
# In path-steps. Below the first, a finer step costs less than compiling does, and below the second,
# float64 costs less than a second kernel.
_SLIGHT_WORK, _WORTH_FLOAT32 = 2e7, 3e8
# The share of an outcome's size that the step error may be, where a finer step costs little.
_FINE_ERROR = 1e-3
# Rounding over a whole run, as a share of an outcome, in float64 and in float32.
ROUNDING = {True: 1e-12, False: 2e-5}


class Pilot(NamedTuple):
    """The same paths at the step and at half of it. It `is_random` if other noise changes them."""

    coarse: Runs
    fine: Runs
    is_random: bool

    @property
    def is_certain(self) -> bool:
        """Whether all paths are one."""
        return not (self.is_random or self.coarse.experiment.draws.factors)

    @property
    def centre(self) -> np.ndarray:
        """About the mean of each scenario and difference, by outcome."""
        return np.nan_to_num(moments_of_finite(with_differences(self.coarse.values)).mean)

    @np.errstate(all="ignore")
    def agrees_with(self, runs: Runs) -> bool:
        """Whether float32 has moved no mean of a batch by more than the intervals allow for."""
        exact = self.coarse.values[..., runs.paths.start : runs.paths.stop]
        # Counts are exact, and one draw that rounds the other way parts two paths for good.
        if runs.plan.equations.counts:
            return not runs.health.failed.any()
        error = moments_of_finite(runs.values[..., : exact.shape[-1]] - exact)
        size = moments_of_finite(abs(self.coarse.values)).mean
        lost = runs.health.failed[: exact.shape[-1]].any() and not self.coarse.health.failed.any()
        return not (lost or np.any(abs(error.mean) - 3 * error.stderr > ROUNDING[False] * size / 2))


def run_pilot(
    experiment: Experiment, float64: bool = False, checks_starts: bool = True
) -> tuple[Experiment, Pilot]:
    """The experiment with the step, precision and batches to use, and its pilot.

    Args:
        float64: whether to choose it whatever the work, unless the user declined it.
        checks_starts: whether to refuse draws that start outside the domain, or let them fail.
    """
    plan = experiment.plan
    size = next(size for least, size in _SIZES if plan.paths >= least)
    size = min(size, most_paths_at_once(plan.equations, plan, _FEWEST_WITH_MANY_CELLS))

    def attempt(halvings: int) -> Pilot:
        grid = plan.grid.halved(halvings)
        own = experiment.but(grid=grid, batch_size=size, float64=plan.float64 is not False)
        coarse = Runs(own, range(size))
        fine = coarse if plan.is_exact else Runs(own, range(size), halved=True)
        jobs: tuple[Callable[[], PyTree], ...] = (
            lambda: coarse.values,
            lambda: fine.values,
            lambda: coarse.run(coarse.case(noise=1)),
        )
        # Every host runs its own pilot, which is quicker than sharing one.
        other: PyTree = [*map_in_order(lambda job: job(), jobs, plan.runner.devices)][-1]
        if checks_starts:
            _check_starts(coarse)
        first = coarse.scenarios[0]
        pairs = ((first.ends, other.ends), (first.values, other.values))
        is_random = not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        return Pilot(coarse, fine, is_random or _may_be_random(coarse))

    least = 0
    if plan.may_refine:
        least = halvings_to_resolve(plan.model.equations, experiment.extremes, plan.grid)
    _, pilot = refine_step(attempt, _is_too_coarse, range(least, max(least, _MOST_HALVINGS) + 1))
    used, scenarios = pilot.coarse.experiment, pilot.coarse.scenarios
    if pilot.is_certain:
        return used.but(paths=1), pilot
    is_large = any(np.any(each.ends >= LARGEST_IN_FLOAT32["ensemble"] ** 2) for each in scenarios)
    is_needed = float64 or is_large or pilot.coarse.health.underflowed.any()
    is_short = _work(pilot) < _WORTH_FLOAT32
    precision = (bool(is_needed or is_short) or None) if plan.float64 is None else plan.float64
    if is_short and "tile" not in plan.given and not plan.accelerated:
        return used.but(float64=precision), pilot
    redone = np.mean([each.redone.mean() for each in scenarios])
    own = {"batch_size": plan.batch_size, "scheme": plan.for_share_redone(float(redone)).scheme}
    return used.but(float64=precision, **own), pilot


def _may_be_random(runs: Runs) -> bool:
    """Events may be too rare for a pilot to see, and a scenario may be what brings in the noise."""
    equations, first = runs.plan.equations, runs.scenarios[0]
    if equations.jumps or equations.regimes or equations.counts:
        return True
    if runs.experiment.draws.factors:
        return False
    return any(np.ptp(np.nan_to_num(each.ends)) > 0 for each in runs.scenarios if each is not first)


def _work(pilot: Pilot) -> float:
    plan, paths = pilot.coarse.plan, 1 if pilot.is_certain else pilot.coarse.plan.paths
    return paths * plan.grid.steps * plan.equations.cells * len(pilot.coarse.scenarios)


@np.errstate(all="ignore")
def _is_too_coarse(pilot: Pilot) -> bool:
    plan, health = pilot.coarse.plan, pilot.coarse.health
    grid, values = plan.grid, pilot.coarse.values
    if not plan.may_refine or 2 * grid.steps > _MOST_REFINED_STEPS:
        return False
    lost = Health(len(health.failed), lost_time=np.nan_to_num(health.lost_time).sum())
    if Diagnostics(lost, grid.dt, grid.span, True).overdraws():
        return True
    if health.failed.sum() > 2 * pilot.fine.health.failed.sum():
        return True
    spread, error = moments_of_finite(values), moments_of_finite(values - pilot.fine.values)
    size = (abs(spread.mean) + spread.sd / 10).max(axis=0)
    allowed = GROSS_ERROR * size
    if _work(pilot) < _SLIGHT_WORK:
        allowed = np.clip(spread.sd / plan.paths**0.5, _FINE_ERROR * size, allowed)
    # An outcome that is 0 but for rounding has no size to be measured against.
    is_off = StepError.of(error).least(CERTAIN) > np.maximum(allowed, 1e-9)
    return grid.refinement < 2**_MOST_HALVINGS_FOR_ACCURACY and bool(is_off.any())


def _check_starts(runs: Runs) -> None:
    experiment = runs.experiment
    for scenario, ran in zip(experiment.scenarios, runs.scenarios, strict=True):
        for path in np.flatnonzero(ran.impossible)[:1]:
            drawn = zip(experiment.draws.keys[:6], runs.drawn[:, path], strict=False)
            raise InputError(
                f"in {scenario.name:.60}, {ran.impossible.mean():.1%} of the draws start with a "
                "compartment below 0 or above its ceiling, as with "
                f"{', '.join(f'{name_of(key)} = {x:.4g}' for key, x in drawn)}; narrow the priors, "
                "or give their parameters min and max"
            )
