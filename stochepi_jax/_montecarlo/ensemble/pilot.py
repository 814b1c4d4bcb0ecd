"""A few paths in float64, at the step and at half of it, run before the ensemble.

They measure the step error, show whether `auto` needs a smaller step, and give the ensemble
something to check float32 against. They are the same for any number of paths, batch or device
count.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._model.equations import Equations
from ..._runtime.workers import map_in_order
from ..._solve.random.antithetic import pair_means
from ..._solve.random.normals import Stream
from ..plan import Plan
from ..reducers.moments import Moments
from .quantile_errors import quantile_errors
from .trajectories import Trajectories, trajectories

# The quantities to summarise, with shape (times, rows, paths).
Measure = Callable[[Trajectories], Any]

MOST_PILOT_PATHS = 256
_MOST_HALVINGS = 10
# A chaotic model never gets accurate, so the search for accuracy stops sooner.
_MOST_HALVINGS_FOR_ACCURACY = 5
GROSS_ERROR = 0.02
# In standard errors of the step error.
_CERTAIN, _LIKELY, _POSSIBLE = 4, 2.5, -2
# In path-steps. Counts and jumps always leave a gross error possible, so that alone earns little.
_WORK_IF_LIKELY, _WORK_IF_POSSIBLE = 2**23, 2**18
_MOST_TO_DECIDE = 2**15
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
    quantile_errors: Moments
    needs_float64: bool

    def agrees_with(self, saved: Any, paths: range, equations: Equations) -> bool:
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


class _Flight(NamedTuple):
    """Paths at the step and at half of it, and what was measured of each."""

    coarse: Trajectories
    values: np.ndarray
    fine: Trajectories
    finer: np.ndarray


class _Errors(NamedTuple):
    """Step errors. At weak order 1 one is twice the gap; at higher orders that overstates it."""

    of_states: Moments
    of_values: Moments
    of_quantiles: Moments

    @staticmethod
    def of(plan: Plan, flight: _Flight) -> "_Errors":
        alive = ~(flight.coarse.health.failed | flight.fine.health.failed)

        def between(coarse: Any, fine: Any) -> Moments:
            with np.errstate(invalid="ignore", over="ignore"):
                errors = 2 * (coarse[..., alive] - fine[..., alive])
                return Moments.of(pair_means(errors) if plan.scheme.antithetic else errors)

        return _Errors(
            between(flight.coarse.saved, flight.fine.saved),
            between(flight.values, flight.finer),
            quantile_errors(flight.values[..., alive], flight.finer[..., alive]),
        )

    @np.errstate(invalid="ignore", over="ignore")
    def merge(self, other: "_Errors") -> "_Errors":
        return _Errors(*map(Moments.merge, self, other))

    @np.errstate(invalid="ignore", over="ignore")
    def are_gross(self, flight: _Flight, stderrs: float) -> bool:
        """Whether any mean is far off, even after allowing for so many standard errors."""
        # A failed path says nothing of how large a compartment is.
        alive = ~flight.fine.health.failed
        size = abs(flight.fine.saved[..., alive]).sum(-1).max(0) / max(alive.sum(), 1)
        least = abs(self.of_states.mean) - stderrs * self.of_states.stderr
        return bool((least > GROSS_ERROR * size).any())


def run_pilot(plan: Plan, measure: Measure) -> tuple[Plan, Pilot]:
    """The pilot, and the plan with the step that it ran at."""
    count = _size(plan)
    program = plan.program(count)

    def fly(plan: Plan, first: int) -> _Flight:
        def run(halved: bool) -> tuple[Trajectories, np.ndarray]:
            own = plan.but(grid=plan.grid.halved() if halved else plan.grid, float64=True)
            with jax.enable_x64():
                result = trajectories(program, own.inputs(), Stream.of(own.seed, first, halved))
                return jax.device_get((result, measure(result)))

        coarse, fine = map_in_order(run, [False, True], plan.devices)
        return _Flight(*coarse, *fine)

    halvings = 0
    while True:
        flight, flown = fly(plan, 0), count
        errors = _Errors.of(plan, flight)
        while flown + count <= _paths_to_decide(plan, flight, errors):
            errors = errors.merge(_Errors.of(plan, fly(plan, flown)))
            flown += count
        if not _worth_halving(plan, flight, errors, halvings):
            break
        plan, halvings = plan.but(grid=plan.grid.halved()), halvings + 1

    if plan.shares_pilot_kernel:
        plan = plan.but(float64=True, tile=count)
    alive = ~flight.coarse.health.failed
    states = flight.coarse.saved[..., alive]
    large = abs(states).max(initial=0) >= _LARGEST_IN_FLOAT32
    return plan, Pilot(
        np.flatnonzero(alive),
        states,
        flight.values[..., alive],
        errors.of_values.mean,
        errors.of_values.stderr,
        errors.of_quantiles,
        bool(large or flight.coarse.health.underflowed.any()),
    )


def _size(plan: Plan) -> int:
    """256 paths, or fewer where each is long, so that a run of one long path stays quick."""
    saved = plan.grid.saves * len(plan.equations.rows)
    affordable = min(2**25 // plan.grid.steps, 2**23 // saved)
    return MOST_PILOT_PATHS if affordable >= MOST_PILOT_PATHS else 64 if affordable >= 64 else 8


def _paths_to_decide(plan: Plan, flight: _Flight, errors: _Errors) -> int:
    """How many paths it is worth running, while a gross error is neither certain nor ruled out."""
    if errors.are_gross(flight, _CERTAIN) or not errors.are_gross(flight, _POSSIBLE):
        return 0
    work = _WORK_IF_LIKELY if errors.are_gross(flight, _LIKELY) else _WORK_IF_POSSIBLE
    return min(work // plan.grid.steps, _MOST_TO_DECIDE)


def _worth_halving(plan: Plan, flight: _Flight, errors: _Errors, halvings: int) -> bool:
    """Only where the step is plainly wrong."""
    if not plan.scheme.may_refine or halvings == _MOST_HALVINGS:
        return False
    if 2 * plan.grid.steps > _MOST_REFINED_STEPS:
        return False
    span, coarse, fine = plan.grid.t_end - plan.grid.t_start, flight.coarse, flight.fine
    if np.nan_to_num(coarse.health.lost_time).mean() > TOLERATED_LOSS * span:
        return True
    if coarse.health.failed.sum() > 2 * fine.health.failed.sum():
        return True
    return halvings < _MOST_HALVINGS_FOR_ACCURACY and errors.are_gross(flight, _CERTAIN)
