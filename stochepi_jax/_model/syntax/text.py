"""Write an expression so that it reads back as the same thing."""

from .tree import COMPARISONS, Call, Differential, Label, Name, Node, Number, Product, Sum

LOGIC, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(6)


def binding(node: Node) -> int:
    """How tightly a node holds together without brackets."""
    match node:
        case Sum():
            return SUM
        case Product() | Call("@"):
            return PRODUCT
        case Call("^"):
            return POWER
        case Call("and" | "or" | "not"):
            return LOGIC
        case Call(function) if function in COMPARISONS:
            return COMPARISON
    return ATOM


def text_of(node: Node, as_factor: bool = False) -> str:
    return _write(node, POWER if as_factor else LOGIC)


def _write(node: Node, least: int) -> str:
    text = _bare(node)
    return text if binding(node) >= least else f"({text})"


def _bare(node: Node) -> str:
    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Name(name):
            return name
        case Label(text):
            return f'"{text}"' if "'" in text else f"'{text}'"
        case Differential(of):
            return f"d{of}"
        case Sum(terms):
            text = "".join(f" {sign} {_write(term, PRODUCT)}" for sign, term in terms)
            return text[3:] if terms[0][0] == "+" else f"-{text[3:]}"
        case Product(factors):
            return "".join(
                (" " if isinstance(factor, Differential) else operator)
                + _write(factor, PRODUCT if operator == "*" and not _applies(factor) else POWER)
                for operator, factor in factors
            )[1:]
        case Call("^", (base, exponent)):
            return f"{_write(base, ATOM)}^{_write(exponent, ATOM)}"
        case Call("@", (matrix, value)):
            return f"{_write(matrix, POWER)} @ {_write(value, POWER)}"
        case Call("[]", (value, *labels)):
            return f"{_write(value, ATOM)}[{', '.join(map(text_of, labels))}]"
        case Call("not", (argument,)):
            return f"not {_write(argument, COMPARISON)}"
        case Call(function, arguments) if binding(node) < ATOM:
            return f" {function} ".join(_write(each, binding(node) + 1) for each in arguments)
        case Call(function, arguments):
            return f"{function}({', '.join(map(text_of, arguments))})"
    return text_of(node.arguments[0]) if node.arguments else "a group"


def _applies(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "@"
