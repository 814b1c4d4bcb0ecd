"""`threshold`: will the infection die out? R0, the exponent and the equilibria together."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

from .._base.errors import AccuracyWarning, InputError, warn
from .._base.estimate import Estimate
from .._base.types import Record
from .._deterministic.attractor import Kind
from .._deterministic.drivers import drivers_of, rates_of_infection
from .._model.components.inventory import Drift
from .._model.model import Model
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .._results.record import record_of
from .._results.threshold import Threshold
from .critical import critical_value
from .lyapunov import Exponent, measure_exponent
from .over_posterior import posterior_points, spread_of
from .reproduction import Reproduction, r0_warnings
from .spectrum import spectrum as all_exponents
from .strains import invasions
from .sweep import at_points
from .verdict import Evidence, listed_equilibria

# A verdict needs all but this share of a posterior.
_OVER = "over the posterior, "
_DOUBT = 0.025
_KINDS = {
    Kind.POINT: "equilibrium",
    Kind.FORCED: "seasonal cycle",
    Kind.WANDERING: "cycle or chaos",
    Kind.GROWING: "growth",
}


@lists_options
def threshold(
    model: Model,
    *,
    infected: Iterable[str] | None = None,
    spectrum: bool = False,
    critical: Mapping[str, tuple[float, float]] | None = None,
    new_infections: Iterable[str] | Drift | None = None,
    tolerance: float | None = None,
    **options: Unpack[Options],
) -> Threshold:
    """Find R0, the Lyapunov exponent of the infection with its verdict, and the equilibria.

    The verdict is checked against a few of the model's own paths, and R0 against the growth rate.
    With groups, the result's `drivers` says how much each label matters to R0.

    Args:
        model: one that says which compartments are infected.
        infected: the compartments to take in their place. Any other strain is then a resident.
        spectrum: also give all the exponents along the model's own paths.
        critical: `{parameter: (least, most)}`: find where in that range the verdict flips.
        new_infections: the flows, or a function, that give them. By default they are inferred.
        tolerance: the half-width of the exponent's 95% interval to aim for.

    Returns:
        All of these together, with notes on what each assumes.
    """
    model, options = prepare(model, options)
    if infected is not None:
        model = model.with_infected(*([infected] if isinstance(infected, str) else infected))
    plan = Plan.of(model, options, 2, tolerance, counting_events=False)
    plan.require_known("threshold")
    if critical is not None and len(critical) != 1:
        raise InputError("critical takes one parameter and its range, as in {'sigma': (0, 1)}")
    t_start, more = plan.grid.t_start, {**options, "tolerance": tolerance}
    question = Reproduction.of(model, new_infections, t_start)
    free = question.free

    found: Record = {"spectrum": None, "critical": None}
    notes, messages, scan = [], [], {}
    for name, ends in (critical or {}).items():
        flip = critical_value(model, name, ends, more)
        found |= {"critical": flip.estimate and flip.estimate.to_dict(), "critical_parameter": name}
        notes, messages, scan = flip.notes, flip.warnings, flip.scan
    catching = warnings.catch_warnings(record=True, action="always", category=AccuracyWarning)
    # All this is mostly compiling, which threads can share.
    with catching as caught, ThreadPoolExecutor(2) as pool:
        states = pool.submit(listed_equilibria, model, free)
        generation = question.known(model)
        gathering = pool.submit(Evidence.gathered, plan, free, generation, states)
        measured = measure_exponent(plan)
        if spectrum:
            found["spectrum"] = list(map(Estimate.to_dict, all_exponents(model, **more)))
        found["strains"], of_strains = invasions(plan, question)
        evidence, exponent = gathering.result(), measured.estimate(Exponent)
    messages = [*(str(x.message) for x in caught), *messages, *r0_warnings(generation)]
    over_draws, of_draws = _over_posterior(model, options, new_infections)
    messages += evidence.warnings(exponent)
    messages += [x for x in of_draws if x.removeprefix(_OVER) not in messages]
    messages = list(dict.fromkeys(messages))
    chance = over_draws.get("chance_of_persisting", 0)
    disagreement = evidence.disagreement(exponent)
    if _DOUBT < chance < 1 - _DOUBT:
        disagreement = f"the infection persists at {chance:.0%} of the posterior's draws"
    found |= {"posterior": over_draws} if over_draws else {}
    for message in messages:
        warn(message)

    attractor = generation.attractor
    settled = free.layout.split(attractor.mean, free.others)
    if model.groups:
        found["drivers"] = drivers_of(free, generation)
        found["disease_free_cells"] = {name: x.tolist() for name, x in settled.items()}
    record = record_of(
        model,
        infected=list(free.infected),
        r0=float(generation.r0),
        lyapunov=exponent.to_dict(),
        verdict="undecided" if disagreement else exponent.verdict,
        disagreement=disagreement,
        bistable=evidence.is_bistable,
        growth_rate_without_noise=evidence.growth_without_noise,
        growth_rate_of_paths=evidence.own.rate,
        disease_free_kind=_KINDS[Kind(attractor.kind)],
        disease_free_state={name: float(x.sum()) for name, x in settled.items()},
        new_infections=rates_of_infection(free, generation),
        equilibria=[each._asdict() for each in evidence.equilibria],
        **found,
        paths=measured.diagnostics.paths,
        window=list(map(float, measured.details.window)),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=float(measured.diagnostics.dt),
        warnings=messages,
        notes=[*evidence.notes(), *of_strains, *notes],
    )
    return Threshold(record, scan)


def _over_posterior(
    model: Model, options: Options, new_infections: Iterable[str] | Drift | None
) -> tuple[Record, list[str]]:
    """R0 and the exponent over a posterior's draws, and their warnings."""
    points, messages = posterior_points(model)
    if not points:
        return {}, messages
    exponents = at_points("lyapunov", model, points, {**options, "paths": None})
    found: Record = {"lyapunov": spread_of(exponents.estimate), "r0": None}
    found["chance_of_persisting"] = float((exponents.estimate.value > 0).mean())
    with contextlib.suppress(InputError):
        own = {"t_start": options.get("t_start"), "new_infections": new_infections}
        r0 = at_points("r0", model, points, own, one_by_one=False)
        found["r0"], messages = spread_of(r0.estimate), messages + r0.warnings
    return found, [*messages, *(_OVER + x for x in exponents.warnings)]
