"""Read the mathematical tables of a model file into expressions, and check them as a whole."""

import contextlib
import graphlib
import re
from collections.abc import Iterable, Iterator, Mapping

from .._base.errors import InputError, known, suggest, within
from .._base.numbers import whole
from .._base.types import Record
from .._model.components.random_rates import KINDS as NOISE_KINDS
from .._model.components.random_rates import Noise
from .._model.groups.layout import NO_GROUPS, Layout, Over, name_and_labels
from .._model.groups.routes import Along, Route, ToNext
from .._model.syntax.align import Alignment
from .._model.syntax.evaluate import Expressions, OfParameters, check_constants
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope, differential
from .._model.syntax.text import text_of
from .._model.syntax.tokens import is_name, plain
from .._model.syntax.tree import (
    FUNCTIONS,
    GROUP_FUNCTIONS,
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
from .groups import Arrays
from .linear import terms_of

MOST_COMPARTMENTS, MOST_DELAYS = 1000, 100
_KINDS = {
    "groups": "group",
    "parameters": "parameter",
    "initial": "compartment",
    "define": "defined name",
    "flows": "flow",
}
_VARYING = ("compartment", "covariate", "regime value", "schedule")
_CHANGE = re.compile(r"d\s*(\w+)(?:\(t\))?\s*(/\s*dt)?|(\w+)(['′’])(?:\(t\))?")
_FLOW = re.compile(r"([^:>]*?)-{1,2}>([^:>]*):(.*)", re.DOTALL)
_OUTSIDE = ("", "∅", "0")


def words_in(texts: Iterable[str]) -> set[str]:
    return set(re.findall(r"[^\W\d_]\w*", plain(" ".join(texts))))


def texts_in(given: object, depth: int = 4) -> list[str]:
    if isinstance(given, dict | list) and depth >= 0:
        values = given.values() if isinstance(given, dict) else given
        return [text for value in values for text in texts_in(value, depth - 1)]
    return [given] if isinstance(given, str) else []


def _regime_values(tables: dict[str, Record]) -> Record:
    """The names that the regimes set, with their values."""
    with within("[regimes]"):
        fields.check_keys(tables["regimes"], ("switching", "parameters", "over"))
        if not isinstance(tables["regimes"].get("parameters", {}), dict):
            raise InputError("write parameters = { beta = [0.2, 0.9] }, with a value a regime")
        return fields.entries(tables["regimes"], "parameters")


def undeclared_names(document: Record) -> set[str]:
    """The names that can only be covariates."""
    tables = {table: fields.entries(document, table) for table in fields.TABLES}
    holding = ("initial", "define", "equations", "flows", "noise", "observe", "outcomes")
    holders = [tables[table] for table in holding]
    found = words_in(texts_in([*holders, document.get("jump"), document.get("event")])) - set(
        _regime_values(tables)
    )
    found -= {"t", *WORDS, *(name for table in _KINDS for name in tables[table])}
    found -= FUNCTIONS.keys() - YIELDING
    found -= GROUP_FUNCTIONS.keys() if tables["groups"] else set()
    return {name for name in found if not differential(name)}


class Reading:
    """The file's expressions, as they are written, and the `layout` that aligns them.

    `equations` maps each compartment to its terms, "t" being dt's.
    """

    def __init__(self, document: Record, covariates: Mapping[str, Over], arrays: Arrays) -> None:
        self.document, self.arrays, self.covariates = document, arrays, covariates
        self.tables = {table: fields.entries(document, table) for table in fields.TABLES}
        self.compartments = list(self.tables["initial"])
        self.switched = _regime_values(self.tables)
        for name in self.switched:
            self.tables["parameters"].pop(name, None)
        self.kinds = self._declare(covariates)
        self.stages: dict[str, int] = {}
        for name, given in self.tables["parameters"].items():
            if isinstance(given, dict) and "every" in given:
                self.kinds[name] = "schedule"
        self._delays: dict[str, Node] | None = {}
        self._radii: dict[str, Node] = {}
        self._layouts: dict[bool, Layout] = {}
        self.used: set[str] = set()
        self._check_tables()
        self.equations = self._equations()
        self.routed: dict[str, tuple[type[ToNext | Along], str]] = {}
        self.flows = {name: self._flow(name) for name in self.tables["flows"]}
        self.noise = {name: self._noise(name) for name in self.tables["noise"]}
        self.jumps = [self._jump(*x) for x in enumerate(fields.list_tables(document, "jump"), 1)]
        self.switches = self._switches()
        self.definitions = self._definitions()
        self.layout = self._laid_out()

    def function(self, node: Node, over: Over = ()) -> Expressions:
        """An expression as a function of (t, y, p), whose value fits these groups."""
        return Expressions(self._fitted(self.layout, node, over))

    def route(self, flow: str) -> Route:
        """The cells that a flow joins."""
        source, target, rate = self.flows[flow]
        found = Route.of(self.layout, source, target, self.carrying(flow, Expressions(rate)))
        found.check()
        return found

    def carrying(self, flow: str, rate: Expressions) -> Expressions | ToNext | Along:
        """A flow's rate, with where it leads if that is to other labels."""
        return self.routed[flow][0](self.routed[flow][1], rate) if flow in self.routed else rate

    def expression(self, value: object, differentials: bool = False) -> Node:
        return self.checked(parse(fields.expression_text(value), Scope(self.kinds)), differentials)

    @contextlib.contextmanager
    def knowing(self, names: Mapping[str, Over]) -> Iterator[None]:
        """Within this, expressions may use these names too, which are over those groups."""
        kinds, layout = dict(self.kinds), vars(self).get("layout")
        self.kinds.update(dict.fromkeys(names, "covariate"))
        for name, over in names.items() if layout else ():
            self.layout = self.layout.with_name(name, over)
        try:
            yield
        finally:
            for name in names:
                self.kinds.pop(name)
            self.kinds.update(kinds)
            self.layout = layout or NO_GROUPS

    def checked(self, node: Node, differentials: bool = False) -> Node:
        self.used.update(names_in(node))
        found = [each for each in walk(node) if isinstance(each, Differential)]
        if found and not differentials:
            raise InputError(
                f"{text_of(found[0])} has no place here; write the rate alone, and add noise in "
                "[noise], or with dB in an equation for dS"
            )
        node = rewritten(rewritten(node, self._name_radius), self._name_delay)
        for part in terms_of(node).values() if differentials else [node]:
            self._check_constants(part)
        return node

    def names_behind(self, node: Node) -> set[str]:
        """Those that an expression uses, also through defined names."""
        needed = set(names_in(node))
        for defined in reversed(self.definitions):
            if defined in needed:
                needed.update(names_in(self.definitions[defined]))
        return needed

    def formula(self, node: Node, at_start: bool = False, over: Over = ()) -> OfParameters:
        """An expression of the parameters or, `at_start`, of the covariates too."""
        needed = self.names_behind(node)
        for other in sorted(needed):
            if at_start and self.kinds.get(other) == "covariate":
                continue
            if other == "t" or self.kinds.get(other) in _VARYING:
                allowed = "parameters and covariates" if at_start else "parameters"
                raise InputError(
                    f"it may use {allowed} alone, but depends on {other}; "
                    f"add a parameter such as {other}0, and use that"
                )
        # No noise acts here, so none spreads a name over more groups.
        layout, steps = self._laid_out(noisy=False), []
        for name, own in self.definitions.items():
            if name in needed:
                steps.append((name, Expressions(Alignment.of(layout)(own).node)))
        return OfParameters(Expressions(self._fitted(layout, node, over)), tuple(steps))

    def check_compartment(self, name: str) -> None:
        self._check_whole(name)
        if self.kinds.get(name) != "compartment":
            raise InputError(
                f"{name} has no initial value; add it to [initial], or "
                + suggest(name, self.compartments)
            )

    def _check_whole(self, name: str) -> None:
        """Refuse one cell, such as I[0-4], where only a whole array can stand."""
        if (layout := self.arrays.layout) and (parts := name_and_labels(name))[1] is not None:
            group = layout.groups[0]
            raise InputError(
                f"{name:.60} cannot stand here; write {parts[0]:.60} for all its cells, and single "
                f"one out with a factor such as ({group.group} == '{group.labels[0]:.40}')"
            )

    def _fitted(self, layout: Layout, node: Node, over: Over) -> Node:
        if layout:
            self._check_constants(node := Alignment.of(layout).fitted(node, over), layout)
        return node

    def _laid_out(self, noisy: bool = True) -> Layout:
        """What each name is over. A definition has the groups of all that it is made of."""
        if noisy in self._layouts:
            return self._layouts[noisy]
        arrays, layout = self.arrays, self.arrays.layout
        noises = {name: arrays.over(x) for name, x in self.tables["noise"].items() if noisy}
        with within("[regimes]"):
            chain = arrays.over(self.tables["regimes"])
        for name, kind in self.kinds.items():
            table = {"parameter": "parameters", "compartment": "initial"}.get(kind)
            usual = {"compartment": layout.whole, "regime value": chain}.get(kind, ())
            usual = () if name in self.switches else self.covariates.get(name, usual)
            if kind not in ("group", "flow", "defined name"):
                with within(f"[{table or 'noise'}] {name}"):
                    over = arrays.over(
                        table and self.tables[table][name], usual, table == "initial"
                    )
                    layout = layout.with_name(name, over, noises.get(name, ()))
        for name, node in self.definitions.items() if layout else ():
            with within(f"[define] {name}" if is_name(name) else name):
                over = Alignment.of(layout)(node).over
                layout = layout.with_name(name, over, noises.get(name, ()))
        return self._layouts.setdefault(noisy, layout)

    def _name_radius(self, node: Node) -> Node:
        """Turn a spectral radius into a definition, so that a run works it out once."""
        if (
            isinstance(node, Call)
            and node.function == "spectral_radius"
            and self._delays is not None
        ):
            self._radii[name := text_of(node)], self.kinds[name] = node, "defined name"
            return Name(name)
        return node

    def _name_delay(self, node: Node) -> Node:
        """Turn a delay into a definition, whose name is its own text."""
        if not (isinstance(node, Call) and node.function == "delay") or self._delays is None:
            return node
        for argument in node.arguments:
            if any(isinstance(each, Differential) for each in walk(argument)):
                raise InputError("dt and dB cannot be delayed; write them after the delay(...)")
            self._check_constants(argument)
        name = text_of(node)
        self._delays[name], self.kinds[name] = node, "defined name"
        if len(self._delays) > MOST_DELAYS:
            raise InputError(f"the file has more than the limit of {MOST_DELAYS} delays")
        return Name(name)

    def _jump(self, number: int, given: Record) -> tuple[Node, dict[str, Node], Over, Record]:
        with within(f"[[jump]] {number}"):
            fields.check_keys(given, ("rate", "change", "over", "size", "compensated"))
            if "rate" not in given or not isinstance(given.get("change"), dict):
                raise InputError('it needs rate = "nu" and change = { I = "0.3*I" }, or the like')
            change = fields.entries(given, "change")
            for name in change:
                self.check_compartment(name)
            rate = self.expression(given["rate"])
            more = {key: given[key] for key in ("size", "compensated") if key in given}
            self.used.update(words_in(texts_in(more)))
            with self.knowing({"size": ()} if "size" in given else {}):
                moves = {name: self.expression(x) for name, x in change.items()}
            return rate, moves, self.arrays.over(given), more

    def _check_constants(self, node: Node, layout: Layout = NO_GROUPS) -> None:
        # With groups, only an aligned expression can be worked out.
        if layout or not self.arrays.layout:
            check_constants(node, self.kinds)

    def _declare(self, covariates: Iterable[str]) -> dict[str, str]:
        kinds: dict[str, str] = {}
        listed = [(table, name) for table in _KINDS for name in self.tables[table]]
        listed += [("regimes", name) for name in self.switched]
        for table, name in [*listed, *(("covariates", name) for name in covariates)]:
            with within(f"[{table}] {name:.60}"):
                self._check_whole(name)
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
                self._check_whole(key)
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
            if isinstance(written, dict):
                written = self._routed(name, written)
            found = _FLOW.fullmatch(plain(written)) if isinstance(written, str) else None
            ends = [found[1].strip(), found[2].strip()] if found else []
            for end in ends:
                self._check_whole(end)
            if not found or not all(is_name(end) or end in _OUTSIDE for end in ends):
                raise InputError(
                    'write "SOURCE -> TARGET: RATE", such as "S -> I: beta*S*I"; '
                    "leave out the source for a birth, or the target for a death"
                )
            source, target = (None if end in _OUTSIDE else end for end in ends)
            for end in filter(None, (source, target)):
                self.check_compartment(end)
            if source == target and name not in self.routed:
                fix = (
                    f', or write {{ flow = "...", next = "{(*self.arrays.layout.whole, "")[0]}" }}'
                )
                raise InputError(
                    "it moves no one; give it two different ends" + fix * bool(self.arrays.layout)
                )
            return source, target, self.expression(found[3])

    def _routed(self, name: str, given: Record) -> object:
        """Note where a flow leads, and return its text."""
        fields.check_keys(given, ("flow", "next", "along", "stages"))
        if "stages" in given:
            self.stages[name] = whole(fields.number(given["stages"]), "stages", 1)
        if "next" in given and "along" in given:
            raise InputError("it has both next and along; write two flows")
        if "next" in given:
            groups = self.arrays.over({"over": [given["next"]]})
            self.routed[name] = ToNext, str((*groups, "?")[0])
        if "along" in given:
            if not is_name(matrix := plain(fields.text(given["along"]))):
                raise InputError("along takes the name of a matrix; name this one in [define]")
            known(matrix, self.kinds, "matrix", "the model")
            self.routed[name] = Along, matrix
            self.used.add(matrix)
        return given.get("flow")

    def _switches(self) -> set[str]:
        """The compartments that only events change. One that nothing changes is refused."""
        events = fields.list_tables(self.document, "event")
        with within("[[event]]"):
            changed = {
                k for x in events for key in ("change", "set") for k in fields.entries(x, key)
            }
        moved = {*self.equations, *(end for flow in self.flows.values() for end in flow[:2])}
        moved.update(name for _, change, *_ in self.jumps for name in change)
        for name in self.compartments:
            if name not in moved and name not in changed:
                lack = "is in no flow; add one" if self.flows else f"has no equation; add d{name}"
                raise InputError(f"[initial] {name}: it {lack}, or move {name} to [parameters]")
        return set(self.compartments) - moved

    def _definitions(self) -> dict[str, Node]:
        """Read [define] and the delays, and put each after those that it uses."""
        nodes = {}
        for name, value in self.tables["define"].items():
            with within(f"[define] {name}"):
                nodes[name] = self.expression(value)
        nodes, self._delays = nodes | self._radii | (self._delays or {}), None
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
                key
                for key, kind in self.kinds.items()
                if kind not in ("compartment", "flow", "group")
            ]
            if name not in allowed:
                what = f"a {self.kinds[name]}" if name in self.kinds else "unknown"
                raise InputError(
                    f"{name} is {what}, and noise goes on a parameter or a defined name; "
                    + suggest(name, allowed)
                )
            given = self.tables["noise"][name]
            given = dict(given) if isinstance(given, dict) else {"sigma": given}
            fields.check_keys(given, ("kind", "sigma", "reversion", "over"))
            over = self.arrays.over(given)
            given.pop("over", None)
            kind = fields.text(given.pop("kind", "white")).replace("_", "-")
            values = {key: Expressions(self.expression(x)) for key, x in given.items()}
            return Noise(fields.choice(kind, NOISE_KINDS), **values, over=over)
