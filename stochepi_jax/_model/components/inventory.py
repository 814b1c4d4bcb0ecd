"""What a model is made of: its states, noises, flows and events, by name."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, Self

import jax
import numpy as np

from ..._base.cellwise import map_paths
from ..._base.errors import InputError, known
from ..._base.namespace import Namespace
from ..._base.types import Numeric, PyTree
from ..flows import Flow, Flows
from ..groups.directions import direction_of
from ..groups.given import GivenOver, names_of
from ..groups.layout import NO_GROUPS, Layout, Over
from ..groups.routes import Route
from ..groups.rows import Rows
from ..quantities import Hidden, Quantity, Values
from . import demography
from .bounds import Bound
from .covariates import Covariates
from .delays import Delay
from .events import OVERDRAWN, SEEN, Action, Timetable, Trigger
from .jumps import Jump
from .random_rates import RandomRate
from .regimes import REGIME, Chain
from .schedules import LaterValue, PresentValue
from .stages import Sums

Calculus = Literal["ito", "stratonovich"]
Drift = Callable[[Numeric, Namespace, Namespace], Mapping[str, Numeric]]
Diffusion = Callable[[Numeric, Namespace, Namespace], Mapping[str, Mapping[str, Numeric]]]
# Names of flows, a function that gives their rates, or None if they are to be inferred.
NewInfections = tuple[str, ...] | Drift | None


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
class Inventory:
    """The fields of `Equations`, and the names and shapes that follow from them.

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
    underlying: Self | None = None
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

    def without_demography(self) -> Self:
        """The same equations, for so many people that the chance of each one's fate is lost."""
        return dataclasses.replace(self, demographic=None, reservoir=None)

    def in_the_long_run(self) -> Self:
        """Without demography, and with only those events that recur at given times."""
        timetable = self.timetable and self.timetable.in_the_long_run()
        return dataclasses.replace(self.without_demography(), timetable=timetable, triggers=())

    def as_written(self) -> Self:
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

    def tracking(self, names: Iterable[str], model: str) -> Self:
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

    def split_by(self, groups: GivenOver) -> Self:
        """The same equations, with each recorded total also split by these groups."""
        names = names_of(groups)
        if names and not self.groups:
            raise InputError(f"the model has no groups to split by; leave out by {names[0]}")
        by = known(names, map(str, self.layout.whole), "group", "the model, for by")
        return dataclasses.replace(self, by=self.layout.union(by))


def own_value(name: str) -> str:
    return Hidden("own", name)
