"""What only an ensemble can tell a user, since its pilot shows where the paths go."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.estimate import Z95
from ..._base.types import Numeric, PyTree
from ..._model.equations import Values
from ..._solve.underflow import FLOAT64_FLOOR
from ..controller import GROSS_ERROR
from ..diagnostics import (
    NOTICEABLE,
    health_warnings,
    heavy_tail_warning,
    share_of,
    step_error_warnings,
)
from ..few_people import few_people_warnings
from ..measurement import StepError
from ..plan import Plan
from ..reducers.tails import carried_by_few, largest_share
from .accuracy import excess_of
from .gaps import LEVELS, sizes_and_stderrs
from .pilot import FEWEST_FOR_QUANTILE
from .probes import clashing_noises, leaks
from .run import Finished
from .twins import Shift

# A step error below this share of a quantity's size is not worth a warning, however many the paths.
_NEGLIGIBLE = 1e-3


def ensemble_warnings(
    run: Finished[PyTree], names: Sequence[str], shape: Numeric = 0.0
) -> Iterator[str]:
    """Give the reasons to doubt the means of these rows.

    Args:
        shape: the `tail_shape` by time and row, for a run that reports spreads and quantiles too.
    """
    plan, moments = run.task.plan, run.summary.moments
    reasons = _leaks(run) if run.diagnostics.health.left_domain else None
    yield from health_warnings(run.diagnostics, plan, "every summary", reasons)
    for name, means in zip(names, moments.mean.T, strict=True):
        if moments.samples and not np.isfinite(means).all():
            yield f"{name} is infinite or undefined on some paths, so it has no mean there"
    if plan.scheme.solver.assumes_commuting_noise and (
        pair := clashing_noises(plan.model, *_visited(run))
    ):
        yield (
            f"the noises {pair[0]} and {pair[1]} do not commute, so Milstein's scheme has "
            "strong order 1/2 here, no better than Euler's; use the solver auto or weak2"
        )
    yield from _of_means(run, names) or (_of_quantiles(run, names) if np.ndim(shape) else [])
    yield from _of_tails(run, names, shape)
    infected = np.isin(plan.equations.rows, plan.model.infected or plan.model.compartments)
    yield from few_people_warnings(plan.model, run.task.pilot.states[:, infected].sum(1))
    if plan.tolerance and (excess := excess_of(run)) > 1:
        fixed = " and ".join(name for name in ("dt", "paths") if name in plan.given)
        advice = f"leave {fixed} to be chosen" if fixed else "ask for less"
        yield f"an interval is {excess:.2g} times as wide as the tolerance allows; {advice}"


def ensemble_notes(run: Finished[PyTree], asked: Plan) -> Iterator[str]:
    """Give the choices that were made for the user, and facts about the equation."""
    plan, health = run.task.plan, run.diagnostics.health
    dt = asked.given.get("dt", asked.model.run.dt)
    if plan.tolerance:
        pairs = " in antithetic pairs" * plan.scheme.antithetic
        solver = f"the solver {plan.scheme.name}, " * (plan.scheme.name != asked.scheme.name)
        yield f"used {solver}dt {plan.grid.dt:g} and {plan.paths:,} paths{pairs} for the tolerance"
    elif plan.grid.steps > asked.grid.steps:
        yield f"dt {dt:g} is too coarse for this model's rates; used {plan.grid.dt:g}"
    elif plan.grid.dt < dt * (1 - 1e-4):
        yield f"used dt {plan.grid.dt:g} for {dt:g}, so that steps meet saved times"
    if run.extrapolated:
        yield (
            f"means, standard deviations and quantiles are extrapolated to dt = 0, from "
            f"{run.bias.twins:,} more paths at other steps; single paths keep their step error"
        )
    if plan.float64 and asked.float64 is None and not plan.shares_pilot_kernel:
        yield "used float64, because float32 could not hold these values well enough"
    if plan.float64 and health.underflowed and not health.rebounded:
        yield (
            f"on {share_of(run.diagnostics, health.underflowed)} a compartment fell to "
            f"{FLOAT64_FLOOR:g} and was held there, above its true value"
        )
    for name in plan.model.signed:
        yield f"{name} is signed: the equation may take it below zero"
    for name, why in () if health.left_domain else _leaks(run).items():
        yield f"the equation can take {name} out of its domain, since {why}; no path left it here"


def _visited(run: Finished[PyTree]) -> tuple[np.ndarray, Values]:
    """Times and states from the pilot, each from another path. Of cells it keeps only the ends."""
    plan, pilot = run.task.plan, run.task.pilot
    start = {name: np.asarray(x)[None] for name, x in plan.model.start().items()}
    if plan.equations.groups:
        y = {name: np.r_[x, pilot.ends[name]] for name, x in start.items()}
        return plan.grid.times[[0] + [-1] * (len(y[plan.model.compartments[0]]) - 1)], y
    slots = np.linspace(0, plan.grid.saves - 1, 64).round().astype(int)
    if not pilot.states.size:
        return plan.grid.times[slots], {name: x.repeat(len(slots)) for name, x in start.items()}
    states = pilot.states[slots, :, np.arange(len(slots)) % pilot.states.shape[-1]]
    return plan.grid.times[slots], dict(zip(start, states.T, strict=False))


def _leaks(run: Finished[PyTree]) -> dict[str, str]:
    model = run.task.plan.model
    return {} if model.equations.counts else leaks(model, *_visited(run))


def _left_in(run: Finished[PyTree], shift: Shift) -> StepError:
    """The step error that a summary still has, or after extrapolation the doubt that it leaves."""
    return StepError(shift.doubt, shift.error.stderr / 4) if run.extrapolated else shift.error


def _of_means(run: Finished[PyTree], names: Sequence[str]) -> list[str]:
    """Warn where the step error is certain, beyond the 95% interval, and not negligible."""
    moments = run.summary.moments
    # With few paths the error bar is unknown or wide, but each path should still be right.
    sampling = Z95 * np.nan_to_num(run.stderr) * min(moments.samples / 1000, 1) ** 0.5
    negligible = GROSS_ERROR if run.extrapolated else _NEGLIGIBLE
    allowed = np.maximum(sampling, negligible * np.nan_to_num(abs(moments.mean)).max(0))
    subjects = np.array([f"the mean of {name}" for name in names])
    return _worst(run, _left_in(run, run.bias.mean), allowed, subjects)


def _of_quantiles(run: Finished[PyTree], names: Sequence[str]) -> list[str]:
    """Fewer paths speak for a quantile than for a mean, so only a gross error counts."""
    pilot = run.task.pilot
    sizes, stderrs = sizes_and_stderrs(pilot.values, max(run.summary.moments.samples, 1000))
    enough = pilot.gaps.quantiles.samples >= FEWEST_FOR_QUANTILE
    allowed = np.maximum(Z95 * stderrs, GROSS_ERROR * sizes.max(0)) * (enough & (sizes.max(0) > 0))
    subjects = np.array([[f"the {x:.0%} quantile of {name}" for x in LEVELS] for name in names])
    return _worst(run, _left_in(run, run.bias.quantiles), allowed, subjects)


@np.errstate(all="ignore")
def _of_tails(run: Finished[PyTree], names: Sequence[str], shape: Numeric) -> list[str]:
    """Warn of the first mean, or else standard deviation, that hangs on a few paths."""
    moments, times = run.summary.moments, run.task.plan.grid.times[-len(run.stderr) :]
    few = carried_by_few(largest_share(moments), moments.samples, shape)
    size = np.maximum(abs(moments.mean).max(0), np.median(moments.sd, axis=0))
    size = np.where(moments.min.min(0) >= 0, abs(moments.mean).max(0), size)
    # A tail that is slight beside the size of the mean misleads no one.
    few &= moments.sd > size
    kinds = {"mean": run.stderr > NOTICEABLE * size}
    if np.ndim(shape):
        kinds["standard deviation"] = few
    for kind, matters in kinds.items():
        for when, row in np.argwhere(few & matters)[:1]:
            return [heavy_tail_warning(f"the {kind} of {names[row]} from t = {times[when]:g}")]
    return []


def _worst(
    run: Finished[PyTree], error: StepError, allowed: np.ndarray, subjects: np.ndarray
) -> list[str]:
    plan = run.task.plan

    def describe(size: str, place: tuple[int, ...]) -> str:
        return (
            f"in {subjects[place[1:]]} {size} at t = {plan.grid.times[place[0] - len(allowed)]:g}"
        )

    error = error._replace(stderr=np.nan_to_num(error.stderr))
    limits = np.where(allowed > 0, allowed, np.inf)
    return list(step_error_warnings(run.diagnostics, plan, error, limits, describe))
