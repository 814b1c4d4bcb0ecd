"""`fit`: maximum likelihood with intervals, or a posterior."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from .._base.errors import InputError, known, warn
from .._base.estimate import allowing_for
from .._base.graphs import eagerly, is_traced
from .._base.numbers import whole
from .._io.data import Source
from .._io.observations import Data
from .._model.entries import entries_of
from .._model.model import Model
from .._model.study.design import GivenPriors
from .._montecarlo.derivatives.derived import jump_warnings
from .._montecarlo.prepare import check_model
from .._montecarlo.settings import lists_options
from .._results.record import record_of
from .._runtime.checkpoint import Checkpoint
from .._runtime.resuming import Place
from .fitted import Fit
from .identity import checkpoint_of_fit
from .intervals.profile import profile_of
from .intervals.shifts import shift_warnings, shifts_of
from .intervals.uncertainty import uncertainty
from .likelihood import describe
from .optimise.convergence import confirm
from .optimise.maximize import maximize
from .optimise.objective import Objective
from .optimise.transform import Transform
from .posterior.sampling import sample_posterior
from .prediction import quantiles_of
from .problem import EXACT, FILTER, TRANSITION, FilterOptions, Problem
from .review import likelihood_warnings, worst_rows
from .states.parameter_draws import states_of_fit

_MOST_FREE_IN_A_FILTER = 40


@lists_options
def fit(
    model: Model,
    data: "Data | Source",
    free: Sequence[str] = (),
    *,
    posterior: bool = False,
    priors: GivenPriors | None = None,
    draws: int | None = None,
    chains: int | None = None,
    sampler: str = "auto",
    starts: int | None = None,
    profile: Sequence[str] = (),
    checkpoint: Place = None,
    **settings: Unpack[FilterOptions],
) -> Fit:
    """Fit parameters, and initial values, by maximum likelihood or as a posterior.

    One seed gives one answer.

    Args:
        model: the model, whose values are the first start.
        data: from `read_data`, or a file's name, or a DataFrame.
        free: the parameters to fit, and the compartments whose initial values to fit. Each stays
            within its bounds or, without any, keeps its sign. An array's name frees each entry,
            and "share[north]" frees one. For a posterior, the default is all that have a prior.
        posterior: draw from the posterior, in place of finding the maximum.
        priors: `{name: law}` for the posterior, beside or in place of the model's own.
        draws: how many to keep of each chain. By default chains run until they have converged.
        chains: how many to run. The default is 8.
        sampler: "nuts" or "metropolis". "auto" takes NUTS for a smooth likelihood, unless the
            posterior is so nearly normal that independent draws are quicker.
        starts: climbs to make: one from the model's values, and the rest from the best of many
            points scattered about them. The default is 4 for a model without noise, and else 2.
            More are added if they disagree.
        profile: those of `free` whose interval is to come from a profile likelihood.
        checkpoint: a file that keeps the work so far, from which the same call resumes.

    Returns:
        The estimates with their intervals, the fitted model, its states, and the means to forecast.
    """
    check_model(model)
    if is_traced(model):
        raise InputError("fit does not run under jit, vmap or grad; log_likelihood does")
    if posterior:
        if profile or starts is not None:
            raise InputError("a posterior has no starts or profiles; leave those out")
        model = model.with_study(priors=priors)
        return sample_posterior(model, data, free, draws, chains, sampler, checkpoint, settings)
    if priors or draws is not None or chains is not None or sampler != "auto":
        raise InputError("priors, draws, chains and a sampler are for a posterior; add --posterior")
    transform = Transform.of(model, free)
    profile = entries_of(model, [profile] if isinstance(profile, str) else profile)
    profile = known(profile, transform.names, "free parameter", "this fit")
    problem = Problem.of(transform.model, data, settings, transform.names)
    if model.groups and problem.kind == FILTER and len(transform.names) > _MOST_FREE_IN_A_FILTER:
        raise InputError(
            f"that frees {len(transform.names)} numbers, and with noise the limit is "
            f"{_MOST_FREE_IN_A_FILTER}, since the filters that find a top grow with their square; "
            "free fewer entries, or fit the model without noise"
        )
    starts = whole(
        (4 if problem.kind == EXACT else 2) if starts is None else starts, "starts", 1, 1000
    )
    checkpointed = checkpoint_of_fit(checkpoint, model, problem, transform.names, starts, settings)
    with eagerly(float64=False), checkpointed as kept:
        objective = _objective(problem, transform, kept)
        optimum = maximize(objective, starts, np.random.default_rng(problem.seed))
        objective, summit, loglik, at_start, failure = confirm(optimum)
        problem, fitted = objective.problem, transform.model_at(summit.z)
        sure = uncertainty(objective, summit, float(loglik.value), float(loglik.stderr))
        estimates = dict(zip(transform.names, sure.estimates, strict=True))
        profiles = {
            k: profile_of(objective, summit, transform.names.index(k), estimates[k])
            for k in profile
        }
        shifts = shifts_of(objective, summit.z, summit.information, sure.settled)
        bands = quantiles_of(problem, loglik.details.observed.predicted)
        hidden = states_of_fit(
            objective, [summit.climb, *optimum.approaches, *optimum.others][:6], sure
        )

    messages = list(likelihood_warnings(problem, loglik))
    messages += jump_warnings(problem.program.original) * objective.trusts_gradient
    messages += [f"the fit has not converged: {failure.text}"] if failure else []
    statuses = {name: text for name, text in zip(transform.names, sure.status, strict=True) if text}
    for name, status in statuses.items():
        verb = "" if status.startswith("cannot") else "is "
        advice = "" if name in profiles else "; its interval is rough, so profile it or fix it"
        messages.append(f"{name} {verb}{status}{advice}")
    messages += shift_warnings(problem, shifts, estimates)
    for message in messages:
        warn(message)
    found = {
        name: each.to_dict() | {"step_error": shift}
        for (name, each), shift in zip(estimates.items(), shifts.value.tolist(), strict=True)
    }
    for name, each in profiles.items():
        found[name] |= {"low": each["low"], "high": each["high"]}
    for each, clear in zip(found.values(), shifts.least(2) > 0, strict=True):
        if clear:
            each["low"], each["high"] = allowing_for(
                *(each[k] for k in ("value", "low", "high", "step_error"))
            )
    if problem.kind != TRANSITION or problem.model.calendar:
        fitted = problem.timeline.applied_to(fitted)
    if problem.kind == FILTER:
        settings["particles"] = problem.program.paths
    record = record_of(fitted, **describe(problem))
    if problem.kind == TRANSITION:
        record["notes"].append(
            "transitions are taken as normal, so compare AIC only among such fits"
        )
    record["notes"] += hidden.notes
    if starts == 1:
        record["notes"].append("with one start, nothing shows whether another top is higher")
    record |= {
        "parameters": found,
        "values": record["parameters"],
        "loglik": loglik.estimate().to_dict(),
        "step_error_stderr": float(loglik.step_error.stderr),
        "parameter_step_error_stderr": dict(
            zip(transform.names, shifts.stderr.tolist(), strict=True)
        ),
        "aic": 2 * len(found) - 2 * float(loglik.value),
        "loglik_start": at_start.estimate().to_dict(),
        "converged": failure is None,
        "failure": failure and failure._asdict(),
        "worst_rows": worst_rows(problem, loglik.details.observed),
        "status": statuses,
        "profiles": profiles,
        "traces": optimum.traces,
        "warnings": messages,
    }
    return Fit.of(record, problem, fitted, sure.covariance, bands, settings, hidden.states)


def _objective(problem: Problem, transform: Transform, checkpoint: Checkpoint) -> Objective:
    """In a precision that the start needs, and with one compiled kernel for as much as can be."""
    is_cheap = problem.kind != FILTER and Objective(problem, transform).has_gradient
    problem = problem.ready_for(transform.model, checkpoint)
    return Objective(problem.but(always_wrt=transform.keys if is_cheap else ()), transform)
