"""Expressions as pure JAX functions."""

import functools
import math
import operator
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from ..._base.deferred import is_traced, jax, jnp
from ..._base.errors import InputError
from ..._base.types import Numeric, PyTree
from .text import text_of
from .tree import Arranged, Call, Name, Node, Number, Product, Sum, children

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_TESTS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
_FOLDS = {"min": "minimum", "max": "maximum"}
_LARGEST_WHOLE_POWER, _SQUARINGS = 64, 40


def evaluate(node: Node, value_of: Callable[[str], Numeric], xp: ModuleType = jnp) -> Numeric:
    """An expression's value. Plain numbers are worked out now, in float64, and must be finite."""
    match node:
        case Number(value):
            return value
        case Name(name):
            return value_of(name)
    values = [evaluate(child, value_of, xp) for child in children(node)]
    if isinstance(node, Arranged):
        return _arranged(node, values, xp)
    return _worked_out(node, values, xp)


def check_constants(node: Node, varying: Container[str]) -> Numeric:
    """Raise any fault among an expression's constants, such as 1/0, without JAX.

    Returns:
        Its value, or an array of no meaning if that depends on the `varying` names or on groups.
    """
    match node:
        case Number(value):
            return value
        case Name(name):
            return np.ones(1) if name == "t" or name in varying else math.pi
    values = [check_constants(child, varying) for child in children(node)]
    return np.ones(1) if isinstance(node, Arranged) else _worked_out(node, values, np)


def _worked_out(node: Node, values: list[Numeric], xp: ModuleType) -> Numeric:
    constant = all(isinstance(value, float) for value in values)
    with np.errstate(all="ignore"):
        if not constant:
            return _combine(node, values, xp)
        result = float(_combine(node, list(map(np.float64, values)), np))
    if not math.isfinite(result):
        raise InputError(f"{text_of(node)[:80]} is {result}; make it a finite number")
    return result


def _arranged(node: Arranged, values: list[Numeric], xp: ModuleType) -> Numeric:
    settings: PyTree = node.settings
    match node.operation:
        case "places":
            return xp.arange(*settings)
        case "pick":
            return values[0][tuple(slice(None) if x is None else x for x in settings)]
        case "product":
            exact = {} if xp is np else {"precision": "highest"}
            return xp.moveaxis(xp.tensordot(*values, (1, *settings), **exact), 0, *settings)
        case "spectral_radius":
            return abs(np.linalg.eigvals(values[0])).max() if xp is np else _radius(values[0])
    return getattr(xp, node.operation)(values[0], settings)


def _radius(matrix: Numeric) -> Numeric:
    """By Gelfand's formula, which has a derivative where eigenvalues coincide, and suits a GPU."""

    def square(power: Numeric, _: None) -> tuple[Numeric, Numeric]:
        size = abs(power).max()
        power /= jnp.where(size > 0, size, 1)
        return jnp.matmul(power, power, precision="highest"), size

    sizes = jax.lax.scan(square, jnp.asarray(matrix), length=_SQUARINGS)[1]
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1)) * 0.5 ** jnp.arange(_SQUARINGS)
    return jnp.where((sizes == 0).any(), 0, jnp.exp(logs.sum())) + 0 * sizes[0]


def _combine(node: Node, values: list[Numeric], xp: ModuleType) -> Numeric:
    match node:
        case Sum(parts) | Product(parts):
            total = -values[0] if parts[0][0] == "-" else values[0]
            for (symbol, _), value in zip(parts[1:], values[1:], strict=True):
                if symbol == "/" and isinstance(value, float) and value == 0:
                    raise InputError(f"{text_of(node)[:80]} divides by zero; change the divisor")
                total = _ARITHMETIC[symbol](total, value)
            return total
        case Call("^"):
            base, power = values
            # Repeated multiplication is faster, and has a derivative at a negative base.
            whole = isinstance(power, float) and power % 1 == 0
            return base ** (int(power) if whole and abs(power) <= _LARGEST_WHOLE_POWER else power)
        case Call("delay"):
            raise InputError(
                "delay(...) cannot stand here; give it a name in [define], and use that"
            )
        case Call("where"):
            return xp.where(values[0] != 0, values[1], values[2])
        case Call("not"):
            return xp.where(values[0] == 0, 1.0, 0.0)
        case Call("and" | "or" as word):
            join = operator.and_ if word == "and" else operator.or_
            return xp.where(functools.reduce(join, [value != 0 for value in values]), 1.0, 0.0)
        case Call(function) if function in _TESTS:
            return xp.where(_TESTS[function](*values), 1.0, 0.0)
        case Call(function) if function in _FOLDS:
            return functools.reduce(getattr(xp, _FOLDS[function]), values)
        case Call(function):
            return getattr(xp, function)(*values)
    raise InputError(f"{text_of(node)} belongs in [equations] alone; remove it")


@dataclass(frozen=True)
class Expressions:
    """A function of (t, y, p) that gives an expression's value, or a nested dict of such values.

    Two with the same content are equal, so a file that is loaded again shares its compiled code.
    """

    nodes: PyTree = field(compare=False, repr=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", repr(self.nodes))

    def __call__(self, t: Numeric, y: Mapping[str, Numeric], p: Mapping[str, Numeric]) -> PyTree:
        return self.using(jnp, t, y, p)

    def using(
        self, xp: ModuleType, t: Numeric, y: Mapping[str, Numeric], p: Mapping[str, Numeric]
    ) -> PyTree:
        def value_of(name: str) -> Numeric:
            if name in y or name in p:
                return y[name] if name in y else p[name]
            return t if name == "t" else math.pi

        def values(nodes: PyTree) -> PyTree:
            if isinstance(nodes, dict):
                return {name: values(node) for name, node in nodes.items()}
            return evaluate(nodes, value_of, xp)

        return values(self.nodes)


@dataclass(frozen=True)
class OfParameters:
    """A function of `p` alone, with the definitions that it needs, in order."""

    expression: Expressions
    definitions: tuple[tuple[str, Expressions], ...] = ()

    def __call__(self, p: Mapping[str, Numeric]) -> Numeric:
        named = dict(p)
        # JAX would compile each operation on known values.
        xp = jnp if is_traced(named) else np
        for name, definition in self.definitions:
            named[name] = definition.using(xp, None, {}, named)
        return self.expression.using(xp, None, {}, named)
