"""`threshold`: will the infection die out? R0, the exponent and the equilibria together."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Unpack

import numpy as np

from .._base.errors import AccuracyWarning, InputError, warn
from .._base.estimate import Estimate
from .._base.types import Record
from .._deterministic.delayed_stability import delayed_eigenvalues
from .._deterministic.disease_free import DiseaseFree
from .._deterministic.equilibria import equilibria
from .._deterministic.reproduction import REASONS, NextGeneration, next_generation_of
from .._deterministic.seasons import time_dependence
from .._model.equations import Drift
from .._model.model import Model
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .._results.record import record_of
from .._results.threshold import Threshold
from .critical import critical_value
from .lyapunov import Exponent, exponent_warnings, measure_exponent
from .spectrum import spectrum as all_exponents


@lists_options
def threshold(
    model: Model,
    *,
    spectrum: bool = False,
    critical: Mapping[str, tuple[float, float]] | None = None,
    new_infections: Iterable[str] | Drift | None = None,
    tolerance: float | None = None,
    **options: Unpack[Options],
) -> Threshold:
    """Find R0, the Lyapunov exponent of the infection with its verdict, and the equilibria.

    Args:
        model: one that says which compartments are infected.
        spectrum: also give all the exponents along the model's own paths.
        critical: `{parameter: (least, most)}`: find where in that range the verdict flips.
        new_infections: the flows, or a function, that give them. By default they are inferred.
        tolerance: the half-width of the exponent's 95% interval to aim for.

    Returns:
        All of these together, with notes on what each assumes.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, 2, tolerance)
    plan.require_known("threshold")
    if critical is not None and len(critical) != 1:
        raise InputError("critical takes one parameter and its range, as in {'sigma': (0, 1)}")
    t_start, more = plan.grid.t_start, {**options, "tolerance": tolerance}
    free = DiseaseFree.of(model, t_start)
    generation = next_generation_of(model, new_infections, t_start)(model)
    notes, messages, scan = _notes(model, free), [], {}
    if generation.reason:
        notes.append(f"R0 cannot be told: {REASONS[generation.reason]}")

    found: Record = {"spectrum": None, "critical": None}
    for name, ends in (critical or {}).items():
        flip = critical_value(model, name, ends, more)
        found |= {"critical": flip.estimate and flip.estimate.to_dict(), "critical_parameter": name}
        notes, messages, scan = notes + flip.notes, flip.warnings, flip.scan
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught:
        measured = measure_exponent(plan)
        if spectrum:
            found["spectrum"] = list(map(Estimate.to_dict, all_exponents(model, **more)))
    messages = list(
        dict.fromkeys(
            [*exponent_warnings(measured, plan), *(str(x.message) for x in caught), *messages]
        )
    )
    for message in messages:
        warn(message)

    exponent, rows = measured.estimate(Exponent), generation.gains.tolist()
    record = record_of(
        model,
        r0=float(generation.r0),
        lyapunov=exponent.to_dict(),
        verdict=exponent.verdict,
        growth_rate_without_noise=_growth_without_noise(model, free, generation),
        disease_free_state=dict(zip(free.others, generation.others.tolist(), strict=True)),
        new_infections={
            into: {source: rate for source, rate in zip(free.infected, row, strict=True) if rate}
            for into, row in zip(free.infected, rows, strict=True)
            if any(row)
        },
        equilibria=[each._asdict() for each in equilibria(model, t_start=t_start)],
        **found,
        paths=measured.diagnostics.paths,
        window=list(map(float, measured.details.window)),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=float(measured.diagnostics.dt),
        warnings=messages,
        notes=notes,
    )
    return Threshold(record, scan)


def _growth_without_noise(model: Model, free: DiseaseFree, generation: NextGeneration) -> float:
    if not free.equations.delays:
        return float(generation.growth_rate)
    if time_dependence(free.equations) == "periodic":
        return np.nan
    state = dict.fromkeys(free.infected, 0.0) | dict(
        zip(free.others, generation.others, strict=True)
    )
    infected = np.eye(len(state))[:, free.places(free.infected)]
    rates = delayed_eigenvalues(
        free.equations, free.t_start, state, dict(model.parameters), infected
    )
    return float(np.real(rates).max())


def _notes(model: Model, free: DiseaseFree) -> list[str]:
    notes = [
        f"{name} is counted as infected, because the infection returns from it"
        for name in free.infected
        if name not in model.infected
    ]
    equations = model.equations
    assumed = [
        ("take each switching parameter at its mean over time", equations.regimes),
        ("take each mean-reverting noise at 0", equations.reverting),
        ("leave out the jumps", equations.jumps),
    ]
    notes += [f"R0 and the equilibria {what}" for what, part in assumed if part]
    match time_dependence(model.equations):
        case "periodic":
            notes.append("the rates are periodic; the equilibria are those of their means")
        case "other":
            span = "over the run" if model.equations.covariates else "after the run's end"
            notes.append(
                "the rates change with time and do not repeat: R0 and the equilibria are for "
                f"t = {free.t_start:g}, and the exponent is the mean {span}"
            )
    return notes
