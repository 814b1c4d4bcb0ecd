"""Check the parts of a model against each other, and put its `Equations` together."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping

from .._base.errors import InputError, known, within
from .._base.types import Numeric
from .components import demography
from .components.covariates import Covariates
from .components.delays import Delay
from .components.jumps import Jump
from .components.parameter_noise import with_parameter_noise
from .components.random_rates import Noise, RandomRate
from .components.regimes import Chain
from .equations import Drift, Equations, NewInfections, Quantity
from .inspection import check_drift, check_scalar, noises_of, trial
from .quantities import function_of
from .structure import fixed_outflows

MOST_JUMPS = 100
GivenNoise = str | float | Quantity | Noise | Mapping[str, Numeric]


def assemble(
    bare: Equations,
    define: Mapping[str, Quantity],
    covariates: Covariates | None,
    noise: Mapping[str, GivenNoise],
    demographic: str | None,
    regimes: Chain | None,
    jumps: Iterable[Jump],
) -> Equations:
    """Check a bare drift and diffusion, and add a model's other parts to them."""
    drift, diffusion = bare.user_drift, bare.user_diffusion
    compartments, parameters, flows = bare.compartments, bare.parameters, bare.flows
    if bare.calculus not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be 'ito' or 'stratonovich', not {bare.calculus!r}")
    if covariates is not None and not isinstance(covariates, Covariates):
        raise InputError("covariates must be given as stochepi_jax.Covariates(table, time='time')")
    names = [*parameters, *(covariates.names if covariates else ())]
    if regimes:
        regimes = regimes.numbered([*names, *define, *compartments, *flows])
        names += dict(regimes.values)
    define = {
        name: Delay(x.of, function_of(x.by, f"the lag of {name}", parameters))
        if isinstance(x, Delay)
        else x
        for name, x in define.items()
    }
    _check_distinct([*names, *define])
    _check_distinct([*compartments, *flows, *define, *names[len(parameters) :]])

    def check(quantity: Quantity, what: str) -> None:
        check_scalar(trial(quantity, what, compartments, names), what)

    for name, quantity in define.items():
        check(quantity, f"the definition of {name}")
        names.append(name)
    for name, flow in flows.items():
        ends = [end for end in flow[:2] if end is not None]
        known(ends, compartments, "compartment", f"the initial values, for flow '{name}'")
        check(flow.rate, f"the rate of flow '{name}'")
    if not flows:
        check_drift(drift, compartments, names)
    known(noise, names, "parameter or defined name", "noise")
    rates = [_random_rate(on, given, names) for on, given in noise.items()]
    for rate in rates:
        for quantity in filter(None, (rate.intensity, rate.reversion)):
            check(quantity, f"the noise on {rate.on}")
    jumps = [jumps] if isinstance(jumps, Jump) else list(jumps)
    if len(jumps) > MOST_JUMPS or not all(isinstance(jump, Jump) for jump in jumps):
        raise InputError(f"jumps must be a list of up to {MOST_JUMPS} stochepi_jax.Jump")
    jumps = tuple(jump.resolved(compartments, names) for jump in jumps)
    for jump in jumps:
        for quantity in (jump.rate, *dict(jump.change).values()):
            check(quantity, "a jump's rate or change")
    equations = dataclasses.replace(
        bare,
        own_noises=tuple(sorted(noises_of(diffusion, compartments, names))) if diffusion else (),
        definitions=tuple(define.items()),
        covariates=covariates,
        random_rates=tuple(rate for rate in rates if rate.kind != "white"),
        regimes=regimes,
        jumps=jumps,
    )
    white = {rate.on: rate.intensity for rate in rates if rate.kind == "white"}
    equations = _with_demography(with_parameter_noise(equations, white), demographic)
    _check_distinct(list(equations.noises))
    return dataclasses.replace(equations, fixed_outflows=fixed_outflows(equations))


def _random_rate(on: str, given: GivenNoise, names: list[str]) -> RandomRate:
    what = f"the noise on {on}"
    with within(what):
        if isinstance(given, Mapping):
            known(given, ("kind", "sigma", "reversion"), "key", "it")
            given = Noise(**given)
        noise = given if isinstance(given, Noise) else Noise("white", given)
    reversion = None if noise.reversion is None else function_of(noise.reversion, what, names)
    return RandomRate(on, noise.kind, function_of(noise.sigma, what, names), reversion)


def _with_demography(equations: Equations, kind: str | None) -> Equations:
    if kind is None:
        return equations
    known(str(kind), demography.KINDS, "kind", "demographic")
    if not equations.flows:
        raise InputError(
            "demographic noise comes from who moves where; write the model as flows, "
            "in place of equations"
        )
    if equations.signed:
        raise InputError("with demographic noise a compartment holds people; remove signed")
    if kind == "counts" and (equations.own_noises or equations.parameter_noises):
        raise InputError(
            "white noise would move a negative or fractional number of people; with counts, "
            'write the noise as { kind = "gamma", sigma = ... }, or use "log-ou"'
        )
    return dataclasses.replace(equations, demographic=kind)


def checked_new_infections(
    given: Iterable[str] | Drift | None, equations: Equations, infected: tuple[str, ...]
) -> NewInfections:
    if given is None:
        return None
    if not callable(given):
        names = known(given, equations.flows, "flow", "new_infections")
        targets = [equations.flows[name].target or "" for name in names]
        known(targets, infected, "infected compartment", "new_infections")
        return names
    rates = trial(given, "new_infections", equations.compartments, equations.named)
    if not isinstance(rates, Mapping):
        raise InputError("new_infections must return a dict, such as {'I': p.beta * y.S * y.I}")
    known(rates, infected, "infected compartment", "new_infections")
    return given


def _check_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"'{name}' names two things in the model; rename one")
