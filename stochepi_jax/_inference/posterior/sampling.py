"""`fit` with `posterior`: from the priors to draws, their checks and the fitted model."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..._base.errors import known, warn
from ..._base.estimate import Estimate
from ..._base.graphs import eagerly
from ..._base.numbers import whole
from ..._base.types import Record
from ..._io.data import Source
from ..._io.observations import Data
from ..._model.model import Model
from ..._results.record import record_of
from ..._runtime.resuming import Place
from ..fitted import Fit
from ..identity import checkpoint_of_fit
from ..intervals.shifts import shift_warnings, shifts_of
from ..likelihood import REPLICATES, describe, evaluate
from ..optimise.objective import Objective
from ..prediction import draw_observations, predictions, quantiles_of
from ..problem import FILTER, TRANSITION, FilterOptions, Problem
from ..review import likelihood_warnings, worst_rows
from ..states.sampling import hidden_states
from .chains import MOST_DIVERGENT, SAMPLERS, run_chains
from .diagnostics import shortfalls, summary_of
from .target import Target, Unknowns
from .warm_up import scatter_of, warmed_up

# Each of so many draws runs once more, for the states and the predictions.
_SECONDS, _LEAST_SHOWN, _MOST_SHOWN = 1.0, 16, 256


def sample_posterior(
    model: Model,
    data: "Data | Source",
    free: Sequence[str],
    draws: int | None,
    chains: int | None,
    sampler: str,
    checkpoint: Place,
    settings: FilterOptions,
) -> Fit:
    chains = whole(8 if chains is None else chains, "chains", 1, 4096)
    draws = draws if draws is None else whole(draws, "draws", 10, 10**7 // chains)
    (sampler,) = known([str(sampler).lower()], SAMPLERS, "sampler", "a posterior")
    unknowns = Unknowns.of(model, free)
    transform, names = unknowns.transform, unknowns.transform.names
    problem = Problem.of(transform.model, data, settings, names)
    priors = dict(zip(names, map(str, unknowns.priors), strict=True))
    own = {"priors": priors, "chains": chains}
    with (
        eagerly(float64=False),
        checkpoint_of_fit(
            checkpoint, model, problem, names, 0, settings, own | {"sampler": sampler}
        ) as kept,
    ):
        target, population = warmed_up(Target(problem.ready_for(transform.model, kept), unknowns))
        found = run_chains(target, population, chains, draws, sampler)
        scatter = scatter_of(target, population) if target.noisy else 0.0
        points = found.draws.reshape(-1, len(names))
        z, covariance = np.median(points, axis=0), np.atleast_2d(np.cov(points.T))
        paths = target.problem.program.paths
        problem = target.sparing(16).problem.with_paths(max(paths, problem.program.paths))
        objective, fitted = Objective(problem, transform), transform.model_at(z)
        loglik = evaluate(problem, fitted, range(REPLICATES), twins=1)
        shifts = shifts_of(objective, z, np.linalg.pinv(covariance), np.arange(len(z)))
        count = int(np.clip(_SECONDS / problem.seconds, _LEAST_SHOWN, _MOST_SHOWN))
        models = objective.models_at(points[np.linspace(0, len(points) - 1, count).astype(int)])
        predicted = np.concatenate(predictions(problem, models).predicted, axis=-1)
        hidden = hidden_states(problem, models)

    values, centre = transform.values(found.draws), transform.values(z).tolist()
    summaries = {name: summary_of(values[..., k]) for k, name in enumerate(names)}
    estimates = {
        name: Estimate(x, each["sd"], each["quantiles"]["0.025"], each["quantiles"]["0.975"], shift)
        for (name, each), x, shift in zip(summaries.items(), centre, shifts.value, strict=True)
    }
    faults, remedy = shortfalls(summaries), "use more draws, or narrower priors"
    if found.divergences > MOST_DIVERGENT * len(points):
        faults = [f"{found.divergences:,} of {len(points):,} draws diverged", *faults]
        remedy = "use narrower priors, or parameters that the data tell apart"
    elif scatter > 2:
        remedy = f"one filter scatters by {scatter:.2g}, so use more particles, or a wider law"
    failure = {"cause": "chains", "text": f"{'; '.join(faults[:4])}; {remedy}"} if faults else None
    messages = [f"the posterior has not converged: {failure['text']}"] if failure else []
    messages += [*likelihood_warnings(problem, loglik), *shift_warnings(problem, shifts, estimates)]
    for message in messages:
        warn(message)
    if problem.kind != TRANSITION or problem.model.calendar:
        fitted = problem.timeline.applied_to(fitted)
    record = record_of(fitted, **describe(problem))
    record["notes"] += [*unknowns.notes, *hidden.notes]
    record |= {
        "parameters": {name: each.to_dict() for name, each in estimates.items()},
        "values": record["parameters"],
        "posterior": summaries,
        **own,
        "draws": values.shape[1],
        "sampler": found.sampler,
        "divergences": found.divergences,
        "particles": paths if problem.kind == FILTER else None,
        "filter_scatter": scatter,
        "predictive_coverage": _coverage(problem, predicted),
        "loglik": loglik.estimate().to_dict(),
        "step_error_stderr": float(loglik.step_error.stderr),
        "parameter_step_error_stderr": dict(zip(names, shifts.stderr.tolist(), strict=True)),
        "converged": not failure,
        "failure": failure,
        "worst_rows": worst_rows(problem, loglik.details.observed),
        **{"aic": None, "status": {}, "profiles": {}, "traces": []},
        "warnings": messages,
    }
    used = settings | ({"particles": problem.program.paths} if problem.kind == FILTER else {})
    result = Fit.of(
        record, problem, fitted, covariance, quantiles_of(problem, predicted), used, hidden.states
    )
    return dataclasses.replace(result, arrays={**result.arrays, "posterior_draws": values})


def _coverage(problem: Problem, predicted: np.ndarray) -> Record:
    """The share of the observations inside the 50% and the 95% predictive intervals."""
    drawn = draw_observations(problem, predicted)
    seen = np.isfinite(problem.values) & np.isfinite(drawn).any(axis=-1)
    if not (problem.laws and seen.any()):
        return {}
    ends = np.nanquantile(drawn[seen], [[0.25, 0.75], [0.025, 0.975]], axis=-1)
    inside = (ends[:, 0] <= problem.values[seen]) & (problem.values[seen] <= ends[:, 1])
    return dict(zip(("50", "95"), inside.mean(axis=1).tolist(), strict=True))
