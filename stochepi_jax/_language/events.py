"""The [[event]] tables of a model file."""

import datetime
import functools
from collections.abc import Callable

import numpy as np

from .._base.dating.calendar import date_in, is_dated
from .._base.errors import InputError, within
from .._base.types import Json, PyTree, Record
from .._model.components.events import Event
from .._model.groups.layout import Over
from .._model.quantities import Hidden
from .._model.syntax.evaluate import Expressions
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope
from .._model.syntax.tree import COMPARISONS, WORDS, Call, Name, Node, Number, names_in, rewritten
from . import fields
from .parts import advising
from .reading import Reading, texts_in, words_in

_KEYS = ("at", "every", "until", "when", "change", "set", "over", "name")
_TABLE_KEYS = ("file", "time", "decimal", "sheet", "date_order", "weeks", "period")
# Among more events, those that differ only in their numbers share their compiled code.
_FEW = 8


def read_events(reading: Reading) -> list[Event]:
    tables, events = fields.list_tables(reading.document, "event"), []

    @functools.cache
    def function(node: Node, over: Over, columns: tuple[str, ...]) -> Expressions:
        with reading.knowing(dict.fromkeys(columns, ())):
            return reading.function(reading.checked(node), over)

    for number, given in enumerate(tables, 1):
        with within(f"[[event]] {number}"):
            events.append(_event(reading, given, function, len(tables) > _FEW))
    return events


def _event(
    reading: Reading, given: Record, function: Callable[..., Expressions], shares_code: bool
) -> Event:
    fields.check_keys(given, (*_KEYS, *(_TABLE_KEYS if "file" in given else ["file"])))
    at, table = given.get("at"), {}
    if "file" in given:
        if at is not None:
            raise InputError("it has both at and a file; the file's rows give its times")
        settings = {key: fields.text(given[key]) for key in _TABLE_KEYS if key in given}
        wanted = words_in(texts_in([given.get("change"), given.get("set")])) - reading.kinds.keys()
        at, table = reading.arrays.rows(settings, wanted - {"t"})
    elif at is not None:
        at = [_time(reading, each) for each in (at if isinstance(at, list) else [at])]
    scope, nodes = Scope(reading.kinds | dict.fromkeys(table, "parameter")), {}

    def lifted(node: Node) -> Node:
        if not isinstance(node, Number):
            return node
        table[name := Hidden("number", len(table))] = np.array(node.value)
        return Name(name)

    for key in ("change", "set"):
        for name, value in fields.entries(given, key).items():
            with within(f"{key} {name:.60}"):
                reading.check_compartment(name)
                nodes[key, name] = parse(fields.expression_text(value), scope)
                if shares_code and "when" not in given:
                    nodes[key, name] = rewritten(nodes[key, name], lifted)
    parts: Record = {"change": {}, "set": {}}
    for (key, name), node in nodes.items():
        fix = f'start {name} as {{{{ over = "{{}}", value = 0 }}}}, or take a sum'
        with within(f"{key} {name}"), advising(fix):
            parts[key][name] = function(node, reading.layout.over(name), tuple(table))
    over = reading.arrays.over(given)
    if "when" in given:
        with within("when"), advising('take a sum, or add over = "{}" for a test in each label'):
            parts["when"] = reading.function(_test(reading, given["when"]), over)
    parts |= {key: _time(reading, given[key]) for key in ("every", "until") if key in given}
    if "every" in parts and is_dated(parts["every"]):
        raise InputError("every is a length of time; give it as a number")
    columns = {name: x if x.ndim else np.full(len(at or [0]), x) for name, x in table.items()}
    return Event(at, **parts, table=columns, over=over)


def _test(reading: Reading, text: Json) -> Node:
    node = reading.expression(text)
    is_test = isinstance(node, Call) and node.function in (*COMPARISONS, *WORDS)
    if not (is_test or (isinstance(node, Name) and node.name != "t")):
        raise InputError('it needs a test such as "I > 100"; for a time, write at = 30')
    is_whole = reading.document.get("demographic") or reading.switches & set(names_in(node))
    if isinstance(node, Call) and node.function == "==" and not is_whole:
        raise InputError("a path passes a level without ever being equal to it; write >= or <=")
    return node


def _time(reading: Reading, given: Json) -> PyTree:
    """A date, a number, or a formula of the parameters."""
    if isinstance(given, datetime.date) or fields.is_date(given):
        return date_in(given, "a time")
    if isinstance(given, int | float) and not isinstance(given, bool):
        return fields.number(given)
    node = reading.expression(given)
    is_constant = reading.kinds.keys().isdisjoint(names_in(node)) and "t" not in names_in(node)
    return fields.number(given) if is_constant else reading.formula(node)
