"""Equations as LaTeX, for a notebook."""

import re

from ..._base.errors import InputError
from .parser import parse
from .scope import GREEK, Scope
from .text import ATOM, COMPARISON, LOGIC, POWER, PRODUCT, SUM, binding
from .tokens import is_name
from .tree import FUNCTIONS, Call, Differential, Label, Name, Node, Number, Product, Sum

_OPERATORS = {
    **{"<": r"\lt", ">": r"\gt", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"},
    **{"and": r"\land", "or": r"\lor"},
}


def latex_of(equations: str) -> str | None:
    """Typeset lines such as `dS = -beta*S*I dt`. None if the text is not of that form."""
    lines = [f"{left} &= {right}" for left, right in latex_sides(equations)]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$" if lines else None


def latex_sides(equations: str) -> list[tuple[str, str]]:
    lines = []
    for line in filter(str.strip, equations.splitlines()):
        left, _, right = (part.strip() for part in line.partition("="))
        if not is_name(left.removesuffix("(t)")):
            return []
        try:
            node = parse(right, Scope(None, FUNCTIONS | {"previous": (2, 2)}))
        except InputError:
            return []
        is_change = left.startswith("d") and re.search(r"\bd(t|[BW]\w*)\b|^0$", right)
        name = left.removesuffix("(t)")
        symbol = rf"\mathrm{{d}}{_symbol(name[1:])}" if is_change else _symbol(name)
        lines.append((symbol, _write(node)))
    return lines


def _symbol(name: str) -> str:
    found = re.fullmatch(r"(.+?)(?:_(.+)|(\d+))?", name)
    head, tail = (found[1], found[2] or found[3]) if found else (name, None)
    return _word(head) + (f"_{{{_word(tail)}}}" if tail else "")


def _word(word: str) -> str:
    spelt = GREEK.get(word, word)
    if spelt in GREEK.values():
        return f"\\{spelt}"
    escaped = word.replace("_", r"\_")
    return escaped if len(word) == 1 or word.isdigit() else rf"\mathrm{{{escaped}}}"


def _write(node: Node, least: int = LOGIC) -> str:
    text = _bare(node)
    return text if binding(node) >= least else rf"\left({text}\right)"


def _row(factors: list[Node], alone: int) -> str:
    text = _write(factors[0], alone if len(factors) == 1 else PRODUCT)
    for factor in factors[1:]:
        written = _write(factor, PRODUCT)
        text += (r" \cdot " if written[0].isdigit() else r"\,") + written
    return text


def _bare(node: Node) -> str:
    match node:
        case Number(value):
            digits, _, exponent = repr(value).removesuffix(".0").partition("e")
            return rf"{{{digits} \times 10^{{{int(exponent)}}}}}" if exponent else digits
        case Name(name):
            return _symbol(name)
        case Label(text):
            return rf"\text{{{re.sub(r'[^-+<>=.,/ A-Za-z0-9]', '?', text)}}}"
        case Differential(of):
            name, bracket, groups = of.partition("[")
            return rf"\mathrm{{d}}{_symbol(name)}" + f"[{_word(groups[:-1])}]" * bool(bracket)
        case Sum(terms):
            return " ".join(f"{s} {_write(x, PRODUCT)}" for s, x in terms).removeprefix("+ ")
        case Product(factors):
            after = [each for _, each in factors[1:] if isinstance(each, Differential)]
            above = [each for sign, each in factors if sign == "*" and each not in after]
            below = [each for sign, each in factors if sign == "/"]
            if not below:
                return _row([each for _, each in factors], PRODUCT)
            fraction = rf"\frac{{{_row(above, LOGIC)}}}{{{_row(below, LOGIC)}}}"
            return r"\,".join([fraction, *map(_bare, after)])
        case Call():
            return _call(node)
    return _bare(node.arguments[0])


def _call(node: Call) -> str:
    first, *rest = node.arguments
    match node.function:
        case "^":
            return f"{{{_write(first, POWER + 1)}}}^{{{_write(rest[0])}}}"
        case "@":
            return rf"\left({_write(first, POWER)} \cdot {_write(rest[0], POWER)}\right)"
        case "[]":
            return rf"{_write(first, ATOM)}\left[{', '.join(map(_write, rest))}\right]"
        case "sqrt":
            return rf"\sqrt{{{_write(first)}}}"
        case "abs":
            return rf"\left|{_write(first)}\right|"
        case "floor":
            return rf"\left\lfloor {_write(first)}\right\rfloor"
        case "not":
            return rf"\lnot {_write(first, ATOM)}"
        case "where":
            yes, no = map(_write, rest)
            cases = rf"{yes} & \text{{if }} {_write(first)} \\ {no} & \text{{otherwise}}"
            return rf"\begin{{cases}} {cases} \end{{cases}}"
        case function if function in _OPERATORS:
            least = SUM if binding(node) == COMPARISON else COMPARISON
            return f" {_OPERATORS[function]} ".join(_write(x, least) for x in node.arguments)
        case function:
            listed = ", ".join(map(_write, node.arguments))
            return rf"\operatorname{{{function.replace('_', '~')}}}\left({listed}\right)"
