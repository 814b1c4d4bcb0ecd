"""`expectation`: the mean of a function of the final state."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from .._core.errors import warn
from .._core.estimate import Estimate
from .._core.inspection import check_scalar, trial
from .._core.model import Model
from .._core.namespace import Namespace
from .diagnosis import warnings_for
from .ensemble_run import run_ensemble
from .plan import Options, Plan


def expectation(
    model: Model, function: Callable[[Any], Any], **options: Unpack[Options]
) -> Estimate:
    """The mean of `function(y)` at `t_end`. The options are those of `simulate`."""
    plan = Plan.of(model, options, saves=2)
    names = model.compartments
    check_scalar(trial(lambda t, y, p: function(y), "the function", names, ()), "the function")

    @jax.jit
    def of_final(saved: Any) -> Any:
        def one_path(state: Any) -> Any:
            y = Namespace("compartment", dict(zip(names, state, strict=True)))
            return jnp.asarray(function(y), saved.dtype)

        return jax.vmap(one_path, in_axes=1)(saved[-1])[None, None]

    outcome = run_ensemble(plan, lambda plan, saved: of_final(saved))
    for message in warnings_for(outcome, ["the function"]):
        warn(message)
    moments = outcome.moments
    return Estimate.normal(
        moments.mean.item(), moments.stderr.item(), outcome.pilot.step_error.item()
    )
