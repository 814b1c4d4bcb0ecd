"""The parts of a model file that go beyond white noise, as the objects that Python takes."""

from .._base.errors import within
from .._base.types import PyTree
from .._model.components.delays import Delay
from .._model.components.jumps import Jump
from .._model.components.regimes import Regimes
from .._model.syntax.evaluate import Expressions
from .._model.syntax.tree import Call, Node, names_in
from . import fields
from .reading import Reading


def read_definitions(reading: Reading) -> dict[str, Delay | Expressions]:
    return {name: _definition(node, reading) for name, node in reading.definitions.items()}


def read_jumps(reading: Reading) -> list[Jump]:
    return [
        Jump(Expressions(rate), {name: Expressions(x) for name, x in change.items()})
        for rate, change in reading.jumps
    ]


def _definition(node: Node, reading: Reading) -> Delay | Expressions:
    match node:
        case Call("delay", (of, lag)):
            with within("the lag of a delay"):
                return Delay(Expressions(of), reading.formula(lag))
    return Expressions(node)


def read_regimes(reading: Reading) -> Regimes:
    def entries(given: object, depth: int) -> PyTree:
        if depth:
            return [entries(each, depth - 1) for each in given] if isinstance(given, list) else None
        node = reading.expression(given)
        is_constant = reading.kinds.keys().isdisjoint(names_in(node)) and "t" not in names_in(node)
        return fields.number(given) if is_constant else reading.formula(node)

    with within("[regimes]"):
        switching = entries(reading.tables["regimes"].get("switching"), 2)
        return Regimes(switching, {name: entries(x, 1) for name, x in reading.switched.items()})
