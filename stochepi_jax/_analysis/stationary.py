"""`stationary`: the law that a model settles into."""

from typing import NamedTuple, Unpack

import jax
import numpy as np

from .._base.errors import InputError
from .._base.graphs import eagerly
from .._deterministic.seasons import period, time_dependence
from .._model.model import Model
from .._montecarlo.controller import (
    BUDGET,
    GROSS_ERROR,
    MOST_HALVINGS,
    paths_for_tolerance,
    refine_step,
    twin_share,
)
from .._montecarlo.diagnostics import CERTAIN, estimate_warnings, heavy_tail_warning
from .._montecarlo.ensemble.run import survivors
from .._montecarlo.ensemble.trajectories import Program, trajectories
from .._montecarlo.measurement import Diagnostics, Health, Measurement, StepError
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.reducers.moments import Moments, half_width
from .._montecarlo.reducers.sketch import levels_for, sample_quantiles
from .._montecarlo.reducers.tails import carried_by_few, largest_share, tail_shape
from .._montecarlo.runner import Outcome
from .._montecarlo.settings import Options, lists_options
from .._montecarlo.trial import with_guards_if_needed
from .._results.stationary import Stationary
from .._runtime.workers import batches
from .._solve.grid import Grid
from .._solve.random.normals import Stream
from .long_run.law import law_given_survival, law_of
from .long_run.schedule import effort
from .long_run.settling import SAMPLES, STATUS_MESSAGES, PathAverages, status_of

_BATCH_SIZE, _LARGEST_BATCH = 1024, 2**15
_MOST_DOUBLINGS = 7
# With many cells the batches are narrow, and fewer paths could not tell whether a law has settled.
_FEWEST_PATHS = 128
_MOST_KEPT_VALUES = 2**23
_TOLERANCE = 2e-3
# As a share of the paths, and a standard error as a share of its variance.
_MOST_TWINS, _ROUGH_VARIANCE = 0.5, 0.03


class _Run(NamedTuple):
    """`samples` has shape (rows, count), and comes from the first paths alone."""

    plan: Plan
    averages: PathAverages
    samples: np.ndarray
    health: Health

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.health, self.plan.grid.dt, self.plan.grid.span, self.plan.float64)

    def merge(self, other: "_Run") -> "_Run":
        averages = PathAverages.join([self.averages, other.averages])
        samples = np.concatenate([self.samples, other.samples], -1)
        return _Run(self.plan, averages, samples, self.health.merge(other.health))


@lists_options
def stationary(
    model: Model,
    *,
    tolerance: float | None = None,
    given_survival: bool = False,
    level: float | None = None,
    **options: Unpack[Options],
) -> Stationary:
    """Estimate the long-run means, covariances, quantiles and densities, and whether they settle.

    Each path is averaged over the second half of the run. The paths are independent, so the error
    bars allow for any autocorrelation along them.

    Args:
        model: the model to run.
        tolerance: the half-width of each mean's 95% interval to aim for, as a share of the mean.
        given_survival: give the quasi-stationary law, that of the paths on which the infection has
            not died out, with the rate at which it does. `tolerance` is then for that rate.
        level: what counts as died out then. The default is that of `extinction_probability`.
        by: groups whose labels each get a law of their own, beside the totals.
        t_end: the end of the run. By default the model's is doubled until the law has settled.

    Returns:
        The law, with `converged` and the reason if it has not.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, 2, tolerance)
    plan.require_known("stationary")
    if level is not None and not given_survival:
        raise InputError("a level serves the law given survival; add --given-survival, or drop it")
    size = min(plan.widened(_BATCH_SIZE), plan.batch_size * 4, _LARGEST_BATCH)
    with eagerly(float64=False), np.errstate(all="ignore"):
        if given_survival:
            return law_given_survival(plan, level)
        plan = plan.but(float64=plan.float64 is not False, batch_size=size)
        return _law(*with_guards_if_needed(_with_twins, plan))


def _settle(plan: Plan) -> tuple[_Run, str]:
    """Double the span until the law has settled, or no more can be afforded."""
    adjustable = "t_end" not in plan.given and not plan.equations.covariates
    first = max(2 * plan.batch_size, _FEWEST_PATHS * bool(plan.equations.groups))
    first = min(first, plan.paths) if "paths" in plan.given else first
    tests = len(plan.equations.rows) / len(plan.equations.recorded.quantities)
    seasonal = time_dependence(plan.equations) == "periodic" and adjustable
    span, halvings = plan.grid.span, 0

    def attempt(halvings: int) -> _Run:
        return _run(plan.but(grid=_grid(plan, span, plan.grid.dt / 2**halvings)), 0, first)

    while True:
        allowed = range(halvings, MOST_HALVINGS * plan.may_refine + 1)
        halvings, run = refine_step(attempt, lambda run: run.diagnostics.overdraws(), allowed)
        can_double = adjustable and span < plan.grid.span * 2**_MOST_DOUBLINGS
        can_double = can_double and 2 * run.plan.grid.steps * first <= _budget(plan)
        status = status_of(run.averages, seasonal, tests)
        if (status != "not settled" or not can_double) and (paths := _paths(run, status)) > first:
            run = run.merge(_run(run.plan, first, paths))
            status = status_of(run.averages, seasonal, tests)
        if status != "not settled" or not can_double:
            return run, status
        span *= 2


def _budget(plan: Plan) -> float:
    return BUDGET / effort(plan.equations)


def _grid(plan: Plan, span: float, dt: float) -> Grid:
    """Each quarter of the run is a whole number of any periods, and an odd one, so that the
    samples fall on every phase."""
    start = plan.grid.t_start
    if time_dependence(plan.equations) == "periodic" and "t_end" not in plan.given:
        with jax.enable_x64():
            length = float(period(plan.equations, dict(plan.model.parameters)))
        span = 4 * length * (2 * round(span / length / 8 - 0.5) + 1)
    if plan.is_exact:
        span = 2 * SAMPLES * dt * np.ceil(span / (2 * SAMPLES * dt) - 1e-6)
    return Grid.of(start, start + span, min(dt, span), 2 * SAMPLES + 1)


def _paths(run: _Run, status: str) -> int:
    plan, means = run.plan, Moments.of(run.averages.means)
    if "paths" in plan.given or status == "dies out":
        return plan.paths * ("paths" in plan.given)
    size = np.maximum(abs(means.mean), 0.1 * run.samples.std(-1))
    excess = half_width(means.stderr, means.samples) / size / (plan.tolerance or _TOLERANCE)
    most = 1e8 if plan.tolerance else min(_budget(plan) / plan.grid.steps, 1e6)
    return int(paths_for_tolerance(run.health.paths, excess, most, plan.batch_size))


def _run(plan: Plan, first: int, end: int, halved: bool = False) -> _Run:
    equations, inputs = plan.equations, plan.inputs()
    own = plan.but(scheme=plan.scheme.on(equations, milstein=True))
    count, values = -((first - end) // plan.batch_size), plan.grid.saves * len(equations.rows)
    size = plan.batch_size * plan.batches_at_once(plan.batch_size, count, values)
    program = Program.whole(own, size)
    infected = np.isin(equations.rows, plan.model.infected)
    most_kept = _MOST_KEPT_VALUES // (SAMPLES * len(infected))

    def work(paths: range) -> Outcome[tuple[PathAverages, np.ndarray]]:
        with jax.enable_x64(bool(plan.float64)), np.errstate(all="ignore"):
            stream = Stream.of(plan.seed, paths.start, halved)
            result = jax.device_get(trajectories(program, inputs, stream))
            alive = survivors(result, paths)
            plan.check_trial(~alive[: len(paths)])
            saved = np.asarray(result.saved, float)[..., alive]
            kept = saved[-SAMPLES:, :, : max(most_kept - paths.start, 0)]
            averages = PathAverages.of(saved, infected, paths.start + np.flatnonzero(alive))
            health = Health.of(result.health, np.arange(len(alive)) < len(paths))
            return Outcome((averages, np.moveaxis(kept, 1, 0).reshape(len(infected), -1)), health)

    parts, health = plan.runner.collect(work, batches(end, size, first))
    averages, samples = zip(*parts, strict=True)
    return _Run(plan, PathAverages.join(averages), np.concatenate(samples, -1), health)


def _twins(run: _Run) -> tuple[Moments, Moments]:
    """The gaps of each path's mean and variance, from as many twins as their scatter calls for."""
    plan, ours = run.plan, run.averages
    centre = ours.means.mean(-1, keepdims=True) if ours.paths.size else 0.0

    def gaps(first: int, end: int) -> tuple[Moments, Moments]:
        theirs = ours
        if not plan.is_exact:
            theirs = _run(plan.but(grid=plan.grid.halved()), first, end, halved=True).averages
        _, here, there = np.intersect1d(ours.paths, theirs.paths, return_indices=True)
        squares = [
            (x.squares + (x.means - centre) ** 2)[:, k] for x, k in ((ours, here), (theirs, there))
        ]
        return Moments.of(ours.means[:, here] - theirs.means[:, there]), Moments.of(
            np.subtract(*squares)
        )

    found = gaps(0, plan.batch_size)
    scatter = np.nan_to_num(found[0].sd / Moments.of(ours.means).sd, posinf=0).max()
    wanted = int(min(twin_share(scatter), _MOST_TWINS) * run.health.paths)
    if wanted <= plan.batch_size:
        return found
    more = gaps(plan.batch_size, wanted)
    return found[0].merge(more[0]), found[1].merge(more[1])


def _with_twins(plan: Plan) -> tuple[_Run, str, tuple[Moments, Moments]]:
    """Settle, and do so again at half the step while `auto` finds its error gross."""

    def attempt(halvings: int) -> tuple[_Run, str, tuple[Moments, Moments]]:
        run, status = _settle(plan.but(grid=plan.grid.halved(halvings)))
        return run, status, _twins(run)

    def is_too_coarse(found: tuple[_Run, str, tuple[Moments, Moments]]) -> bool:
        run, status, gaps = found
        sd, size = run.samples.std(-1), abs(Moments.of(run.averages.means).mean)
        limits = (size + sd / 10) / 2 + 1e-9 * size.max(), 2 * sd**2 + (1e-5 * size.max()) ** 2
        pairs = zip(map(StepError.of, gaps), limits, strict=True)
        gross = any((error.least(CERTAIN) > GROSS_ERROR * limit).any() for error, limit in pairs)
        affordable = 2 * run.plan.grid.steps * plan.batch_size * 2 <= _budget(plan)
        return plan.may_refine and status == "converged" and gross and affordable

    return refine_step(attempt, is_too_coarse)[1]


def _law(run: _Run, status: str, gaps: tuple[Moments, Moments]) -> Stationary:
    plan, averages = run.plan, run.averages

    def measure(values: np.ndarray, gaps: Moments) -> Measurement[None]:
        found = Moments.of(values)
        half = half_width(found.stderr, found.samples)
        numbers = found.mean, found.stderr, found.mean - half, found.mean + half
        own = StepError.of(gaps), found.samples, run.diagnostics, None, None, largest_share(found)
        return Measurement(*numbers, *own)

    mean = measure(averages.means, gaps[0])
    variance = measure(averages.squares + (averages.means - mean.value[:, None]) ** 2, gaps[1])
    negligible = 1e-3 * abs(mean.value) + 1e-9 * abs(mean.value).max()
    spread = variance.value
    limits = np.maximum(mean.stderr / 2, negligible / 2), variance.stderr / 2 + negligible**2
    pairs = zip((mean, variance), limits, strict=True)
    extrapolates = plan.may_refine and any(
        (x.step_error.least(CERTAIN) > y).any() for x, y in pairs
    )
    if extrapolates:
        mean, variance = mean.extrapolated(), variance.extrapolated()
    warnings = list(estimate_warnings(mean._replace(largest=np.nan), plan, "a mean", negligible))
    count = run.samples.shape[-1]
    shape = tail_shape(levels_for(count), sample_quantiles(run.samples, levels_for(count)), count)
    heavy = carried_by_few(variance.largest, variance.samples, shape)
    heavy &= (variance.stderr > _ROUGH_VARIANCE * variance.value) & (variance.value > negligible**2)
    if heavy.any() and status != "dies out":
        name, status = plan.equations.rows[heavy.argmax()], "not settled"
        warnings += [heavy_tail_warning(f"the variance of {name}, so it does not settle")]
    elif status != "converged":
        warnings += [STATUS_MESSAGES[status]]
    scale = np.nan_to_num(np.sqrt(variance.value / spread))
    covariance = averages.covariance() * (np.outer(scale, scale) if extrapolates else 1)
    notes = ["the means and the variances are extrapolated to dt = 0"] * extrapolates
    found = mean.estimate(), variance.estimate(), covariance, run.samples
    return law_of(plan, run.diagnostics, *found, status, warnings, notes=notes)
