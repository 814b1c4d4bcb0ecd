"""`optimize`: the policy with the least expected outcome, within bounds and under limits."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Unpack

import jax
import numpy as np

from ..._base.errors import InputError, warn
from ..._base.graphs import Graph, eagerly
from ..._base.types import Numeric, PyTree, Record
from ..._model.entries import owners_of
from ..._model.equations import Values
from ..._model.model import Model, changed
from ..._model.study.design import GivenOutcomes, GivenPriors
from ..._montecarlo.plan import resumable
from ..._montecarlo.prepare import moved_fit_warnings, prepare, where_a_fit_starts
from ..._montecarlo.settings import Options, lists_options
from ..._results.record import record_of
from ..._results.studies.optimum import Optimum
from ..._runtime.resuming import Place, digest_of
from ..._solve.grid import NOT_SAVED
from ..draws import keys_among
from ..experiment import Experiment
from ..findings import Findings, run_experiment
from ..pilot import run_pilot
from ..review import study_notes, study_warnings
from ..scenarios import Followers, Scenario
from ..study import entry, settings_of
from .goal import Free, Goal
from .rounds import Search

_CONTROL_TIMES = 2001
_MOST_WITHOUT_GRADIENTS = 10
_GUIDED = (
    "with so many free numbers the search left out demographic noise, but for checking the limits; "
    "where chance in small numbers matters, a better policy may exist"
)
_BAND = (0.05, 0.5, 0.95)


@lists_options
def optimize(
    model: Model,
    minimize: str,
    free: Free,
    subject_to: Sequence[str] = (),
    *,
    outcomes: GivenOutcomes | None = None,
    priors: GivenPriors | None = None,
    draws: PyTree = None,
    fixed: Sequence[str] = (),
    checkpoint: Place = None,
    **options: Unpack[Options],
) -> Optimum:
    """Find the parameters of a policy that minimise an outcome's mean over noise and priors.

    Args:
        model: the model, whose own values of the free parameters are one place to start from.
        minimize: the name of an outcome, or an expression such as "final(infection)".
        free: `{parameter: (low, high)}`. An array or a schedule frees each entry. With None, or
            with a list of names, the ranges are the model's bounds.
        subject_to: limits on the means of outcomes, such as "peak(I) <= 500".
        outcomes, priors, draws, fixed: as for `study`.
        checkpoint: a file that keeps the work so far, from which the same call resumes.
        paths: how many paths check the limits and evaluate the result.
        track: not used; an outcome names its own flows.
        by: not used; an outcome picks its own labels.

    Returns:
        The best values, with the objective and the constraints evaluated on fresh seeds.
    """
    moved = moved_fit_warnings(model, options)
    model, options = prepare(model.with_study(priors, outcomes), options)
    goal = Goal.of(model, minimize, free, subject_to)
    model = goal.with_outcomes(model)
    held = (*goal.keys, *keys_among(model, fixed))
    experiment = Experiment.of(model, options, draws, held, None, goal.outcomes)
    experiment = dataclasses.replace(experiment, watched=model.infected or model.compartments[:1])
    _check_acts(experiment, goal)
    guide = None
    if model.equations.demographic and len(goal.keys) > _MOST_WITHOUT_GRADIENTS:
        limit = changed(model, equations=model.equations.without_demography())
        guide = Experiment.of(limit, options, draws, held, None, goal.outcomes)
    asked = {"minimize": goal.objective, "constraints": list(map(str, goal.limits))}
    asked |= {"free": goal.keys, "lower ends": goal.low, "upper ends": goal.high}
    with resumable(
        checkpoint, experiment.plan, experiment.parts, command="optimize", **asked
    ) as plan:
        search = Search(dataclasses.replace(experiment, plan=plan), goal, guide)
        searched = search.run()
        best = goal.model_at(plan.model, searched.x)
        scenarios = experiment.scenarios[0], Scenario("the best policy", best)
        own = {"scenarios": scenarios, "followers": Followers.of(scenarios)}
        last = dataclasses.replace(search.whole, **own, label=f"last {digest_of(searched.x)} ")
        found = run_experiment(*run_pilot(last.with_points(), float64=True))

    means, constraints = found.means(), _constraints(found, goal)
    missed = [name for name, each in constraints.items() if not each["met"]]
    warnings = [*study_warnings(found), *moved, *_of_search(constraints, missed, searched.settled)]
    warnings += [_GUIDED] * bool(guide)
    for message in warnings:
        warn(message)
    notes = [*study_notes(found, plan.grid.steps), *([] if moved else where_a_fit_starts(model))]
    notes += [f"searched without gradients, as {searched.reason}"] * bool(searched.reason)
    chosen = [name for name in model.priors if set(keys_among(model, [name])) & set(goal.keys)]
    notes += [f"{name} is free, so its prior was not used" for name in chosen]
    record = record_of(best, **settings_of(found), warnings=warnings, notes=notes)
    record |= {
        "values": record["parameters"],
        "parameters": dict(zip(goal.keys, goal.values(searched.x).tolist(), strict=True)),
        "free": dict(zip(goal.keys, np.transpose([goal.low, goal.high]).tolist(), strict=True)),
        "schedules": {k: list(x.entries) for k, x in model.equations.schedules.items()},
        "minimize": goal.objective,
        "objective": entry(means, 1, 0),
        "objective_at_start": entry(means, 0, 0),
        "change": entry(means, 2, 0),
        "constraints": constraints,
        "converged": bool(searched.settled) and not missed,
        "method": searched.method,
    }
    return Optimum(record, _epidemics(found) | _controls(best, goal, plan.grid.times))


def _check_acts(experiment: Experiment, goal: Goal) -> None:
    for name in owners_of(goal.keys) if experiment.acting is not None else ():
        if name not in (experiment.acting or ()):
            raise InputError(
                f"no rate or outcome uses {name}, so it has no best value; free another"
            )
    for limit in goal.limits:
        is_chance = experiment.outcomes[limit.outcome].is_probability
        if is_chance and not 0 < limit.level < 1:
            raise InputError(
                f"{limit.outcome} is a probability, so its limit must lie between 0 and 1, as in "
                f"'{limit.outcome} <= 0.05'; with no noise, limit the peak itself"
            )


def _constraints(found: Findings, goal: Goal) -> dict[str, Record]:
    means, expressions, each = found.means(), settings_of(found)["expressions"], {}
    for limit, row in zip(goal.limits, goal.rows, strict=True):
        nothing = {"expression": expressions[limit.outcome], "at_least": None, "at_most": None}
        own = each.setdefault(limit.outcome, entry(means, 1, row) | nothing | {"met": True})
        own["at_most" if limit.sign > 0 else "at_least"] = limit.level
        own["met"] &= bool(limit.sign * (own["value"] - limit.level) <= 1e-9 * abs(limit.level))
    return each


def _of_search(
    constraints: Mapping[str, Record], missed: list[str], settled: bool
) -> Iterator[str]:
    for name in missed:
        yield (
            f"the limit on {name} is not met: it is {constraints[name]['value']:.5g} on fresh "
            "seeds, and no policy within the bounds may meet it; widen them, or ease the limit"
        )
    if not (settled or missed):
        yield "the search did not settle, so a better policy may exist; start again from this one"


def _epidemics(found: Findings) -> dict[str, np.ndarray]:
    """The pilot's infected total at the saved times, as the model stands and with the policy."""
    pilot = found.pilot.coarse
    saved = pilot.experiment.segments.slot != NOT_SAVED
    totals = [ran.watched[saved][:, ~ran.health.failed] for ran in pilot.scenarios]
    bands = [
        np.quantile(x, _BAND, axis=-1) if x.size else np.full((3, len(x)), np.nan) for x in totals
    ]
    return {"t": pilot.plan.grid.times, "epidemic": np.array(bands)}


def _controls(model: Model, goal: Goal, times: np.ndarray) -> dict[str, np.ndarray]:
    """The defined names that follow time and the free parameters alone, and no other such name."""
    equations, t = model.equations, np.linspace(times[0], times[-1], _CONTROL_TIMES)
    y, p = equations.blank()[0], dict(model.parameters)
    names = [name for name, _ in equations.definitions if not equations.layout.over(name)]

    def defined(t: Numeric, y: PyTree, p: PyTree) -> Values:
        named = equations.namespaces(t, y, p)[1]
        return {name: named[name] + 0.0 for name in names}

    marks = {name: "free" if name in owners_of(goal.keys) else "" for name in p}
    with eagerly(), jax.enable_x64():
        each = Graph(defined, 0.0, y, p).dependence("t", "y", marks).by_output
        chosen = [k for k in names if each[k,] - {""} == {"t", "free"}]
        chosen = [k for k in chosen if k in equations.schedules] or chosen[:1]
        values = jax.jit(
            jax.vmap(lambda t: [defined(t, y, p)[k] for k in chosen], axis_size=len(t))
        )(t)
    policy = np.reshape(values, (len(chosen), len(t)))
    return {
        "control": np.array(chosen, object),
        "control_t": t,
        "policy": policy,
    }
