"""Read an expression, by recursive descent. No text is ever handed to Python to evaluate."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator

from ..._base.errors import InputError, known, suggest
from .scope import Scope, differential
from .text import text_of
from .tokens import Token, tokens_of
from .tree import (
    COMPARISONS,
    GROUP_FUNCTIONS,
    WORDS,
    YIELDING,
    Call,
    Differential,
    Label,
    Name,
    Node,
    Number,
    Product,
    Sum,
    children,
    names_in,
    sum_of,
    walk,
)

MOST_NESTING = 40
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def parse(text: str, scope: Scope) -> Node:
    parser = _Parser(tokens_of(text, scope.has_groups), scope)
    if parser.next.kind == "end":
        raise InputError("it is empty; write an expression, or 0")
    node = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected()
    return node


class _Parser:
    def __init__(self, tokens: list[Token], scope: Scope) -> None:
        self.tokens, self.scope = tokens, scope
        self.place = self.depth = 0
        # Where the last product with @ ended.
        self.applied_until = -1
        self.functions = {**scope.functions, **(GROUP_FUNCTIONS if scope.has_groups else {})}

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def take(self, *texts: str) -> str | None:
        if self.next.text not in texts:
            return None
        self.place += 1
        return self.tokens[self.place - 1].text

    def expression(self) -> Node:
        return self._join("or", lambda: self._join("and", self._negation))

    def unexpected(self) -> InputError:
        text, before = self.next.text, self.tokens[max(self.place - 6, 0) : self.place]
        if text == ",":
            return InputError("a comma is out of place; write decimals with a point, as in 0.5")
        if self.next.kind == "end":
            return InputError(f"it stops short after '{before[-1].text}'; finish the expression")
        seen = "".join(" " * token.spaced + token.text for token in before).strip()
        fix = "check the brackets" if text in _CLOSERS.values() else "check the operators"
        return InputError(
            f"did not expect '{text}' {f'after {seen!r}' if seen else 'first'}; {fix}"
        )

    @contextlib.contextmanager
    def _deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise InputError(
                f"it nests more than {MOST_NESTING} deep; move parts of it to [define]"
            )
        yield
        self.depth -= 1

    def _join(self, word: str, part: Callable[[], Node]) -> Node:
        parts = [part()]
        while self.take(word):
            parts.append(part())
        return parts[0] if len(parts) == 1 else Call(word, tuple(parts))

    def _negation(self) -> Node:
        if self.take("not"):
            with self._deeper():
                return Call("not", (self._negation(),))
        sides, tests = [self._sum()], []
        while test := self.take(*COMPARISONS):
            tests.append(test)
            self._check_quoted(sides[-1])
            sides.append(self._sum())
        if not tests:
            return sides[0]
        # A chain uses its middle twice, so chains within chains would double in size each time.
        if any(_is_chain(node) for side in sides[1:-1] for node in walk(side)):
            raise InputError("one chain of comparisons lies in another; move it to [define]")
        pairs = tuple(map(Call, tests, itertools.pairwise(sides)))
        return pairs[0] if len(pairs) == 1 else Call("and", pairs)

    def _check_quoted(self, left: Node) -> None:
        """Refuse an unknown name that is compared with a group."""
        kind, text, _ = self.next
        is_group = isinstance(left, Name) and self.scope.kind(left.name) == "group"
        is_known = self.scope.kind(text) or text in ("t", *self.functions)
        if is_group and kind == "name" and not is_known:
            raise InputError(f"write a label in quotes, as in {text_of(left)} == '{text:.40}'")

    def _sum(self) -> Node:
        terms = [(self.take("+", "-") or "+", self._product())]
        while sign := self.take("+", "-"):
            terms.append((sign, self._product()))
        return sum_of(terms)

    def _product(self) -> Node:
        factors = [("*", self._read_signed())]
        while True:
            is_open = self.applied_until == self.place
            if operator := self.take("*", "/"):
                factors.append((operator, self._read_signed()))
            elif self._starts_operand():
                factors.append(("*", self._applied(self._side_by_side(*factors[-1]))))
            else:
                return factors[0][1] if len(factors) == 1 else Product(tuple(factors))
            self._check_reach(factors[-2][1], *factors[-1], is_open)

    def _check_reach(self, left: Node, operator: str, right: Node, is_open: bool) -> None:
        """Refuse a factor that a reader could take to lie on either side of an unbracketed @."""
        if is_open and not isinstance(right, Number | Differential):
            matrix, value, factor = (_short(x) for x in (*children(_unsigned(left))[:2], right))
            raise InputError(
                f"'{matrix} @ {value}{operator}{factor}' is ambiguous; write "
                f"{matrix} @ ({value}{operator}{factor}) or ({matrix} @ {value}){operator}{factor}"
            )
        if self.applied_until != self.place:
            return
        first, second = children(_unsigned(right))
        # Before the matrix, a factor means the same either way: S*C @ I.
        is_vector = any(self.scope.kind(name) == "compartment" for name in names_in(first))
        is_vector |= isinstance(second, Name) and self.scope.kind(second.name) == "parameter"
        if operator == "/" or (is_vector and not isinstance(left, Number)):
            a, b, c = map(_short, (left, first, second))
            raise InputError(
                f"'{a}{operator}{b} @ {c}' is ambiguous; write ({a}{operator}{b}) @ {c} or "
                f"{a}{operator}({b} @ {c})"
            )

    def _starts_operand(self) -> bool:
        kind, text, _ = self.next
        return kind == "number" or (kind == "name" and text not in WORDS) or text in _CLOSERS

    def _side_by_side(self, operator: str, left: Node) -> Node:
        """A factor with no `*` before it, unless a reader could take that in two ways."""
        token, last = self.next, self.tokens[self.place - 1]
        right = self._power()
        if isinstance(right, Differential):
            return right
        a, b = _short(left), _short(right)
        if token.kind == "number":
            raise InputError(f"'{a} {b}' is ambiguous; write {a}*{b}, {a}^{b} or one number")
        if operator == "/":
            raise InputError(f"'/{a} {b}' is ambiguous; write /({a}*{b}) or /{a}*{b}")
        is_power = isinstance(left, Call) and left.function == "^"
        if is_power and not token.spaced and last.text not in _CLOSERS.values():
            raise InputError(f"'{a}{b}' is ambiguous; write {a}*{b}, or bracket the whole exponent")
        return right

    def _read_signed(self) -> Node:
        if sign := self.take("+", "-"):
            with self._deeper():
                return sum_of([(sign, self._read_signed())])
        return self._applied(self._power())

    def _applied(self, left: Node) -> Node:
        if not self.take("@"):
            return left
        with self._deeper():
            node = Call("@", (left, self._read_signed()))
        self.applied_until = self.place
        return node

    def _power(self) -> Node:
        base = self._atom()
        while self._starts_labels(base):
            base = self._read_labels(base)
        if not self.take("^"):
            return base
        with self._deeper():
            return Call("^", (base, self._read_signed()))

    def _starts_labels(self, base: Node | None = None) -> bool:
        """Whether labels in square brackets follow, or the groups of a Brownian motion do."""
        if self.next.text != "[" or not self.scope.has_groups:
            return False
        inner, closer = [*self.tokens[self.place + 1 : self.place + 3], self.next][:2]
        is_count = inner.text.isdigit() and closer.text in ("]", ",") and not self.next.spaced
        is_group = inner.kind == "name" and self.scope.kind(inner.text) in (None, "group")
        of_noise = isinstance(base, Differential) and is_group and not self.next.spaced
        return inner.kind == "label" or is_count or of_noise

    def _read_labels(self, base: Node) -> Node:
        texts = []
        while self.take("," if texts else "["):
            kind, text, _ = self.next
            if isinstance(base, Differential) and kind == "name" and self.scope.kinds is not None:
                known(text, self.scope.groups, "group", "[groups]")
            if kind not in (("name",) if isinstance(base, Differential) else ("label", "number")):
                raise InputError(
                    "write labels in quotes, as in I['0-4'], or a group, as in dB[age]"
                )
            texts.append(text[1:-1] if kind == "label" else text)
            self.place += 1
        if not self.take("]"):
            raise InputError("a '[' is never closed; add its ']'")
        if isinstance(base, Differential):
            # dB[place,age] and dB[age,place] are one motion.
            texts = sorted(texts, key=self.scope.groups.index) if self.scope.kinds else texts
            return Differential(f"{base.of}[{','.join(texts)}]")
        return Call("[]", (base, *map(Label, texts)))

    def _atom(self) -> Node:
        kind, text, _ = self.next
        if kind == "label":
            self.place += 1
            return Label(text[1:-1])
        if text in _CLOSERS:
            return self._read_brackets(several=False)[0]
        if not self._starts_operand():
            raise self.unexpected()
        self.place += 1
        if kind == "name":
            return self._read_name(text)
        if not math.isfinite(float(text)):
            raise InputError(f"{text[:20]} is too large a number; the limit is 1e308")
        return Number(float(text))

    def _read_brackets(self, several: bool) -> tuple[Node, ...]:
        opener = self.take(*_CLOSERS) or "("
        with self._deeper():
            parts = [self.expression()]
            while several and self.take(","):
                parts.append(self.expression())
        if self.take(_CLOSERS[opener]):
            return tuple(parts)
        if self.next.kind == "end":
            raise InputError(f"a '{opener}' is never closed; add its '{_CLOSERS[opener]}'")
        raise self.unexpected()

    def _read_name(self, name: str) -> Node:
        kind = self.scope.kind(name)
        if self.next.text not in _CLOSERS or self._starts_labels(differential(name)):
            return self.scope.resolve(name)
        if name in self.functions and not (kind and (self.next.spaced or name in YIELDING)):
            return self._call(name)
        if self.scope.kinds is not None and not (kind or differential(name) or self.next.spaced):
            fix = self.scope.unknown(name)
            if "write" not in fix:
                fix = f"unknown function '{name}'; {suggest(name, self.functions)}"
            if name not in ("t", "pi", "π"):
                raise InputError(fix)
        node = self.scope.resolve(name)
        spaced, start = self.next.spaced, self.place
        if [token.text for token in self.tokens[start : start + 3]] == ["(", "t", ")"]:
            if kind == "parameter":
                raise InputError(
                    f"{name} is a constant; write {name} or {name}*t, or give {name} a formula "
                    "in [define]"
                )
            self.place += 3
            return node
        could_be_function = kind in ("defined name", "covariate") or (
            kind == "compartment" and self.tokens[start + 1].text == "t"
        )
        if self.next.text == "[" and self.scope.has_groups and not spaced:
            inner = self.tokens[start + 1].text
            if inner in ("i", "j", *self.scope.groups):
                raise InputError(
                    f"write {name} without [{inner}]: arithmetic goes cell by cell, and C @ x sums "
                    "along a matrix's rows"
                )
            raise InputError(f"write a label in quotes, as in {name}['0-4'], or {name}*[...]")
        if could_be_function or not spaced:
            raise InputError(
                f"'{name}(...)' is ambiguous; write {name}*(...) for a product, "
                f"or {name} alone for its present value"
            )
        return node

    def _call(self, function: str) -> Node:
        arguments, (least, most) = self._read_brackets(several=True), self.functions[function]
        if not least <= len(arguments) <= most:
            wanted = f"{least} argument{'s' * (least > 1)}" + f", or up to {most}" * (most > least)
            raise InputError(f"{function} takes {wanted}, not {len(arguments)}; check the commas")
        return Call(function, arguments)


def _short(node: Node) -> str:
    return text_of(node, as_factor=True)[:60]


def _unsigned(node: Node) -> Node:
    return node.terms[0][1] if isinstance(node, Sum) and len(node.terms) == 1 else node


def _is_chain(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "and"
