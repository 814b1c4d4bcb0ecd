"""Split an expression into the coefficients of symbols in which it is linear."""

from collections import defaultdict
from collections.abc import Callable

from .._base.errors import InputError
from .._model.syntax.text import text_of
from .._model.syntax.tree import (
    ONE,
    Call,
    Differential,
    Node,
    Number,
    Product,
    Sum,
    product_of,
    sum_of,
)

# The coefficient of each symbol. Under None stands whatever has no symbol.
Parts = dict[str | None, Node]


def linear_parts(node: Node, parts_of_leaf: Callable[[Node], Parts | None]) -> Parts:
    def split(node: Node) -> Parts:
        match node:
            case Sum(terms):
                gather = defaultdict(list)
                for sign, term in terms:
                    for symbol, part in split(term).items():
                        gather[symbol].append((sign, part))
                return {symbol: sum_of(parts) for symbol, parts in gather.items()}
            case Product(factors):
                return _of_product(node, [split(factor) for _, factor in factors])
            case Call(_, arguments):
                return _of_call(node, [split(argument) for argument in arguments])
        return parts_of_leaf(node) or {None: node}

    return split(node)


def _has_symbol(parts: Parts) -> bool:
    return list(parts) != [None]


def _of_product(node: Product, splits: list[Parts]) -> Parts:
    places = [place for place, parts in enumerate(splits) if _has_symbol(parts)]
    if not places:
        return {None: node}
    place, factors = places[0], list(node.factors)
    if len(places) > 1 or factors[place][0] == "/":
        raise _nonlinear(node)
    return {
        symbol: product_of([*factors[:place], ("*", part), *factors[place + 1 :]])
        for symbol, part in splits[place].items()
    }


def _of_call(node: Call, splits: list[Parts]) -> Parts:
    if not any(map(_has_symbol, splits)):
        return {None: node}
    if node.function == "^" and node.arguments[1] == ONE:
        return splits[0]
    holders = [place for place, parts in enumerate(splits) if _has_symbol(parts)]
    if node.function in ("@", "sum", "[]", "transpose") and len(holders) == 1:
        (place,), arguments = holders, node.arguments
        if own := [symbol for symbol in splits[place] if "[" in (symbol or "")]:
            raise InputError(
                f"d{own[0]} cannot stand inside '{text_of(node)[:80]}'; define a name for the "
                "factor that it shakes, and put the noise on that in [noise]"
            )
        return {
            symbol: Call(node.function, (*arguments[:place], part, *arguments[place + 1 :]))
            for symbol, part in splits[place].items()
        }
    if node.function != "where" or _has_symbol(splits[0]):
        raise _nonlinear(node)
    test, (_, yes, no), zero = node.arguments[0], splits, Number(0.0)
    return {
        symbol: Call("where", (test, yes.get(symbol, zero), no.get(symbol, zero)))
        for symbol in {**yes, **no}
    }


def _nonlinear(node: Node) -> InputError:
    return InputError(
        f"'{text_of(node)[:80]}' is not a multiple of dt or of one dB; "
        "give each term exactly one of them, as a factor, and join the terms with + or -"
    )


def terms_of(equation: Node) -> dict[str, Node]:
    """The coefficients of dt, under "t", and of each Brownian motion."""
    parts = linear_parts(equation, lambda n: {n.of: ONE} if isinstance(n, Differential) else None)
    bare = parts.get(None)
    if bare is not None and not _is_zero(bare):
        raise InputError(
            f"the term '{text_of(bare)[:80]}' has no dt or dB; "
            "bracket the whole drift, as in (a - b) dt + c dB"
        )
    return {symbol: part for symbol, part in parts.items() if symbol is not None}


def _is_zero(node: Node) -> bool:
    if isinstance(node, Call) and node.function == "where":
        return all(map(_is_zero, node.arguments[1:]))
    return node == Number(0.0)
