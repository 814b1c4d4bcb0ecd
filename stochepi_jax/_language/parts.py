"""The parts of a model file that go beyond white noise, as the objects that Python takes."""

import contextlib
import dataclasses
from collections.abc import Iterator

from .._base.errors import InputError, within
from .._base.types import PyTree
from .._model.components.delays import Delay
from .._model.components.jumps import Jump
from .._model.components.random_rates import Noise
from .._model.components.regimes import Regimes
from .._model.components.sizes import SIZE, Size
from .._model.groups.layout import Over
from .._model.syntax.align import SurplusGroupError
from .._model.syntax.evaluate import Expressions
from .._model.syntax.tree import Call, Node, names_in
from . import fields
from .reading import Reading


def read_definitions(reading: Reading) -> dict[str, Delay | Expressions]:
    return {name: _definition(name, node, reading) for name, node in reading.definitions.items()}


def read_noise(reading: Reading) -> dict[str, Noise]:
    noises = {}
    for on, noise in reading.noise.items():
        over = reading.layout.over(on) if noise.kind == "white" else tuple(noise.over)
        with within(f"[noise] {on}"), advising('add over = "{}" to draw it for each label'):
            given = {key: getattr(noise, key) for key in ("sigma", "reversion")}
            fitted = {key: x and reading.function(x.nodes, over) for key, x in given.items()}
        noises[on] = dataclasses.replace(noise, **fitted)
    return noises


def read_jumps(reading: Reading) -> list[Jump]:
    jumps = []
    for number, (rate, change, over, more) in enumerate(reading.jumps, 1):
        with within(f"[[jump]] {number}"):
            with reading.knowing({SIZE: over} if "size" in more else {}):
                changes = {
                    k: reading.function(x, reading.layout.over(k)) for k, x in change.items()
                }
            if "size" in more:
                with within("size"):
                    more["size"] = Size.of(more["size"], reading.kinds)
            with advising('add over = "{}" for jumps in each label'):
                jumps.append(Jump(reading.function(rate, over), changes, over, **more))
    return jumps


@contextlib.contextmanager
def advising(fix: str) -> Iterator[None]:
    """Give this `fix` for a value that has a group too many, whose name fills its braces."""
    try:
        yield
    except SurplusGroupError as error:
        raise InputError(f"{error.fault}; {fix.format(error.group)}") from None


def _definition(name: str, node: Node, reading: Reading) -> Delay | Expressions:
    over = reading.layout.given.over(name)
    match node:
        case Call("delay", (of, lag)):
            with within("the lag of a delay"):
                return Delay(reading.function(of, over), reading.formula(lag))
    with within(f"[define] {name}"):
        return reading.function(node, over)


def read_regimes(reading: Reading) -> Regimes:
    def entries(given: object, depth: int, over: Over) -> PyTree:
        if depth:
            return [entries(x, depth - 1, over) for x in given] if isinstance(given, list) else None
        node = reading.expression(given)
        is_constant = reading.kinds.keys().isdisjoint(names_in(node)) and "t" not in names_in(node)
        return fields.number(given) if is_constant else reading.formula(node, over=over)

    with within("[regimes]"):
        table, layout = reading.tables["regimes"], reading.layout.given
        with advising("let the regimes set a factor, and multiply by that in [define]"):
            values = {k: entries(x, 1, layout.over(k)) for k, x in reading.switched.items()}
        return Regimes(entries(table.get("switching"), 2, ()), values, reading.arrays.over(table))
