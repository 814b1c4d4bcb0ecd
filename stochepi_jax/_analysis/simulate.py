"""`simulate`: an ensemble, summarised over time."""

from typing import Unpack

import numpy as np

from .._base.errors import warn
from .._base.numbers import whole
from .._model.model import Model
from .._montecarlo.ensemble.pilot import run_pilot
from .._montecarlo.ensemble.review import ensemble_notes, ensemble_warnings
from .._montecarlo.ensemble.run import run_ensemble
from .._montecarlo.ensemble.time_series import TimeSeries, check_memory
from .._montecarlo.plan import Plan, resumable
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .._results.ensemble import Ensemble
from .._results.record import record_of
from .._runtime.resuming import Place

DEFAULT_KEEP = 5


@lists_options
def simulate(
    model: Model,
    *,
    saves: int | None = None,
    keep: int | None = None,
    per_path: bool = False,
    antithetic: bool = False,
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
        checkpoint: a file that keeps the work so far, from which the same call resumes.

    Returns:
        The means, their errors, the quantiles and the kept paths, with any warnings.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves).with_pairs(antithetic)
    plan.require_known("simulate")
    keep = min(DEFAULT_KEEP if keep is None else whole(keep, "keep", 0), plan.paths)
    names = plan.equations.rows
    check_memory(plan, keep, per_path)

    own = {"keep": keep, "per_path": per_path, "antithetic": antithetic or None}
    with resumable(checkpoint, plan, command="simulate", **own) as plan:
        refined, pilot = run_pilot(plan)
        run = run_ensemble(refined, pilot, lambda plan: TimeSeries(plan, pilot, keep, per_path))

    warnings = list(ensemble_warnings(run, names, quantiles=True))
    for message in warnings:
        warn(message)
    used, health, (moments, _, arrays) = run.task.plan, run.diagnostics.health, run.summary
    return Ensemble.assemble(
        record_of(
            model,
            totals=list(plan.equations.totals),
            paths=used.paths,
            failed_paths=health.failed,
            out_of_domain_paths=health.left_domain,
            seed=used.seed,
            antithetic=bool(antithetic),
            solver=used.scheme.name,
            dt=used.grid.dt,
            precision=used.dtype.name,
            warnings=warnings,
            notes=list(ensemble_notes(run, plan)),
        ),
        used.grid.times,
        names,
        summaries={
            "mean": moments.mean,
            "sd": moments.sd,
            "stderr": run.stderr,
            "min": moments.min,
            "max": moments.max,
            "step_error": pilot.step_error.value,
            "step_error_stderr": pilot.step_error.stderr,
        },
        quantiles=run.task.quantiles(run.summary),
        kept=np.moveaxis(arrays["kept"], -1, 0),
        per_path=arrays["per_path"] if per_path else None,
    )
