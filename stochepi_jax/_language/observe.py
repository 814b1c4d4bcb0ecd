"""Observation laws as text, such as `negbin(rho*infection, k)`."""

import re
from collections.abc import Mapping

from .._base.errors import InputError, known
from .._model.components.laws import ARGUMENTS, Law
from .._model.syntax.evaluate import Expressions
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope
from .._model.syntax.tokens import plain
from .._model.syntax.tree import children, names_in
from . import fields

_LAW = re.compile(r"\s*(\w+)\s*\((.*?)(?:,\s*floor\s*=([^,]*))?\)\s*", re.DOTALL)


def law_of(text: str, kinds: Mapping[str, str]) -> tuple[Law, list[str]]:
    """The law, and the names that it uses. A flow's name stands for its total."""
    found = _LAW.fullmatch(plain(text[:20_000]))
    if not found:
        raise InputError('write a law, such as "negbin(rho*infection, k)"')
    (kind,) = known(found[1].lower(), ARGUMENTS, "law", "the laws of observation")
    scope = Scope({name: "compartment" if what == "flow" else what for name, what in kinds.items()})
    # As the arguments of a function that takes any number, they are split at the right commas.
    listed = parse(f"max(0, {found[2]})", scope)
    floor = fields.number(found[3]) if found[3] else 0.0
    return Law(kind, *map(Expressions, children(listed)[1:]), floor=floor), names_in(listed)
