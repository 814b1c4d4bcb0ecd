"""The mathematics of a model without its numbers: all that compiled code depends on."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._base.graphs import Graph
from .._base.namespace import Namespace
from .._base.types import Numeric, PyTree
from .components import demography
from .components.delays import Delay
from .components.events import ROW
from .components.inventory import Calculus, Inventory, ParameterNoise, own_value
from .components.jumps import Jump
from .components.regimes import REGIME
from .flows import Flows
from .groups.directions import directed, direction_of
from .groups.routes import net_change
from .quantities import Hidden, Values


@dataclass(frozen=True)
class Equations(Inventory):
    """dy = drift dt + Σ diffusion[noise] dB[noise], on dictionaries of numbers or arrays."""

    def varying_names(self) -> set[str]:
        """The names whose values change along a path."""
        graph = Graph(lambda *given: dict(self.namespaces(*given)[1]), 0.0, *self.blank())
        varying = graph.dependence("y", "y", "").by_output
        return {"t", *self.visible, *(name for (name,), marks in varying.items() if marks)}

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


def constant_of(name: str) -> str:
    """The parameter that holds a definition's value, once that is worked out for a whole run."""
    return Hidden("constant", name)
