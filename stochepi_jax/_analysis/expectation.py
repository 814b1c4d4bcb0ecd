"""`expectation`: the mean of a function of the final state."""

import functools
from collections.abc import Callable, Iterator
from typing import Unpack

import jax
import numpy as np

from .._base.errors import InputError, warn
from .._base.estimate import Z95, Estimate
from .._base.graphs import eagerly, is_traced
from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.equations import Values
from .._model.inspection import check_scalar, trial
from .._model.model import Model
from .._montecarlo.derivatives.derived import jump_warnings, jumps_with_state, safe_to_differentiate
from .._montecarlo.derivatives.reverse import FEWEST_BATCHES, reverse_batch_size
from .._montecarlo.derivatives.transformable import stand_in, transformable
from .._montecarlo.diagnostics import estimate_warnings
from .._montecarlo.ensemble.accuracy import run_accurately
from .._montecarlo.ensemble.intervals import mean_interval
from .._montecarlo.ensemble.pilot import MOST_PILOT_PATHS, Pilot, run_pilot
from .._montecarlo.ensemble.review import ensemble_warnings
from .._montecarlo.ensemble.run import EnsembleTask, Launched, survivors
from .._montecarlo.ensemble.trajectories import Program, Trajectories, trajectories
from .._montecarlo.estimates.estimator import Estimator, by_differences, in_reverse
from .._montecarlo.estimates.sampling import Independent
from .._montecarlo.measurement import Measurement
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.reducers.moments import Moments
from .._montecarlo.reducers.tails import largest_share
from .._montecarlo.settings import Options, lists_options
from .._montecarlo.statistics.final_value import FinalValue
from .._montecarlo.trial import with_guards_if_needed
from .._solve.random.normals import Stream

_BATCH_SIZE = 8192


@lists_options
def expectation(
    model: Model,
    function: Callable[[Namespace], Numeric],
    *,
    tolerance: float | None = None,
    antithetic: bool = False,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the mean of `function(y)` at `t_end`. It works under `jit`, `vmap` and `grad`.

    Args:
        model: the model to run.
        function: of one path's final state, which with groups holds arrays. For a gradient it
            must be continuous.
        tolerance: the half-width of the 95% interval to aim for, as a share of the mean.
        antithetic: run pairs of paths with opposite white noise.

    Returns:
        The mean, with its standard error, its interval and its step error.
    """
    if not callable(function):
        raise InputError(f"give a function of the state, as in lambda y: y.I, not {function!r:.60}")
    model, options = prepare(model, options)
    plan = Plan.of(model, options, 2, tolerance).with_pairs(antithetic)
    own = plan.equations.recorded.quantities, (), plan.equations.layout
    check_scalar(trial(lambda t, y, p: function(y), "the function", *own), "the function")
    statistic = FinalValue(plan.equations, function)
    if is_traced((model, plan.seed)):
        return _transformed(plan, statistic)
    with eagerly(float64=False):
        # On the ensemble's kernel, which another function does not compile again.
        task_for = functools.partial(_FinalMean, statistic=statistic)
        run = run_accurately(plan, task_for, functools.partial(_values, statistic))
        warnings = list(ensemble_warnings(run, ["the function"]))
    for message in warnings:
        warn(message)
    mean = mean_interval(run)
    return Estimate(
        *(x.item() for x in (mean.value, run.stderr, mean.low, mean.high, mean.step_error.value))
    )


def _transformed(plan: Plan, statistic: FinalValue) -> Estimate:
    known = stand_in(plan.model)

    def measure(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[None]:
        given = plan.but(model=model, seed=seed, differentiated=bool(wrt))
        return with_guards_if_needed(lambda own: at(own, wrt), given)

    def at(own: Plan, wrt: tuple[str, ...]) -> Measurement[None]:
        model, seed = own.model, own.seed
        if not is_traced((model, seed)):
            own, pilot = run_pilot(own)
            own = own.but(float64=bool(pilot.precision_for(own)))
        along_paths = wrt and not by_differences(own.equations)
        equations = safe_to_differentiate(own.equations, known) if along_paths else own.equations
        size, sampler = min(own.batch_size, own.widened(_BATCH_SIZE)), Independent((statistic,))
        if reverse := in_reverse(model, equations, wrt, statistic):
            size = reverse_batch_size(size // 2, own.paths)
        estimator = Estimator.of(own, equations, sampler, size, None, wrt, reverse, milstein=False)
        paths = (FEWEST_BATCHES if estimator.kernel.moving else 4) * size
        paths = paths if own.tolerance else own.paths
        if is_traced((model, seed)):
            estimator, outcome = estimator.first_look(paths, watched=0)
        else:
            outcome = estimator.run(0, paths)
        if own.tolerance:
            outcome = estimator.to_tolerance(
                outcome, lambda x: Z95 * x.stderr[0] / abs(x.mean[0]) / own.tolerance
            )
        found = estimator.measurement(outcome, 0)
        largest = largest_share(outcome.summary.values)[0, 0]
        return found._replace(largest=largest).within(Z95 * found.stderr)

    def warnings(found: Measurement[None]) -> Iterator[str]:
        yield from estimate_warnings(found, plan, "the mean", 1e-3 * abs(found.value))
        if found.gradient and not by_differences(plan.equations):
            yield from jump_warnings(plan.equations)
            if jumps_with_state(functools.partial(statistic.finalize, None), plan.equations):
                yield (
                    "the function tests the state; if it jumps, as an indicator does, the gradient "
                    "misses that, so smooth it or use extinction_probability"
                )

    return transformable(measure, warnings, plan).estimate()


class _FinalMean(EnsembleTask):
    def __init__(self, plan: Plan, pilot: Pilot, statistic: FinalValue) -> None:
        super().__init__(plan, pilot)
        self._statistic = statistic
        self._program = Program.of_ensemble(plan, min(plan.batch_size, MOST_PILOT_PATHS))

    def values(self, result: Trajectories) -> np.ndarray:
        return _values(self._statistic, result)

    def simulate(self, paths: range) -> Launched:
        result = trajectories(self._program, self.inputs, Stream.of(self.plan.seed, paths.start))
        return result, [Moments.of(self.values(result)[..., survivors(result, paths)])], {}


def _values(statistic: FinalValue, result: Trajectories) -> np.ndarray:
    return np.asarray(_of_each_path(statistic, result.final))[None, None]


@jax.jit(static_argnums=0)
def _of_each_path(statistic: FinalValue, rows: Values) -> jax.Array:
    return jax.vmap(statistic.of_rows)(rows)
