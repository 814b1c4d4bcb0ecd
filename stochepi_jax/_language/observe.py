"""Observation laws as text, such as `negbin(rho*infection, k)`."""

import re
from collections.abc import Mapping

from .._base.errors import InputError, known
from .._model.components.laws import ARGUMENTS, WEEKDAY, Law
from .._model.groups.layout import NO_GROUPS, Layout
from .._model.syntax.align import Alignment
from .._model.syntax.evaluate import Expressions
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope
from .._model.syntax.tokens import plain
from .._model.syntax.tree import FUNCTIONS, Call, Name, Node, Number, children, names_in, rewritten
from . import fields

_LAW = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
_OPTION = re.compile(r",\s*(\w+)\s*=(?!=)")
_BY_WEEKDAY = "by_weekday"


def law_of(
    text: str, kinds: Mapping[str, str], layout: Layout = NO_GROUPS
) -> tuple[Law, list[str]]:
    """The law, and the names that it uses. A flow's name stands for its total.

    With a `layout`, the law is over all the groups that any of its arguments is.
    """
    found = _LAW.fullmatch(plain(text[:20_000]))
    if not found:
        raise InputError('write a law, such as "negbin(rho*infection, k)"')
    (kind,) = known(found[1].lower(), ARGUMENTS, "law", "the laws of observation")
    arguments, *rest = _OPTION.split(found[2])
    options = dict(zip(rest[::2], rest[1::2], strict=True))
    if 2 * len(options) < len(rest) or not set(options) <= {"floor", "zero"}:
        raise InputError(
            f"write the law as {kind}({', '.join(ARGUMENTS[kind])}), with no names; only zero=P "
            "and floor=X may follow, once each"
        )
    names = {name: "compartment" if what == "flow" else what for name, what in kinds.items()}
    # A model's own names come first.
    own = {} if {WEEKDAY, _BY_WEEKDAY} & set(names) else {_BY_WEEKDAY: (7, 7)}
    scope = Scope({WEEKDAY: "parameter", **names}, FUNCTIONS | own)
    # As the arguments of a function that takes any number, they are split at the right commas.
    nodes = children(rewritten(parse(f"max(0, {arguments})", scope), _spell_out_weekdays))[1:]
    zero = [
        rewritten(parse(x, scope), _spell_out_weekdays) for k, x in options.items() if k == "zero"
    ]
    used = [name for node in (*nodes, *zero) for name in names_in(node)]
    together, over = Alignment.of(layout)(Call("max", (*nodes, *zero)))
    if len(set(over)) < len(over):
        raise InputError("it has a matrix of values; apply that to something, as in C @ I")
    nodes, zero = children(together)[: len(nodes)], children(together)[len(nodes) :]
    law = Law(
        kind,
        *map(Expressions, nodes),
        floor=fields.number(options.get("floor", 0.0)),
        zero=next((x.value if isinstance(x, Number) else Expressions(x) for x in zero), None),
        over=tuple(map(str, over)) if layout else None,
    )
    return law, used


def _spell_out_weekdays(node: Node) -> Node:
    if not (isinstance(node, Call) and node.function == _BY_WEEKDAY):
        return node
    *earlier, chosen = node.arguments
    for day, value in enumerate(earlier, 1):
        chosen = Call("where", (Call("==", (Name(WEEKDAY), Number(float(day)))), value, chosen))
    return chosen
