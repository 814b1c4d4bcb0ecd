"""The mathematics of a model without its numbers: all that compiled code depends on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._base.cellwise import map_paths
from .._base.errors import InputError, known
from .._base.graphs import Graph
from .._base.namespace import Namespace
from .._base.types import Numeric, PyTree
from .components import demography
from .components.covariates import Covariates
from .components.delays import Delay
from .components.events import OVERDRAWN, ROW, SEEN, Action, Timetable, Trigger
from .components.jumps import Jump
from .components.random_rates import RandomRate
from .components.regimes import REGIME, Chain
from .components.schedules import LaterValue, PresentValue
from .components.stages import Sums
from .flows import Flow, Flows
from .groups.directions import directed, direction_of
from .groups.given import GivenOver, names_of
from .groups.layout import NO_GROUPS, Layout, Over
from .groups.routes import Route, net_change
from .groups.rows import Rows
from .quantities import Formula, Hidden, Quantity, Values

Calculus = Literal["ito", "stratonovich"]
Drift = Callable[[Numeric, Namespace, Namespace], Mapping[str, Numeric]]
Diffusion = Callable[[Numeric, Namespace, Namespace], Mapping[str, Mapping[str, Numeric]]]
# Names of flows, a function that gives their rates, or None if they are to be inferred.
NewInfections = tuple[str, ...] | Drift | None


@dataclass(frozen=True)
class Bound:
    """An edge of the domain: zero from above, or a compartment's ceiling from below."""

    compartment: str
    ceiling: Formula | None = None

    def level(self, p: Values) -> Numeric:
        return 0.0 if self.ceiling is None else self.ceiling(Namespace("parameter", p))

    def inward(self, change: Values) -> Numeric:
        """The part of a change of state that leads away from the bound."""
        along = change[self.compartment]
        return along if self.ceiling is None else -along

    def distance(self, y: Values, p: Values) -> Numeric:
        """The distance to the bound, negative beyond it."""
        here = y[self.compartment]
        return here if self.ceiling is None else self.level(p) - here

    def placed(self, y: Values, p: Values, distance: Numeric = 0.0) -> Values:
        """The state moved to a given distance from the bound."""
        here = y[self.compartment]
        value = distance if self.ceiling is None else self.level(p) - distance
        return {**y, self.compartment: jnp.broadcast_to(value, here.shape).astype(here.dtype)}

    def raised(self, y: Values, p: Values, where: Numeric, distance: Numeric) -> Values:
        """The state, `placed` at that distance only where the mask says."""
        name = self.compartment
        return {**y, name: jnp.where(where, self.placed(y, p, distance)[name], y[name])}


@dataclass(frozen=True)
class ParameterNoise:
    """White noise: `on dt` becomes `on dt + intensity dB`. It `moves` compartments and flows."""

    on: str
    intensity: Quantity
    moves: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        return f"B_{self.on}"


@dataclass(frozen=True)
class Equations:
    """dy = drift dt + Σ diffusion[noise] dB[noise], on dictionaries of numbers or arrays.

    The state holds the compartments and the running `totals` of flows. A run also records the
    defined names that are `reported`.

    Regimes, delays, random rates and `per_path_parameters` parameters add `hidden` entries to the
    state. Where a `y` lacks them they are at rest, so the same functions give R0 and the
    equilibria. Equations that are derived from a model's bring its events along as `extras`.

    The `fixed_outflows` stop when their source is empty. The `reservoir` takes the demographic
    noise that an all but empty compartment cannot. `discrete` makes the step part of the model.

    With `groups`, a name holds an array with an axis for each group that it is over, and a run
    records each total and then its parts `by` some groups. Derived equations with groups keep the
    `underlying` ones, whose noises have directions already.

    Events come from the `timetable` and the `triggers`. The `switches` are compartments that only
    they change. With stages, each of the `sums` is a compartment or a flow as it was written.

    In a forecast's scenario, some parameters take `later_values`.

    `mark` is the fingerprint of any functions of the user's, as they were when the run began.
    """

    user_drift: Drift
    user_diffusion: Diffusion | None
    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    domain: tuple[Bound, ...]
    calculus: Calculus = "ito"
    own_noises: tuple[str, ...] = ()
    parameter_noises: tuple[ParameterNoise, ...] = ()
    definitions: tuple[tuple[str, Quantity], ...] = ()
    covariates: Covariates | None = None
    totals: tuple[str, ...] = ()
    reported: tuple[str, ...] = ()
    demographic: str | None = None
    random_rates: tuple[RandomRate, ...] = ()
    regimes: Chain | None = None
    jumps: tuple[Jump, ...] = ()
    per_path_parameters: tuple[str, ...] = ()
    extras: PyTree = None
    reservoir: str | None = None
    discrete: bool = False
    groups: Layout | None = None
    by: Over = ()
    underlying: "Equations | None" = None
    timetable: Timetable | None = None
    triggers: tuple[Trigger, ...] = ()
    switches: tuple[str, ...] = ()
    sums: Sums = ()
    later_values: tuple[LaterValue, ...] = ()
    fixed_outflows: tuple[str, ...] = dataclasses.field(default=(), metadata={"derived": True})
    mark: str = dataclasses.field(default="", metadata={"derived": True})

    @property
    def layout(self) -> Layout:
        return self.groups or NO_GROUPS

    @property
    def cells(self) -> int:
        """How many combinations of labels its compartments are spread over."""
        return math.prod(self.layout.lengths(self.cells_over))

    @property
    def cells_over(self) -> Over:
        return self.layout.union(*map(self.layout.over, self.compartments))

    def in_each_cell(self, value: Numeric, name: str = "") -> Numeric:
        """One number, or a value in the shape of a compartment or a flow, for each cell."""
        return self.layout.spread(value, self.layout.over(name), self.cells_over)

    def over_paths(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """A function of one path's values, for a batch with its paths along the last axis."""
        return map_paths(function) if self.groups else jax.vmap(function, -1, -1)

    @property
    def closed_groups(self) -> Over:
        """Those that every compartment has, and that no flow moves people along."""
        routes, layout = (self.underlying or self).routes.values(), self.layout
        shared = (x for x in layout.whole if all(x in layout.over(k) for k in self.compartments))
        return tuple(x for x in shared if all(x != route.group for route in routes))

    @property
    def noises_by_label(self) -> tuple[str, ...]:
        """Those that are drawn for each label of some groups."""
        return tuple(noise for noise in self.noises if self.layout.over(direction_of(noise)))

    @property
    def noises(self) -> tuple[str, ...]:
        on_names = (noise.name for noise in (*self.parameter_noises, *self.reverting))
        return (*self.own_noises, *on_names, *self._demographic_noises)

    @property
    def _demographic_noises(self) -> tuple[str, ...]:
        return tuple(map(demography.noise_of, self.flows)) * (self.demographic == "diffusion")

    @property
    def signed(self) -> tuple[str, ...]:
        return tuple(name for name in self.compartments if Bound(name) not in self.domain)

    @property
    def counts(self) -> bool:
        return self.demographic == "counts"

    @property
    def reverting(self) -> tuple[RandomRate, ...]:
        return tuple(rate for rate in self.random_rates if rate.kind != "gamma")

    @property
    def gammas(self) -> tuple[RandomRate, ...]:
        return tuple(rate for rate in self.random_rates if rate.kind == "gamma")

    @property
    def delays(self) -> dict[str, Delay]:
        """The delayed definitions, by the names of their hidden states."""
        return {Hidden(name): each for name, each in self.definitions if isinstance(each, Delay)}

    @property
    def schedules(self) -> dict[str, PresentValue]:
        return {name: each for name, each in self.definitions if isinstance(each, PresentValue)}

    @property
    def hidden(self) -> Values:
        """The states that the package adds, with their values at the start."""
        zeros = [*(rate.state for rate in self.reverting), *[REGIME] * bool(self.regimes)]
        zeros += [*self.delays, *map(own_value, self.per_path_parameters)]
        zeros += [OVERDRAWN] * self.has_events
        zeros += [SEEN] * bool(self.timetable and (self.timetable.parameters or self.discrete))
        ones = (x.state for x in (*self.gammas, *self.triggers))
        return self.layout.filled(zeros) | self.layout.filled(ones, 1.0)

    @property
    def has_events(self) -> bool:
        return bool(self.timetable or self.triggers)

    @property
    def actions(self) -> tuple[Action, ...]:
        timed = self.timetable.actions if self.timetable else ()
        return (*timed, *(trigger.action for trigger in self.triggers))

    @property
    def visible(self) -> tuple[str, ...]:
        """The names of all that a user's function finds in `y`."""
        staged = (name for name, parts in self.sums if parts[0] in self.compartments)
        return (*self.compartments, *staged)

    @property
    def written_flows(self) -> tuple[str, ...]:
        """The flows, and those of the `sums` that are flows."""
        return (*self.flows, *(name for name, parts in self.sums if parts[0] in self.flows))

    def parts_of(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names, with the parts of each of the `sums` in its place."""
        return tuple(dict.fromkeys(x for name in names for x in dict(self.sums).get(name, [name])))

    def with_sums(self, y: Values) -> Values:
        held = ((name, parts) for name, parts in self.sums if all(part in y for part in parts))
        return y | {name: sum(y[part] for part in parts) for name, parts in held}

    @property
    def features(self) -> list[str]:
        """In words, what it has beyond white noise."""
        people = {"diffusion": ["demographic noise"], "counts": ["whole people"]}
        return [
            *people.get(self.demographic or "", []),
            *(f"{rate.kind} noise on {rate.on}" for rate in self.random_rates),
            *([f"{len(self.regimes.switching)} regimes"] if self.regimes else []),
            *["jumps"] * bool(self.jumps),
            *(f"{len(x)} stages of {name}" for name, x in self.sums if name in self.visible),
            *["events"] * self.has_events,
            *["delay"] * bool(self.delays),
        ]

    def without_demography(self) -> "Equations":
        """The same equations, for so many people that the chance of each one's fate is lost."""
        return dataclasses.replace(self, demographic=None, reservoir=None)

    def in_the_long_run(self) -> "Equations":
        """Without demography, and with only those events that recur at given times."""
        timetable = self.timetable and self.timetable.in_the_long_run()
        return dataclasses.replace(self.without_demography(), timetable=timetable, triggers=())

    def as_written(self) -> "Equations":
        """Without demography, and with no flow stopped at an empty source."""
        return dataclasses.replace(self.without_demography(), fixed_outflows=())

    @property
    def flows(self) -> dict[str, Flow]:
        return dict(self.user_drift.named) if isinstance(self.user_drift, Flows) else {}

    @property
    def routes(self) -> dict[str, Route]:
        return self.user_drift.routes(self.layout) if isinstance(self.user_drift, Flows) else {}

    @property
    def named(self) -> tuple[str, ...]:
        """The names of all that `p` holds."""
        tables = self.covariates.names if self.covariates else ()
        switched = dict(self.regimes.values) if self.regimes else ()
        return (*self.parameters, *tables, *switched, *dict(self.definitions))

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.compartments, *self.totals, *self.hidden)

    @property
    def recorded(self) -> Rows:
        return Rows(self.layout, (*self.compartments, *self.totals, *self.reported), self.by)

    @property
    def rows(self) -> tuple[str, ...]:
        return self.recorded.names

    @property
    def whole_rows(self) -> np.ndarray:
        """Which of the `rows` count whole people. Switches and defined names do not."""
        people = {*self.visible, *self.written_flows} - set(self.switches)
        return np.isin(self.recorded.quantities, list(people))[self.recorded.owners] & self.counts

    @property
    def kinds(self) -> dict[str, str]:
        """What each name is, for reading an expression."""
        return {
            **dict.fromkeys(self.named, "defined name"),
            **dict.fromkeys(self.parameters, "parameter"),
            **dict.fromkeys(self.visible, "compartment"),
            **dict.fromkeys(self.written_flows, "flow"),
            **dict.fromkeys(map(str, self.layout.whole), "group"),
        }

    def blank(self, value: Numeric = 0.0) -> tuple[Values, Values]:
        """A `y` and a `p` with that number throughout, for questions of form."""
        layout = self.layout
        return layout.filled(self.states, value), layout.given.filled(self.parameters, value)

    def varying_names(self) -> set[str]:
        """The names whose values change along a path."""
        graph = Graph(lambda *given: dict(self.namespaces(*given)[1]), 0.0, *self.blank())
        varying = graph.dependence("y", "y", "").by_output
        return {"t", *self.visible, *(name for (name,), marks in varying.items() if marks)}

    def tracking(self, names: Iterable[str], model: str) -> "Equations":
        """The same equations, with these flows totalled and these defined names reported."""
        defined = self.named[len(self.parameters) :]
        staged = self.visible[len(self.compartments) :]
        choices = [*self.written_flows, *defined, *staged]
        names = dict.fromkeys([*staged, *known(names, choices, "flow or defined name", model)])
        return dataclasses.replace(
            self,
            totals=tuple(name for name in self.parts_of(names) if name in self.flows),
            reported=tuple(name for name in names if name not in self.flows),
        )

    def split_by(self, groups: GivenOver) -> "Equations":
        """The same equations, with each recorded total also split by these groups."""
        names = names_of(groups)
        if names and not self.groups:
            raise InputError(f"the model has no groups to split by; leave out by {names[0]}")
        by = known(names, map(str, self.layout.whole), "group", "the model, for by")
        return dataclasses.replace(self, by=self.layout.union(by))

    def row_values(self, t: Numeric, y: Values, p: Values) -> Values:
        if not self.reported:
            return y
        named = {**self.namespaces(t, y, p)[1], **self.with_sums(y)}
        return {**y, **self.like(y, {name: named[name] for name in self.reported})}

    def rows_of_paths(self, t: Numeric, y: Values, p: Values) -> Numeric:
        """The `rows` of a batch, with shape (rows, paths)."""
        return self.recorded.of(self.over_paths(lambda y: self.row_values(t, y, p))(y))

    def rates(self, t: Numeric, y: Values, p: Values, shifts: Values | None = None) -> Values:
        """The drift as written, and any flows' rates. `shifts` add to parameters or definitions."""
        state, named = self.namespaces(t, y, p, shifts, with_gamma=True)
        if not isinstance(self.user_drift, Flows):
            return self.like(
                y, {**dict.fromkeys(self.switches, 0.0), **self.user_drift(t, state, named)}
            )
        flows = self.user_drift.rates(t, state, named)
        routes = self.routes
        flows = {name: routes[name].departures(rate, named) for name, rate in flows.items()}
        stopped = {k: x for k, x in routes.items() if self.demographic or k in self.fixed_outflows}
        flows |= demography.possible(stopped, flows, y)
        net = dict.fromkeys(self.compartments, 0.0) | net_change(routes, flows, named)
        return self.like(y, net | flows)

    def coefficients(self, t: Numeric, y: Values, p: Values) -> PyTree:
        """All that the model's author wrote, for questions about its form."""
        given = (t, *self.namespaces(t, y, p))
        more = [noise.intensity for noise in (*self.parameter_noises, *self.random_rates)]
        more += [rate.reversion for rate in self.reverting]
        for jump in self.jumps:
            more += [jump.rate, functools.partial(jump.mean_moves, layout=self.layout)]
            more += jump.size.arguments if jump.size else ()
        more += [delay.of for delay in self.delays.values()]
        rates = self.as_written().rates(t, y, p)
        found = [each(*given) for each in more if each]
        if timetable := self.timetable and self.timetable.in_the_long_run():
            found += [timetable.cycles(t, self.parameters_on(y, p)), self.pulse_means(t, y, p)]
        return rates, self.own_diffusion(t, y, p), found

    def of_events(self, t: Numeric, y: Values, p: Values) -> PyTree:
        """All that decides when events come and what they do, for questions about their form."""
        if not self.has_events:
            return None
        phases = self.timetable and self.timetable.phases(t, self.parameters_on(y, p))
        return phases, self.tests(t, y, p), self.event_moves(t, y, p)

    def tests(self, t: Numeric, y: Values, p: Values) -> list[Numeric]:
        return [trigger.test(t, *self.namespaces(t, y, p)) for trigger in self.triggers]

    def event_moves(self, t: Numeric, y: Values, p: Values) -> list[Values]:
        """What each action would add, for a row of numbers of no special form."""
        row = 0.37 + jnp.arange(self.timetable.rows.shape[1] if self.timetable else 0) / 7
        named = self.namespaces(t, y, p | {ROW: row})
        return [self.like(y, action.moves(t, *named)) for action in self.actions]

    def pulse_means(self, t: Numeric, y: Values, p: Values) -> Values:
        """The mean rate at which the events that recur would change the state, were it to stay."""
        found: Values = {}
        if timetable := self.timetable and self.timetable.in_the_long_run():
            periods = timetable.times(self.parameters_on(y, p), t)[1]
            for place, (entry, row) in enumerate(
                zip(timetable.entries, timetable.rows, strict=True)
            ):
                moves = timetable.actions[entry.action].moves(
                    t, *self.namespaces(t, y, p | {ROW: row})
                )
                found |= {k: found.get(k, 0.0) + x / periods[place] for k, x in moves.items()}
        return self.like(y, found)

    def drift(self, t: Numeric, y: Values, p: Values, calculus: Calculus = "ito") -> Values:
        """The drift that gives this model's solution when read in the given calculus."""
        written = self.rates(t, y, p)
        rates = {name: written[name] for name in (*self.compartments, *self.totals)}
        return self.drift_beside(rates, t, y, p, calculus)

    def drift_beside(
        self, rates: Values, t: Numeric, y: Values, p: Values, calculus: Calculus = "ito"
    ) -> Values:
        """These rates, with those of the hidden states and what a change of calculus adds."""
        rates = rates | self.like(y, {name: 0.0 for name in self.hidden if name in y})
        for rate in self.reverting:
            if rate.reversion and rate.state in y:
                rates[rate.state] -= rate.reversion(t, *self.namespaces(t, y, p)) * y[rate.state]
        for means in self.jump_means(t, y, p, [jump for jump in self.jumps if jump.compensated]):
            rates |= {name: rates.get(name, 0.0) - mean for name, mean in means.items()}
        half = 0.5 if calculus == "ito" else -0.5
        for noise in self.noises:
            if calculus != ("ito" if noise in self._demographic_noises else self.calculus):
                for name, slope in self.diffusion_slope(t, y, p, noise, along=noise).items():
                    rates[name] = rates[name] + half * slope if name in rates else half * slope
        return rates

    def jump_means(
        self, t: Numeric, y: Values, p: Values, jumps: Sequence[Jump] | None = None
    ) -> list[Values]:
        """For each of those jumps, or of all, the mean rate at which it changes the state."""
        if not (jumps := self.jumps if jumps is None else jumps):
            return []
        named = t, *self.namespaces(t, y, p)

        def rate(jump: Jump, name: str) -> Numeric:
            return self.layout.expanded(jump.rate(*named), jump.over, self.layout.over(name))

        each = ((jump, jump.mean_moves(*named, self.layout)) for jump in jumps)
        return [self.like(y, {k: rate(jump, k) * x for k, x in own.items()}) for jump, own in each]

    def drift_with_pulses(self, t: Numeric, y: Values, p: Values) -> Values:
        """The `mean_drift`, with the events that recur spread over their periods."""
        rates = self.mean_drift(t, y, p)
        return rates | {name: rates[name] + x for name, x in self.pulse_means(t, y, p).items()}

    def mean_drift(self, t: Numeric, y: Values, p: Values) -> Values:
        """The drift as written, with the jumps at their mean."""
        rates = self.drift(t, y, p, self.calculus)
        for means in self.jump_means(t, y, p):
            rates |= {name: rates[name] + mean for name, mean in means.items()}
        return rates

    def drift_between_events(
        self, t: Numeric, y: Values, p: Values, calculus: Calculus = "ito"
    ) -> Values:
        """The drift that a solver integrates. Whole people move by events alone."""
        still = (*self.compartments, *self.totals) * self.counts
        return self.drift(t, y, p, calculus) | self.like(y, dict.fromkeys(still, 0.0))

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        """The diffusion, as noise -> compartment -> coefficient. What is absent is zero."""
        columns = {**self.own_diffusion(t, y, p), **self._parameter_diffusion(t, y, p)}
        for rate in self.reverting:
            size = rate.intensity(t, *self.namespaces(t, y, p))
            column = self.like(y, {rate.state: size} if rate.state in y else {})
            columns[rate.name] = directed(self.layout, rate.name, column, p)
        if self.demographic != "diffusion":
            return columns
        plain = {name: route for name, route in self.routes.items() if route.is_plain}
        rates_at = functools.partial(self._mean_rates, t, p)
        found = demography.langevin(plain, rates_at, y, self.totals, self.reservoir)
        columns |= {noise: directed(self.layout, noise, x, p) for noise, x in found.items()}
        for name, sizes in self.link_noises(t, y, p).items():
            noise = demography.noise_of(name)
            columns[noise] = self.carried(name, sizes * p.get(direction_of(noise), 1.0))
        return {noise: columns[noise] for noise in self.noises}

    def link_noises(self, t: Numeric, y: Values, p: Values) -> Values:
        """For each flow that changes people's labels, the demographic noise on its links."""
        routes = {name: route for name, route in self.routes.items() if not route.is_plain}
        if self.demographic != "diffusion" or not routes:
            return {}
        rates, named = self._mean_rates(t, p, y), self.namespaces(t, y, p)[1]
        return {k: demography.link_noise(x, rates[k], y, named) for k, x in routes.items()}

    def carried(self, flow: str, links: Numeric) -> Values:
        """The change of state when these amounts pass along a flow's links."""
        route = self.routes[flow]
        return route.change(links) | ({flow: route.amounts(links)} if flow in self.totals else {})

    def variance_of(
        self, measure: Callable[[Values], Numeric], t: Numeric, y: Values, p: Values
    ) -> Numeric:
        """How fast the noise adds variance to a linear `measure` of the state's changes."""
        keys = {noise: direction_of(noise) for noise in self.noises_by_label}
        sizes = [measure(x) for noise, x in self.diffusion(t, y, p).items() if noise not in keys]
        variance = sum(size * size for size in sizes)
        if not keys:
            return variance
        ones = self.like(y, dict.fromkeys(keys.values(), 1.0))

        def along(directions: Values) -> Numeric:
            columns = self.diffusion(t, y, p | directions)
            return jnp.asarray(sum(measure(columns[noise]) for noise in keys), float)

        return variance + sum(jnp.square(x).sum() for x in jax.grad(along)(ones).values())

    def _mean_rates(self, t: Numeric, p: Values, y: Values) -> Values:
        return self.rates(t, y | self.like(y, {rate.state: 1.0 for rate in self.gammas}), p)

    def own_diffusion(
        self, t: Numeric, y: Values, p: Values, shifts: Values | None = None
    ) -> dict[str, Values]:
        if self.user_diffusion is None:
            return {}
        columns = self.user_diffusion(t, *self.namespaces(t, y, p, shifts))
        columns = {noise: self.like(y, columns[noise]) for noise in self.own_noises}
        if self.underlying:
            return columns
        return {noise: directed(self.layout, noise, x, p) for noise, x in columns.items()}

    def diffusion_slope(self, t: Numeric, y: Values, p: Values, noise: str, along: str) -> Values:
        """The derivative of one noise's coefficients in the direction of another's."""
        direction = self.diffusion(t, y, p)[along]
        moved = {name: y[name] for name in direction}
        _, slope = jax.jvp(
            lambda part: self.diffusion(t, {**y, **part}, p)[noise], (moved,), (direction,)
        )
        # Where the noise is off, as sqrt(I) is at zero, an infinite derivative counts for nothing.
        still = self.groups is not None or jnp.all(jnp.array([x == 0 for x in direction.values()]))
        return {name: jnp.where(still & jnp.isnan(s), 0, s) for name, s in slope.items()}

    def parameters_on(self, y: Values, p: Values) -> Values:
        """The parameters, with the path's own values of any that are per path."""
        return p | {name: y[own_value(name)] for name in self.per_path_parameters if name in p}

    def namespaces(
        self,
        t: Numeric,
        y: Values,
        p: Values,
        shifts: Values | None = None,
        with_gamma: bool = False,
    ) -> tuple[Namespace, Namespace]:
        """The `y` and `p` of a user's function. `p` also holds covariates and defined names."""
        acting = self.random_rates if with_gamma else self.reverting
        random, layout = {rate.on: rate for rate in acting if rate.state in y}, self.layout

        def shift(name: str, value: Numeric) -> Numeric:
            value = layout.shaken(name, value)
            if name in random:
                own = random[name].state
                own = layout.spread(y[own], layout.over(own), layout.over(name))
                value = random[name].applied(value, own)
            return value + shifts[name] if shifts and name in shifts else value

        state = Namespace("compartment", self.with_sums({k: y[k] for k in self.compartments}))
        given = self.parameters_on(y, p)
        given |= {x.name: x.at(t, given[x.name]) for x in self.later_values}
        given |= self.regimes.values_in(y.get(REGIME), given, layout.given) if self.regimes else {}
        given |= self.covariates.at(t) if self.covariates else {}
        named = {name: shift(name, value) for name, value in given.items()}
        for name, quantity in self.definitions:
            if isinstance(quantity, Delay) and Hidden(name) in y:
                named[name] = shift(name, y[Hidden(name)])
            elif constant_of(name) in p:
                named[name] = shift(name, p[constant_of(name)])
            else:
                named[name] = shift(name, quantity(t, state, Namespace("parameter", named)))
        return state, Namespace("parameter", named)

    def like(self, y: Values, values: Mapping[str, Numeric]) -> Values:
        """The values in the precision of `y`, each in its name's shape."""
        dtype, layout = jnp.result_type(next(iter(y.values()))), self.layout
        return {name: layout.fitted(name, jnp.asarray(x, dtype)) for name, x in values.items()}

    def _parameter_diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        """A column for each noisy parameter: the intensity times the drift's slope in it."""
        if not self.parameter_noises:
            return {}
        zeros = self.like(y, {noise.on: 0.0 for noise in self.parameter_noises})
        graph = Graph(lambda shifts: self.rates(t, y, p, shifts), zeros)
        arguments = (t, *self.namespaces(t, y, p))

        def column(noise: ParameterNoise) -> Values:
            moved = noise.moves.intersection(self.states)
            intensity = self.like(y, {noise.on: noise.intensity(*arguments)})
            intensity = directed(self.layout, noise.name, intensity, p)
            _, slopes = jax.jvp(
                lambda shift: graph.part(moved.__contains__, zeros | shift),
                ({noise.on: zeros[noise.on]},),
                (intensity,),
            )
            return {name: slope for (name,), slope in slopes.items()}

        return {noise.name: column(noise) for noise in self.parameter_noises}


def own_value(name: str) -> str:
    return Hidden("own", name)


def constant_of(name: str) -> str:
    """The parameter that holds a definition's value, once that is worked out for a whole run."""
    return Hidden("constant", name)
