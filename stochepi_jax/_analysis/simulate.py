"""`simulate`: an ensemble, summarised over time."""

from typing import Unpack

import numpy as np

from .._base.errors import warn
from .._base.numbers import whole
from .._model.model import Model
from .._montecarlo.diagnostics import notes_for, warnings_for
from .._montecarlo.ensemble.ensemble_run import run_ensemble
from .._montecarlo.ensemble.pilot import run_pilot
from .._montecarlo.ensemble.time_series import TimeSeries, check_memory
from .._montecarlo.plan import Options, Plan, resumable
from .._montecarlo.prepare import prepare
from .._results.ensemble import Ensemble
from .._results.record import record_of
from .._runtime.resuming import Place

DEFAULT_KEEP = 5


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
        saves: how many times, both ends included. The default is 101, or every step if fewer.
        keep: how many whole paths to keep, the first ones. The default is 5.
        per_path: also keep every path's final value, peak and time of peak.
        antithetic: run pairs of paths with opposite white noise, which often gives far surer means.
        checkpoint: a file that keeps the work so far, from which the same call resumes.
        t_start, t_end, dt, paths, solver: the model's own unless given. `dt` is the largest step;
            `solver` is "auto", "euler", "milstein", "weak2" or a fixed-step diffrax solver.
            A date as `t_start` sets the calendar, and `t_end` may then be one too.
        track: flows whose running totals, and defined names whose values, to summarise too.
        seed: with a path's number, it fixes that path's noise. The default is 0.
        float64: the default is float32 where a check shows that it is enough.
        batch, devices: paths run at once, and cores or devices. They do not change the paths.
        progress: a function to call with the paths done and the total.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves).with_pairs(antithetic)
    plan.require_known("simulate")
    keep = min(DEFAULT_KEEP if keep is None else whole(keep, "keep", 0), plan.paths)
    names = plan.equations.rows
    check_memory(plan, keep, per_path)

    own = {"keep": keep, "per_path": per_path, "antithetic": antithetic or None}
    with resumable(checkpoint, plan, command="simulate", **own) as plan:
        refined, pilot = run_pilot(plan, lambda result: result.saved)
        outcome = run_ensemble(refined, pilot, lambda plan: TimeSeries(plan, pilot, keep, per_path))

    warnings = warnings_for(outcome, names, quantiles=True)
    for message in warnings:
        warn(message)
    used, moments = outcome.plan, outcome.moments
    return Ensemble.assemble(
        record_of(
            model,
            totals=list(plan.equations.totals),
            paths=used.paths,
            failed_paths=outcome.tally["failed"],
            out_of_domain_paths=outcome.tally["left_domain"],
            seed=used.seed,
            antithetic=bool(antithetic),
            solver=used.scheme.name,
            dt=used.grid.dt,
            precision=used.dtype.name,
            warnings=warnings,
            notes=notes_for(plan, options.get("dt") or model.run.dt, outcome),
        ),
        used.grid.times,
        names,
        summaries={
            "mean": moments.mean,
            "sd": moments.sd,
            "stderr": outcome.stderr,
            "min": moments.min,
            "max": moments.max,
            "step_error": outcome.pilot.step_error,
            "step_error_stderr": outcome.pilot.step_error_stderr,
        },
        quantiles=outcome.collector.quantiles(outcome),
        kept=np.moveaxis(outcome.arrays["kept"], -1, 0),
        per_path=outcome.arrays["per_path"] if per_path else None,
    )
