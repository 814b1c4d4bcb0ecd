"""An outcome as text: arithmetic on measures of a path, such as `integral(I) + 10*peak(I)`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..._base.errors import InputError
from ..._base.types import PyTree
from ..equations import Equations
from ..quantities import Hidden
from ..syntax.align import Alignment
from ..syntax.evaluate import Expressions
from ..syntax.parser import parse
from ..syntax.scope import Scope
from ..syntax.text import text_of
from ..syntax.tree import (
    COMPARISONS,
    FUNCTIONS,
    WORDS,
    Call,
    Differential,
    Name,
    Node,
    Number,
    Product,
    Sum,
    children,
    names_in,
    rewritten,
    sum_of,
    walk,
)

MEASURES = ("final", "peak", "peak_time", "integral", "ever", "first_time")
# Where both sides of >= are equal, this is the margin by which it holds.
_TIE = Number(1e-30)
_MOST_NODES = 20_000


@dataclass(frozen=True)
class Measure:
    """One number from a path. Of a test, `of` gives the margin, which is above 0 where it holds.

    The `kind` is "final", "peak", "peak_time", "integral", "first_time" or "time_above". For the
    kind "own", `of` is the path statistic itself.
    """

    kind: str
    of: PyTree


@dataclass(frozen=True)
class Formula:
    """An outcome, as a function of (t, y, p) whose `y` holds the measures and tests by key.

    Attributes:
        tests: the margin of each test on the measures, in order. Its key stands for 0 or 1.
        flows: those whose running totals it needs.
        rounds: whether it holds a test for equality, or rounds or chooses among its measures.
    """

    measures: tuple[tuple[str, Measure], ...]
    tests: tuple[tuple[str, Expressions], ...]
    value: Expressions
    flows: tuple[str, ...]
    is_probability: bool
    rounds: bool

    @property
    def kinds(self) -> set[str]:
        return {measure.kind for _, measure in self.measures}


def read_outcome(text: str, equations: Equations, earlier: Mapping[str, Node]) -> Node:
    """The expression, with any `earlier` outcomes that it names written out."""
    kinds = {name: "compartment" if x == "flow" else x for name, x in equations.kinds.items()}
    others = {name: x for name, x in earlier.items() if name not in (*kinds, "t")}
    functions = FUNCTIONS | dict.fromkeys(MEASURES, (1, 1))
    node = parse(text, Scope(dict.fromkeys(others, "parameter") | kinds, functions))
    node = rewritten(node, lambda x: others.get(x.name, x) if isinstance(x, Name) else x)
    for count, part in enumerate(walk(node)):
        if isinstance(part, Differential):
            raise InputError(f"{text_of(part)} has no place here; write integral(I), with no dt")
        if count > _MOST_NODES:
            raise InputError(f"written out, it has over {_MOST_NODES:,} terms; shorten it")
    return node


def formula_of(node: Node, equations: Equations) -> Formula:
    """Take the measures and the tests out of an expression that `read_outcome` gave."""
    measures, tests, alignment = {}, {}, Alignment.of(equations.layout)

    def measured(kind: str, of: Node) -> Node:
        key = Hidden(kind, text_of(of))
        measures[key] = Measure(kind, Expressions(alignment.fitted(of, ())))
        return Name(key)

    def without_measures(part: Node) -> Node | None:
        if not (isinstance(part, Call) and part.function in MEASURES):
            return None
        kind, (of,) = part.function, part.arguments
        if any(_calls(x, *MEASURES) for x in walk(of)):
            raise InputError(f"one measure lies within {kind}(...); write them side by side")
        of = _in_total(of, equations)
        if kind == "first_time":
            return measured(kind, _margin(of))
        if kind == "ever" or (_is_test(of) and kind in ("final", "peak")):
            margin = measured("final" if kind == "final" else "peak", _margin(of))
            return Call(">", (margin, Number(0.0)))
        if _is_test(of) and kind == "integral":
            return measured("time_above", _margin(of))
        return measured(kind, of)

    def without_tests(part: Node) -> Node | None:
        if not (_is_test(part) and measures.keys() & set(names_in(part))):
            return None
        # The margin of an equality holds that same test.
        margin = _replaced(
            _margin(part), lambda x: None if _calls(x, "==", "!=") else without_tests(x)
        )
        tests[key := Hidden("test", text_of(part))] = Expressions(alignment.fitted(margin, ()))
        return Name(key)

    outer = _replaced(node, without_measures)
    _check_constant([name for name in names_in(outer) if name not in measures], equations)
    value = Expressions(alignment.fitted(_replaced(outer, without_tests), ()))
    flows = tuple(name for name in names_in(node) if name in equations.written_flows)
    rounds = any(_calls(x, "==", "!=") and not _picks_labels(x, equations) for x in walk(node))
    rounds |= any(_calls(x, "where", "floor", "round", "mod") for x in walk(outer))
    parts = tuple(measures.items()), tuple(tests.items()), value
    return Formula(*parts, flows, _is_test(outer), rounds)


def _calls(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def _picks_labels(node: Node, equations: Equations) -> bool:
    """Whether it compares a group with something."""
    groups = [Name(str(group)) for group in equations.layout.whole]
    return _calls(node, *COMPARISONS) and any(side in groups for side in children(node))


def _check_constant(names: list[str], equations: Equations) -> None:
    unsure = [name for name in names if equations.kinds.get(name) not in ("parameter", "group")]
    varying = {*equations.varying_names(), *equations.written_flows} if unsure else ()
    for name in filter(varying.__contains__, unsure):
        raise InputError(
            f"{name} changes along a path, and an outcome is one number; write final({name}), "
            f"peak({name}), integral({name}) or ever({name} > 0)"
        )


def _is_test(node: Node) -> bool:
    return _calls(node, *COMPARISONS, *WORDS)


def _margin(node: Node, holds: bool = True) -> Node:
    """An expression that is above 0 just where a test `holds`, or else where it fails."""
    match node:
        case Call("not", (test,)):
            return _margin(test, not holds)
        case Call("and" | "or" as word, parts):
            join = "min" if (word == "and") == holds else "max"
            return Call(join, tuple(_margin(part, holds) for part in parts))
        case Call("<" | "<=" | ">" | ">=" as sign, sides):
            larger, smaller = sides if (">" in sign) == holds else sides[::-1]
            is_zero = smaller == Number(0.0)
            gap = larger if is_zero else sum_of([("+", larger), ("-", smaller)])
            return gap if ("=" in sign) != holds else _above_at_a_tie(gap)
    signs = Number(1.0), Number(-1.0)
    return Call("where", (node, *(signs if holds else signs[::-1])))


def _above_at_a_tie(gap: Node) -> Node:
    return Call("where", (gap, gap, _TIE))


def _replaced(node: Node, change: Callable[[Node], Node | None]) -> Node:
    """The expression with the outermost nodes replaced for which `change` gives another."""
    if (found := change(node)) is not None:
        return found
    parts = [_replaced(child, change) for child in children(node)]
    match node:
        case Sum(signed) | Product(signed):
            return type(node)(tuple((x[0], part) for x, part in zip(signed, parts, strict=True)))
        case Call(function):
            return Call(function, tuple(parts))
    return node


def _in_total(node: Node, equations: Equations) -> Node:
    """With groups, the expression with each name as its total, where that can mean nothing else."""
    alignment = Alignment.of(equations.layout)

    def is_one_number(part: Node) -> bool:
        return not alignment(part).over

    def total(part: Node) -> Node | None:
        if is_one_number(part):
            return part
        if isinstance(part, Name) and equations.kinds[part.name] in ("compartment", "flow"):
            return Call("sum", (part,))
        if (
            isinstance(part, Name)
            or _calls(part, "@", "[]", "sum")
            or _picks_labels(part, equations)
        ):
            raise InputError(
                f"'{text_of(node):.60}' has a value for each label; add them up with sum(...), "
                "or pick one by its label"
            )
        return None

    if is_one_number(node):
        return node
    if isinstance(node, Name):
        return Call("sum", (node,))
    if isinstance(node, Call) and _is_test(node) and not _picks_labels(node, equations):
        return Call(node.function, tuple(_in_total(side, equations) for side in node.arguments))
    return _replaced(node, total)
