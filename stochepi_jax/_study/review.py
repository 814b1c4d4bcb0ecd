"""The reasons to doubt a study's numbers, and what it cannot give."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._base.estimate import Z95
from .._montecarlo.diagnostics import (
    NOTICEABLE,
    health_warnings,
    heavy_tail_warning,
    step_error_warnings,
)
from .._montecarlo.measurement import StepError
from .._montecarlo.reducers.tails import carried_by_few, tail_shape
from .draws import name_of, prior_warnings
from .findings import Findings, Found

# A step error below this share of an outcome's size is not worth a warning, however many the paths.
_NEGLIGIBLE = 2e-3
_MOST_LISTED = 6


@np.errstate(all="ignore")
def study_warnings(found: Findings) -> list[str]:
    return list(_warnings(found))


def _warnings(found: Findings) -> Iterator[str]:
    plan = found.experiment.plan
    yield from prior_warnings(plan.model, found.experiment.draws.factors, plan.paths)
    extremes = found.experiment.extremes
    yield from health_warnings(found.diagnostics, plan, "every summary", extremes=extremes)
    yield from _of_failures(found)
    yield from _of_undefined(found)
    yield from _of_tails(found)
    yield from _of_step_error(found)
    for own, what in ((found.sensitivity, "indices"), (found.gradient, "derivatives")):
        if own is not None:
            yield from _of_lost_paths(found, own, what)
    if found.gradient:
        yield from _of_gradient(found, found.gradient)


def study_notes(found: Findings, asked_steps: int) -> Iterator[str]:
    """The choices that were made for the user."""
    plan = found.experiment.plan
    yield from found.experiment.notes
    if plan.grid.steps > asked_steps:
        yield f"used dt {plan.grid.dt:g}, as the step error was too large at the model's own"
    if names := list(itertools.compress(found.experiment.outcomes, found.extrapolated)):
        yield (
            f"the summaries of {', '.join(names):.200} are extrapolated to dt = 0, from more paths "
            "at other steps; single paths keep their step error"
        )
    if found.pilot.is_certain:
        yield "with no noise and no priors all paths are alike, so one was run"


def undefined_paths(found: Findings) -> np.ndarray:
    """By scenario and outcome, the paths that did not fail and still have no finite value."""
    sound = found.experiment.plan.paths - found.sample.failures.counts
    return (sound[:, None] - found.summaries.tally.paths[: found.scenarios]).astype(int)


def omitted(found: Findings) -> dict[str, dict[str, str]]:
    """For "sensitivity" and "gradient", the outcomes that have none, each with the reason."""
    tally, names = found.summaries.tally, list(found.experiment.outcomes)
    undefined = {
        name: "it has no value on some paths; bound it, as with min(first_time(...), 100)"
        for name, count in zip(names, undefined_paths(found)[0], strict=True)
        if count
    }
    constant = {
        name: "it is the same on every path"
        for name, same in zip(names, tally.least[0] == tally.most[0], strict=True)
        if same
    }
    stepwise = {
        name: "with no noise and no priors it only jumps; take that of a peak or a final value"
        for name, formula in found.experiment.outcomes.items()
        if found.pilot.is_certain and formula.is_probability
    }
    reasons = {
        "sensitivity": found.sensitivity and constant | undefined,
        "gradient": found.gradient and stepwise | undefined,
    }
    return {what: each for what, each in reasons.items() if each}


def failed_draws(found: Findings) -> dict[str, list[float]]:
    """The least and the most of each drawn number, among the paths that failed."""
    failures, keys = found.sample.failures, found.experiment.draws.keys
    ends = zip(keys, failures.least, failures.most, strict=True)
    return {name_of(key): [low, high] for key, low, high in ends if low <= high}


def _of_failures(found: Findings) -> Iterator[str]:
    counts = zip(found.experiment.scenarios, found.sample.failures.counts, strict=True)
    if where := [f"{count:,} in {each.name}" for each, count in counts if count]:
        draws = [f"{k} from {a:.4g} to {b:.4g}" for k, (a, b) in failed_draws(found).items()]
        drew = f", which drew {', '.join(draws[:_MOST_LISTED])}" * bool(draws)
        listed = ", ".join(where[:_MOST_LISTED])
        yield f"the paths that failed are {listed}{drew}; --per-path FILE lists them"


def _of_undefined(found: Findings) -> Iterator[str]:
    experiment, undefined = found.experiment, undefined_paths(found)
    for (name, formula), counts in zip(experiment.outcomes.items(), undefined.T, strict=True):
        if counts.any():
            cause = "never comes" if "first_time" in formula.kinds else "is infinite or undefined"
            yield (
                f"{name} {cause} on {counts.max():,} of {experiment.plan.paths:,} paths in "
                f"{experiment.scenarios[counts.argmax()].name}; its summaries are of the other "
                "paths, and its differences of those that have a value in both scenarios"
            )


def _of_tails(found: Findings) -> Iterator[str]:
    own, rows = found.summaries, slice(found.scenarios)
    (centred, sd), stderr, count = (
        own.sampled.value[:, rows],
        own.sampled.stderr[0],
        own.tally.paths,
    )
    farthest = np.maximum(own.tally.most[rows] - centred, centred - own.tally.least[rows])
    shape = tail_shape(found.levels, found.law, found.experiment.plan.paths)
    few = carried_by_few((farthest / sd) ** 2 / count[rows], count[rows], shape)
    size = abs(centred + found.pilot.centre[rows])
    few &= (sd > size) & (stderr[rows] > NOTICEABLE * size)
    few &= [not formula.is_probability for formula in found.experiment.outcomes.values()]
    for row in np.argwhere(few)[:1]:
        yield heavy_tail_warning(_subject(found, *row))


def _of_step_error(found: Findings) -> Iterator[str]:
    means = found.means()
    error = StepError(means.step_error, found.summaries.shift.error.stderr[0])
    size = np.nan_to_num(abs(means.value[: found.scenarios])).max(axis=0)
    allowed = np.maximum(Z95 * np.nan_to_num(means.stderr), np.maximum(_NEGLIGIBLE * size, 1e-9))

    def describe(size: str, place: tuple[int, ...]) -> str:
        return f"in {_subject(found, *place)} {size}"

    yield from step_error_warnings(
        found.diagnostics, found.experiment.plan, error, allowed, describe
    )


def _of_lost_paths(found: Findings, own: Found, what: str) -> Iterator[str]:
    """Warn of paths that are sound in the baseline, but not in the other runs that these need."""
    lost = (found.summaries.tally.paths[0] - own.tally.paths).max(axis=0)
    lost = np.where(undefined_paths(found)[0], 0, lost)
    if lost.any():
        yield (
            f"the {what} of {list(found.experiment.outcomes)[lost.argmax()]} leave out "
            f"{lost.max():,.0f} more paths, on which a run that they need has no finite value; "
            "that biases them"
        )


def _of_gradient(found: Findings, own: Found) -> Iterator[str]:
    (value, excess), (stderr, _) = own.sampled.value, own.sampled.stderr
    names = list(found.experiment.outcomes)
    for _, outcome in np.argwhere(abs(excess) > 0.2 * abs(value) + 3 * stderr)[:1]:
        yield (
            f"the derivative of {names[outcome]} changes within the spacing of its differences, so "
            "it is only the mean slope there"
        )
    farthest = np.maximum(own.tally.most - value, value - own.tally.least) / own.tally.paths
    few = carried_by_few((farthest / stderr) ** 2, own.tally.paths) & (stderr > 0)
    for _, outcome in np.argwhere(few & (stderr > NOTICEABLE * abs(value)))[:1]:
        yield (
            f"a few paths carry the derivative of {names[outcome]}, so neither it nor its error "
            "bar can be trusted; use more paths, or compare two scenarios"
        )


def _subject(found: Findings, row: int, outcome: int) -> str:
    scenarios, name = found.experiment.scenarios, list(found.experiment.outcomes)[outcome]
    if row < len(scenarios):
        return f"the mean of {name} in {scenarios[row].name}"
    return f"the change of {name} in {scenarios[row - len(scenarios) + 1].name}"
