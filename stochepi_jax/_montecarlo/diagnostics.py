"""Put into words whatever a user should know before trusting a run."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.estimate import Z95
from .._solve.underflow import FLOAT64_FLOOR
from .ensemble.ensemble_run import Outcome
from .ensemble.pilot import GROSS_ERROR, TOLERATED_LOSS
from .ensemble.quantile_errors import LEVELS, sizes_and_margins
from .plan import Plan
from .probes import clashing_noises, leaks

# A step error below this share of a quantity's size is not worth a warning, however many the paths.
_NEGLIGIBLE = 1e-3
_FEWEST_FOR_QUANTILE = 16


def warnings_for(outcome: Outcome, names: Sequence[str], quantiles: bool = False) -> list[str]:
    """Reasons to doubt the numbers, which may include `quantiles`."""
    step = list(_step_error(outcome, names))
    if quantiles and not step:
        step = list(_quantile_step_error(outcome, names))
    return [
        *_lost_paths(outcome),
        *_undefined(outcome, names),
        *_domain(outcome),
        *_precision(outcome),
        *_commutation(outcome),
        *step,
    ]


def notes_for(asked: Plan, asked_dt: float, outcome: Outcome) -> list[str]:
    """Choices that were made for the user, and facts about the equation."""
    plan, notes = outcome.plan, []
    if plan.grid.steps > asked.grid.steps:
        notes.append(f"dt {asked_dt:g} is too coarse for this model's rates; used {plan.grid.dt:g}")
    elif plan.grid.dt < asked_dt * (1 - 1e-4):
        notes.append(f"used dt {plan.grid.dt:g} for {asked_dt:g}, so that steps meet saved times")
    if plan.float64 and asked.float64 is None and not plan.shares_pilot_kernel:
        notes.append("used float64, because float32 could not hold these values well enough")
    if plan.float64 and outcome.tally["underflowed"] and not outcome.tally["rebounded"]:
        notes.append(
            f"on {_share(outcome, 'underflowed')} a compartment fell to {FLOAT64_FLOOR:g} "
            "and was held there, above its true value"
        )
    notes += [
        f"{name} is signed: the equation may take it below zero" for name in plan.model.signed
    ]
    if not outcome.tally["left_domain"]:
        notes += [
            f"the equation can take {name} out of its domain, since {reason}; no path left it here"
            for name, reason in _leaks(outcome).items()
        ]
    return notes


def _share(outcome: Outcome, kind: str) -> str:
    return f"{outcome.tally[kind]:,} of {outcome.plan.paths:,} paths"


def _smaller_step(plan: Plan, factor: float = 10) -> str:
    other = "" if plan.scheme.name == "auto" else ", or the solver auto"
    return f"try dt {plan.grid.dt / factor:.2g}{other}"


def _visited(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Times and states from the pilot, each from another path."""
    plan = outcome.plan
    states = outcome.pilot.states[:, : len(plan.model.compartments)]
    slots = np.linspace(0, plan.grid.saves - 1, 64).round().astype(int)
    if not states.size:
        return plan.grid.times[slots], np.tile(list(plan.model.start().values()), (len(slots), 1))
    return plan.grid.times[slots], states[slots, :, np.arange(len(slots)) % states.shape[-1]]


def _leaks(outcome: Outcome) -> dict[str, str]:
    model = outcome.plan.model
    return {} if model.equations.counts else leaks(model, *_visited(outcome))


def _lost_paths(outcome: Outcome) -> Iterator[str]:
    plan = outcome.plan
    if outcome.tally["failed"]:
        yield (
            f"{_share(outcome, 'failed')} turned infinite or NaN, and are left out of every "
            f"summary, which biases it; {_smaller_step(plan)}. If that does not help, the equation "
            "itself blows up or is undefined there"
        )
    span = plan.grid.t_end - plan.grid.t_start
    if outcome.tally["lost_time"] > 2 * TOLERATED_LOSS * span * plan.paths:
        yield (
            f"dt {plan.grid.dt:g} would overdraw a compartment or miss events, so a rate was "
            f"slowed; {_smaller_step(plan)}"
        )


def _undefined(outcome: Outcome, names: Sequence[str]) -> Iterator[str]:
    for name, means in zip(names, outcome.moments.mean.T, strict=True):
        if outcome.moments.paths and not np.isfinite(means).all():
            yield f"{name} is infinite or undefined on some paths, so it has no mean there"


def _domain(outcome: Outcome) -> Iterator[str]:
    if not outcome.tally["left_domain"]:
        return
    plan, reasons = outcome.plan, _leaks(outcome)
    bounded = any(bound.ceiling for bound in plan.model.equations.domain)
    what = f"{_share(outcome, 'left_domain')} went negative" + " or above a ceiling" * bounded
    if plan.equations.counts or (plan.equations.jumps and not reasons):
        overdrawn = ", or a jump left the domain" * (not plan.equations.counts)
        yield (
            f"on {_share(outcome, 'left_domain')} a rate went negative and was taken as 0"
            f"{overdrawn}; mend the model, as with max(..., 0) or log-ou noise"
        )
    elif reasons or plan.scheme.fast_path:
        why = "; ".join(f"for {name}, {reason}" for name, reason in reasons.items())
        yield (
            f"{what}, as the equation itself allows ({why or 'it does not stop at zero'}), so "
            "nothing was forced. Mend the model or, if this is meant, declare it signed"
        )
    else:
        yield f"{what}: {plan.scheme.name} stepped out of the domain; {_smaller_step(plan)}"


def _precision(outcome: Outcome) -> Iterator[str]:
    tally = outcome.tally
    if not outcome.plan.float64 and (tally["rounded"] or tally["underflowed"]):
        yield "float32 is too coarse for these values; use float64, or leave the choice open"
    if tally["rebounded"]:
        yield (
            f"on {_share(outcome, 'rebounded')} a compartment fell to {FLOAT64_FLOOR:g}, was held "
            "there, and so came back too early; write the model for its logarithm"
        )


def _commutation(outcome: Outcome) -> Iterator[str]:
    if outcome.plan.scheme.assumes_commuting_noise:
        pair = clashing_noises(outcome.plan.model, *_visited(outcome))
        if pair:
            yield (
                f"the noises {pair[0]} and {pair[1]} do not commute, so Milstein's scheme has "
                "strong order 1/2 here, no better than Euler's; use the solver auto or weak2"
            )


def _step_error(outcome: Outcome, names: Sequence[str]) -> Iterator[str]:
    """Warn where the step error is certain, beyond the 95% interval, and not negligible."""
    moments, pilot = outcome.moments, outcome.pilot
    if not moments.paths:
        return
    # With few paths the error bar is unknown or wide, but each path should still be right.
    sampling = Z95 * np.nan_to_num(outcome.stderr) * min(moments.paths / 1000, 1) ** 0.5
    allowed = np.maximum(sampling, _NEGLIGIBLE * np.nan_to_num(abs(moments.mean)).max(0))
    subjects = [f"the mean of {name}" for name in names]
    yield from _worst(outcome.plan, subjects, pilot.step_error, pilot.step_error_stderr, allowed)


def _quantile_step_error(outcome: Outcome, names: Sequence[str]) -> Iterator[str]:
    """Fewer paths speak for a quantile than for a mean, so only a gross error counts."""
    errors = outcome.pilot.quantile_errors
    if errors.paths < _FEWEST_FOR_QUANTILE or not outcome.pilot.paths.size:
        return
    sizes, margins = sizes_and_margins(outcome.pilot.values, max(outcome.moments.paths, 1000))
    allowed = np.maximum(margins, GROSS_ERROR * sizes.max(0))
    subjects = [f"the {level:.0%} quantile of {name}" for name in names for level in LEVELS]
    by_subject = (each.reshape(len(each), -1) for each in (errors.mean, errors.stderr, allowed))
    yield from _worst(outcome.plan, subjects, *by_subject)


def _worst(
    plan: Plan, subjects: Sequence[str], error: np.ndarray, stderr: np.ndarray, allowed: np.ndarray
) -> Iterator[str]:
    """The step error that is most certainly beyond what is allowed, by time and subject."""
    certain = abs(error) - 4 * np.nan_to_num(stderr)
    excess = np.nan_to_num(certain / np.where(allowed > 0, allowed, np.inf))
    worst = np.unravel_index(excess.argmax(), excess.shape)
    if excess[worst] > 1:
        t = plan.grid.times[worst[0] - len(excess)]
        yield (
            f"the step error in {subjects[int(worst[1])]} is about {error[worst]:+.2g} at "
            f"t = {t:g}, more than its sampling error; "
            + _smaller_step(plan, min(max(2 * excess[worst], 2), 10))
        )
