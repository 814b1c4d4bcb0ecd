"""White noise on a parameter, which has a meaning only where the parameter enters linearly."""

import dataclasses
from collections.abc import Mapping

from jax import Array

from ..._base.errors import InputError
from ..._base.graphs import Graph, Marks, Nonlinear, linearity
from ..equations import Equations, Values
from ..quantities import Quantity
from .inventory import ParameterNoise


class NonlinearNoiseError(InputError):
    def __init__(self, on: str, message: str) -> None:
        super().__init__(message)
        self.on = on


def with_parameter_noise(equations: Equations, white: Mapping[str, Quantity]) -> Equations:
    """Add white noise on these names, which like those with gamma noise must enter linearly."""
    intensities = {**white, **{rate.on: rate.intensity for rate in equations.gammas}}
    if not intensities:
        return equations

    def coefficients(shifts: Values, x: Array) -> dict[str, Values]:
        y, p = equations.blank(x)
        return {"dt": equations.rates(x, y, p, shifts), **equations.own_diffusion(x, y, p, shifts)}

    graph = Graph.flat(coefficients, equations.layout.filled(intensities), 0.0)
    found = graph.dependence({name: name for name in intensities}, "", rule=linearity).by_output
    # A flow says more about where to look than the compartments that it joins.
    for term, name in sorted(found, key=lambda keys: keys[1] not in equations.flows):
        _check(found[term, name], term, f"flow '{name}'" if name in equations.flows else f"d{name}")
    noises = []
    for on, intensity in intensities.items():
        moves = frozenset(name for (_, name), reached in found.items() if on in reached)
        if not moves:
            raise NonlinearNoiseError(
                on, f"no rate uses {on}, so noise on it does nothing; drop it"
            )
        noises += [ParameterNoise(on, intensity, moves)] * (on in white)
    return dataclasses.replace(equations, parameter_noises=tuple(noises))


def _check(marks: Marks, term: str, where: str) -> None:
    faults = sorted(mark.names for mark in marks if isinstance(mark, Nonlinear))
    if faults:
        names = faults[0]
        verb = "does not enter" if len(names) == 1 else "together do not enter"
        raise NonlinearNoiseError(
            names[0],
            f"{' and '.join(names)} {verb} {where} linearly, so white noise there has no meaning; "
            "define a name for the whole factor that holds it, and put the noise on that",
        )
    if marks and term != "dt":
        name = min(map(str, marks))
        raise NonlinearNoiseError(
            name,
            f"{name} multiplies d{term} in {where}, so white noise on it has no meaning; "
            "use another parameter for that intensity",
        )
