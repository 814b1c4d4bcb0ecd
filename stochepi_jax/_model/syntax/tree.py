"""An expression as data. Sums and products are flat, so a long one is not a deep one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

# The least and the most arguments that each takes.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "floor"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 1000)),
    "round": (1, 1),
    "mod": (2, 2),
    "delay": (2, 2),
    "where": (3, 3),
}
# A model with groups has these too.
GROUP_FUNCTIONS = {"sum": (1, 7), "spectral_radius": (1, 1), "transpose": (1, 1)}
# Older models may use these as names of their own, and then keep that meaning.
YIELDING = ("round", *GROUP_FUNCTIONS)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
WORDS = ("and", "or", "not")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Label:
    text: str


@dataclass(frozen=True)
class Differential:
    """dt or dB: `of` is "t" or the name of a Brownian motion."""

    of: str


@dataclass(frozen=True)
class Sum:
    """A sum of terms, each with its sign, "+" or "-"."""

    terms: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Product:
    """A product of factors, each with "*" or "/". The first has "*"."""

    factors: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Call:
    """A function, a comparison, a logical word, "^", "@", or "[]" for a value and its labels."""

    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Arranged:
    """What alignment puts in: an operation on axes, with their places or lengths as `settings`."""

    operation: str
    arguments: tuple["Node", ...]
    settings: tuple[int | None, ...]


Node = Number | Name | Label | Differential | Sum | Product | Call | Arranged
ONE = Number(1.0)


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Sum(parts) | Product(parts):
            return tuple(part for _, part in parts)
        case Call(_, arguments) | Arranged(_, arguments):
            return arguments
    return ()


def walk(node: Node) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(children(node))


def rewritten(node: Node, change: Callable[[Node], Node]) -> Node:
    """The expression with `change` applied to each node, from the leaves up."""
    match node:
        case Sum(parts) | Product(parts):
            node = type(node)(tuple((sign, rewritten(part, change)) for sign, part in parts))
        case Call(function, arguments):
            node = Call(function, tuple(rewritten(each, change) for each in arguments))
    return change(node)


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(each.name for each in walk(node) if isinstance(each, Name)))


def sum_of(terms: list[tuple[str, Node]]) -> Node:
    """The sum, with a negated term's sign merged into its own."""
    merged = []
    for sign, term in terms:
        while isinstance(term, Sum) and len(term.terms) == 1:
            inner, term = term.terms[0]
            sign = "+" if sign == inner else "-"
        merged.append((sign, term))
    if not merged:
        return Number(0.0)
    return merged[0][1] if len(merged) == 1 and merged[0][0] == "+" else Sum(tuple(merged))


def product_of(factors: list[tuple[str, Node]]) -> Node:
    """The product, without factors of 1, and with any minus signs brought to the front."""
    kept, sign = [], "+"
    for operator, factor in factors:
        if isinstance(factor, Sum) and len(factor.terms) == 1:
            inner, factor = factor.terms[0]
            sign = "+" if sign == inner else "-"
        if factor != ONE:
            kept.append((operator, factor))
    if not kept or kept[0][0] == "/":
        kept.insert(0, ("*", ONE))
    return sum_of([(sign, kept[0][1] if len(kept) == 1 else Product(tuple(kept)))])
