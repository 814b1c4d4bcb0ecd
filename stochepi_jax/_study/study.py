"""`study`: outcomes over uncertain parameters and noise, in each scenario."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from .._base.errors import InputError, warn
from .._base.estimate import FIELDS, Estimate
from .._base.types import PyTree, Record
from .._model.entries import formulas_of, owners_of
from .._model.model import Model
from .._model.study.design import GivenOutcomes, GivenPriors, GivenScenarios, in_words
from .._montecarlo.plan import Plan, resumable
from .._montecarlo.prepare import moved_fit_warnings, prepare, where_a_fit_starts
from .._montecarlo.settings import Options, lists_options
from .._montecarlo.trial import with_guards_if_needed
from .._results.record import record_of
from .._results.stored import USUAL_LEVELS
from .._results.studies.study import Study
from .._runtime.resuming import Place
from .draws import keys_among, name_of
from .experiment import Experiment
from .findings import Findings, run_experiment
from .gradient import Gradient, check_can_vary
from .path_table import PathTable
from .pilot import run_pilot
from .review import failed_draws, omitted, study_notes, study_warnings, undefined_paths

_MOST_DERIVATIVES = 1000
_KEPT_LEVELS = np.linspace(0, 1, 201)


@lists_options
def study(
    model: Model,
    *,
    outcomes: GivenOutcomes | None = None,
    priors: GivenPriors | None = None,
    scenarios: GivenScenarios | None = None,
    draws: PyTree = None,
    fixed: Sequence[str] = (),
    sensitivity: bool = False,
    gradient: Sequence[str] = (),
    per_path: str | os.PathLike[str] | None = None,
    checkpoint: Place = None,
    **options: Unpack[Options],
) -> Study:
    """Give each path its own draw of the parameters, and measure its outcomes in each scenario.

    Args:
        model: the model, with any priors, outcomes and scenarios of its own.
        outcomes, priors, scenarios: more of them, as for `Model.with_study`.
        draws: a file, DataFrame or dict with a column for each parameter and a row for each draw,
            such as a posterior. Its columns take the place of their priors.
        fixed: parameters to hold at the model's values, though they have a prior or a column.
        sensitivity: also give each prior's Sobol indices in the baseline, and the share of chance.
        gradient: parameters in which to give the derivative of each outcome's mean in the baseline.
        per_path: a `.csv` file to write, with a row for each path in each scenario.
        checkpoint: a file that keeps the work so far, from which the same call resumes.
        track: not used; an outcome names its own flows.
        by: not used; an outcome picks its own labels, as in "peak(I['75+'])".

    Returns:
        Each outcome's law in each scenario, and its paired differences from the baseline.
    """
    moved = moved_fit_warnings(model, options)
    model, options = prepare(model.with_study(priors, outcomes, scenarios), options)
    experiment = Experiment.of(model, options, draws, keys_among(model, fixed))
    keys = _keys_to_vary(experiment, gradient)
    if sensitivity and not experiment.draws.factors:
        raise InputError(
            "sensitivity is to the uncertain parameters, and none is drawn; add [priors] with a "
            'line such as beta = "uniform(0.3, 0.5)"'
        )
    table = None if per_path is None else PathTable(per_path)

    def run(plan: Plan) -> Findings:
        own = dataclasses.replace(experiment, plan=plan).with_points(1 + bool(sensitivity))
        own, pilot = run_pilot(own, float64=bool(keys))
        slopes = Gradient.of(pilot.coarse, keys) if keys else None
        return run_experiment(own, pilot, sensitivity, slopes, table)

    asked = {"sensitivity": bool(sensitivity), "gradient": keys, "per_path": table is not None}
    with resumable(checkpoint, experiment.plan, experiment.parts, command="study", **asked) as plan:
        try:
            # Some draw nearly always needs the guards, so a trial without them would be wasted.
            found = run(plan) if experiment.draws.factors else with_guards_if_needed(run, plan)
        except BaseException:
            if table and checkpoint is None:
                table.discard()
            raise
    if table:
        table.finish()
    reasons = omitted(found)
    warnings = [*study_warnings(found), *moved]
    warnings += [f"{k} has no {what}: {x}" for what in reasons for k, x in reasons[what].items()]
    for message in warnings:
        warn(message)
    notes = [*study_notes(found, plan.grid.steps), *([] if moved else where_a_fit_starts(model))]
    record = record_of(
        model,
        **settings_of(found),
        scenarios={name: in_words(x) for name, x in model.scenarios.items()},
        **_of_scenarios(found),
        **_of_baseline(found, keys, reasons),
        omitted=reasons,
        warnings=warnings,
        notes=notes,
    )
    law = np.apply_along_axis(lambda x: np.interp(_KEPT_LEVELS, found.levels, x), -1, found.law)
    return Study(record, _KEPT_LEVELS, law)


def settings_of(found: Findings) -> Record:
    """How an experiment was run, and how its paths fared."""
    experiment, health = found.experiment, found.diagnostics.health
    plan, model = experiment.plan, experiment.plan.model
    failed = zip(experiment.scenarios, found.sample.failures.counts, strict=True)
    return {
        "t_start": plan.grid.t_start,
        "t_end": plan.grid.t_end,
        "paths": plan.paths,
        "seed": plan.seed,
        "solver": plan.scheme.name,
        "dt": plan.grid.dt,
        "precision": plan.dtype.name,
        "extrapolated": list(itertools.compress(experiment.outcomes, found.extrapolated)),
        "priors": {x.name: model.priors.get(x.name, "a table") for x in experiment.draws.factors},
        "expressions": in_words({name: model.outcomes[name] for name in experiment.outcomes}),
        "probabilities": [name for name, x in experiment.outcomes.items() if x.is_probability],
        "failed_paths": int(health.failed),
        "failed_by_scenario": {scenario.name: int(count) for scenario, count in failed},
        "failed_draws": failed_draws(found),
        "out_of_domain_paths": int(health.left_domain),
        "overdrawn_paths": int(health.overdrawn),
    }


def entry(estimates: Estimate, *place: int) -> Record:
    """One of an array of estimates, as plain data."""
    return {name: float(getattr(estimates, name)[place]) for name in FIELDS}


def _keys_to_vary(experiment: Experiment, names: Sequence[str]) -> tuple[str, ...]:
    model = experiment.plan.model
    keys = keys_among(model, names)
    if len(keys) > _MOST_DERIVATIVES:
        raise InputError(
            f"that is {len(keys):,} derivatives of each outcome, and the limit is "
            f"{_MOST_DERIVATIVES:,}; name single entries, or use `expectation` with jax.grad"
        )
    for name in map(name_of, owners_of(keys)):
        if name in model.compartments and name in formulas_of(model):
            raise InputError(f"the start of {name} is a formula; name a parameter in it")
    check_can_vary(model, keys)
    return keys


def _of_scenarios(found: Findings) -> Record:
    names = [scenario.name for scenario in found.experiment.scenarios]
    means, sds, quantiles = found.means(), found.sds(), found.quantiles()
    undefined, outcomes = undefined_paths(found), list(enumerate(found.experiment.outcomes))

    def summary(*place: int) -> Record:
        levels = (
            dict(zip(map(str, USUAL_LEVELS), x, strict=True))
            for x in quantiles[..., *place].tolist()
        )
        sd = entry(sds, *place)
        return {
            "mean": entry(means, *place),
            **{"sd": sd["value"], "sd_low": sd["low"], "sd_high": sd["high"]},
            **dict(zip(("quantiles", "quantiles_low", "quantiles_high"), levels, strict=True)),
            "undefined_paths": int(undefined[place]),
        }

    changes = list(enumerate(names[1:], len(names)))
    return {
        "outcomes": {x: {y: summary(i, k) for k, y in outcomes} for i, x in enumerate(names)},
        "differences": {x: {y: entry(means, i, k) for k, y in outcomes} for i, x in changes},
        "difference_sds": {x: {y: float(sds.value[i, k]) for k, y in outcomes} for i, x in changes},
    }


def _of_baseline(
    found: Findings, keys: Sequence[str], reasons: Mapping[str, Mapping[str, str]]
) -> Record:
    def outcomes(what: str) -> list[tuple[int, str]]:
        return [
            x for x in enumerate(found.experiment.outcomes) if x[1] not in reasons.get(what, ())
        ]

    record = {"sensitivity": {}, "chance": {}, "gradient": {}}
    if found.sensitivity:
        first, total, chance = (found.plain(found.sensitivity, kind) for kind in range(3))
        for k, name in outcomes("sensitivity"):
            record["chance"][name] = entry(chance, 0, k)
            record["sensitivity"][name] = {
                factor.name: {"first": entry(first, i, k), "total": entry(total, i, k)}
                for i, factor in enumerate(found.experiment.draws.factors)
            }
    if found.gradient:
        slopes = found.plain(found.gradient, 0, _doubt_of_differences(found))
        for k, name in outcomes("gradient"):
            record["gradient"][name] = {name_of(x): entry(slopes, i, k) for i, x in enumerate(keys)}
    return record


def _doubt_of_differences(found: Findings) -> np.ndarray:
    """Their own error is of a higher order than that of the rough ones, which shows."""
    assert found.gradient
    sampled = found.gradient.sampled
    return np.maximum(abs(sampled.value[1]) - 2 * sampled.stderr[1], 0) / 4
