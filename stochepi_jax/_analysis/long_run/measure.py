"""Long-run rates of growth of running totals: exponents, and time averages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.numbers import array_module
from ..._deterministic.seasons import period, time_dependence
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..._montecarlo.derivatives.transformable import Numbers
from ..._montecarlo.doubts import doubts_about, unmet_tolerance
from ..._montecarlo.ensemble.trajectories import Inputs
from ..._montecarlo.estimates.estimator import SWEEP_BUDGET, Job, half_width, over_points
from ..._montecarlo.estimates.samplers import Growth
from ..._montecarlo.estimates.sampling import Running
from ..._montecarlo.plan import Plan
from ..._solve.discontinuities import split_at_discontinuities
from ..._solve.grid import Segments

_LANES, _SWEEP_LANES = 256, 16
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
    scales: Callable[[Model], tuple[Any, Any]]
    precision: float = 1e-3


def measure(plan: Plan, task: LongRun, wrt: tuple[int, ...] = ()) -> Numbers:
    """One estimate a total. The burn-in doubles while the two halves of the window disagree."""
    rows = len(task.growth.totals)
    batch_size = _lanes(plan)
    kernel = plan.kernel(task.equations, task.growth, batch_size)
    memory, size = over_points(plan, task.scales)
    xp = array_module(memory, size, plan.model, plan.seed)
    size = xp.asarray(size).reshape(*np.shape(memory), -1)
    first = batch_size * (1 if plan.points else 2)
    first = min(first, plan.paths) if "paths" in plan.given else first

    def wanted(value: Any) -> Any:
        return plan.tolerance or task.precision * xp.maximum(abs(value), size / 2)

    def excess(values: Running) -> Any:
        stderr, samples, mean = (
            x[..., 0, :rows] for x in (values.stderr, values.size, values.mean)
        )
        return half_width(stderr, samples) / wanted(mean)

    def unsettled(values: Running) -> Any:
        trend, noise = values.mean[..., 0, rows:], values.stderr[..., 0, rows:]
        noise = 2.5 * half_width(xp.nan_to_num(noise), values.size[..., 0, rows:])
        return abs(trend) > xp.maximum(noise, 0.2 * wanted(values.mean[..., 0, :rows]))

    def attempt(stretch: int) -> tuple[Job, Any]:
        schedule = _schedule(plan, memory, stretch)

        def prepare(model: Model) -> Inputs:
            p = dict(model.parameters)
            return Inputs(
                p, task.start(model), split_at_discontinuities(plan.equations, p, schedule(p))
            )

        return Job.of(plan, kernel, prepare, wrt).first_look(first)

    job, sums = attempt(1)
    adjustable = xp is np and "t_end" not in plan.given and not plan.equations.covariates
    for doubling in range(1, _MOST_DOUBLINGS + 1 if adjustable else 0):
        affordable = 2 * job.steps * job.points * first <= SWEEP_BUDGET
        if not (affordable and unsettled(sums.values).any()):
            break
        job, sums = attempt(2**doubling)
    sums, paths = job.to_tolerance(sums, first, excess)

    numbers = job.numbers(sums, paths, slice(rows))
    segments = job.inputs.segments
    # What is left of the start, and rounding, limit even an estimate with no sampling error.
    floor = size * (1e-6 if segments.dt.dtype == np.float64 else 3e-4)
    trend, trend_error = (x[..., 0, rows:] for x in (sums.values.mean, sums.values.stderr))
    burn_in_end = xp.where(segments.slot == 1, segments.t_end, 0).sum(-1).max()
    # If the start cannot be forgotten in time, the bias may fade as slowly as 1/sqrt(t), and is
    # then about four times the trend.
    hurried = xp.asarray(memory)[..., None] > 2 * (burn_in_end - plan.grid.t_start)
    left = xp.where(hurried & ("t_end" not in plan.given), 2 * xp.hypot(trend, trend_error), 0)
    numbers["stderr"] = xp.hypot(xp.hypot(numbers["stderr"], floor), left)
    half = half_width(numbers["stderr"], numbers["samples"])
    return numbers | {
        "low": numbers["value"] - half,
        "high": numbers["value"] + half,
        "wanted": wanted(numbers["value"]) + 0 * half,
        "unsettled": unsettled(sums.values),
        "trend": trend,
        "trend_stderr": trend_error,
        "burn_in_end": burn_in_end,
        "t_end": segments.t_end.max(),
    }


def _lanes(plan: Plan) -> int:
    """A large sweep can afford few paths a point, and a small one needs more to fill a batch."""
    batch_size = min(1 << (4096 // plan.point_count).bit_length(), _LANES)
    if plan.point_count > 32 and "paths" in plan.given:
        batch_size = min(batch_size, 1 << (plan.paths - 1).bit_length())
    return plan.batch_size(max(_SWEEP_LANES, batch_size))


def _schedule(plan: Plan, memory: Any, stretch: int) -> Callable[[Values], Segments]:
    """A burn-in, then two halves of a window, each a whole number of any periods."""
    grid, dependence = plan.grid, time_dependence(plan.equations)
    xp = array_module(memory)
    span = grid.t_end - grid.t_start
    most = min(_MOST_BURN_IN_STEPS, SWEEP_BUDGET / (plan.point_count * _lanes(plan) * 6)) * grid.dt
    memory = xp.nan_to_num(memory, nan=0.0, posinf=most).max()
    if plan.equations.covariates:
        burn_in, half = 0.0, span / 2
    elif "t_end" in plan.given:
        burn_in = xp.minimum(memory, span / 2) if dependence != "other" else span / 2
        half = (span - burn_in) / 2
    else:
        burn_in = stretch * xp.maximum(xp.minimum(memory, most), span * (dependence == "other"))
        half = xp.maximum(burn_in, stretch * span / 2)

    def whole_periods(p: Values) -> Any:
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


def long_run_doubts(numbers: Numbers, what: str, tolerance: float | None) -> Iterator[str]:
    yield from doubts_about(numbers, what, 0.1 * numbers["wanted"])
    if np.any(numbers["unsettled"]):
        trend = np.where(numbers["unsettled"], abs(numbers["trend"]), 0).max()
        yield (
            f"{what} has not settled by t = {numbers['t_end']:.4g}: it moved by {trend:.2g} "
            "between the two halves of the run; give a later t_end"
        )
    if tolerance:
        yield from unmet_tolerance(numbers, (numbers["high"] - numbers["value"]) / tolerance)
