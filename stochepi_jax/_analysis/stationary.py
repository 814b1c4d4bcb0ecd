"""`stationary`: the law that a model settles into."""

from typing import Any, NamedTuple, Unpack

import jax
import numpy as np

from .._base.errors import warn
from .._base.estimate import Estimate
from .._base.graphs import eagerly
from .._deterministic.seasons import period, time_dependence
from .._model.model import Model
from .._montecarlo.doubts import doubts_about
from .._montecarlo.ensemble.ensemble_run import survivors
from .._montecarlo.ensemble.pilot import TOLERATED_LOSS
from .._montecarlo.ensemble.trajectories import trajectories
from .._montecarlo.estimates.estimator import BUDGET, half_width
from .._montecarlo.plan import Options, Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.reducers.sketch import levels_for, sample_quantiles
from .._results.record import record_of
from .._results.stationary import Stationary
from .._runtime.workers import map_over_hosts, tiles
from .._solve.grid import Grid
from .._solve.random.normals import Stream
from .long_run.settling import SAMPLES, STATUS_MESSAGES, PathAverages, status_of

_LANES, _MOST_LANES = 1024, 2**15
_MOST_DOUBLINGS, _MOST_HALVINGS = 7, 4
_MOST_KEPT_VALUES = 2**23
_DENSITY_BINS = 100
_TOLERANCE = 2e-3


class _Run(NamedTuple):
    """`samples` has shape (rows, count), and comes from the first paths alone."""

    averages: PathAverages
    samples: np.ndarray
    health: dict[str, Any]


def stationary(
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> Stationary:
    """Means, covariances, quantiles and densities in the long run, and whether they have settled.

    Each path is averaged over the second half of the run. The paths are independent, so the error
    bars allow for any autocorrelation along them.

    Args:
        tolerance: the half-width of each mean's 95% interval to aim for, as a share of the mean.
        t_end: the end of the run. By default the model's is doubled until the law has settled.
        options: as for `simulate`.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves=2).with_tolerance(tolerance)
    plan.require_known("stationary")
    plan = plan.but(
        float64=plan.float64 is not False,
        tile=min(plan.batch_size(_LANES), plan.tile * 4, _MOST_LANES),
    )
    with eagerly(float64=False), np.errstate(all="ignore"):
        plan, run, status = _settled(plan)
        finer = _run(plan.but(grid=plan.grid.halved()), 0, plan.tile // 2, halved=True)
        return _result(plan, run, finer, status)


def _settled(plan: Plan) -> tuple[Plan, _Run, str]:
    span, dt = plan.grid.t_end - plan.grid.t_start, plan.grid.dt
    adjustable = "t_end" not in plan.given and not plan.equations.covariates
    first = 2 * plan.tile if "paths" not in plan.given else min(2 * plan.tile, plan.paths)
    seasonal = time_dependence(plan.equations) == "periodic" and adjustable
    doublings = halvings = 0
    while True:
        plan = plan.but(grid=_grid(plan, span * 2**doublings, dt / 2**halvings))
        run, paths = _run(plan, 0, first), first
        lost = run.health["lost_time"] / (first * (plan.grid.t_end - plan.grid.t_start))
        if lost > TOLERATED_LOSS and halvings < _MOST_HALVINGS:
            halvings += 1
            continue
        can_double = adjustable and doublings < _MOST_DOUBLINGS
        can_double = can_double and 2 * plan.grid.steps * first <= BUDGET
        status = status_of(run.averages, seasonal)
        if status != "not settled" or not can_double:
            paths = max(_paths_wanted(plan, run, status), first)
            if paths > first:
                run = _joined([run, _run(plan, first, paths)])
                status = status_of(run.averages, seasonal)
        if status != "not settled" or not can_double:
            return plan.but(paths=paths), run, status
        doublings += 1


def _grid(plan: Plan, span: float, dt: float) -> Grid:
    """Each quarter of the run is a whole number of any periods, and an odd one, so that the
    samples fall on every phase."""
    start = plan.grid.t_start
    if time_dependence(plan.equations) == "periodic" and "t_end" not in plan.given:
        with jax.enable_x64():
            length = float(period(plan.equations, dict(plan.model.parameters)))
        span = 4 * length * (2 * round(span / length / 8 - 0.5) + 1)
    return Grid.of(start, start + span, min(dt, span), 2 * SAMPLES + 1)


def _paths_wanted(plan: Plan, run: _Run, status: str) -> int:
    if "paths" in plan.given:
        return plan.paths
    means, count = run.averages.means, run.averages.means.shape[-1]
    if status == "dies out" or count < 2:
        return 0
    size = np.maximum(abs(means.mean(-1)), 0.1 * run.samples.std(-1))
    width = np.nan_to_num(half_width(means.std(-1) / count**0.5, count) / size).max()
    wanted = 1.2 * count * (width / (plan.tolerance or _TOLERANCE)) ** 2
    most = 1e8 if plan.tolerance else min(BUDGET / plan.grid.steps, 1e6)
    return int(np.ceil(min(wanted, most) / plan.tile)) * plan.tile


def _run(plan: Plan, first: int, end: int, halved: bool = False) -> _Run:
    equations, inputs = plan.equations, plan.inputs()
    program = plan.but(scheme=plan.scheme.on(equations, milstein=True)).program(plan.tile)
    infected = np.isin(equations.rows, plan.model.infected)
    most_kept = _MOST_KEPT_VALUES // (SAMPLES * len(infected))

    def work(paths: range) -> _Run:
        with jax.enable_x64(bool(plan.float64)), np.errstate(all="ignore"):
            result = trajectories(program, inputs, Stream.of(plan.seed, paths.start, halved))
            alive = survivors(result, paths)
            saved = np.asarray(result.saved, float)[..., alive]
            health = {
                k: np.asarray(v)[alive].sum().item() for k, v in result.health._asdict().items()
            }
            kept = saved[-SAMPLES:, :, : max(most_kept - paths.start, 0)]
            return _Run(
                PathAverages.of(saved, infected, paths.start + np.flatnonzero(alive)),
                np.moveaxis(kept, 1, 0).reshape(len(infected), -1),
                health | {"failed": len(paths) - alive.sum().item()},
            )

    parts = []
    for part in map_over_hosts(work, tiles(end, plan.tile, first), plan.devices):
        parts.append(part)
        plan.progress(min(first + len(parts) * plan.tile, end), end)
    return _joined(parts)


def _joined(runs: list[_Run]) -> _Run:
    averages, samples, healths = zip(*runs, strict=True)
    health = {name: sum(each[name] for each in healths) for name in healths[0]}
    return _Run(PathAverages.joined(averages), np.concatenate(samples, -1), health)


def _result(plan: Plan, run: _Run, finer: _Run, status: str) -> Stationary:
    averages, names, grid = run.averages, plan.equations.rows, plan.grid
    mean, stderr = _mean_and_error(averages.means)
    _, ours, theirs = np.intersect1d(averages.paths, finer.averages.paths, return_indices=True)
    gap, gap_error = _mean_and_error(averages.means[:, ours] - finer.averages.means[:, theirs])
    variance, variance_error = _mean_and_error(
        averages.squares + (averages.means - mean[:, None]) ** 2
    )
    half, span = half_width(stderr, len(averages.paths)), grid.t_end - grid.t_start
    numbers: dict[str, Any] = {
        **{"paths": plan.paths, "dt": grid.dt, "low": mean - half, "high": mean + half},
        **{"step_error": 2 * gap, "step_error_stderr": 2 * gap_error},
        "failed_paths": run.health["failed"],
        "out_of_domain_paths": run.health["left_domain"],
        "rebounded_paths": run.health["rebounded"],
        "lost_share": run.health["lost_time"] / plan.paths / span,
    }
    doubts = list(doubts_about(numbers, "a mean", 1e-3 * abs(mean) + 1e-9 * abs(mean).max()))
    doubts += [STATUS_MESSAGES[status]] if status != "converged" else []
    for message in doubts:
        warn(message)

    def by_name(*columns: np.ndarray) -> dict[str, Any]:
        rows = zip(names, zip(*columns, strict=True), strict=True)
        return {name: Estimate(*map(float, row)).to_dict() for name, row in rows}

    spread = half_width(variance_error, len(averages.paths))
    record = record_of(
        plan.model,
        mean=by_name(mean, stderr, mean - half, mean + half, 2 * gap),
        variance=by_name(
            variance, variance_error, variance - spread, variance + spread, np.nan * gap
        ),
        converged=status == "converged",
        status=status,
        window=[grid.t_start + span / 2, grid.t_end],
        paths=plan.paths,
        failed_paths=run.health["failed"],
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=grid.dt,
        warnings=doubts,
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


def _mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = np.float64(values.shape[-1])
    mean = values.sum(-1) / count
    return mean, np.sqrt(((values - mean[:, None]) ** 2).sum(-1) / (count * (count - 1)))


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
