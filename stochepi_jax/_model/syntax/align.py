"""Align an expression by the names of its groups, so that it runs on plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..._base.errors import InputError
from ..._base.labels import Labels
from ..groups.layout import Layout, Over
from .text import text_of
from .tokens import plain
from .tree import COMPARISONS, Arranged, Call, Label, Name, Node, Number, Product, Sum


class SurplusGroupError(InputError):
    """A value is over a `group` that its place has no room for."""

    def __init__(self, fault: str, group: str) -> None:
        super().__init__(f"{fault}; add them up with sum(..., {group}), or pick one by its label")
        self.fault, self.group = fault, group


class Aligned(NamedTuple):
    """An expression whose value has an axis for each group that it is `over`."""

    node: Node
    over: Over


@dataclass(frozen=True)
class Alignment:
    """The groups of a `layout`, and what each name is `over`."""

    layout: Layout
    over: Mapping[str, Over]

    @staticmethod
    def of(layout: Layout) -> "Alignment":
        return Alignment(layout, dict(layout.names))

    def fitted(self, node: Node, over: Over) -> Node:
        """The expression as one number, or as an array that broadcasts over these groups."""
        found = self(node)
        if found.over == over:
            return found.node
        if extra := [x for k, x in enumerate(found.over) if x not in over or x in found.over[:k]]:
            text, group = f"{text_of(node):.60}", extra[0]
            if _is_matrix(found.over):
                raise InputError(f"'{text}' is a matrix; apply it to something, as in C @ I")
            room = f"one for each label of {_listed(over)}" if over else "one number"
            fault = f"'{text}' has a value for each label of {group}, and this takes {room}"
            raise SurplusGroupError(fault, str(group))
        return self._spread(found, over)

    def __call__(self, node: Node) -> Aligned:
        if not self.layout:
            return Aligned(node, ())
        match node:
            case Name(name):
                return self._name(name)
            case Label(text):
                raise InputError(
                    f"the label '{text:.40}' cannot stand alone; write I['{text:.40}'] to pick "
                    f"it, or make a test, as in {self.layout.whole[0]} == '{text:.40}'"
                )
            case Sum(parts) | Product(parts):
                nodes, over = self._together([part for _, part in parts], node)
                signed = zip((sign for sign, _ in parts), nodes, strict=True)
                return Aligned(type(node)(tuple(signed)), over)
            case Call():
                return self._call(node)
        return Aligned(node, ())

    def _name(self, name: str) -> Aligned:
        if labels := self.layout.labels.get(name):
            if labels.labels != tuple(map(str, range(1, len(labels) + 1))):
                raise InputError(
                    f"{name} is a group; compare it with a label, as in "
                    f"{name} == '{labels.labels[0]:.40}', or sum over it"
                )
            return Aligned(Sum((("+", self._places(name)), ("+", Number(1.0)))), (name,))
        over = self.over.get(name, ())
        if _is_matrix(over) or over == self.layout.union(over):
            return Aligned(Name(name), over)
        if any(isinstance(group, int) for group in over):
            raise InputError(f"the groups of {name} are not known; state them with over=")
        order = tuple(map(over.index, self.layout.union(over)))
        return Aligned(Arranged("transpose", (Name(name),), order), self.layout.union(over))

    def _call(self, node: Call) -> Aligned:
        function, (first, *rest) = node.function, node.arguments
        if function in COMPARISONS and (compared := self._comparison(node)):
            return compared
        match function:
            case "@":
                return self._product(node, self(first), self(rest[0]))
            case "[]":
                return self._pick(self(first), rest, text_of(first))
            case "sum":
                return self._sum(self(first), rest)
            case "transpose" | "spectral_radius":
                matrix = self(first)
                if not _is_matrix(matrix.over):
                    raise InputError(
                        f"{function} needs a matrix, and '{text_of(first):.60}' is none"
                    )
                over = matrix.over * (function == "transpose")
                return Aligned(Arranged(function, (matrix.node,), (1, 0)), over)
        nodes, over = self._together(list(node.arguments), node)
        return Aligned(Call(function, nodes), over)

    def _together(self, nodes: list[Node], whole: Node) -> tuple[tuple[Node, ...], Over]:
        """Operands that combine cell by cell. Beside a matrix, a value goes with each row."""
        parts = list(map(self, nodes))
        over = self.layout.union(*(part.over for part in parts))
        if any(_is_matrix(part.over) for part in parts):
            if len(over) > 1:
                raise InputError(
                    f"'{text_of(whole):.60}' joins a matrix with another group; apply the matrix "
                    "first, as in x*(C @ I)"
                )
            over *= 2
        return tuple(self._spread(part, over) for part in parts), over

    def _spread(self, part: Aligned, over: Over) -> Node:
        if part.over in ((), over):
            return part.node
        lengths = enumerate(zip(over, self.layout.lengths(over), strict=True))
        shape = tuple(n if x in part.over and x not in over[:k] else 1 for k, (x, n) in lengths)
        return Arranged("reshape", (part.node,), shape)

    def _places(self, group: str) -> Node:
        return Arranged("places", (), self.layout.lengths((group,)))

    def _group_in(self, node: Node) -> str | None:
        return node.name if isinstance(node, Name) and node.name in self.layout.labels else None

    def _comparison(self, node: Call) -> Aligned | None:
        """Of a group with one of its labels, by their order."""
        for side in (1, -1):
            own, other = node.arguments[::side]
            if not (group := self._group_in(own)):
                continue
            labels = self.layout.labels[group]
            if isinstance(other, Number) and node.function in ("==", "!="):
                # A test for a label that is not there, such as 0 in a count, would never be true.
                other = Label(text_of(other))
            if isinstance(other, Label):
                place = Number(float(labels.place(_as_in(labels, other.text))))
                return Aligned(Call(node.function, (self._places(group), place)[::side]), (group,))
        return None

    def _product(self, node: Call, left: Aligned, right: Aligned) -> Aligned:
        if not _is_matrix(left.over) and _is_matrix(right.over):
            left, right = right._replace(node=Arranged("transpose", (right.node,), (1, 0))), left
        if not _is_matrix(left.over):
            raise InputError(
                f"'{text_of(node):.60}' needs a matrix, which is a parameter over one group twice; "
                "bracket any product that makes the matrix, or multiply with *"
            )
        group = left.over[0]
        if _is_matrix(right.over) and right.over != left.over:
            raise InputError(f"'{text_of(node):.60}' has matrices of two groups; write C @ (M @ x)")
        over = right.over if _is_matrix(right.over) else self.layout.union(right.over, (group,))
        whole = self._filled(right, over)
        return Aligned(Arranged("product", (left.node, whole), (over.index(group),)), over)

    def _filled(self, part: Aligned, over: Over) -> Node:
        if part.over == over:
            return part.node
        return Arranged("broadcast_to", (self._spread(part, over),), self.layout.lengths(over))

    def _sum(self, part: Aligned, along: list[Node]) -> Aligned:
        groups = tuple(filter(None, map(self._group_in, along)))
        if len(groups) < len(along):
            raise InputError(
                f"write sum(x) for all cells, or sum(x, {self.layout.whole[0]}) along a group; "
                "add values with +"
            )
        if groups and _is_matrix(part.over):
            raise InputError(
                "write C @ 1 for the sums of a matrix's rows, and 1 @ C for its columns"
            )
        over = self.layout.union(part.over, groups) if groups else part.over
        axes = tuple(k for k, group in enumerate(over) if group in (groups or over))
        left = tuple(group for k, group in enumerate(over) if k not in axes)
        return Aligned(
            Arranged("sum", (self._filled(part, over),), axes) if axes else part.node, left
        )

    def _pick(self, part: Aligned, labels: list[Node], name: str) -> Aligned:
        texts = [x.text for x in labels if isinstance(x, Label)]
        if not 0 < len(texts) <= len(part.over):
            has = f"is over {_listed(part.over)}" if part.over else "is one number"
            raise InputError(f"'{name:.60}' {has}, and cannot take {len(texts)} labels")
        groups = [self.layout.labels[group] for group in part.over]
        index: list[int | None] = [None] * len(groups)
        for order, text in enumerate(texts):
            holders = [
                k
                for k, x in enumerate(groups)
                if index[k] is None and x.find(_as_in(x, text)) is not None
            ]
            if len(holders) > 1 and len(texts) < len(groups) and not _is_matrix(part.over):
                raise InputError(
                    f"'{text:.40}' is a label of {_listed(part.over)}; give one for each, in order"
                )
            axis = holders[0] if holders else min(order, len(groups) - 1)
            index[axis] = groups[axis].place(_as_in(groups[axis], text))
        left = tuple(x for x, place in zip(part.over, index, strict=True) if place is None)
        return Aligned(Arranged("pick", (part.node,), tuple(index)), left)


def _as_in(group: Labels, text: str) -> str:
    """A label as its group has it, where reading the expression has made km² into km^(2)."""
    if group.find(text) is not None:
        return text
    alike = [label for label in group.labels if not label.isascii() and plain(label) == text]
    return alike[0] if len(alike) == 1 else text


def _is_matrix(over: Over) -> bool:
    return len(over) == 2 and over[0] == over[1] and isinstance(over[0], str)


def _listed(over: Over) -> str:
    return " and ".join(map(str, over))
