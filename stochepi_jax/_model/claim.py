"""A theorem about a model, as text, and the same read into expressions."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._base.errors import InputError, suggest, within
from .._base.types import Json
from .syntax.parser import parse
from .syntax.scope import Scope
from .syntax.text import text_of
from .syntax.tokens import is_name, plain
from .syntax.tree import (
    COMPARISONS,
    FUNCTIONS,
    WORDS,
    Call,
    Differential,
    Name,
    Node,
    Sum,
    names_in,
    rewritten,
    walk,
)

if TYPE_CHECKING:
    from .equations import Equations

MOST_CLAIMS, MOST_LINES = 100, 100
_CALLS = dict.fromkeys(("average", "growth", "always", "endemic", "initial"), (1, 1))
_WORDS = ("r0", "R0", "lyapunov", "stationary", "unknown")
# These need paths, and so have error bars.
MEASURED = ("lyapunov", "stationary", "average", "growth", "always")
TESTS = ("stationary", "always")


@dataclass(frozen=True, init=False)
class Claim:
    """A theorem about a model, for `check_claims`.

    Args:
        name: what the verdict calls it.
        when, then: comparisons, as text. If all of `when` are met, all of `then` hold.
        let: `{name: expression}`, for use in this claim alone.
        note: a remark that is shown with the verdict.
    """

    name: str
    when: tuple[str, ...]
    then: tuple[str, ...]
    let: tuple[tuple[str, str], ...]
    note: str

    def __init__(
        self,
        name: str,
        when: str | Sequence[str] = (),
        then: str | Sequence[str] = (),
        let: Mapping[str, str | float] | None = None,
        note: str = "",
    ) -> None:
        if not (isinstance(name, str) and name.strip()):
            raise InputError("a claim needs a name, as text")
        with within(f"claim '{name:.60}'"):
            when, then = _lines(when, "its conditions"), _lines(then, "its conclusion")
            if not then:
                raise InputError('it has no conclusion; add one, such as then = "lyapunov < 0"')
            if not isinstance(let or {}, Mapping) or len(let or {}) > MOST_LINES:
                raise InputError(
                    f'let takes up to {MOST_LINES} names, as in {{ k = "mu + gamma" }}'
                )
        named = tuple((plain(str(key)), str(text)) for key, text in (let or {}).items())
        vars(self).update(name=name, when=when, then=then, let=named, note=str(note))


def _lines(given: Json, what: str) -> tuple[str, ...]:
    lines = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(lines) > MOST_LINES or not all(isinstance(line, str) for line in lines):
        raise InputError(f"write {what} as text, or as a list of up to {MOST_LINES} texts")
    return lines


def checked_claims(claims: Iterable[Claim], equations: "Equations") -> tuple[Claim, ...]:
    claims = (claims,) if isinstance(claims, Claim) else tuple(claims)
    if len(claims) > MOST_CLAIMS or not all(isinstance(each, Claim) for each in claims):
        raise InputError(f"claims must be a list of up to {MOST_CLAIMS} stochepi_jax.Claim")
    if claims and equations.groups:
        raise InputError(
            "a claim's conditions are on single numbers, and this model has groups; remove the "
            "claims, or state them for the model without groups"
        )
    for place, claim in enumerate(claims):
        if claim.name in (other.name for other in claims[:place]):
            raise InputError(f"two claims are named '{claim.name:.60}'; rename one")
        Statement(claim, equations)
    return claims


class Statement:
    """A claim as expressions, in which each quantity, such as `average(I)`, is one name.

    `quantities` holds what those names stand for, and `lets` is in an order fit to evaluate.
    """

    def __init__(self, claim: Claim, equations: "Equations") -> None:
        self.claim, self.equations = claim, equations
        self.quantities: dict[str, Call] = {}
        self._varying = {"t", *equations.compartments}
        if equations.named != equations.parameters:
            self._varying = equations.varying_names()
        self._words = [word for word in _WORDS if word not in equations.kinds | dict(claim.let)]
        own = dict.fromkeys([*self._words, *dict(claim.let)], "defined name")
        self._scope = Scope({**own, **equations.kinds}, FUNCTIONS | _CALLS)
        with within(f"claim '{claim.name:.60}'"):
            self.lets = self._lets()
            self.conditions = list(map(self._test, claim.when))
            self.conclusions = list(map(self._test, claim.then))
            for name, call in self.quantities.items():
                with within(f"{name:.80}"):
                    self._check_argument(call)

    def needs(self, nodes: Iterable[Node], *functions: str) -> list[str]:
        """The quantities of these kinds that some expressions use, also through `let`."""
        names = dict.fromkeys(name for node in nodes for name in names_in(node))
        for name in reversed(self.lets):
            names |= dict.fromkeys(names_in(self.lets[name]) if name in names else ())
        return [n for n in names if n in self.quantities and self.kind(n) in functions]

    def kind(self, name: str) -> str:
        return self.quantities[name].function if name in self.quantities else ""

    def _expression(self, text: str) -> Node:
        def name_quantity(node: Node) -> Node:
            if isinstance(node, Differential):
                raise InputError(f"{text_of(node)} has no place in a claim; remove it")
            if isinstance(node, Name) and node.name in self._words:
                self.quantities[node.name] = Call(node.name.lower(), ())
            elif isinstance(node, Call) and node.function in _CALLS:
                self.quantities[text_of(node)] = node
                return Name(text_of(node))
            return node

        node = rewritten(parse(text, self._scope), name_quantity)
        for name in self._varying.intersection(names_in(node)):
            raise InputError(
                f"{name} changes along a path; write average({name}), initial({name}), or "
                "always(...) around the comparison"
            )
        return node

    def _lets(self) -> dict[str, Node]:
        nodes = {}
        for name, text in self.claim.let:
            with within(f"let {name:.60}"):
                if not is_name(name) or name in (*self.equations.kinds, *WORDS, "t"):
                    raise InputError("that name is taken, or is no name; choose another")
                nodes[name] = self._expression(text)
                self._check_is_number(nodes[name])
        inner = {name: call.arguments for name, call in self.quantities.items()}
        uses = {name: names_in(node) for name, node in nodes.items()}
        uses |= {name: [n for x in given for n in names_in(x)] for name, given in inner.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"let is circular at {error.args[1][0]}; break the circle") from None
        return {name: nodes[name] for name in order if name in nodes}

    def _test(self, text: str) -> Node:
        with within(f"'{text:.60}'"):
            node = self._expression(text)
            for part in comparisons_in(node):
                if isinstance(part, Call) and part.function in COMPARISONS:
                    self._check_is_number(part)
                elif not (isinstance(part, Name) and self.kind(part.name) in TESTS):
                    raise InputError('it is neither true nor false; compare, as in "lyapunov < 0"')
            return node

    def _check_is_number(self, node: Node) -> None:
        for name in names_in(node):
            if self.kind(name) in TESTS:
                raise InputError(f"{name} is true or false, and no number; let it stand alone")

    def _check_argument(self, call: Call) -> None:
        for name in self.needs(call.arguments, *MEASURED):
            raise InputError(f"{name} is itself measured, so it cannot stand inside; move it out")
        compartments = self.equations.compartments
        match call:
            case Call("endemic", (node,)) if text_of(node) not in compartments:
                raise InputError(f"it takes a compartment; {suggest(text_of(node), compartments)}")
            case Call("growth", (node,)):
                terms = node.terms if isinstance(node, Sum) else (("+", node),)
                if not all(sign == "+" and text_of(x) in compartments for sign, x in terms):
                    raise InputError("it takes a compartment, or a sum such as I + R")
            case Call("always", (node,)):
                parts = comparisons_in(node)
                if not all(isinstance(x, Call) and x.function in COMPARISONS for x in parts):
                    raise InputError("it takes a comparison, as in always(S + I <= 1)")
                if any(isinstance(x, Call) and x.function == "not" for x in walk(node)):
                    raise InputError("turn the comparison round, in place of not")


def comparisons_in(node: Node) -> list[Node]:
    """The parts of a condition that `and`, `or` and `not` join."""
    if isinstance(node, Call) and node.function in WORDS:
        return [part for each in node.arguments for part in comparisons_in(each)]
    return [node]
