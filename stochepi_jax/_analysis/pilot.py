"""A few paths in float64, at the step and at half of it, run before the ensemble.

They measure the step error, show whether `auto` needs a smaller step, and give the ensemble
something to check float32 against. They are the same for any number of paths, tile or device count.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.equations import Equations
from .._engine.antithetic import pair_means
from .._engine.moments import Moments
from .._engine.noise import Stream
from .._engine.trajectories import Trajectories, trajectories
from .._engine.workers import map_in_order
from .plan import Plan

# The quantities to summarise, with shape (times, rows, paths).
Measure = Callable[[Trajectories], Any]

MOST_PILOT_PATHS = 256
_MOST_HALVINGS = 10
# A chaotic model never gets accurate, so the search for accuracy stops sooner.
_MOST_HALVINGS_FOR_ACCURACY = 5
_GROSS_ERROR = 0.02
_MOST_REFINED_STEPS = 2_000_000
# The share of the time span that guards may cost a path, on average, before the step is halved.
TOLERATED_LOSS = 1e-4
# From here on float32 cannot resolve a sixteenth of a person.
_LARGEST_IN_FLOAT32 = 1e6


class Pilot(NamedTuple):
    """`values` and `states` hold the paths numbered `paths`, which are those that did not fail."""

    paths: np.ndarray
    states: np.ndarray
    values: np.ndarray
    step_error: np.ndarray
    step_error_stderr: np.ndarray
    needs_float64: bool

    def agrees_with(self, saved: Any, paths: range, equations: Equations) -> bool:
        """Whether a tile's rounding errors are negligible beside the spread of the paths."""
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


def fly_pilot(plan: Plan, measure: Measure) -> tuple[Plan, Pilot]:
    """The pilot, and the plan with the step that it ran at."""
    count = _size(plan)
    program = plan.program(count)

    def run(job: tuple[Plan, bool]) -> tuple[Trajectories, np.ndarray]:
        plan, halved = job
        plan = plan.but(grid=plan.grid.halved() if halved else plan.grid, float64=True)
        with jax.enable_x64():
            result = trajectories(program, plan.inputs(), Stream.of(plan.seed, 0, halved))
            return jax.device_get((result, measure(result)))

    halvings = 0
    while True:
        (coarse, values), (fine, finer) = map_in_order(
            run, [(plan, False), (plan, True)], plan.devices
        )
        if not _worth_halving(plan, coarse, fine, halvings):
            break
        plan, halvings = plan.but(grid=plan.grid.halved()), halvings + 1

    if plan.shares_pilot_kernel:
        plan = plan.but(float64=True, tile=count)
    alive = ~coarse.health.failed
    states = coarse.saved[..., alive]
    large = abs(states).max(initial=0) >= _LARGEST_IN_FLOAT32
    return plan, Pilot(
        np.flatnonzero(alive),
        states,
        values[..., alive],
        *_step_error(plan, values, finer, alive & ~fine.health.failed),
        bool(large or coarse.health.underflowed.any()),
    )


def _size(plan: Plan) -> int:
    """256 paths, or fewer where each is long, so that a run of one long path stays quick."""
    saved = plan.grid.saves * len(plan.equations.rows)
    affordable = min(2**25 // plan.grid.steps, 2**23 // saved)
    return MOST_PILOT_PATHS if affordable >= MOST_PILOT_PATHS else 64 if affordable >= 64 else 8


def _worth_halving(plan: Plan, coarse: Trajectories, fine: Trajectories, halvings: int) -> bool:
    """Only where the step is plainly wrong."""
    if not plan.scheme.may_refine or halvings == _MOST_HALVINGS:
        return False
    if 2 * plan.grid.steps > _MOST_REFINED_STEPS:
        return False
    span = plan.grid.t_end - plan.grid.t_start
    if np.nan_to_num(coarse.health.lost_time).mean() > TOLERATED_LOSS * span:
        return True
    if coarse.health.failed.sum() > 2 * fine.health.failed.sum():
        return True
    error, stderr = _step_error(
        plan, coarse.saved, fine.saved, ~(coarse.health.failed | fine.health.failed)
    )
    size = np.nan_to_num(abs(fine.saved)).mean(-1).max(0)
    gross = abs(error) - 4 * stderr > _GROSS_ERROR * size
    return halvings < _MOST_HALVINGS_FOR_ACCURACY and bool(gross.any())


def _step_error(
    plan: Plan, coarse: Any, fine: Any, alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At weak order 1 the error is twice the gap. At higher orders that overstates it."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = coarse[..., alive] - fine[..., alive]
        gap = Moments.of(pair_means(gaps) if plan.scheme.antithetic else gaps)
    return 2 * gap.mean, 2 * gap.stderr
