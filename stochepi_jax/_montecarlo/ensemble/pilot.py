"""A few paths at the step and at half of it, run before the ensemble.

They measure the step error, show whether `auto` needs a smaller step, and give the ensemble
something to check float32 against. They are the same for any number of paths or devices.
They are in float64, but for whole people who are few enough for float32 to hold them exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._runtime.workers import map_in_order
from ..._solve.random.normals import Stream
from ..._solve.resolution import halvings_to_resolve
from ..controller import GROSS_ERROR, LARGEST_IN_FLOAT32, refine_step
from ..diagnostics import CERTAIN
from ..measurement import Diagnostics, Health, StepError
from ..plan import Plan, most_paths_at_once
from ..reducers.moments import Moments
from .gaps import Gaps, sizes_and_stderrs
from .trajectories import Program, Trajectories, trajectories

# Gives the quantities to summarise, with shape (times, rows, paths).
Measure = Callable[[Trajectories], Numeric]

MOST_PILOT_PATHS, _FEWEST_WITH_MANY_CELLS = 256, 32
_ENDS_KEPT = 4
_MOST_HALVINGS = 10
# A chaotic model never gets accurate, so the search for accuracy stops sooner.
_MOST_HALVINGS_FOR_ACCURACY = 5
# In standard errors of the step error.
_LIKELY, _POSSIBLE = 2.5, -2
# In path-steps. Counts and jumps always leave a gross error possible, so that alone earns little.
_WORK_IF_LIKELY, _WORK_IF_POSSIBLE = 2**23, 2**18
FEWEST_FOR_QUANTILE = 15
_MOST_TO_DECIDE = 2**15
_MOST_REFINED_STEPS = 2_000_000


class Pilot(NamedTuple):
    """`values` and `states` hold the paths numbered `paths`, which are those that did not fail.

    `gaps` come from so many `twins`, which ran in batches of `size`. It `is_sound` if no path
    failed or left the domain. `ends` holds the last states of a few, with the paths first.
    `redone` is the share of the steps that needed guards. Where it `has_large_totals`, float32 will
    not do for the sums over groups, though it may for the cells.
    """

    paths: np.ndarray
    states: np.ndarray
    values: np.ndarray
    gaps: Gaps
    twins: int
    size: int
    measure: Measure
    needs_float64: bool
    has_large_totals: bool
    is_sound: bool
    ends: Values
    redone: float

    def precision_for(self, plan: Plan) -> bool | None:
        """The user's choice of float64 or, without one, True if float32 is sure to fail."""
        needed = self.needs_float64 or (self.has_large_totals and not plan.sums_in_float64)
        return (needed or None) if plan.float64 is None else plan.float64

    def with_best_fast_path(self, plan: Plan) -> Plan:
        """The plan with the quickest way to the same paths, which may need another kernel."""
        return plan.for_share_redone(self.redone)

    def agrees_with(self, saved: Numeric, paths: range, equations: Equations) -> bool:
        """Whether a batch's rounding errors are negligible beside the spread of the paths."""
        shared = (self.paths >= paths.start) & (self.paths < paths.stop)
        # Counts are exact, and one draw that rounds the other way parts two paths for good.
        if not shared.any() or equations.counts:
            return True
        exact = Moments.of(self.states)
        ours = np.asarray(saved)[..., self.paths[shared] - paths.start]
        with np.errstate(invalid="ignore", over="ignore"):
            typical = np.median if equations.features else np.mean
            error = typical(abs(ours - self.states[..., shared]), axis=-1)
        return bool(np.all(error <= 1e-3 * np.nan_to_num(exact.sd) + 2e-6 * abs(exact.mean)))


class Levels(NamedTuple):
    """A batch and what is measured on it, at one step and at half of it."""

    coarse: Trajectories
    values: np.ndarray
    fine: Trajectories
    finer: np.ndarray

    @property
    def alive(self) -> np.ndarray:
        return ~np.logical_or(self.coarse.health.failed, self.fine.health.failed)

    def gaps(self, plan: Plan, paths: slice = slice(None)) -> Gaps:
        kept = slice(None) if (alive := self.alive[paths]).all() else alive
        both = (x[..., paths][..., kept] for x in (self.values, self.finer))
        return Gaps.between(next(both), next(both), plan.scheme.antithetic)


class Trial(NamedTuple):
    """The first batch at one step and at half of it, and the gaps between them in all batches."""

    plan: Plan
    coarse: Trajectories
    fine: Trajectories
    values: np.ndarray
    of_states: Moments
    gaps: Gaps
    twins: int

    def merge(self, other: "Trial") -> "Trial":
        gaps = self.of_states.merge(other.of_states), self.gaps.merge(other.gaps)
        return Trial(*self[:4], *gaps, self.twins + other.twins)

    @np.errstate(invalid="ignore", over="ignore")
    def is_gross(self, stderrs: float) -> bool:
        """Whether any mean is far off, even after allowing for so many standard errors."""
        # A failed path says nothing of how large a compartment is.
        alive = ~self.fine.health.failed
        size = abs(self.fine.saved[..., alive]).sum(-1).max(0) / max(alive.sum(), 1)
        return bool((StepError.of(self.of_states).least(stderrs) > GROSS_ERROR * size).any())

    @np.errstate(invalid="ignore", over="ignore")
    def moves_quantiles(self) -> bool:
        """Large noise can move them grossly while the mean stays right."""
        sizes, _ = sizes_and_stderrs(self.values[..., ~self.coarse.health.failed], 1)
        error = StepError.of(self.gaps.quantiles).least(CERTAIN + 1)
        enough = self.gaps.quantiles.samples >= FEWEST_FOR_QUANTILE
        return bool((enough & (error > GROSS_ERROR * sizes.max(0)) & (sizes.max(0) > 0)).any())

    def paths_to_decide(self) -> int:
        """How many are worth running, while a gross error is neither certain nor ruled out."""
        if self.plan.is_exact or self.is_gross(CERTAIN) or not self.is_gross(_POSSIBLE):
            return 0
        work = _WORK_IF_LIKELY if self.is_gross(_LIKELY) else _WORK_IF_POSSIBLE
        return min(work // self.plan.grid.steps // self.plan.equations.cells, _MOST_TO_DECIDE)

    def is_too_coarse(self) -> bool:
        """Whether the step is plainly wrong, and may be halved."""
        grid, each = self.plan.grid, self.coarse.health
        if not self.plan.may_refine or 2 * grid.steps > _MOST_REFINED_STEPS:
            return False
        # Time that a path lost before it failed counts here too.
        health = Health(len(each.failed), lost_time=np.nan_to_num(each.lost_time).sum())
        return (
            Diagnostics(health, grid.dt, grid.span, True).overdraws()
            or each.failed.sum() > 2 * self.fine.health.failed.sum()
            or (
                grid.refinement < 2**_MOST_HALVINGS_FOR_ACCURACY
                and (self.is_gross(CERTAIN) or self.moves_quantiles())
            )
        )


def saved_values(result: Trajectories) -> Numeric:
    return result.saved


def run_pilot(plan: Plan, measure: Measure = saved_values) -> tuple[Plan, Pilot]:
    """Return the plan with the step that the pilot ran at, and the pilot."""
    count = _size(plan)

    def attempt(halvings: int) -> Trial:
        own = plan.but(grid=plan.grid.halved(halvings))
        trial = run_twins(own, measure, 0, count)
        while trial.twins + count <= trial.paths_to_decide():
            trial = trial.merge(run_twins(own, measure, trial.twins, count))
        return trial

    least = halvings_to_resolve(plan.equations, plan.extremes, plan.grid) if plan.may_refine else 0
    _, trial = refine_step(attempt, Trial.is_too_coarse, range(least, _MOST_HALVINGS + 1))
    alive = ~trial.coarse.health.failed
    states = trial.coarse.saved[..., alive]
    used = (
        trial.plan.but(float64=True, batch_size=count) if plan.shares_pilot_kernel else trial.plan
    )
    return used, Pilot(
        np.flatnonzero(alive),
        states,
        trial.values[..., alive],
        trial.gaps,
        trial.twins,
        count,
        measure,
        bool(_is_large(_cells(trial.coarse)[..., alive]) or trial.coarse.health.underflowed.any()),
        _is_large(states),
        bool(alive.all() and not trial.coarse.health.left_domain.any()),
        {name: values[alive][:_ENDS_KEPT] for name, values in trial.coarse.final.items()},
        float(trial.coarse.redone.mean()),
    )


def run_twins(plan: Plan, measure: Measure, first: int, count: int) -> Trial:
    """Run one batch at the plan's step and at half of it, and compare the two."""
    coarse, values, fine, _ = levels = run_levels(plan, measure, range(first, first + count, count))
    gaps = levels.gaps(plan)
    of_states = gaps.mean
    if measure is not saved_values:
        with np.errstate(invalid="ignore", over="ignore"):
            of_states = Moments.of((coarse.saved - fine.saved)[..., levels.alive])
    return Trial(plan, coarse, fine, values, of_states, gaps, count)


def run_levels(plan: Plan, measure: Measure, firsts: range, side_by_side: bool = True) -> Levels:
    """Run paths at the plan's step and at half of it, on two devices or on the caller's.

    Args:
        firsts: the first path of each launch. Its step is their width.
    """
    program = Program.whole(plan, firsts.step)

    def paths(halved: bool, float64: bool, sums_in_float64: bool) -> Trajectories:
        inputs = plan.but(grid=plan.grid.halved(halved), float64=float64).inputs()
        with jax.enable_x64(sums_in_float64):
            inputs = jax.device_put(inputs) if len(firsts) > 1 else inputs
            streams = (Stream.of(plan.seed, first, halved) for first in firsts)
            return Trajectories.joined([trajectories(program, inputs, x) for x in streams])

    def run(halved: bool) -> tuple[Trajectories, np.ndarray]:
        start = list(plan.model.start().values())
        wide = _is_large(np.array([np.sum(x) for x in start]))
        is_open = plan.equations.counts and not (plan.float64 or plan.shares_pilot_kernel)
        result = paths(halved, False, wide) if is_open and not any(map(_is_large, start)) else None
        if result is None or not _float32_sufficed(result, wide):
            result = paths(halved, True, True)
        saved, final = jax.tree.map(lambda x: np.asarray(x, float), (result.saved, result.final))
        result = result._replace(saved=saved, final=final)
        with jax.enable_x64():
            return result, np.asarray(measure(result))

    # Every host runs its own pilot, which is quicker than sharing one.
    levels = [False] if plan.is_exact else [False, True]
    found = list(
        map_in_order(run, levels, plan.runner.devices) if side_by_side else map(run, levels)
    )
    both = Levels(*found[0], *found[-1])
    plan.check_trial(~both.alive)
    return both


def _float32_sufficed(result: Trajectories, sums_in_float64: bool) -> bool:
    health, held = result.health, _cells(result) if sums_in_float64 else result.saved
    return not (health.failed.any() or health.underflowed.any() or _is_large(held))


def _cells(result: Trajectories) -> np.ndarray:
    """Values as large as any cell's at a saved time, with the paths last."""
    return result.saved if result.largest is None else result.largest


def _is_large(states: Numeric) -> bool:
    return bool(np.abs(states).max(initial=0) >= LARGEST_IN_FLOAT32["ensemble"])


def _size(plan: Plan) -> int:
    """256 paths, or fewer where each is long or wide, so that a run of one path stays quick."""
    saved = plan.grid.saves * len(plan.equations.rows)
    affordable = min(2**25 // plan.grid.steps, 2**23 // saved)
    size = MOST_PILOT_PATHS if affordable >= MOST_PILOT_PATHS else 64 if affordable >= 64 else 8
    return min(size, most_paths_at_once(plan.equations, plan, _FEWEST_WITH_MANY_CELLS))
