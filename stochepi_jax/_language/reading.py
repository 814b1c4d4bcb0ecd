"""Read the mathematical tables of a model file into expressions, and check them as a whole."""

import graphlib
import re
from collections.abc import Iterable

import jax

from .._base.errors import InputError, suggest, within
from .._base.types import Record
from .._model.components.random_rates import KINDS as NOISE_KINDS
from .._model.components.random_rates import Noise
from .._model.syntax.evaluate import Expressions, OfParameters
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope, differential
from .._model.syntax.text import text_of
from .._model.syntax.tokens import is_name, plain
from .._model.syntax.tree import (
    FUNCTIONS,
    WORDS,
    YIELDING,
    Call,
    Differential,
    Name,
    Node,
    names_in,
    rewritten,
    walk,
)
from . import fields
from .linear import terms_of

MOST_COMPARTMENTS, MOST_DELAYS = 1000, 100
_KINDS = {
    "parameters": "parameter",
    "initial": "compartment",
    "define": "defined name",
    "flows": "flow",
}
_VARYING = ("compartment", "covariate", "regime value")
_CHANGE = re.compile(r"d\s*(\w+)(?:\(t\))?\s*(/\s*dt)?|(\w+)(['′’])(?:\(t\))?")
_FLOW = re.compile(r"([^:>]*?)-{1,2}>([^:>]*):(.*)", re.DOTALL)
_OUTSIDE = ("", "∅", "0")


def words_in(texts: Iterable[str]) -> set[str]:
    return set(re.findall(r"[^\W\d_]\w*", plain(" ".join(texts))))


def _texts_in(given: object, depth: int = 4) -> list[str]:
    if isinstance(given, dict | list) and depth >= 0:
        values = given.values() if isinstance(given, dict) else given
        return [text for value in values for text in _texts_in(value, depth - 1)]
    return [given] if isinstance(given, str) else []


def _regime_values(tables: dict[str, Record]) -> Record:
    """The names that the regimes set, with their values."""
    with within("[regimes]"):
        fields.check_keys(tables["regimes"], ("switching", "parameters"))
        if not isinstance(tables["regimes"].get("parameters", {}), dict):
            raise InputError("write parameters = { beta = [0.2, 0.9] }, with a value a regime")
        return fields.entries(tables["regimes"], "parameters")


def undeclared_names(document: Record) -> set[str]:
    """The names that can only be covariates."""
    tables = {table: fields.entries(document, table) for table in fields.TABLES}
    holders = [
        tables[table] for table in ("initial", "define", "equations", "flows", "noise", "observe")
    ]
    found = words_in(_texts_in([*holders, document.get("jump")])) - set(_regime_values(tables))
    found -= {"t", *WORDS, *(name for table in _KINDS for name in tables[table])}
    found -= FUNCTIONS.keys() - YIELDING
    return {name for name in found if not differential(name)}


class Reading:
    """The file's expressions. `equations` maps each compartment to its terms, "t" being dt's."""

    def __init__(self, document: Record, covariates: Iterable[str]) -> None:
        self.document = document
        self.tables = {table: fields.entries(document, table) for table in fields.TABLES}
        self.compartments = list(self.tables["initial"])
        self.switched = _regime_values(self.tables)
        for name in self.switched:
            self.tables["parameters"].pop(name, None)
        self.kinds = self._declare(covariates)
        self._delays: dict[str, Node] | None = {}
        self.used: set[str] = set()
        self._check_tables()
        self.equations = self._equations()
        self.flows = {name: self._flow(name) for name in self.tables["flows"]}
        self.noise = {name: self._noise(name) for name in self.tables["noise"]}
        self.jumps = [self._jump(*x) for x in enumerate(fields.list_tables(document, "jump"), 1)]
        self._check_all_move()
        self.definitions = self._definitions()

    def expression(self, value: object, differentials: bool = False) -> Node:
        node = parse(fields.expression_text(value), Scope(self.kinds))
        self.used.update(names_in(node))
        found = [each for each in walk(node) if isinstance(each, Differential)]
        if found and not differentials:
            raise InputError(
                f"{text_of(found[0])} has no place here; write the rate alone, and add noise in "
                "[noise], or with dB in an equation for dS"
            )
        node = rewritten(node, self._name_delay)
        for part in terms_of(node).values() if differentials else [node]:
            self._try(part)
        return node

    def of_parameters(self, table: str, name: str) -> OfParameters:
        with within(f"[{table}] {name}"):
            return self.formula(self.expression(self.tables[table][name]), table == "initial")

    def formula(self, node: Node, at_start: bool = False) -> OfParameters:
        """An expression of the parameters or, `at_start`, of the covariates too."""
        needed = set(names_in(node))
        for defined in reversed(self.definitions):
            if defined in needed:
                needed.update(names_in(self.definitions[defined]))
        for other in sorted(needed):
            if at_start and self.kinds.get(other) == "covariate":
                continue
            if other == "t" or self.kinds.get(other) in _VARYING:
                allowed = "parameters and covariates" if at_start else "parameters"
                raise InputError(
                    f"it may use {allowed} alone, but depends on {other}; "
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

    def _name_delay(self, node: Node) -> Node:
        """Turn a delay into a definition, whose name is its own text."""
        if not (isinstance(node, Call) and node.function == "delay") or self._delays is None:
            return node
        for argument in node.arguments:
            if any(isinstance(each, Differential) for each in walk(argument)):
                raise InputError("dt and dB cannot be delayed; write them after the delay(...)")
            self._try(argument)
        name = text_of(node)
        self._delays[name], self.kinds[name] = node, "defined name"
        if len(self._delays) > MOST_DELAYS:
            raise InputError(f"the file has more than the limit of {MOST_DELAYS} delays")
        return Name(name)

    def _jump(self, number: int, given: Record) -> tuple[Node, dict[str, Node]]:
        with within(f"[[jump]] {number}"):
            fields.check_keys(given, ("rate", "change"))
            if "rate" not in given or not isinstance(given.get("change"), dict):
                raise InputError('it needs rate = "nu" and change = { I = "0.3*I" }, or the like')
            change = fields.entries(given, "change")
            for name in change:
                self.check_compartment(name)
            rate = self.expression(given["rate"])
            return rate, {name: self.expression(x) for name, x in change.items()}

    def _try(self, node: Node) -> None:
        """Trace an expression, which shows any fault among its constants, such as 1/0."""
        named = [name for name in names_in(node) if name in self.kinds]
        jax.eval_shape(lambda x: Expressions(node)(x, {}, dict.fromkeys(named, x)), 0.0)

    def _declare(self, covariates: Iterable[str]) -> dict[str, str]:
        kinds: dict[str, str] = {}
        listed = [(table, name) for table in _KINDS for name in self.tables[table]]
        listed += [("regimes", name) for name in self.switched]
        for table, name in [*listed, *(("covariates", name) for name in covariates)]:
            with within(f"[{table}] {name:.60}"):
                if not is_name(name):
                    raise InputError("a name is a letter, then letters, digits or _; rename it")
                if name in ("t", *WORDS) or differential(name):
                    fix = "the step belongs in [run]" if name == "dt" else "rename it"
                    raise InputError(f"{name} has a meaning of its own in expressions; {fix}")
                if name in kinds:
                    raise InputError(f"{name} is already a {kinds[name]}; rename one of the two")
            kinds[name] = {**_KINDS, "regimes": "regime value"}.get(table, "covariate")
        if self.tables["regimes"]:
            kinds.setdefault("regime", "regime value")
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
        moved.update(name for _, change in self.jumps for name in change)
        for name in self.compartments:
            if name not in moved:
                lack = "is in no flow; add one" if self.flows else f"has no equation; add d{name}"
                raise InputError(f"[initial] {name}: it {lack}, or move {name} to [parameters]")

    def _definitions(self) -> dict[str, Node]:
        """Read [define] and the delays, and put each after those that it uses."""
        nodes = {}
        for name, value in self.tables["define"].items():
            with within(f"[define] {name}"):
                nodes[name] = self.expression(value)
        nodes, self._delays = nodes | (self._delays or {}), None
        needs = {name: [n for n in names_in(node) if n in nodes] for name, node in nodes.items()}
        try:
            return {name: nodes[name] for name in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"[define] {circle[0]}: the definitions are circular "
                f"({' uses '.join(circle):.200}); write one of them without the next"
            ) from None

    def _noise(self, name: str) -> Noise:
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
            given = self.tables["noise"][name]
            given = dict(given) if isinstance(given, dict) else {"sigma": given}
            fields.check_keys(given, ("kind", "sigma", "reversion"))
            kind = fields.text(given.pop("kind", "white")).replace("_", "-")
            values = {key: Expressions(self.expression(x)) for key, x in given.items()}
            return Noise(fields.choice(kind, NOISE_KINDS), **values)
