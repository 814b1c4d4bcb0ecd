"""Check the parts of a model against each other, and put its `Equations` together."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from .covariates import Covariates
from .equations import Calculus, Diffusion, Drift, Equations, Quantity, Wall
from .errors import InputError, known
from .flows import Flows
from .inspection import check_drift, check_scalar, noises_of, trial
from .parameter_noise import intensity_of, with_parameter_noise


def assemble(
    drift: Drift,
    diffusion: Diffusion | None,
    compartments: tuple[str, ...],
    parameters: tuple[str, ...],
    walls: tuple[Wall, ...],
    calculus: Calculus,
    define: Mapping[str, Quantity],
    covariates: Covariates | None,
    noise: Mapping[str, Any],
) -> Equations:
    if calculus not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be 'ito' or 'stratonovich', not {calculus!r}")
    if covariates is not None and not isinstance(covariates, Covariates):
        raise InputError("covariates must be given as stochepi_jax.Covariates(table, time='time')")
    names = [*parameters, *(covariates.names if covariates else ())]
    flows = dict(drift.named) if isinstance(drift, Flows) else {}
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
    intensities = {on: intensity_of(given, on, names) for on, given in noise.items()}
    for on, intensity in intensities.items():
        check(intensity, f"the noise on {on}")
    equations = Equations(
        drift,
        diffusion,
        compartments,
        parameters,
        walls,
        calculus,
        own_noises=tuple(sorted(noises_of(diffusion, compartments, names))) if diffusion else (),
        definitions=tuple(define.items()),
        covariates=covariates,
    )
    return with_parameter_noise(equations, intensities)


def checked_new_infections(given: Any, equations: Equations, infected: tuple[str, ...]) -> Any:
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
