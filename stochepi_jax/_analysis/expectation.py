"""`expectation`: the mean of a function of the final state."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from .._core.errors import warn
from .._core.estimate import Estimate
from .._core.inspection import check_scalar, trial
from .._core.model import Model
from .._core.namespace import Namespace
from .._engine.moments import Moments
from .._engine.noise import Stream
from .._engine.trajectories import Trajectories, trajectories
from .diagnosis import warnings_for
from .ensemble_run import run_ensemble, survivors
from .pilot import MOST_PILOT_PATHS, Measure, fly_pilot
from .plan import Options, Plan


def expectation(
    model: Model, function: Callable[[Any], Any], **options: Unpack[Options]
) -> Estimate:
    """The mean of `function(y)` at `t_end`. The options are those of `simulate`."""
    plan = Plan.of(model, options, saves=2)
    names = plan.equations.rows
    check_scalar(trial(lambda t, y, p: function(y), "the function", names, ()), "the function")

    @jax.jit
    @jax.vmap
    def of_final(y: Any) -> Any:
        ordered = Namespace("compartment", {name: y[name] for name in names})
        return jnp.asarray(function(ordered), y[names[0]].dtype)

    def measure(result: Trajectories) -> Any:
        return np.asarray(of_final(result.final))[None, None]

    outcome = run_ensemble(*fly_pilot(plan, measure), lambda plan: _Averager(plan, measure))
    for message in warnings_for(outcome, ["the function"]):
        warn(message)
    moments = outcome.moments
    return Estimate.normal(
        moments.mean.item(), moments.stderr.item(), outcome.pilot.step_error.item()
    )


class _Averager:
    def __init__(self, plan: Plan, measure: Measure) -> None:
        self._seed, self._inputs, self._measure = plan.seed, plan.inputs(), measure
        self._program = plan.program(plan.tile, min(plan.tile, MOST_PILOT_PATHS))

    def run(self, paths: range) -> tuple[Trajectories, Moments]:
        result = trajectories(self._program, self._inputs, Stream.of(self._seed, paths.start))
        return result, Moments.of(self._measure(result)[..., survivors(result, paths)])
