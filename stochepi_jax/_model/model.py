"""A model: equations, with values for their parameters and a place to start."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from .._base.dating.calendar import Calendar
from .._base.errors import InputError, known
from .._base.graphs import is_traced
from .._base.namespace import Namespace, UnknownNameError
from .._base.numbers import array_module, finite, is_whole
from .._base.types import Json, Numeric, PyTree
from .about import About, RunDefaults
from .assembly import GivenNoise, assemble, checked_new_infections
from .claim import Claim, checked_claims
from .components.bounds import Bound
from .components.covariates import Covariates
from .components.events import Event
from .components.inventory import Calculus, Diffusion, Drift, NewInfections
from .components.jumps import Jump
from .components.laws import GivenLaw, Law, as_law
from .components.regimes import REGIME, Regimes
from .components.schedules import by_entry, spelt_out
from .components.stages import in_first_stage, spread, staged
from .equations import Equations
from .flows import Flow, Flows
from .groups.given import (
    GivenGroups,
    GivenOver,
    array_of,
    checked_over,
    declared,
    with_cell,
    with_cells,
)
from .groups.layout import Layout, Over, name_and_labels, total
from .quantities import Formula, Quantity, Values, checked_bounds, function_of
from .run_dates import calendar_of, run_defaults
from .study.design import Design, GivenOutcomes, GivenPriors, GivenScenarios
from .syntax.latex import latex_of
from .timetabling import on_calendar, switches_among, with_events

if TYPE_CHECKING:
    import diffrax


class Derived(eqx.Module):
    """A value that follows the parameters."""

    formula: Formula = eqx.field(static=True)


@dataclasses.dataclass(frozen=True)
class _ButForCell:
    """A formula for a compartment's cells, with a number in place of one of them."""

    formula: Formula
    shape: tuple[int, ...]
    index: tuple[int, ...]
    value: float

    def __call__(self, p: Namespace) -> Numeric:
        cells = self.formula(p)
        return with_cell(
            array_module(cells).broadcast_to(cells, self.shape), self.index, self.value
        )


class Model(eqx.Module):
    """A stochastic differential equation, as an immutable pytree whose leaves are its numbers.

    Args:
        drift: `drift(t, y, p)` returns `{compartment: rate}`. `y` and `p` hold the compartments
            and the parameters as attributes.
        diffusion: `diffusion(t, y, p)` returns `{noise: {compartment: coefficient}}`. What is
            absent is zero, and each noise is an independent Brownian motion.
        parameters: `{name: value}`. A `Schedule` gives one a value for each period.
        initial: `{compartment: value}`, in the order for display. A value may be a function of `p`,
            which also holds the covariates at the start.
        groups: `{group: labels, or a count}`, such as `{"age": ["young", "old"]}`. Each compartment
            is then an array with an axis for each group, in this order, and a parameter may be
            one. A dict, a Series or a DataFrame is joined on its labels.
        over: `{name: groups}`, for a compartment with fewer groups, a noise of the diffusion that
            is drawn for each label, and a parameter or a definition whose shape leaves a doubt.
        infected: the compartments that carry the infection.
        signed: the compartments that may go below zero.
        ceilings: `{compartment: level}`, for one that the equation keeps below a number, a
            parameter or a function of `p`.
        define: `{name: function of (t, y, p)}`. Each joins `p`, for later ones and the equations.
        covariates: a table of functions of time, which join `p`.
        noise: `{parameter or defined name: intensity}`. `beta dt` becomes `beta dt + intensity dB`
            wherever it stands. An intensity is a name, a number or a function of (t, y, p).
            For the other kinds, give a `Noise` in its place.
        demographic: for flows: "diffusion" gives each its own noise, and "counts" whole people.
        regimes, jumps: `Regimes`, and a list of `Jump`. A definition may be a `Delay`.
        new_infections: for R0, if it is not to be inferred: names of flows, or a function of
            (t, y, p) that gives `{infected compartment: rate of new infections}`.
        events: a list of `Event`. A compartment that only they change is a switch, which needs no
            rate, is no count of people, and by default has no groups.
        stages: `{flow: count}` gives its source an Erlang stay with the same mean. The stages of E
            are the compartments E_1, E_2 and so on, and E is their total.
        observe: `{data column: law}`, each a `Law`, text such as "negbin(rho*infection, k)", or a
            log density as a function of (x, t, y, p).
        bounds: `{parameter: (least, most)}`, for fitting. None leaves that side open.
        priors: `{parameter: law}`, such as `{"beta": "uniform(0.3, 0.5)"}`, for `study`.
        outcomes: `{name: text}`, such as `{"top": "peak(I)"}`. One may also be a function of the
            last (t, y, p), or a `PathStatistic`.
        scenarios: `{name: {parameter: value}}`. A value may be text or a function of `p`.
        claims: theorems about the model, for `check_claims`.
        calculus: how the noise is read, "ito" or "stratonovich".
        name: a short name for messages and plots.
        run: defaults for `t_start`, `t_end`, `dt`, `paths`, `solver` and `time_unit`. A date as
            `t_start` is t = 0 on the model's calendar. `discrete` makes the step part of the model.
        about: words for `stochepi models`.
    """

    _parameters: Values
    _initial: Values
    _bounds: tuple[tuple[str, tuple[float, float]], ...] = eqx.field(static=True)
    equations: Equations = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    new_infections: NewInfections = eqx.field(static=True)
    observe: tuple[tuple[str, Law | str], ...] = eqx.field(static=True)
    claims: tuple[Claim, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    run: RunDefaults = eqx.field(static=True)
    about: About = eqx.field(static=True)
    # No analysis but a study depends on it, so it is no part of the model's fingerprint.
    design: Design = eqx.field(static=True, compare=False)

    def __init__(
        self,
        drift: Drift,
        diffusion: Diffusion | None = None,
        parameters: Mapping[str, Numeric] | None = None,
        initial: Mapping[str, Numeric] | None = None,
        *,
        groups: GivenGroups | None = None,
        over: Mapping[str, GivenOver] | None = None,
        infected: Iterable[str] = (),
        signed: Iterable[str] = (),
        ceilings: Mapping[str, Formula | str | float] | None = None,
        define: Mapping[str, Quantity] | None = None,
        covariates: Covariates | None = None,
        noise: Mapping[str, GivenNoise] | None = None,
        demographic: str | None = None,
        regimes: Regimes | None = None,
        jumps: Iterable[Jump] = (),
        events: Iterable[Event] = (),
        stages: Mapping[str, int] | None = None,
        new_infections: Iterable[str] | Drift | None = None,
        observe: Mapping[str, GivenLaw] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        claims: Iterable[Claim] = (),
        calculus: Calculus = "ito",
        name: str = "model",
        run: Mapping[str, Json] | None = None,
        about: About | None = None,
        priors: GivenPriors | None = None,
        outcomes: GivenOutcomes | None = None,
        scenarios: GivenScenarios | None = None,
    ) -> None:
        parameters, ceilings, run = parameters or {}, ceilings or {}, run or {}
        signed = [signed] if isinstance(signed, str) else list(signed)
        if not isinstance(initial, Mapping) or not initial:
            raise InputError("a model needs initial values, such as initial={'S': 0.99, 'I': 0.01}")
        if not isinstance(regimes, Regimes | None):
            raise InputError("regimes must be given as stochepi_jax.Regimes(switching, parameters)")
        parameters, chain = regimes.merged_into(parameters) if regimes else (parameters, None)
        events = [events] if isinstance(events, Event) else list(events)
        jumps = [jumps] if isinstance(jumps, Jump) else list(jumps)
        switches = switches_among(drift, initial, events, jumps)
        over = dict.fromkeys(switches if groups and isinstance(drift, Flows) else (), ()) | dict(
            over or {}
        )
        drift, sums = staged(drift, stages or {}, [*initial, *parameters], [*signed, *ceilings])
        written, initial = initial, spread(initial, sums, 0.0)
        compartments = tuple(initial)
        self.name = name
        self.about = about or About()
        self.observe = tuple((column, as_law(x)) for column, x in (observe or {}).items())
        infected = known(infected, [*written, *initial], "compartment", "infected")
        self.infected = tuple(spread(dict.fromkeys(infected), sums))
        signed = known(signed, compartments, "compartment", "signed")
        known(ceilings, compartments, "compartment", "ceilings")
        known(run, [field.name for field in dataclasses.fields(RunDefaults)], "setting", "run")
        self.run = run_defaults(run)
        if isinstance(covariates, Covariates) and self.calendar:
            covariates = covariates.on(self.calendar)
        parameters, schedules = spelt_out(parameters, self.run.t_start)
        for twice in schedules.keys() & (define or {}):
            raise InputError(f"'{twice}' names two things in the model; rename one")
        define, bounds = schedules | dict(define or {}), by_entry(schedules, bounds or {}, False)
        layout, parameters, written = declared(groups or {}, over, parameters, written)
        for name, parts in sums:
            for part in parts:
                layout = layout.with_name(part, layout.over(name))
        initial = spread(written, sums, 0.0)
        if regimes:
            layout = layout.with_name(REGIME, checked_over(layout, regimes.over, "the regime"))
        self._parameters = with_cells(layout, {}, parameters, "parameter")
        self._initial = _with_initial_values(layout, {}, initial)
        self._bounds = tuple(checked_bounds(bounds, self._parameters).items())
        domain = [Bound(name) for name in compartments if name not in signed]
        domain += [
            Bound(name, function_of(level, f"the ceiling of {name}", parameters))
            for name, level in ceilings.items()
        ]
        bare = Equations(drift, diffusion, compartments, tuple(parameters), tuple(domain), calculus)
        bare = dataclasses.replace(bare, groups=layout or None, switches=switches, sums=sums)
        self.equations = assemble(
            bare, define, covariates, noise or {}, demographic, chain, jumps, over
        )
        if events:
            self.equations = with_events(self.equations, events, self.run.t_start)
            self.equations = on_calendar(self.equations, self.calendar)
        people = {name: x for name, x in self.initial.items() if name not in switches}
        self.equations = dataclasses.replace(
            self.equations,
            discrete=self.run.discrete,
            reservoir=_fullest(people) if demographic == "diffusion" else None,
        )
        self.new_infections = checked_new_infections(new_infections, self.equations, self.infected)
        self.claims = checked_claims(claims, self.equations)
        self.design = Design().extended(self.equations, priors, outcomes, scenarios)

    @staticmethod
    def from_flows(
        flows: Mapping[str, Flow],
        parameters: Mapping[str, Numeric] | None = None,
        initial: Mapping[str, Numeric] | None = None,
        **options: PyTree,
    ) -> "Model":
        """A model whose drift is the sum of named flows.

        Args:
            flows: `{name: Flow}`.
            parameters, initial, options: as for `Model`.
        """
        diffusion = options.pop("diffusion", None)
        return Model(Flows.of(flows), diffusion, parameters, initial, **options)

    def __check_init__(self) -> None:
        self.start()

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, in the order for display."""
        return self.equations.compartments

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """`{group: its labels}`, in the order of a compartment's axes."""
        return {each.group: each.labels for each in self.equations.layout.groups}

    @property
    def over(self) -> dict[str, Over]:
        """For each parameter and compartment that is an array, the group of each axis."""
        names, layout = (*self.equations.parameters, *self.compartments), self.equations.layout
        return {name: layout.given.over(name) for name in names if layout.given.over(name)}

    @property
    def noises(self) -> tuple[str, ...]:
        """The names of the Brownian motions."""
        return self.equations.noises

    @property
    def flows(self) -> dict[str, Flow]:
        """The flows by name, if the model is written as flows."""
        return self.equations.flows

    @property
    def calendar(self) -> Calendar | None:
        """What ties its time to dates, if anything does."""
        return calendar_of(self.run)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """`{parameter: (least, most)}`, for fitting."""
        return dict(self._bounds)

    @property
    def priors(self) -> dict[str, str]:
        """`{parameter: law}`."""
        return {name: str(prior) for name, prior in self.design.priors.items()}

    @property
    def outcomes(self) -> dict[str, PyTree]:
        """What `study` measures on each path, by name."""
        return dict(self.design.outcomes)

    @property
    def scenarios(self) -> dict[str, dict[str, PyTree]]:
        """`{name: its changes to the parameters}`."""
        return {name: dict(changes) for name, changes in self.design.scenarios.items()}

    @property
    def signed(self) -> tuple[str, ...]:
        """The compartments that may go below zero."""
        return self.equations.signed

    @property
    def parameters(self) -> Namespace:
        """The parameters' values, by name or as attributes."""
        values = {name: _plain(self._parameters[name]) for name in self.equations.parameters}
        return Namespace("parameter", values)

    @property
    def initial(self) -> Namespace:
        """The initial values, with those that follow the parameters worked out."""
        values = {name: self._initial[name] for name in self.compartments}
        for name, value in values.items():
            if isinstance(value, Derived):
                value = self._follow(value.formula, f"the initial value of {name}", name)
            values[name] = _plain(value)
        return Namespace("compartment", values)

    def with_parameters(
        self, values: Mapping[str, Numeric] | None = None, /, **named: Numeric
    ) -> "Model":
        """A copy with other parameter values. No code is compiled again for it.

        Args:
            values, named: the new values, as a mapping or as keywords. A key such as
                "share[north]" names one entry of an array, and a schedule takes a list.
        """
        changes = by_entry(self.equations.schedules, {**(values or {}), **named})
        known(_names_in(changes), self.equations.parameters, "parameter", self.name)
        layout = self.equations.layout.given
        return changed(self, _parameters=with_cells(layout, self._parameters, changes, "parameter"))

    def with_initial(
        self, values: Mapping[str, Numeric] | None = None, /, **named: Numeric
    ) -> "Model":
        """A copy with other initial values.

        Args:
            values, named: numbers or functions of `p`, as a mapping or as keywords. With groups, a
                number goes into each cell, and a key such as "I[0-4,north]" names one cell.
        """
        changes = {**(values or {}), **named}
        known(_names_in(changes), self.equations.visible, "compartment", self.name)
        changes = in_first_stage(changes, self.equations.sums)
        initial = _with_initial_values(self.equations.layout, self._initial, changes)
        moved = changed(self, _initial=initial)
        moved._check_start(moved._initial, only_given=True)
        return moved

    def with_infected(self, *names: str) -> "Model":
        """A copy in which these compartments `names` are the infected. Any other strain is then
        a resident, which they invade."""
        if not names:
            raise InputError("name at least one infected compartment, as in with_infected('I')")
        names = known(names, self.equations.visible, "compartment", "infected")
        return changed(self, infected=self.equations.parts_of(names))

    def with_claims(self, *claims: Claim) -> "Model":
        """A copy with these `claims` in place of its own."""
        return changed(self, claims=checked_claims(claims, self.equations))

    def with_study(
        self,
        priors: GivenPriors | None = None,
        outcomes: GivenOutcomes | None = None,
        scenarios: GivenScenarios | None = None,
    ) -> "Model":
        """A copy with more `priors`, `outcomes` and `scenarios`, given as for `Model`.

        Each replaces any of the same name, and None in place of a value removes it.
        """
        design = self.design.extended(self.equations, priors, outcomes, scenarios)
        return changed(self, design=design)

    def start(self) -> Values:
        """The initial state, checked to lie in the domain."""
        start = dict(self.initial)
        self._check_start(start)
        self._check_parts(start)
        return start

    def to_diffrax(
        self, brownian: "diffrax.AbstractPath | None" = None, calculus: Calculus = "ito"
    ) -> "tuple[diffrax.AbstractTerm, jax.Array]":
        """`(terms, y0)` for `diffrax.diffeqsolve`, on a vector in the order of `compartments`.

        Args:
            brownian: a path of shape `(len(model.noises),)`. A model without noise needs none.
            calculus: that of the solver you will use. The drift is converted to suit it.
        """
        from .handover import plain_terms

        if self.equations.covariates:
            self.equations.covariates.check_placed()
        return plain_terms(self.equations, dict(self.parameters), self.start(), brownian, calculus)

    def __repr__(self) -> str:
        over = {name: f"[{','.join(map(str, x))}]" for name, x in self.over.items()}
        p, y = (
            ", ".join(k + (over.get(k) or f"={x[k]}") for k in x)
            for x in (self.parameters, self.initial)
        )
        return f"<Model {self.name}: {p}; from {y}>"

    def _repr_latex_(self) -> str | None:
        return latex_of(self.about.equations)

    def _follow(self, formula: Formula, what: str, compartment: str = "") -> Numeric:
        """A formula's value at the start: one number, or one for each cell of a compartment."""
        tables, layout = self.equations.covariates, self.equations.layout
        at_start = tables.known_at(self.run.t_start) if tables else {}
        p = Namespace("parameter", self._parameters | at_start)
        if is_traced(self._parameters):
            return layout.fitted(compartment, formula(p))
        try:
            with jax.ensure_compile_time_eval(), jax.enable_x64(), np.errstate(all="ignore"):
                return array_of(layout, layout.over(compartment), formula(p), what)
        except UnknownNameError as error:
            raise InputError(f"in {what}: {error}") from error

    def _check_parts(self, start: Values) -> None:
        equations, chain = self.equations, self.equations.regimes
        formulas = [("a delay's lag", delay.by) for delay in equations.delays.values()]
        if chain:
            formulas += [("a switching rate", rate) for row in chain.switching for rate in row]
        for what, formula in formulas:
            value = self._follow(formula, what)
            if not is_traced(value) and value < 0:
                raise InputError(f"{what} in {self.name} is {value:g}; make it 0 or more")
        for entry in equations.timetable.entries if equations.timetable else ():
            value = self._follow(entry.every, "an event's period") if callable(entry.every) else 1
            if not is_traced(value) and value <= 0:
                raise InputError(f"an event's period in {self.name} is {value:g}; make it above 0")
        for name, value in start.items() if equations.counts else ():
            if (
                name not in equations.switches
                and not is_traced(value)
                and not np.all(whole := is_whole(value))
            ):
                name, value = self._first_cell(name, value, np.logical_not(whole))
                raise InputError(
                    f"the initial value of {name} in {self.name} is {value:.10g}, and counts are "
                    "whole people; make it a whole number, as with round(...)"
                )

    def _check_start(self, start: Values, only_given: bool = False) -> None:
        """Check the domain. `only_given` skips what follows the parameters, which may change."""
        for bound in self.equations.domain:
            name, value = bound.compartment, start[bound.compartment]
            if isinstance(value, Derived) or is_traced(value):
                continue
            if bound.ceiling is None and np.any(value < 0):
                cell, value = self._first_cell(name, value, value < 0)
                raise InputError(
                    f"the initial value of {cell} in {self.name} is {value:g}; make it 0 or more, "
                    f"or list {name} as signed if it may be negative"
                )
            if bound.ceiling is not None and not only_given:
                ceiling = self._follow(bound.ceiling, f"the ceiling of {name}", name)
                if not is_traced(ceiling) and np.any(above := value > ceiling):
                    ceiling = self._first_cell(name, ceiling, above)[1]
                    name, value = self._first_cell(name, value, above)
                    raise InputError(
                        f"the initial value of {name} in {self.name} is {value:g}; "
                        f"make it no more than its ceiling, {ceiling:g}"
                    )

    def _first_cell(self, name: str, value: Numeric, wrong: Numeric) -> tuple[str, float]:
        place = int(np.argmax(wrong))
        return self.equations.layout.name_at(name, place), np.ravel(value)[place]


def changed(model: Model, **fields: object) -> Model:
    """A copy with other fields, which are not checked."""
    other = copy.copy(model)
    vars(other).update(fields)
    return other


def with_constants(model: Model, values: Mapping[str, Numeric]) -> Model:
    """A copy with more parameters, which its own equations do not use."""
    names = (*model.equations.parameters, *values)
    equations = dataclasses.replace(model.equations, parameters=names)
    merged = {**model._parameters, **{name: np.float64(x) for name, x in values.items()}}
    return changed(model, equations=equations, _parameters=merged)


def _names_in(changes: Iterable[str]) -> list[str]:
    return [name_and_labels(str(key))[0] for key in changes]


def _with_initial_values(layout: Layout, values: Values, changes: Mapping[str, Numeric]) -> Values:
    for key in sorted(changes, key=lambda key: name_and_labels(key)[1] is not None):
        (name, labels), given = name_and_labels(key), changes[key]
        if labels is None and callable(given):
            values = values | {name: Derived(given)}
        elif labels is not None and isinstance(values[name], Derived):
            cell = layout.cell(name, labels), finite(given, f"the initial value of {key}")
            formula = _ButForCell(values[name].formula, layout.shape(name), *cell)
            values = values | {name: Derived(formula)}
        else:
            values = with_cells(layout, values, {key: given}, "the initial value of")
    return values


def _fullest(start: Mapping[str, Numeric]) -> str:
    return max(start, key=lambda name: np.inf if is_traced(start[name]) else total([start[name]]))


def _plain(value: Numeric) -> Numeric:
    return float(value) if isinstance(value, np.floating) else value
