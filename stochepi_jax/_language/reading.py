"""Read the mathematical tables of a model file into expressions, and check them as a whole."""

import graphlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from .._core.errors import InputError, suggest, within
from .._core.syntax.evaluate import Expressions, OfParameters
from .._core.syntax.parser import parse
from .._core.syntax.scope import Scope, differential
from .._core.syntax.text import text_of
from .._core.syntax.tokens import is_name, plain
from .._core.syntax.tree import FUNCTIONS, WORDS, Differential, Node, names_in, walk
from . import fields
from .linear import terms_of

MOST_COMPARTMENTS = 1000
_KINDS = {
    "parameters": "parameter",
    "initial": "compartment",
    "define": "defined name",
    "flows": "flow",
}
_CHANGE = re.compile(r"d\s*(\w+)(?:\(t\))?\s*(/\s*dt)?|(\w+)(['′’])(?:\(t\))?")
_FLOW = re.compile(r"([^:>]*?)-{1,2}>([^:>]*):(.*)", re.DOTALL)
_OUTSIDE = ("", "∅", "0")


def words_in(texts: Iterable[str]) -> set[str]:
    return set(re.findall(r"[^\W\d_]\w*", plain(" ".join(texts))))


def undeclared_names(document: Mapping[str, Any]) -> set[str]:
    """The names that can only be covariates."""
    tables = {table: fields.entries(document, table) for table in fields.TABLES}
    texts = [
        value
        for table in ("define", "equations", "flows", "noise", "observe")
        for value in tables[table].values()
        if isinstance(value, str)
    ]
    found = words_in(texts)
    found -= {"t", *WORDS, *FUNCTIONS, *(name for table in _KINDS for name in tables[table])}
    return {name for name in found if not differential(name)}


class Reading:
    """The file's expressions. `equations` maps each compartment to its terms, "t" being dt's."""

    def __init__(self, document: Mapping[str, Any], covariates: Iterable[str]) -> None:
        self.tables = {table: fields.entries(document, table) for table in fields.TABLES}
        self.compartments = list(self.tables["initial"])
        self.kinds = self._declared(covariates)
        self.used: set[str] = set()
        self._check_tables()
        self.equations = self._equations()
        self.flows = {name: self._flow(name) for name in self.tables["flows"]}
        self._check_all_move()
        self.definitions = self._definitions()
        self.noise = {name: self._noise(name) for name in self.tables["noise"]}

    def expression(self, value: Any, differentials: bool = False) -> Node:
        node = parse(fields.expression_text(value), Scope(self.kinds))
        self.used.update(names_in(node))
        found = [each for each in walk(node) if isinstance(each, Differential)]
        if found and not differentials:
            raise InputError(
                f"{text_of(found[0])} has no place here; write the rate alone, and add noise in "
                "[noise], or with dB in an equation for dS"
            )
        for part in terms_of(node).values() if differentials else [node]:
            self._try(part)
        return node

    def of_parameters(self, table: str, name: str) -> OfParameters:
        with within(f"[{table}] {name}"):
            node = self.expression(self.tables[table][name])
            needed = set(names_in(node))
            for defined in reversed(self.definitions):
                if defined in needed:
                    needed.update(names_in(self.definitions[defined]))
            for other in sorted(needed):
                if other == "t" or self.kinds.get(other) in ("compartment", "covariate"):
                    raise InputError(
                        f"it may use parameters alone, but depends on {other}; "
                        f"add a parameter such as {other}0, and use that"
                    )
        steps = tuple((k, Expressions(v)) for k, v in self.definitions.items() if k in needed)
        return OfParameters(Expressions(node), steps)

    def check_compartment(self, name: str) -> None:
        if self.kinds.get(name) != "compartment":
            raise InputError(
                f"{name} has no initial value; add it to [initial], or "
                + suggest(name, self.compartments)
            )

    def _try(self, node: Node) -> None:
        """Faults among the constants, such as 1/0, show once the expression is traced."""
        named = [name for name in names_in(node) if name in self.kinds]
        jax.eval_shape(lambda x: Expressions(node)(x, {}, dict.fromkeys(named, x)), 0.0)

    def _declared(self, covariates: Iterable[str]) -> dict[str, str]:
        kinds: dict[str, str] = {}
        listed = [(table, name) for table in _KINDS for name in self.tables[table]]
        for table, name in [*listed, *(("covariates", name) for name in covariates)]:
            with within(f"[{table}] {name:.60}"):
                if not is_name(name):
                    raise InputError("a name is a letter, then letters, digits or _; rename it")
                if name in ("t", *WORDS) or differential(name):
                    fix = "the step belongs in [run]" if name == "dt" else "rename it"
                    raise InputError(f"{name} has a meaning of its own in expressions; {fix}")
                if name in kinds:
                    raise InputError(f"{name} is already a {kinds[name]}; rename one of the two")
            kinds[name] = _KINDS.get(table, "covariate")
        return kinds

    def _check_tables(self) -> None:
        if bool(self.tables["equations"]) == bool(self.tables["flows"]):
            raise InputError(
                "a model needs either [equations] or [flows], and not both; "
                "`stochepi example` prints files to start from"
            )
        if len(self.compartments) > MOST_COMPARTMENTS:
            raise InputError(f"[initial] has more than the limit of {MOST_COMPARTMENTS:,} keys")

    def _equations(self) -> dict[str, dict[str, Node]]:
        equations = {}
        for key, value in self.tables["equations"].items():
            with within(f"[equations] {key:.60}"):
                found = _CHANGE.fullmatch(key)
                if not found:
                    fix = f"d{key}" if key in self.compartments else "dS, and formulas in [define]"
                    raise InputError(f"a key here is d and a compartment; write {fix}")
                name, is_rate = found[1] or found[3], bool(found[2] or found[4])
                self.check_compartment(name)
                if name in equations:
                    raise InputError(f"{name} has two equations; remove one")
                node = self.expression(value, differentials=not is_rate)
                equations[name] = {"t": node} if is_rate else terms_of(node)
        return equations

    def _flow(self, name: str) -> tuple[str | None, str | None, Node]:
        with within(f"[flows] {name}"):
            written = self.tables["flows"][name]
            found = _FLOW.fullmatch(plain(written)) if isinstance(written, str) else None
            ends = [found[1].strip(), found[2].strip()] if found else []
            if not found or not all(is_name(end) or end in _OUTSIDE for end in ends):
                raise InputError(
                    'write "SOURCE -> TARGET: RATE", such as "S -> I: beta*S*I"; '
                    "leave out the source for a birth, or the target for a death"
                )
            source, target = (None if end in _OUTSIDE else end for end in ends)
            for end in filter(None, (source, target)):
                self.check_compartment(end)
            if source == target:
                raise InputError("it moves no one; give it two different ends")
            return source, target, self.expression(found[3])

    def _check_all_move(self) -> None:
        moved = {*self.equations, *(end for flow in self.flows.values() for end in flow[:2])}
        for name in self.compartments:
            if name not in moved:
                lack = "is in no flow; add one" if self.flows else f"has no equation; add d{name}"
                raise InputError(f"[initial] {name}: it {lack}, or move {name} to [parameters]")

    def _definitions(self) -> dict[str, Node]:
        """Each after those that it uses."""
        nodes = {}
        for name, value in self.tables["define"].items():
            with within(f"[define] {name}"):
                nodes[name] = self.expression(value)
        needs = {name: [n for n in names_in(node) if n in nodes] for name, node in nodes.items()}
        try:
            return {name: nodes[name] for name in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"[define] {circle[0]}: the definitions are circular "
                f"({' uses '.join(circle):.200}); write one of them without the next"
            ) from None

    def _noise(self, name: str) -> Node:
        with within(f"[noise] {name:.60}"):
            allowed = [
                key for key, kind in self.kinds.items() if kind not in ("compartment", "flow")
            ]
            if name not in allowed:
                what = f"a {self.kinds[name]}" if name in self.kinds else "unknown"
                raise InputError(
                    f"{name} is {what}, and noise goes on a parameter or a defined name; "
                    + suggest(name, allowed)
                )
            return self.expression(self.tables["noise"][name])
