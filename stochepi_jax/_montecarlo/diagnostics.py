"""The one place that puts a run's health and step error into words."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .._base.graphs import eagerly, is_traced
from .._base.types import Numeric, PyTree
from .._model.equations import Values
from .._model.model import Model
from .._solve.grid import MOST_STEPS, Grid
from .._solve.resolution import resolves
from .._solve.schemes import why_not_exact
from .._solve.underflow import FLOAT64_FLOOR
from .measurement import TOLERATED_LOSS, Diagnostics, Gradient, Measurement, StepError
from .reducers.tails import carried_by_few
from .settings import Settings

# In standard errors of a step error, which are themselves rough.
CERTAIN = 4
# A heavy tail matters once the standard error is this share of the value.
NOTICEABLE = 0.01


def health_warnings(
    run: Diagnostics,
    settings: Settings,
    what: str,
    leaks: Mapping[str, str] | None = None,
    extremes: Sequence[Values] = (),
) -> Iterator[str]:
    """Warn of paths that failed, were slowed, left the domain or underflowed.

    Args:
        what: the result that these paths gave, such as "the mean".
        leaks: why the equation itself may leave the domain, by compartment, if that was looked for.
        extremes: in place of the settings' own, for a run of several models.
    """
    health = run.health
    if np.any(health.failed):
        yield (
            f"{share_of(run, health.failed)} turned infinite or NaN, and are left out of {what}, "
            f"which biases it; {smaller_step(run, settings)}. If that does not help, the equation "
            "itself blows up or is undefined there"
        )
    if np.any(run.overdraws(2 * TOLERATED_LOSS)):
        yield (
            f"dt {run.dt:g} would overdraw a compartment or miss events, so a rate was slowed; "
            f"{smaller_step(run, settings)}"
        )
    yield from pulse_warnings(run, settings, what, extremes or settings.extremes)
    if np.any(health.left_domain):
        yield _domain_warning(run, settings, leaks)
    if np.any(health.overdrawn):
        yield (
            f"on {share_of(run, health.overdrawn)} an event asked for more than there was, and "
            "took what was there; if that is meant, write it with min(...)"
        )
    yield from start_warnings(settings.model)
    if not run.float64 and np.any(health.needs_float64):
        yield "float32 is too coarse for these values; use float64, or leave the choice open"
    if not run.float64 and settings.times_need_float64:
        yield (
            "float32 is too coarse for this discrete model's times, so a step change may act a "
            "step early or late; use float64, which under jit or vmap needs jax_enable_x64"
        )
    if np.any(health.rebounded):
        yield (
            f"on {share_of(run, health.rebounded)} a compartment fell to {FLOAT64_FLOOR:g}, was "
            "held there, and so came back too early; write the model for its logarithm"
        )


def pulse_warnings(
    run: Diagnostics, settings: Settings, what: str, extremes: Sequence[Values]
) -> Iterator[str]:
    """Warn if the run's steps do not follow the rates at any of these parameters."""
    span = float(np.max(run.span))
    if extremes and 0 < run.dt <= span < MOST_STEPS * run.dt:
        start = settings.asked_steps.t_start
        if not resolves(
            settings.model.equations, extremes, Grid.of(start, start + span, run.dt, 2)
        ):
            yield missed_pulse_warning(run, what)


def missed_pulse_warning(run: Diagnostics, what: str) -> str:
    return (
        f"a rate changes with time faster than dt {run.dt:g} can follow, as in a narrow pulse, "
        f"so {what} may be far outside its interval; try dt {run.dt / 10:.2g}, or write the "
        "pulse as an event or with comparisons"
    )


def start_warnings(model: Model) -> Iterator[str]:
    """Warn of a test that holds from the start, if its event would have changed anything then."""
    equations = model.equations
    if not equations.triggers or is_traced(model):
        return
    with eagerly():
        at = model.run.t_start, model.start(), dict(model.parameters)
        tests, moves = equations.tests(*at), equations.event_moves(*at)[-len(equations.triggers) :]
    for trigger, test, own in zip(equations.triggers, tests, moves, strict=True):
        if np.any(test) and any(map(np.any, own.values())):
            yield (
                f"the test of event {trigger.number} holds at the start, so the event waits until "
                "it has been false; if it should act at once, put that in the initial values"
            )


def step_error_warnings(
    run: Diagnostics,
    settings: Settings,
    error: StepError,
    allowed: Numeric,
    describe: Callable[[str, tuple[int, ...]], str],
    stderrs: float = CERTAIN,
) -> Iterator[str]:
    """Warn of the step error that is most certainly beyond what is allowed, if any is.

    Args:
        describe: from the error's size in words and its index, what follows "the step error".
    """
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(error.least(stderrs) / np.asarray(allowed))
    worst = tuple(map(int, np.unravel_index(excess.argmax(), excess.shape)))
    if excess[worst] > 1:
        size = f"is about {np.asarray(error.value)[worst]:+.2g}"
        advice = smaller_step(run, settings, 2 * min(excess[worst], 5))
        yield f"the step error {describe(size, worst)}, more than its sampling error; {advice}"


def estimate_warnings(
    found: Measurement[PyTree], settings: Settings, what: str, negligible: Numeric = 0.0
) -> Iterator[str]:
    """Warn of an estimate's health, and of a step error beyond its interval and `negligible`."""
    run = found.diagnostics
    yield from health_warnings(run, settings, what)
    if found.gradient and not np.isfinite(found.gradient.value).all():
        yield f"the derivative of {what} is not finite; a rate has an infinite slope on some path"
    if np.any(
        carried_by_few(found.largest, found.samples)
        & (found.stderr > NOTICEABLE * abs(found.value))
    ):
        yield heavy_tail_warning(what)
    if found.gradient:
        yield from _gradient_warnings(found.gradient, found.samples, f"the derivative of {what}")
    allowed = np.maximum(np.nan_to_num(found.high - found.low) / 2, negligible)
    yield from step_error_warnings(
        run, settings, found.step_error, allowed, lambda size, _: f"of {what} {size}", stderrs=3
    )


def heavy_tail_warning(what: str) -> str:
    return (
        f"a few paths carry {what}: the tail is so heavy that its interval cannot be trusted, and "
        "the true value may be far larger, or infinite; report quantiles or a logarithm instead"
    )


def _gradient_warnings(gradient: Gradient, samples: Numeric, what: str) -> Iterator[str]:
    size = abs(gradient.value)
    if np.any(carried_by_few(gradient.largest, samples) & (gradient.stderr > NOTICEABLE * size)):
        yield (
            f"a few paths carry {what}, so neither it nor its error bar can be trusted; use more "
            "paths, or take differences over a sweep"
        )
    if np.any(abs(gradient.rough - gradient.value) > 0.2 * size + 3 * gradient.stderr):
        yield f"{what} changes within 4% of the parameter, so it is only the mean slope there"


def tolerance_warnings(run: Diagnostics, excess: Numeric) -> Iterator[str]:
    """Warn if an interval is wider, by the factor `excess`, than the user asked for."""
    if np.any(excess > 1.25):
        yield f"{run.paths:,} paths did not meet the tolerance; ask for more paths"


def share_of(run: Diagnostics, count: Numeric) -> str:
    return f"{int(np.max(count)):,} of {run.paths:,} paths"


def smaller_step(run: Diagnostics, settings: Settings, factor: float = 10) -> str:
    other = "" if settings.scheme.name in ("auto", "exact") else ", or the solver auto"
    if settings.scheme.name != "exact" and not why_not_exact(settings.model.equations):
        other = ", or the solver exact, which has none"
    return f"try dt {run.dt / factor:.2g}{other}"


def _domain_warning(run: Diagnostics, settings: Settings, leaks: Mapping[str, str] | None) -> str:
    equations, scheme = settings.model.equations, settings.scheme
    share = share_of(run, run.health.left_domain)
    bounded = any(bound.ceiling for bound in equations.domain)
    what = f"{share} went negative" + " or above a ceiling" * bounded
    if equations.counts or (equations.jumps and leaks == {}):
        overdrawn = ", or a jump left the domain" * (not equations.counts)
        return (
            f"on {share} a rate went negative and was taken as 0{overdrawn}; mend the model, as "
            "with max(..., 0) or log-ou noise"
        )
    if leaks is None:
        return f"{what}; `simulate` tells whether the solver or the equation itself is the cause"
    if leaks or scheme.is_guarded or scheme.on_trial:
        why = "; ".join(f"for {name}, {reason}" for name, reason in leaks.items())
        return (
            f"{what}, as the equation itself allows ({why or 'it does not stop at zero'}), so "
            "nothing was forced. Mend the model or, if this is meant, declare it signed"
        )
    return f"{what}: {scheme.name} stepped out of the domain; {smaller_step(run, settings)}"
