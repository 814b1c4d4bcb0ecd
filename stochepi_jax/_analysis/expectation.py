"""`expectation`: the mean of a function of the final state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError, warn
from .._base.estimate import Z95, Estimate
from .._base.graphs import Graph, eagerly, is_traced
from .._base.namespace import Namespace
from .._model.equations import Equations, Values
from .._model.fingerprint import fingerprint_of_function, or_unique
from .._model.inspection import check_scalar, trial
from .._model.model import Model
from .._montecarlo.derivatives.derived import jump_warnings, jumps_with_state, safe_to_differentiate
from .._montecarlo.derivatives.transformable import Numbers, stand_in, transformable
from .._montecarlo.diagnostics import warnings_for
from .._montecarlo.doubts import doubts_about
from .._montecarlo.ensemble.ensemble_run import Arrays, run_ensemble, survivors
from .._montecarlo.ensemble.pilot import MOST_PILOT_PATHS, Measure, run_pilot
from .._montecarlo.ensemble.trajectories import Trajectories, trajectories
from .._montecarlo.estimates.estimator import Job
from .._montecarlo.estimates.samplers import AtTheEnd
from .._montecarlo.estimates.sampling import Running
from .._montecarlo.plan import Options, Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.reducers.moments import Moments
from .._solve.random.normals import Stream

_LANES = 8192
_MOST_PATHS = 2**31 - 2 * _LANES


def expectation(
    model: Model,
    function: Callable[[Any], Any],
    *,
    tolerance: float | None = None,
    antithetic: bool = False,
    **options: Unpack[Options],
) -> Estimate:
    """The mean of `function(y)` at `t_end`. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        function: of one path's final state. For a gradient it must be continuous.
        tolerance: the half-width of the 95% interval to aim for, as a share of the mean.
        antithetic, options: as for `simulate`.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves=2).with_tolerance(tolerance).with_pairs(antithetic)
    names = plan.equations.rows
    check_scalar(trial(lambda t, y, p: function(y), "the function", names, ()), "the function")
    of_state = _OfState(plan.equations, function)
    if is_traced((model, plan.seed)):
        return _transformed(plan, of_state)
    with eagerly(float64=False):
        estimate, doubts = _known(plan, of_state)
        if plan.tolerance:
            excess = Z95 * estimate.stderr / (plan.tolerance * abs(estimate.value) or np.inf)
            if excess > 1:
                more = min(2 * int(0.6 * plan.paths * excess**2), _MOST_PATHS)
                estimate, doubts = _known(plan.but(paths=more), of_state)
    for message in doubts:
        warn(message)
    return estimate


@dataclass(frozen=True)
class _OfState:
    """Two that compute the same are equal, so a fresh lambda on each call compiles nothing."""

    equations: Equations
    function: Callable[[Any], Any] = field(compare=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        rows = dict.fromkeys(self.equations.rows, np.float64(0))
        with jax.enable_x64():
            if is_traced(Graph(self.of_rows, rows).constants):
                raise InputError(
                    "the function uses a traced value; make that a parameter, and track it"
                )
        key = or_unique(lambda: fingerprint_of_function(self.of_rows, rows))
        object.__setattr__(self, "key", key)

    def of_rows(self, rows: Values) -> Any:
        ordered = {name: rows[name] for name in self.equations.rows}
        dtype = rows[self.equations.rows[0]].dtype
        return jnp.asarray(self.function(Namespace("compartment", ordered)), dtype)

    def __call__(self, t: Any, y: Values, p: Values) -> Any:
        return self.of_rows(self.equations.row_values(t, y, p))


def _measure(of_state: _OfState) -> Measure:
    return lambda result: np.asarray(_of_final(of_state, result.final))[None, None]


@jax.jit(static_argnums=0)
def _of_final(of_state: _OfState, rows: Values) -> Any:
    return jax.vmap(of_state.of_rows)(rows)


def _known(plan: Plan, of_state: _OfState) -> tuple[Estimate, list[str]]:
    measure = _measure(of_state)
    outcome = run_ensemble(*run_pilot(plan, measure), lambda plan: _Averager(plan, measure))
    moments, step_error = outcome.moments, outcome.pilot.step_error.item()
    estimate = Estimate.normal(moments.mean.item(), outcome.stderr.item(), step_error)
    return estimate, warnings_for(outcome, ["the function"])


def _transformed(plan: Plan, of_state: _OfState) -> Estimate:
    known = stand_in(plan.model)

    def estimator(model: Model, seed: Any, wrt: tuple[int, ...]) -> Numbers:
        own = plan.but(model=model, seed=seed)
        if not is_traced((model, seed)):
            own, pilot = run_pilot(own, lambda result: result.saved)
            own = own.but(float64=pilot.needs_float64 if own.float64 is None else own.float64)
        equations = safe_to_differentiate(own.equations, known) if wrt else own.equations
        kernel = own.kernel(
            equations, AtTheEnd(of_state), min(own.tile, own.batch_size(_LANES)), milstein=False
        )
        job = Job.of(own, kernel, own.inputs_of, wrt)
        paths = own.paths if not own.tolerance else 4 * kernel.batch_size
        sums = job.run(0, paths)

        def excess(values: Running) -> Any:
            return Z95 * values.stderr[0] / abs(values.mean[0]) / own.tolerance

        if own.tolerance:
            sums, paths = job.to_tolerance(sums, paths, excess)
        numbers = job.numbers(sums, paths, 0)
        half = Z95 * numbers["stderr"]
        return numbers | {"low": numbers["value"] - half, "high": numbers["value"] + half}

    def doubts(numbers: Numbers) -> Iterator[str]:
        yield from doubts_about(numbers, "the mean", 1e-3 * abs(numbers["value"]))
        if numbers["slope"].size:
            yield from jump_warnings(plan.equations)
            if jumps_with_state(of_state, plan.equations):
                yield (
                    "the function tests the state; if it jumps, as an indicator does, the gradient "
                    "misses that, so smooth it or use extinction_probability"
                )

    return Estimate.among(transformable(estimator, doubts, plan.model, plan.seed))


class _Averager:
    by_path: tuple[str, ...] = ()

    def __init__(self, plan: Plan, measure: Measure) -> None:
        self._seed, self._inputs, self._measure = plan.seed, plan.inputs(), measure
        self._program = plan.ensemble_program(min(plan.tile, MOST_PILOT_PATHS))

    def empty(self) -> Arrays:
        return {}

    def values(self, result: Trajectories) -> Any:
        return self._measure(result)

    def settled(self, arrays: Arrays) -> Arrays:
        return arrays

    def run(self, paths: range) -> tuple[Trajectories, Moments, Arrays]:
        result = trajectories(self._program, self._inputs, Stream.of(self._seed, paths.start))
        return result, Moments.of(self._measure(result)[..., survivors(result, paths)]), {}
