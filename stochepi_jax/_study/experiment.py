"""All that is fixed in a study: its plan, outcomes, draws, scenarios and steps."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError, within
from .._base.graphs import Graph, eagerly
from .._base.namespace import Namespace
from .._base.types import Numeric, PyTree
from .._io.draws import DrawTable
from .._model.entries import numbers_of, owners_of, posterior_of, with_numbers
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.quantities import Hidden
from .._model.study.outcomes import Formula, Measure
from .._model.syntax.evaluate import Expressions
from .._model.syntax.tree import Name, names_in
from .._montecarlo.plan import Plan
from .._montecarlo.statistics.own import OwnStatistic
from .._solve.discontinuities import (
    has_discontinuities,
    parameters_of_discontinuities,
    split_at_discontinuities,
)
from .._solve.grid import NOT_SAVED, Segments
from .._solve.history import Delayed
from .._solve.resolution import extremes
from .draws import REPLICATES, Draws, factors_of, keys_named, name_of, table_for
from .kernel import Program
from .scenarios import Followers, Scenario, scenarios_of

_MOST_ROWS, _VALUES_IN_A_BATCH = 2000, 2**21
# Without draws all paths are independent, and more groups of them give a surer error bar.
_PLAIN_REPLICATES = 256
_SEGMENTS_IN_A_BLOCK, _DRAWS_FOR_EXTREMES = 16, 1024


@dataclass(frozen=True)
class Experiment:
    """A plan whose equations have per-path parameters, with its outcomes, draws and scenarios.

    Attributes:
        acting: the parameters that can change an outcome, or None if that is not known.
        watched: compartments whose total each run records over time.
        label: what tells its work from that of other experiments in the same checkpoint.
    """

    plan: Plan
    outcomes: Mapping[str, Formula]
    draws: Draws
    scenarios: tuple[Scenario, ...]
    followers: Followers
    acting: frozenset[str] | None
    notes: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()
    label: str = ""

    @staticmethod
    def of(
        model: Model,
        options: Mapping[str, PyTree],
        source: PyTree = None,
        fixed: Sequence[str] = (),
        saves: int | None = 2,
        wanted: Sequence[str] = (),
    ) -> "Experiment":
        """Check the design of a model that `prepare` gave. Its draws have no points yet.

        Args:
            source: a table of draws, in place of the design's own.
            fixed: the keys of numbers that are not to be drawn.
            wanted: the outcomes to measure, if not all.
        """
        for name in (name for name in ("track", "by") if options.get(name)):
            raise InputError(
                f"{name} does not apply here, as each outcome names its own flows and labels; "
                "write one such as final(infection) or peak(I['75+'])"
            )
        given = model.design.formulas(model.equations)
        given = {name: given[name] for name in wanted} or given
        if not given:
            first = (*model.infected, *model.compartments)[0]
            raise InputError(
                f"{model.name} has no outcomes; add [outcomes] with a line such as "
                f'top = "peak({first})", or give --outcome "top=peak({first})"'
            )
        written = [x for x in given.values() if isinstance(x, Formula)]
        flows = [k for x in written for k in x.flows] if len(written) == len(given) else model.flows
        plan = Plan.of(model, {**options, "track": list(flows)}, saves)
        plan.require_known("a study")
        source = (model.design.table or posterior_of(model) or None) if source is None else source
        table = None if source is None else table_for(_with_plain_start(model), source)
        named = [*model.design.priors, *map(name_of, table.keys if table else ())]
        model = _with_plain_start(model, owners_of(named))
        acting = _acting(model, written) if len(written) == len(given) else None
        idle = [name for name in model.parameters if acting is not None and name not in acting]
        unused = {key for name in idle for key in keys_named(model, name)}
        draws = Draws(factors_of(model, table, {*fixed, *unused}))
        scenarios = scenarios_of(model, draws.keys, acting)
        if (rows := len(scenarios) * len(given)) > _MOST_ROWS:
            raise InputError(
                f"that is {rows:,} outcomes in all scenarios, and the limit is {_MOST_ROWS:,}; "
                "split the study, and give each part the same seed"
            )
        own = owners_of([*draws.keys, *(key for each in scenarios for key in each.following)])
        per_path = tuple(name for name in own if name in model.parameters)
        equations = dataclasses.replace(plan.equations, per_path_parameters=per_path)
        size = min(plan.batch_size, max(_VALUES_IN_A_BATCH // rows, 256))
        return Experiment(
            plan.but(model=model, equations=equations, batch_size=size),
            {name: _as_formula(name, x, equations) for name, x in given.items()},
            draws,
            scenarios,
            Followers.of(scenarios),
            acting,
            _notes_on(table, [name for name in owners_of(named) if name in idle]),
        )

    def but(self, **changes: PyTree) -> "Experiment":
        """With those changes to its plan."""
        return dataclasses.replace(self, plan=self.plan.but(**changes))

    def with_points(self, sets: int = 1) -> "Experiment":
        """With draws for the plan's seed and paths, and for any pilot."""
        draws = self.draws.with_points(max(self.plan.paths, 2**12), self.plan.seed, sets)
        return dataclasses.replace(self, draws=draws)

    def at(self, model: Model) -> "Experiment":
        """With this baseline, and no other scenario."""
        scenarios = (dataclasses.replace(self.scenarios[0], model=model),)
        own = {"scenarios": scenarios, "followers": Followers.of(scenarios)}
        return dataclasses.replace(self.but(model=model), **own)

    @property
    def parts(self) -> dict[str, PyTree]:
        """All that decides the answer beside the plan, for a checkpoint to be told by."""
        priors = self.plan.model.priors
        return {
            "outcomes": tuple(self.outcomes.items()),
            "scenarios": [
                (x.name, numbers_of(x.model), sorted(x.fixed), self.followers.key)
                for x in self.scenarios
            ],
            "draws": [
                (x.keys, x.source[1:3] if isinstance(x.source, DrawTable) else priors[x.name])
                for x in self.draws.factors
            ],
        }

    @property
    def replicates(self) -> int:
        return REPLICATES if self.draws.factors else _PLAIN_REPLICATES

    @functools.cached_property
    def owners(self) -> tuple[str, ...]:
        """The keys of the whole numbers and arrays that differ by path."""
        following = [key for each in self.scenarios for key in each.following]
        return owners_of([*self.plan.equations.per_path_parameters, *self.draws.keys, *following])

    @functools.cached_property
    def extremes(self) -> list[Values]:
        """As the plan's, over all scenarios and the first draws."""
        drawn = self.draws.at(range(_DRAWS_FOR_EXTREMES))
        varied = dict(zip(self.draws.keys, drawn, strict=False))
        return extremes([each.model for each in self.scenarios], varied)

    @functools.cached_property
    def program(self) -> Program:
        plan, formulas = self.plan, tuple(self.outcomes.values())
        return Program(plan.equations, plan.scheme, formulas, plan.batch_size, self.watched)

    @functools.cached_property
    def switching(self) -> Equations:
        """The equations, with each measure that names t as a definition, so steps end at its
        jumps too."""
        equations, more = self.plan.equations, []
        for key, measure in self.program.measures.items():
            if measure.kind != "own" and "t" in names_in(measure.of.nodes):
                more.append((Hidden("measure", key), _WithoutTotals(equations, measure.of)))
        return dataclasses.replace(equations, definitions=(*equations.definitions, *more))

    def moving(self, keys: Sequence[str], capacity: int = 0) -> Program:
        """The program for derivatives in some numbers, with room for so many more jumps."""
        timing = has_discontinuities(self.switching) and parameters_of_discontinuities(
            self.switching
        )
        if not timing or timing.isdisjoint(owners_of(keys)):
            return dataclasses.replace(self.program, wrt=tuple(keys))
        own = {"switching": self.switching, "capacity": len(self.segments.slot) + capacity}
        return dataclasses.replace(self.program, wrt=tuple(keys), **own)

    @functools.cached_property
    def segments(self) -> Segments:
        return self.segments_for(each.model for each in self.scenarios)

    def segments_for(self, models: Iterable[Model]) -> Segments:
        """Steps that end at the jumps of all these models, so that their paths share noise."""
        segments, seen = self.plan.grid.segments(), set()
        for model in models if has_discontinuities(self.switching) else ():
            p, names = dict(model.parameters), parameters_of_discontinuities(self.switching)
            if (key := tuple(np.asarray(p[name]).tobytes() for name in sorted(names))) not in seen:
                seen.add(key)
                segments = _compact(split_at_discontinuities(self.switching, p, segments))
        return segments.refined(self.plan.grid.refinement)


@dataclass(frozen=True)
class _WithoutTotals:
    equations: Equations
    of: Expressions

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        return self.of(t, {**y, **self.equations.layout.filled(self.equations.totals, 0 * t)}, p)


def _with_plain_start(model: Model, names: Iterable[str] | None = None) -> Model:
    """With numbers in place of the formulas for these initial values, or for all."""
    names = model.compartments if names is None else names
    return model.with_initial({k: model.initial[k] for k in names if k in model.compartments})


def _as_formula(name: str, given: PyTree, equations: Equations) -> Formula:
    if isinstance(given, Formula):
        return given
    with within(f"the outcome {name:.60}"):
        statistic = OwnStatistic(equations, given)
    key = Hidden("own", statistic.key)
    measures = ((key, Measure("own", statistic)),)
    return Formula(measures, (), Expressions(Name(key)), equations.totals, False, False)


def _acting(model: Model, formulas: Sequence[Formula]) -> frozenset[str]:
    """The parameters that reach the rates, the start, an outcome or a scenario's formula."""
    equations = model.equations
    parts = [x.value for x in formulas] + [test for x in formulas for _, test in x.tests]
    parts += [measure.of for x in formulas for _, measure in x.measures]
    used = {name for part in parts for name in names_in(part.nodes)}
    scenarios = model.design.changes(equations).values()
    formulas_of_p = [x for changes in scenarios for x in changes.values() if callable(x)]

    def everything(t: Numeric, y: Values, p: Values) -> PyTree:
        named = equations.namespaces(t, y, p)[1]
        return (
            equations.coefficients(t, y, p),
            equations.of_events(t, y, p),
            [named[name] for name in used if name in named],
            dict(with_numbers(model, p).initial),
            Delayed(equations).lags(p),
            equations.regimes and equations.regimes.rates(p),
            [bound.level(p) for bound in equations.domain],
            [_if_it_runs(formula, p) for formula in formulas_of_p],
        )

    with eagerly():
        graph = Graph(everything, 0.0, *equations.blank())
    marks = graph.dependence("", "", {name: name for name in equations.parameters}).overall
    return frozenset(map(str, marks))


def _if_it_runs(formula: PyTree, p: Values) -> Numeric:
    """A faulty formula is refused later, under its scenario's name."""
    try:
        return formula(Namespace("parameter", p))
    except (KeyError, TypeError):
        return None


def _notes_on(table: DrawTable | None, idle: Sequence[str]) -> tuple[str, ...]:
    notes = [f"no outcome depends on {', '.join(idle)}, which was not drawn"] * bool(idle)
    if table is not None:
        notes += [f"the table of draws: {note}" for note in table.notes]
        notes += [
            f"{', '.join(map(name_of, table.keys)):.200} came from {len(table.weights):,} draws, "
            "which are taken as the whole law: the intervals leave out their own Monte Carlo error"
        ]
    return tuple(notes)


def _compact(segments: Segments) -> Segments:
    """Without the spare segments, but for a few at the end, so that sizes seldom differ."""
    kept = np.flatnonzero((segments.steps > 0) | (segments.slot != NOT_SAVED))
    spare = -len(kept) % _SEGMENTS_IN_A_BLOCK
    own = Segments(*(np.pad(x[kept], (0, spare), "edge") for x in segments))
    end = slice(len(kept), None)
    own.t_start[end], own.first_step[end] = own.t_end[-1], segments.steps.sum()
    own.steps[end], own.slot[end] = 0, NOT_SAVED
    return own
