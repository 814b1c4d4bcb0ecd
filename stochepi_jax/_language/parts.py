"""The parts of a model file that go beyond white noise, as the objects that Python takes."""

from collections.abc import Mapping
from typing import Any

from .._base.errors import within
from .._model.components import demography
from .._model.components.delays import Delay
from .._model.components.jumps import Jump
from .._model.components.regimes import Regimes
from .._model.syntax.evaluate import Expressions
from .._model.syntax.tree import Call, Node, names_in
from . import fields
from .reading import Reading


def parts_of(document: Mapping[str, Any], reading: Reading) -> dict[str, Any]:
    """As arguments of `Model`."""
    with within("demographic"):
        kind = document.get("demographic")
        kind = None if kind is None else fields.choice(kind, demography.KINDS)
    return {
        "demographic": kind,
        "define": {name: _definition(node, reading) for name, node in reading.definitions.items()},
        "regimes": _regimes(reading) if "regimes" in document else None,
        "jumps": [
            Jump(Expressions(rate), {name: Expressions(x) for name, x in change.items()})
            for rate, change in reading.jumps
        ],
    }


def _definition(node: Node, reading: Reading) -> Any:
    match node:
        case Call("delay", (of, lag)):
            with within("the lag of a delay"):
                return Delay(Expressions(of), reading.formula(lag))
    return Expressions(node)


def _regimes(reading: Reading) -> Regimes:
    def entries(given: Any, depth: int) -> Any:
        if depth:
            return [entries(each, depth - 1) for each in given] if isinstance(given, list) else None
        node = reading.expression(given)
        is_constant = reading.kinds.keys().isdisjoint(names_in(node)) and "t" not in names_in(node)
        return fields.number(given) if is_constant else reading.formula(node)

    with within("[regimes]"):
        switching = entries(reading.tables["regimes"].get("switching"), 2)
        return Regimes(switching, {name: entries(x, 1) for name, x in reading.switched.items()})
