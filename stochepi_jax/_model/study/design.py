"""What a model says of a study: its priors, outcomes and scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.errors import InputError, known, within
from ..._base.types import Json, PyTree, Record
from ..components.schedules import by_entry
from ..equations import Equations
from ..groups.layout import name_and_labels
from ..syntax.align import Alignment
from ..syntax.evaluate import Expressions, OfParameters
from ..syntax.parser import parse
from ..syntax.scope import Scope
from ..syntax.tokens import is_name
from ..syntax.tree import Name, Node, names_in, rewritten
from .outcomes import Formula, formula_of, read_outcome
from .priors import Prior

BASELINE = "baseline"
MOST_OUTCOMES, MOST_SCENARIOS = 200, 1000
# None takes away what the model has under that name.
GivenPriors: TypeAlias = Mapping[str, str | None]
GivenOutcomes: TypeAlias = Mapping[str, PyTree]
GivenScenarios: TypeAlias = Mapping[str, Mapping[str, PyTree] | None]


class JointDraws(NamedTuple):
    """A posterior's `draws` of some numbers by name, and the `centre` that its model holds."""

    draws: Mapping[str, np.ndarray]
    centre: Mapping[str, float]


@dataclass(frozen=True)
class Design:
    """The parts of a study as the user gave them. Two with the same content are equal.

    Attributes:
        table: the file that holds draws of some parameters, if there is one.
        posterior: for the model of a posterior.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict, compare=False)
    outcomes: GivenOutcomes = field(default_factory=dict, compare=False)
    scenarios: Mapping[str, Mapping[str, PyTree]] = field(default_factory=dict, compare=False)
    table: str = ""
    posterior: JointDraws | None = field(default=None, compare=False)
    key: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        with np.printoptions(threshold=2**62, floatmode="unique"):
            parts = self.priors, self.outcomes, self.scenarios
            centre = self.posterior.centre if self.posterior else ""
            object.__setattr__(self, "key", f"{parts!r}{centre}")

    def extended(
        self,
        equations: Equations,
        priors: GivenPriors | None = None,
        outcomes: GivenOutcomes | None = None,
        scenarios: GivenScenarios | None = None,
    ) -> "Design":
        """With these too, each checked against the equations, in place of any of the same name."""
        laws = {}
        for key, text in _entries(priors, "priors", '{"beta": "uniform(0.3, 0.5)"}').items():
            with within(f"[priors] {key:.60}"):
                _check_settable(key, equations)
                laws[key] = None if text is None else Prior.of(text)
        design = replace(
            self,
            priors=_merged(self.priors, laws),
            outcomes=_merged(self.outcomes, _entries(outcomes, "outcomes", '{"top": "peak(I)"}')),
            scenarios=_merged(
                self.scenarios, _entries(scenarios, "scenarios", '{"masks": {"cut": 0.25}}')
            ),
        )
        for table, most in (("outcomes", MOST_OUTCOMES), ("scenarios", MOST_SCENARIOS)):
            if len(getattr(design, table)) > most:
                raise InputError(f"[{table}] has more than the limit of {most:,} keys")
        if outcomes:
            design.formulas(equations)
        if scenarios:
            design.changes(equations)
        return design

    def formulas(self, equations: Equations) -> dict[str, Formula | PyTree]:
        """Each outcome's `Formula`, or the user's own function or path statistic."""
        nodes, found = {}, {}
        for name, given in self.outcomes.items():
            with within(f"[outcomes] {name:.60}"):
                if not name.strip():
                    raise InputError("give the outcome a name")
                if isinstance(given, str):
                    node = read_outcome(given, equations, nodes)
                    found[name] = formula_of(node, equations)
                    nodes |= {name: node} if is_name(name) else {}
                elif callable(given) or is_path_statistic(given):
                    found[name] = given
                else:
                    raise InputError(
                        f'write an expression in quotes, such as "peak(I)", and not {given!r:.40}'
                    )
        return found

    def changes(self, equations: Equations) -> dict[str, dict[str, PyTree]]:
        """What each scenario sets, by key: numbers, or a function of the parameters."""
        found = {}
        for name, given in self.scenarios.items():
            with within(f"[scenarios] {name:.60}"):
                if name.strip().lower() in (BASELINE, ""):
                    raise InputError("the baseline is the model as it stands; choose another name")
                if not isinstance(given, Mapping) or not given:
                    fault = "it changes nothing; " * (given == {})
                    raise InputError(f"{fault}write its changes, as in {{ beta = 0.3 }}")
                found[name] = {}
                for key, value in given.items():
                    _check_settable(key, equations)
                    with within(f"{key:.60}"):
                        own = _values(key, value, equations)
                    found[name] |= {k: x for k, x in own.items() if k == key or k not in given}
        return found


def in_words(given: Mapping[str, PyTree]) -> Record:
    """Outcomes, or a scenario's changes, as plain data. A function stands by its name."""

    def plain(value: PyTree) -> Json:
        if isinstance(value, str) or np.asarray(value).dtype.kind in "fiu":
            return np.asarray(value).tolist()
        return getattr(value, "__name__", type(value).__name__)

    return {name: plain(value) for name, value in given.items()}


def is_path_statistic(given: object) -> bool:
    return all(callable(getattr(given, name, None)) for name in ("init", "update", "finalize"))


def _entries(given: object, what: str, example: str) -> dict[str, PyTree]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must be a dict, such as {example}")
    return {str(name): value for name, value in (given or {}).items()}


def _merged(old: Mapping[str, PyTree], new: Mapping[str, PyTree]) -> dict[str, PyTree]:
    return {name: value for name, value in {**old, **new}.items() if value is not None}


def _check_settable(key: str, equations: Equations) -> None:
    name, labels = name_and_labels(key)
    choices = (*equations.parameters, *equations.schedules, *equations.compartments)
    if name not in choices and (kind := equations.kinds.get(name)):
        raise InputError(
            f"{name} is a {kind}, which the model works out; name a parameter that it is made of"
        )
    known(name, choices, "parameter", "the model")
    if labels is not None:
        equations.layout.given.cell(name, labels)


def _values(key: str, given: PyTree, equations: Equations) -> dict[str, PyTree]:
    """A scenario's value for a key, or for each period if the key is a schedule's."""
    schedules = equations.schedules
    if not isinstance(given, str):
        if isinstance(given, bool) or given is None:
            raise InputError(f"it needs a number, or an expression in quotes, not {given!r}")
        return by_entry(schedules, {key: given})
    node = parse(given, Scope(equations.kinds))
    entries = schedules[key].entries if key in schedules else (key,)
    return {x: _formula(rewritten(node, _renaming(key, x)), x, equations) for x in entries}


def _renaming(old: str, new: str) -> Callable[[Node], Node]:
    return lambda node: Name(new) if node == Name(old) else node


def _formula(node: Node, key: str, equations: Equations) -> OfParameters:
    for name in names_in(node):
        if name == "t" or equations.kinds.get(name, "group") not in ("parameter", "group"):
            raise InputError(
                f"a scenario's value may use parameters alone, and {name} is none; for a change "
                "in time, write it in [define] and let the scenario set its size"
            )
    layout = equations.layout.given
    return OfParameters(Expressions(Alignment.of(layout).fitted(node, layout.over(key))))
