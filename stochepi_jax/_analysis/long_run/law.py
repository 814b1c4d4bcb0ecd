"""From long-run estimates and samples to a `Stationary` result."""

import dataclasses

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.estimate import FIELDS, Estimate
from ..._base.types import Record
from ..._deterministic.disease_free import infected_of
from ..._model.groups.layout import total
from ..._montecarlo.measurement import Diagnostics
from ..._montecarlo.plan import Plan
from ..._montecarlo.reducers.sketch import levels_for, sample_quantiles
from ..._montecarlo.statistics.first_passage import FirstPassage
from ..._results.record import record_of, record_of_rows
from ..._results.stationary import Stationary
from ..level import checked_level
from .settling import STATUS_MESSAGES
from .survival import measure_survival

_DENSITY_BINS = 100


def law_given_survival(plan: Plan, level: float | None) -> Stationary:
    """The quasi-stationary law, with the rate of extinction."""
    model = plan.model
    level, infected = checked_level(level, plan, model), infected_of(model)
    if total(model.initial[name] for name in infected) <= level:
        raise InputError(
            f"the infection starts at or below the level of {level:g}, so none survives"
        )
    passage = FirstPassage(plan.equations, infected, blurred=False)
    survival = measure_survival(plan, passage, level, ("rate", "mean", "variance"))
    warnings = list(survival.warnings("rate", "the rate of extinction"))
    status = "converged" if survival.settled else "not settled"
    warnings += [] if survival.settled else [STATUS_MESSAGES[status]]
    mean, variance, samples = *map(survival.estimate, ("mean", "variance")), survival.samples
    sd = np.sqrt(np.maximum(variance.value, 0))
    covariance = np.nan_to_num(np.atleast_2d(np.corrcoef(samples))) * np.outer(sd, sd)
    note = "the means, the variances and the rate are extrapolated to dt = 0"
    more = {
        "extinction_level": level,
        "extinction_rate": survival.estimate("rate").to_dict(),
        "notes": [note] * plan.may_refine,
    }
    plan = plan.but(grid=survival.fine.grid)
    return law_of(
        plan, survival.diagnostics, mean, variance, covariance, samples, status, warnings, **more
    )


def law_of(
    plan: Plan,
    run: Diagnostics,
    mean: Estimate,
    variance: Estimate,
    covariance: np.ndarray,
    samples: np.ndarray,
    status: str,
    warnings: list[str],
    **more: object,
) -> Stationary:
    """Raise the warnings, and record the law. `samples` has shape (rows, count)."""
    names, grid = plan.equations.rows, plan.grid

    def by_name(found: Estimate) -> Record:
        rows = np.transpose([getattr(found, field) for field in FIELDS]).tolist()
        return {name: Estimate(*row).to_dict() for name, row in zip(names, rows, strict=True)}

    for message in warnings:
        warn(message)
    record = record_of(
        plan.model,
        **record_of_rows(plan.equations),
        mean=by_name(mean),
        variance=by_name(dataclasses.replace(variance, low=np.maximum(variance.low, 0))),
        converged=status == "converged",
        status=status,
        window=[grid.t_start + grid.span / 2, grid.t_end],
        paths=run.paths,
        failed_paths=int(run.health.failed),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=grid.dt,
        **more,
        warnings=warnings,
    )
    levels = levels_for(1201)
    whole = plan.equations.whole_rows.tolist()
    edges, density = zip(*map(_density, samples, whole), strict=True)
    arrays = {
        "level": levels,
        "quantile_values": sample_quantiles(samples, levels),
        "covariance": covariance,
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
