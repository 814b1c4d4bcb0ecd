"""Long-run rates of growth of running totals: exponents, and time averages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.numbers import array_module
from ..._base.types import Numeric
from ..._deterministic.seasons import period, time_dependence
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..._montecarlo.controller import SWEEP_BUDGET
from ..._montecarlo.diagnostics import estimate_warnings, tolerance_warnings
from ..._montecarlo.estimates.estimator import Estimator, over_points
from ..._montecarlo.estimates.growth import Growth
from ..._montecarlo.estimates.sampling import Samples
from ..._montecarlo.measurement import Measurement
from ..._montecarlo.plan import Plan
from ..._montecarlo.reducers.moments import Moments, half_width
from ..._montecarlo.runner import Outcome
from ..._solve.discontinuities import split_at_discontinuities
from ..._solve.grid import Inputs, Segments

_BATCH_SIZE, _SWEEP_BATCH_SIZE = 256, 16
_MOST_BURN_IN_STEPS = 100_000
_MOST_DOUBLINGS = 4


@dataclass(frozen=True)
class LongRun:
    """Something to measure.

    Attributes:
        start: gives the state of `equations` that a model starts from.
        scales: gives the time that a model needs to forget its start, and the size of the answer
            or of each.
        precision: the default half-width of the interval, as a share of that size.
    """

    equations: Equations
    growth: Growth
    start: Callable[[Model], Values]
    scales: Callable[[Model], tuple[Numeric, Numeric]]
    precision: float = 1e-3


class Trend(NamedTuple):
    """How far a rate moved between the halves of its window, and the half-width that was wanted."""

    value: Numeric
    stderr: Numeric
    unsettled: Numeric
    wanted: Numeric
    window: tuple[Numeric, Numeric]


def measure(
    plan: Plan, task: LongRun, wrt: tuple[str, ...] = (), rows: int | slice = slice(None)
) -> Measurement[Trend]:
    """Estimate the rates of some totals. The burn-in doubles while the window's halves disagree."""
    count, batch_size = len(task.growth.totals), _batch_size(plan)
    memory, size = over_points(plan, task.scales)
    xp = array_module(memory, size, plan.model, plan.seed)
    size = xp.asarray(size).reshape(*np.shape(memory), -1)
    first = batch_size * (1 if plan.points else 2)
    first = min(first, plan.paths) if "paths" in plan.given else first

    def rates_and_trends(values: Moments) -> tuple[Moments, Moments]:
        parts = slice(count), slice(count, None)
        rates, trends = (Moments(*(x[..., 0, part] for x in values)) for part in parts)
        return rates, trends

    def wanted(rates: Moments) -> Numeric:
        aim = plan.tolerance or task.precision * xp.maximum(abs(rates.mean), size / 2)
        return aim + xp.zeros_like(rates.mean)

    def excess(values: Moments) -> Numeric:
        rates, _ = rates_and_trends(values)
        return half_width(rates.stderr, rates.samples) / wanted(rates)

    def unsettled(outcome: Outcome[Samples]) -> Numeric:
        rates, trends = rates_and_trends(outcome.summary.values)
        noise = 2.5 * half_width(xp.nan_to_num(trends.stderr), trends.samples)
        return abs(trends.mean) > xp.maximum(noise, 0.2 * wanted(rates))

    def attempt(stretch: int) -> tuple[Estimator, Outcome[Samples]]:
        schedule = _schedule(plan, memory, stretch)

        def inputs_of(model: Model) -> Inputs:
            p = dict(model.parameters)
            segments = split_at_discontinuities(plan.equations, p, schedule(p))
            return Inputs(p, task.start(model), segments)

        own = Estimator.of(plan, task.equations, task.growth, batch_size, inputs_of, wrt)
        return own.first_look(first)

    estimator, outcome = attempt(1)
    adjustable = xp is np and "t_end" not in plan.given and not plan.equations.covariates
    for doubling in range(1, _MOST_DOUBLINGS + 1 if adjustable else 0):
        affordable = 2 * estimator.steps * plan.point_count * first <= SWEEP_BUDGET
        if not (affordable and unsettled(outcome).any()):
            break
        estimator, outcome = attempt(2**doubling)
    outcome = estimator.to_tolerance(outcome, excess)

    (rates, trends), segments = rates_and_trends(outcome.summary.values), estimator.inputs.segments
    # What is left of the start, and rounding, limit even an estimate with no sampling error.
    floor = size * (1e-6 if segments.dt.dtype == np.float64 else 3e-4)
    burn_in_end = xp.where(segments.slot == 1, segments.t_end, 0).sum(-1).max()
    # If the start cannot be forgotten in time, the bias may fade as slowly as 1/sqrt(t), and is
    # then about four times the trend.
    hurried = xp.asarray(memory)[..., None] > 2 * (burn_in_end - plan.grid.t_start)
    hurried &= "t_end" not in plan.given
    left = xp.where(hurried, 2 * xp.hypot(trends.mean, trends.stderr), 0)
    stderr = xp.hypot(xp.hypot(rates.stderr, floor), left)[..., rows]
    by_row = trends.mean, trends.stderr, unsettled(outcome), wanted(rates)
    trend = Trend._make((*(x[..., rows] for x in by_row), (burn_in_end, segments.t_end.max())))
    found = estimator.measurement(outcome, rows if isinstance(rows, int) else slice(count))
    return found._replace(stderr=stderr).within(half_width(stderr, found.samples)).detailed(trend)


def _batch_size(plan: Plan) -> int:
    """A large sweep can afford few paths a point, and a small one needs more to fill a batch."""
    batch_size = min(1 << (4096 // plan.point_count).bit_length(), _BATCH_SIZE)
    if plan.point_count > 32 and "paths" in plan.given:
        batch_size = min(batch_size, 1 << (plan.paths - 1).bit_length())
    return plan.widened(max(_SWEEP_BATCH_SIZE, batch_size))


def _schedule(plan: Plan, memory: Numeric, stretch: int) -> Callable[[Values], Segments]:
    """A burn-in, then two halves of a window, each a whole number of any periods."""
    grid, dependence = plan.grid, time_dependence(plan.equations)
    xp = array_module(memory)
    span = grid.span
    most = (
        min(_MOST_BURN_IN_STEPS, SWEEP_BUDGET / (plan.point_count * _batch_size(plan) * 6))
        * grid.dt
    )
    memory = xp.nan_to_num(memory, nan=0.0, posinf=most).max()
    if plan.equations.covariates:
        burn_in, half = 0.0, span / 2
    elif "t_end" in plan.given:
        burn_in = xp.minimum(memory, span / 2) if dependence != "other" else span / 2
        half = (span - burn_in) / 2
    else:
        burn_in = stretch * xp.maximum(xp.minimum(memory, most), span * (dependence == "other"))
        half = xp.maximum(burn_in, stretch * span / 2)

    def whole_periods(p: Values) -> Numeric:
        if dependence != "periodic":
            return half
        length = period(plan.equations, p)
        return length * array_module(length, half).maximum((half / length).round(), 1)

    longest = over_points(plan, lambda model: whole_periods(dict(model.parameters)))
    lengths = xp.stack([0 * xp.asarray(burn_in), xp.asarray(burn_in), *2 * [xp.max(longest)]])
    steps = xp.ceil(lengths / grid.dt - 1e-4).astype(np.int32)

    def segments(p: Values) -> Segments:
        own = whole_periods(p)
        xp = array_module(own, burn_in)
        lengths = xp.stack([0 * own, burn_in + 0 * own, own, own])
        ends = grid.t_start + xp.cumsum(lengths)
        dt = xp.where(steps > 0, lengths / xp.maximum(steps, 1), grid.dt)
        first_step = steps.cumsum(dtype=np.int32) - steps
        return Segments(ends - lengths, ends, dt, first_step, steps, np.arange(4, dtype=np.int32))

    return segments


def long_run_warnings(found: Measurement[Trend], plan: Plan, what: str) -> Iterator[str]:
    trend = found.details
    yield from estimate_warnings(found, plan, what, 0.1 * trend.wanted)
    if np.any(trend.unsettled):
        moved = np.where(trend.unsettled, abs(trend.value), 0).max()
        yield (
            f"{what} has not settled by t = {trend.window[1]:.4g}: it moved by {moved:.2g} "
            "between the two halves of the run; give a later t_end"
        )
    if plan.tolerance:
        yield from tolerance_warnings(
            found.diagnostics, (found.high - found.value) / plan.tolerance
        )
