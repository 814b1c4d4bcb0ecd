"""`simulate`: an ensemble, summarised over time."""

from typing import Unpack

import numpy as np

from .._base.errors import warn
from .._base.numbers import whole
from .._model.model import Model
from .._montecarlo.ensemble.accuracy import run_accurately
from .._montecarlo.ensemble.intervals import mean_interval, quantile_interval, sd_interval
from .._montecarlo.ensemble.pilot import Pilot
from .._montecarlo.ensemble.review import ensemble_notes, ensemble_warnings
from .._montecarlo.ensemble.time_series import TimeSeries, check_memory
from .._montecarlo.plan import Plan, checked_tolerance, resumable
from .._montecarlo.prepare import moved_fit_warnings, prepare, where_a_fit_starts
from .._montecarlo.reducers.tails import tail_shape
from .._montecarlo.settings import Options, lists_options
from .._results.ensemble import Ensemble
from .._results.record import record_of, record_of_rows
from .._runtime.resuming import Place

DEFAULT_KEEP = 5


@lists_options
def simulate(
    model: Model,
    *,
    saves: int | None = None,
    keep: int | None = None,
    per_path: bool = False,
    antithetic: bool | None = None,
    tolerance: float | None = None,
    checkpoint: Place = None,
    **options: Unpack[Options],
) -> Ensemble:
    """Run many paths, and summarise each compartment at evenly spaced times.

    Args:
        model: the model to run.
        saves: how many times, both ends included. The default is 101, or every step if fewer.
        keep: how many whole paths to keep, the first ones. The default is 5.
        per_path: also keep every path's final value, peak and time of peak.
        antithetic: run pairs of paths with opposite white noise, which often gives far surer means.
            By default only a tolerance does so, where that pays.
        tolerance: the greatest half-width of any mean's interval, as a share of that mean's largest
            size over time. Whichever of `dt` and `paths` is not given is chosen to meet it.
        checkpoint: a file that keeps the work so far, from which the same call resumes.

    Returns:
        The means, spreads and quantiles with their intervals, the kept paths, and any warnings.
    """
    moved = moved_fit_warnings(model, options)
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves).with_pairs(bool(antithetic))
    plan = plan.but(tolerance=checked_tolerance(tolerance))
    plan.require_known("simulate")
    # Whole people are exact in each cell, so only their totals need more digits.
    has_totals = plan.equations.counts and plan.equations.groups is not None
    plan = plan.but(sums_in_float64=has_totals and not per_path)
    keep = min(DEFAULT_KEEP if keep is None else whole(keep, "keep", 0), plan.paths)
    names = plan.equations.rows
    check_memory(plan, keep, per_path)

    def task_for(plan: Plan, pilot: Pilot) -> TimeSeries:
        check_memory(plan, keep, per_path)
        return TimeSeries(plan, pilot, min(keep, plan.paths), per_path)

    own = {"keep": keep, "per_path": per_path, "antithetic": antithetic or None}
    with resumable(checkpoint, plan, command="simulate", **own) as plan:
        run = run_accurately(plan, task_for, may_pair=antithetic is None)

    levels, values = run.task.quantiles(run.summary)
    mean, sd = mean_interval(run), sd_interval(run, levels, values)
    quantiles = run.task.in_whole_people(quantile_interval(run, levels, values), run.extrapolated)
    shape = tail_shape(levels, values, run.summary.moments.samples)
    warnings = [*ensemble_warnings(run, names, shape), *moved]
    notes = [*ensemble_notes(run, plan), *([] if moved else where_a_fit_starts(model))]
    for message in warnings:
        warn(message)
    used, health, (moments, _, arrays) = run.task.plan, run.diagnostics.health, run.summary
    return Ensemble.assemble(
        record_of(
            model,
            totals=list(plan.equations.totals),
            **record_of_rows(plan.equations),
            paths=used.paths,
            failed_paths=health.failed,
            out_of_domain_paths=health.left_domain,
            **({"overdrawn_paths": health.overdrawn} if plan.equations.has_events else {}),
            seed=used.seed,
            antithetic=used.scheme.antithetic,
            solver=used.scheme.name,
            dt=used.grid.dt,
            precision=used.dtype.name,
            extrapolated=run.extrapolated,
            warnings=warnings,
            notes=notes,
        ),
        used.grid.times,
        names,
        summaries={
            **dict(zip(("mean", "low", "high"), mean[:3], strict=True)),
            **dict(zip(("sd", "sd_low", "sd_high"), sd[:3], strict=True)),
            "stderr": run.stderr,
            "min": moments.min,
            "max": moments.max,
            "step_error": mean.step_error.value,
            "step_error_stderr": mean.step_error.stderr,
        },
        quantiles=(levels, *quantiles[:3]),
        kept=np.moveaxis(arrays["kept"], -1, 0),
        per_path=arrays["per_path"] if per_path else None,
    )
