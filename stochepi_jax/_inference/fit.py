"""`fit`: maximum likelihood, with intervals."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import jax.core
import numpy as np

from .._analysis.derived import jump_warnings
from .._analysis.prepare import check_model
from .._analysis.resuming import Place
from .._core.errors import InputError, known, warn
from .._core.estimate import Estimate
from .._core.model import Model
from .._core.numbers import is_traced, whole
from .._results.record import record_of
from .ascent import climb
from .fitted import Fit
from .identity import checkpoint_of_fit
from .likelihood import REPLICATES, described, doubts, evaluated
from .prediction import predictive_quantiles
from .problem import EXACT, FILTER, TRANSITION, Problem, Settings
from .profile import profile_of
from .shifts import shifts_of
from .space import Space
from .surface import Surface
from .uncertainty import uncertainty


def fit(
    model: Model,
    data: Any,
    free: Sequence[str],
    *,
    starts: int | None = None,
    profile: Sequence[str] = (),
    checkpoint: Place = None,
    **settings: Unpack[Settings],
) -> Fit:
    """Fit parameters, and initial values, by maximum likelihood. One seed gives one answer.

    Args:
        free: the parameters to fit, and the compartments whose initial values to fit. Each stays
            within its bounds or, without any, keeps its sign.
        starts: climbs to make: one from the model's values, and the rest from the best of many
            points scattered about them. The default is 4 for a model without noise, and else 2.
        profile: those of `free` whose interval is to come from a profile likelihood.
        checkpoint: as for `simulate`.
        data, settings: as for `log_likelihood`.
    """
    check_model(model)
    if is_traced(model):
        raise InputError("fit does not run under jit, vmap or grad; log_likelihood does")
    space = Space.of(model, free)
    profile = known(profile, space.names, "free parameter", "this fit")
    problem = Problem.of(space.model, data, settings, space.names)
    starts = whole(
        (4 if problem.kind == EXACT else 2) if starts is None else starts, "starts", 1, 1000
    )
    checkpointed = checkpoint_of_fit(checkpoint, model, problem, space.names, starts, settings)
    with jax.core.eval_context(), checkpointed as kept:
        coarse = problem.program.dtype == np.float32 and settings.get("float64") is None
        if coarse and problem.run(space.model, 0).underflowed:
            problem = problem.but(dtype=np.dtype(np.float64))
        if problem.kind != FILTER:
            problem = dataclasses.replace(problem, always_by=space.places)
        surface = Surface(problem, space, kept)
        summit = climb(surface, starts, np.random.default_rng(problem.seed))
        sure, fitted = uncertainty(surface, summit), space.model_at(summit.z)
        estimates = dict(zip(space.names, sure.estimates, strict=True))
        profiles = {
            k: profile_of(surface, summit, space.names.index(k), estimates[k]) for k in profile
        }
        # Fresh random numbers, so that the climb's luck does not flatter the maximum.
        numbers = evaluated(problem, fitted, range(1, 1 + 2 * REPLICATES), twins=REPLICATES)
        shifts = shifts_of(surface, summit.z, summit.information, sure.settled)
        bands = predictive_quantiles(problem, [fitted] * 4)

    messages = list(
        dict.fromkeys([*doubts(problem, numbers), *jump_warnings(problem.program.original)])
    )
    if not summit.converged:
        messages.append(
            "the fit has not converged; fit again from its result, or free fewer parameters"
        )
    statuses = {name: text for name, text in zip(space.names, sure.status, strict=True) if text}
    for name, status in statuses.items():
        verb = "" if status.startswith("cannot") else "is "
        advice = "" if name in profiles else "; its interval is rough, so profile it or fix it"
        messages.append(f"{name} {verb}{status}{advice}")
    messages += shifts.doubts(problem, estimates)
    for message in messages:
        warn(message)
    found = {
        name: each.to_dict() | {"step_error": shift}
        for (name, each), shift in zip(estimates.items(), shifts.value.tolist(), strict=True)
    }
    for name, each in profiles.items():
        found[name] |= {"low": each["low"], "high": each["high"]}
    if problem.kind != TRANSITION or problem.model.calendar:
        fitted = problem.timeline.applied_to(fitted)
    record = record_of(fitted, **described(problem))
    if problem.kind == TRANSITION:
        record["notes"].append(
            "transitions are taken as normal, so compare AIC only among such fits"
        )
    record |= {
        "parameters": found,
        "values": record["parameters"],
        "loglik": Estimate.among(numbers).to_dict(),
        "step_error_stderr": float(numbers["step_error_stderr"]),
        "parameter_step_error_stderr": dict(zip(space.names, shifts.stderr.tolist(), strict=True)),
        "aic": 2 * len(found) - 2 * float(numbers["value"]),
        "converged": summit.converged,
        "status": statuses,
        "profiles": profiles,
        "traces": summit.traces,
        "warnings": messages,
    }
    return Fit.of(record, problem, fitted, sure.covariance, bands, settings)
