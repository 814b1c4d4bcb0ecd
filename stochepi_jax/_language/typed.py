"""Expressions that are typed beside a model, as on the command line."""

from .._core.model import Model
from .._core.syntax.parser import parse
from .._core.syntax.scope import Scope
from .._core.syntax.tree import Node


def kinds_in(model: Model) -> dict[str, str]:
    return {
        **dict.fromkeys(model.equations.named, "defined name"),
        **dict.fromkeys(model.parameters, "parameter"),
        **dict.fromkeys(model.compartments, "compartment"),
        **dict.fromkeys(model.flows, "flow"),
    }


def expression_in(model: Model, text: str) -> Node:
    return parse(text, Scope(kinds_in(model)))
