"""Where a derivative that is taken along each path would be wrong."""

import functools

from ..._base.errors import InputError
from ..._base.graphs import Graph
from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.groups.layout import name_and_labels
from ..._model.model import Model
from ..._model.quantities import Hidden

_STATE = Hidden("state")


def obstacle(model: Model, wrt: tuple[str, ...]) -> str:
    """The reason that there is no gradient in these numbers of the model, if there is one."""
    if model.equations.counts:
        return "counts change by whole people"
    equations = model.equations
    is_random = equations.noises or equations.jumps or equations.regimes or equations.gammas
    if equations.triggers and is_random:
        return "noise decides whether an event's test turns true"
    if equations.discrete and equations.timetable:
        for name in equations.timetable.parameters.intersection(name_and_labels(x)[0] for x in wrt):
            return f"{name} times an event, which in a discrete model waits for the end of a step"
    if equations.discrete and equations.triggers:
        return "in a discrete model an event's test is looked at only after each step"
    timing = _what_times_events(model.equations)
    if _STATE in timing:
        return "the rate of a jump follows the state"
    found = [name for name in wrt if name_and_labels(name)[0] in timing]
    return f"{found[0]} sets how often jumps or switches come" if found else ""


def check_differentiable(model: Model, wrt: tuple[str, ...]) -> None:
    if wrt and (reason := obstacle(model, wrt)):
        raise InputError(
            f"there is no gradient here: {reason}, which no single path shows; "
            "take differences over a sweep instead"
        )


@functools.lru_cache(maxsize=64)
def _what_times_events(equations: Equations) -> frozenset[str]:
    def rates(t: Numeric, y: Values, p: Values) -> Numeric:
        jumps = [jump.rate(t, *equations.namespaces(t, y, p)) for jump in equations.jumps]
        return jumps, equations.regimes and equations.regimes.rates(p)

    y, p = equations.blank()
    graph = Graph(rates, 0.0, y, p)
    return frozenset(map(str, graph.dependence("", _STATE, {name: name for name in p}).overall))
