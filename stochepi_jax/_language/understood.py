"""A model file's equations in full, with flows summed and noise on parameters written out."""

from .._base.errors import InputError
from .._model.groups.routes import Route
from .._model.syntax.text import text_of
from .._model.syntax.tokens import is_name
from .._model.syntax.tree import (
    ONE,
    Call,
    Differential,
    Label,
    Name,
    Node,
    Product,
    Sum,
    names_in,
    product_of,
    sum_of,
)
from .linear import Parts, linear_parts
from .reading import Reading

# A longer coefficient gets a name, so that a chain of definitions cannot swell the text.
_LONGEST_INLINE = 120


def equations_text(reading: Reading) -> str:
    """Write the equations out, one to a line. The noise must be known to enter linearly."""
    defined = {k: x for k, x in reading.definitions.items() if is_name(k)}
    lines = dict(defined)
    terms = _terms(reading)
    white = {on: x.sigma.nodes for on, x in reading.noise.items() if x.kind == "white"}
    # A noise that is drawn for each label may be mixed with its neighbours', so it stays whole.
    for on in [on for on in white if reading.noise[on].over]:
        own = Differential(f"B_{on}[{','.join(map(str, reading.noise[on].over))}]")
        noise = product_of([("*", white.pop(on)), ("*", own), ("/", Differential("t"))])
        lines[f"{on}(t)"] = sum_of([("+", Name(on)), ("+", noise)])
    for on, intensity in white.items():
        slopes: dict[str, Node] = {on: ONE}
        for name, node in defined.items():
            if name != on and (slope := _slope(node, slopes)):
                if len(text_of(slope)) > _LONGEST_INLINE:
                    lines[f"{name}_per_{on}"] = slope
                    slope = Name(f"{name}_per_{on}")
                slopes[name] = slope
        for parts in terms.values():
            if "t" in parts and (slope := _slope(parts["t"], slopes)):
                parts[f"B_{on}"] = product_of([("*", intensity), ("*", slope)])
    for name, parts in terms.items():
        lines[f"d{name}"] = sum_of([_times(node, of) for of, node in parts.items()])
    return "\n".join(f"{name} = {text_of(node)}" for name, node in lines.items())


def _terms(reading: Reading) -> dict[str, dict[str, Node]]:
    if not reading.flows:
        return {name: dict(reading.equations.get(name, {})) for name in reading.compartments}
    rates: dict[str | None, list[tuple[str, Node]]] = {}
    for name, (source, target, rate) in reading.flows.items():
        leaving, arriving = _at_the_ends(reading.route(name), rate)
        rates.setdefault(source, []).append(("-", leaving))
        rates.setdefault(target, []).append(("+", arriving))
    return {name: {"t": sum_of(rates.get(name, []))} for name in reading.compartments}


def _at_the_ends(route: Route, rate: Node) -> list[Node]:
    """What a flow takes from each cell of its source, and brings to each of its target."""
    ends = [rate, rate]
    if route.matrix:
        sums = Call("@", (Name(route.matrix), ONE))
        ends = [product_of([("*", rate), ("*", sums)]), Call("@", (rate, Name(route.matrix)))]
    elif route.group:
        group, last = Name(str(route.group)), Label(route.layout.labels_along(route.group)[-1])
        stays = Call("<", (group, last))
        ends = [product_of([("*", rate), ("*", stays)]), Call("previous", (rate, group))]
    for place, end in enumerate((route.source, route.target)):
        if summed := [Name(str(x)) for x in route.over if x not in route.layout.over(end or "")]:
            ends[place] = Call("sum", (ends[place], *summed))
    return ends


def _slope(node: Node, slopes: dict[str, Node]) -> Node | None:
    def of_leaf(leaf: Node) -> Parts | None:
        return {"on": slopes[leaf.name]} if isinstance(leaf, Name) and leaf.name in slopes else None

    if slopes.keys().isdisjoint(names_in(node)):
        return None
    try:
        return linear_parts(node, of_leaf).get("on")
    except InputError:
        # Only a definition that no rate uses can be nonlinear here.
        return None


def _times(node: Node, of: str) -> tuple[str, Node]:
    sign, node = node.terms[0] if isinstance(node, Sum) and len(node.terms) == 1 else ("+", node)
    return sign, Product((("*", node), ("*", Differential(of))))
