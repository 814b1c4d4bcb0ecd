"""`stationary`: the law that a model settles into."""

from typing import NamedTuple, Unpack

import jax
import numpy as np

from .._base.errors import warn
from .._base.estimate import Estimate
from .._base.graphs import eagerly
from .._base.types import Record
from .._deterministic.seasons import period, time_dependence
from .._model.model import Model
from .._montecarlo.controller import BUDGET, MOST_HALVINGS, paths_for_tolerance, refine_step
from .._montecarlo.diagnostics import estimate_warnings
from .._montecarlo.ensemble.run import survivors
from .._montecarlo.ensemble.trajectories import Program, trajectories
from .._montecarlo.measurement import Diagnostics, Health, Measurement, StepError
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.reducers.moments import Moments, half_width
from .._montecarlo.reducers.sketch import levels_for, sample_quantiles
from .._montecarlo.runner import Outcome
from .._montecarlo.settings import Options, lists_options
from .._results.record import record_of
from .._results.stationary import Stationary
from .._runtime.workers import batches
from .._solve.grid import Grid
from .._solve.random.normals import Stream
from .long_run.settling import SAMPLES, STATUS_MESSAGES, PathAverages, status_of

_BATCH_SIZE, _LARGEST_BATCH = 1024, 2**15
_MOST_DOUBLINGS = 7
_MOST_KEPT_VALUES = 2**23
_DENSITY_BINS = 100
_TOLERANCE = 2e-3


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
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> Stationary:
    """Estimate the long-run means, covariances, quantiles and densities, and whether they settle.

    Each path is averaged over the second half of the run. The paths are independent, so the error
    bars allow for any autocorrelation along them.

    Args:
        model: the model to run.
        tolerance: the half-width of each mean's 95% interval to aim for, as a share of the mean.
        t_end: the end of the run. By default the model's is doubled until the law has settled.

    Returns:
        The law, with `converged` and the reason if it has not.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, 2, tolerance)
    plan.require_known("stationary")
    size = min(plan.widened(_BATCH_SIZE), plan.batch_size * 4, _LARGEST_BATCH)
    with eagerly(float64=False), np.errstate(all="ignore"):
        run, status = _settle(plan.but(float64=plan.float64 is not False, batch_size=size))
        finer = _run(run.plan.but(grid=run.plan.grid.halved()), 0, size // 2, halved=True)
        return _result(run, finer, status)


def _settle(plan: Plan) -> tuple[_Run, str]:
    """Double the span until the law has settled, or no more can be afforded."""
    adjustable = "t_end" not in plan.given and not plan.equations.covariates
    first = min(2 * plan.batch_size, plan.paths) if "paths" in plan.given else 2 * plan.batch_size
    seasonal = time_dependence(plan.equations) == "periodic" and adjustable
    span, halvings = plan.grid.span, 0

    def attempt(halvings: int) -> _Run:
        return _run(plan.but(grid=_grid(plan, span, plan.grid.dt / 2**halvings)), 0, first)

    while True:
        allowed = range(halvings, MOST_HALVINGS + 1)
        halvings, run = refine_step(attempt, lambda run: run.diagnostics.overdraws(), allowed)
        can_double = adjustable and span < plan.grid.span * 2**_MOST_DOUBLINGS
        can_double = can_double and 2 * run.plan.grid.steps * first <= BUDGET
        status = status_of(run.averages, seasonal)
        if (status != "not settled" or not can_double) and (paths := _paths(run, status)) > first:
            run = run.merge(_run(run.plan, first, paths))
            status = status_of(run.averages, seasonal)
        if status != "not settled" or not can_double:
            return run, status
        span *= 2


def _grid(plan: Plan, span: float, dt: float) -> Grid:
    """Each quarter of the run is a whole number of any periods, and an odd one, so that the
    samples fall on every phase."""
    start = plan.grid.t_start
    if time_dependence(plan.equations) == "periodic" and "t_end" not in plan.given:
        with jax.enable_x64():
            length = float(period(plan.equations, dict(plan.model.parameters)))
        span = 4 * length * (2 * round(span / length / 8 - 0.5) + 1)
    return Grid.of(start, start + span, min(dt, span), 2 * SAMPLES + 1)


def _paths(run: _Run, status: str) -> int:
    plan, means = run.plan, Moments.of(run.averages.means)
    if "paths" in plan.given or status == "dies out":
        return plan.paths * ("paths" in plan.given)
    size = np.maximum(abs(means.mean), 0.1 * run.samples.std(-1))
    excess = half_width(means.stderr, means.samples) / size / (plan.tolerance or _TOLERANCE)
    most = 1e8 if plan.tolerance else min(BUDGET / plan.grid.steps, 1e6)
    return int(paths_for_tolerance(run.health.paths, excess, most, plan.batch_size))


def _run(plan: Plan, first: int, end: int, halved: bool = False) -> _Run:
    equations, inputs = plan.equations, plan.inputs()
    own = plan.but(scheme=plan.scheme.on(equations, milstein=True))
    program = Program.whole(own, plan.batch_size)
    infected = np.isin(equations.rows, plan.model.infected)
    most_kept = _MOST_KEPT_VALUES // (SAMPLES * len(infected))

    def work(paths: range) -> Outcome[tuple[PathAverages, np.ndarray]]:
        with jax.enable_x64(bool(plan.float64)), np.errstate(all="ignore"):
            stream = Stream.of(plan.seed, paths.start, halved)
            result = jax.device_get(trajectories(program, inputs, stream))
            alive = survivors(result, paths)
            saved = np.asarray(result.saved, float)[..., alive]
            kept = saved[-SAMPLES:, :, : max(most_kept - paths.start, 0)]
            averages = PathAverages.of(saved, infected, paths.start + np.flatnonzero(alive))
            health = Health.of(result.health, np.arange(len(alive)) < len(paths))
            return Outcome((averages, np.moveaxis(kept, 1, 0).reshape(len(infected), -1)), health)

    parts, health = plan.runner.collect(work, batches(end, plan.batch_size, first))
    averages, samples = zip(*parts, strict=True)
    return _Run(plan, PathAverages.join(averages), np.concatenate(samples, -1), health)


def _result(run: _Run, finer: _Run, status: str) -> Stationary:
    plan, averages, names, grid = run.plan, run.averages, run.plan.equations.rows, run.plan.grid
    _, ours, theirs = np.intersect1d(averages.paths, finer.averages.paths, return_indices=True)
    gaps = Moments.of(averages.means[:, ours] - finer.averages.means[:, theirs])

    def measure(values: np.ndarray, step_error: StepError) -> Measurement[None]:
        found = Moments.of(values)
        half = half_width(found.stderr, found.samples)
        numbers = found.mean, found.stderr, found.mean - half, found.mean + half
        return Measurement(*numbers, step_error, found.samples, run.diagnostics, None, None)

    def by_name(found: Measurement[None]) -> Record:
        rows = zip(names, np.transpose([*found[:4], found.step_error.value]).tolist(), strict=True)
        return {name: Estimate(*row).to_dict() for name, row in rows}

    mean = measure(averages.means, StepError.of(gaps))
    squares = averages.squares + (averages.means - mean.value[:, None]) ** 2
    negligible = 1e-3 * abs(mean.value) + 1e-9 * abs(mean.value).max()
    warnings = list(estimate_warnings(mean, plan, "a mean", negligible))
    warnings += [STATUS_MESSAGES[status]] if status != "converged" else []
    for message in warnings:
        warn(message)
    record = record_of(
        plan.model,
        mean=by_name(mean),
        variance=by_name(measure(squares, StepError(np.nan * mean.value))),
        converged=status == "converged",
        status=status,
        window=[grid.t_start + grid.span / 2, grid.t_end],
        paths=run.diagnostics.paths,
        failed_paths=int(run.health.failed),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=grid.dt,
        warnings=warnings,
    )
    levels = levels_for(1201)
    whole = [plan.equations.counts and name not in plan.equations.reported for name in names]
    edges, density = zip(*map(_density, run.samples, whole), strict=True)
    arrays = {
        "level": levels,
        "quantile_values": sample_quantiles(run.samples, levels),
        "covariance": averages.covariance(),
        "density_edges": np.array(edges),
        "density": np.array(density),
    }
    return Stationary(record, arrays)


def _density(samples: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """A histogram of all but the outer 0.1% on each side. NaN if the law is a single point."""
    low, high = sample_quantiles(samples, np.array([0.001, 0.999]))
    edges = np.linspace(low, high, _DENSITY_BINS + 1)
    if not high - low > 1e-9 * abs(high) + 1e-250:
        return edges, np.full(_DENSITY_BINS, np.nan)
    if whole:
        width = np.ceil((high - low + 2) / _DENSITY_BINS)
        edges = np.floor(low) - 0.5 + width * np.arange(_DENSITY_BINS + 1)
    return edges, np.histogram(samples, edges)[0] / (len(samples) * np.diff(edges))
