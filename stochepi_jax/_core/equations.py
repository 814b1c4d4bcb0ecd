"""The mathematics of a model without its numbers: all that compiled code depends on."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp

from .covariates import Covariates
from .errors import known
from .flows import Flow, Flows
from .graphs import Graph, union
from .namespace import Namespace

Calculus = Literal["ito", "stratonovich"]
Values = dict[str, Any]
Drift = Callable[[Any, Any, Any], Mapping[str, Any]]
Diffusion = Callable[[Any, Any, Any], Mapping[str, Mapping[str, Any]]]
Formula = Callable[[Any], Any]
Quantity = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True)
class Wall:
    """An edge of the domain: zero from above, or a compartment's ceiling from below."""

    compartment: str
    ceiling: Formula | None = None

    def level(self, p: Values) -> Any:
        return 0.0 if self.ceiling is None else self.ceiling(Namespace("parameter", p))

    def inward(self, change: Values) -> Any:
        """The part of a change of state that leads away from the wall."""
        along = change[self.compartment]
        return along if self.ceiling is None else -along

    def room(self, y: Values, p: Values) -> Any:
        """The distance to the wall, negative beyond it."""
        here = y[self.compartment]
        return here if self.ceiling is None else self.level(p) - here

    def placed(self, y: Values, p: Values, room: Any = 0.0) -> Values:
        """The state moved to a given distance from the wall."""
        here = y[self.compartment]
        value = room if self.ceiling is None else self.level(p) - room
        return {**y, self.compartment: jnp.broadcast_to(value, here.shape).astype(here.dtype)}


@dataclass(frozen=True)
class ParameterNoise:
    """`on dt` becomes `on dt + intensity dB`. It `moves` some compartments and flows."""

    on: str
    intensity: Quantity
    moves: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        return f"B_{self.on}"


@dataclass(frozen=True)
class Equations:
    """dy = drift dt + Σ diffusion[noise] dB[noise], on dictionaries of scalars.

    The state holds the compartments and the running `totals` of flows. A run also records the
    defined names that are `reported`.
    """

    user_drift: Drift
    user_diffusion: Diffusion | None
    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    walls: tuple[Wall, ...]
    calculus: Calculus = "ito"
    own_noises: tuple[str, ...] = ()
    parameter_noises: tuple[ParameterNoise, ...] = ()
    definitions: tuple[tuple[str, Quantity], ...] = ()
    covariates: Covariates | None = None
    totals: tuple[str, ...] = ()
    reported: tuple[str, ...] = ()

    @property
    def noises(self) -> tuple[str, ...]:
        return (*self.own_noises, *(noise.name for noise in self.parameter_noises))

    @property
    def flows(self) -> dict[str, Flow]:
        return dict(self.user_drift.named) if isinstance(self.user_drift, Flows) else {}

    @property
    def named(self) -> tuple[str, ...]:
        """All that `p` holds."""
        tables = self.covariates.names if self.covariates else ()
        return (*self.parameters, *tables, *dict(self.definitions))

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.compartments, *self.totals)

    @property
    def rows(self) -> tuple[str, ...]:
        return (*self.states, *self.reported)

    @property
    def kinds(self) -> dict[str, str]:
        """What each name is, for reading an expression."""
        return {
            **dict.fromkeys(self.named, "defined name"),
            **dict.fromkeys(self.parameters, "parameter"),
            **dict.fromkeys(self.compartments, "compartment"),
            **dict.fromkeys(self.flows, "flow"),
        }

    def varying_names(self) -> set[str]:
        """Those that change along a path."""
        y, p = dict.fromkeys(self.states, 0.0), dict.fromkeys(self.parameters, 0.0)
        graph = Graph(lambda *given: dict(self.namespaces(*given)[1]), 0.0, y, p)
        marks = graph.spread([frozenset(m) for m in [*"y" * (1 + len(y)), *[""] * len(p)]], union)
        named = zip(graph.outputs, graph.jaxpr.outvars, strict=True)
        return {"t", *self.compartments, *(name for (name,), x in named if marks(x))}

    def tracking(self, names: Iterable[str], model: str) -> "Equations":
        """The same equations, with these flows totalled and these defined names reported."""
        defined = self.named[len(self.parameters) :]
        names = known(names, [*self.flows, *defined], "flow or defined name", model)
        return dataclasses.replace(
            self,
            totals=tuple(name for name in names if name in self.flows),
            reported=tuple(name for name in names if name not in self.flows),
        )

    def row_values(self, t: Any, y: Values, p: Values) -> Values:
        if not self.reported:
            return y
        _, named = self.namespaces(t, y, p)
        return {**y, **_like(y, {name: named[name] for name in self.reported})}

    def rates(self, t: Any, y: Values, p: Values, shifts: Values | None = None) -> Values:
        """The drift as written, and any flows' rates. `shifts` add to parameters or definitions."""
        state, named = self.namespaces(t, y, p, shifts)
        if not isinstance(self.user_drift, Flows):
            return _like(y, self.user_drift(t, state, named))
        flows = self.user_drift.rates(t, state, named)
        return _like(y, {**self.user_drift.net(flows, self.compartments), **flows})

    def coefficients(self, t: Any, y: Values, p: Values) -> Any:
        """All that the model's author wrote, for questions about its form."""
        named = self.namespaces(t, y, p)
        intensities = [noise.intensity(t, *named) for noise in self.parameter_noises]
        return self.rates(t, y, p), self.own_diffusion(t, y, p), intensities

    def drift(self, t: Any, y: Values, p: Values, calculus: Calculus = "ito") -> Values:
        """The drift that gives this model's solution when read in the given calculus."""
        written = self.rates(t, y, p)
        rates = {name: written[name] for name in self.states}
        if calculus == self.calculus:
            return rates
        half = 0.5 if calculus == "ito" else -0.5
        for noise in self.noises:
            for name, slope in self.diffusion_slope(t, y, p, noise, along=noise).items():
                rates[name] = rates[name] + half * slope
        return rates

    def diffusion(self, t: Any, y: Values, p: Values) -> dict[str, Values]:
        """Noise -> compartment -> coefficient. What is absent is zero."""
        return {**self.own_diffusion(t, y, p), **self._parameter_diffusion(t, y, p)}

    def own_diffusion(
        self, t: Any, y: Values, p: Values, shifts: Values | None = None
    ) -> dict[str, Values]:
        if self.user_diffusion is None:
            return {}
        columns = self.user_diffusion(t, *self.namespaces(t, y, p, shifts))
        return {noise: _like(y, columns[noise]) for noise in self.own_noises}

    def diffusion_slope(self, t: Any, y: Values, p: Values, noise: str, along: str) -> Values:
        """The derivative of one noise's coefficients in the direction of another's."""
        direction = self.diffusion(t, y, p)[along]
        moved = {name: y[name] for name in direction}
        _, slope = jax.jvp(
            lambda part: self.diffusion(t, {**y, **part}, p)[noise], (moved,), (direction,)
        )
        # Where the noise is off, as sqrt(I) is at zero, an infinite derivative counts for nothing.
        still = jnp.all(jnp.array([value == 0 for value in direction.values()]))
        return {name: jnp.where(still & jnp.isnan(s), 0, s) for name, s in slope.items()}

    def namespaces(
        self, t: Any, y: Values, p: Values, shifts: Values | None = None
    ) -> tuple[Namespace, Namespace]:
        """The `y` and `p` of a user's function. `p` also holds covariates and defined names."""

        def shifted(name: str, value: Any) -> Any:
            return value + shifts[name] if shifts and name in shifts else value

        state = Namespace("compartment", {name: y[name] for name in self.compartments})
        given = {**p, **(self.covariates.at(t) if self.covariates else {})}
        named = {name: shifted(name, value) for name, value in given.items()}
        for name, quantity in self.definitions:
            named[name] = shifted(name, quantity(t, state, Namespace("parameter", named)))
        return state, Namespace("parameter", named)

    def _parameter_diffusion(self, t: Any, y: Values, p: Values) -> dict[str, Values]:
        """Each column is the intensity times the drift's slope in the noisy parameter."""
        if not self.parameter_noises:
            return {}
        zeros = _like(y, {noise.on: 0.0 for noise in self.parameter_noises})
        graph = Graph(lambda shifts: self.rates(t, y, p, shifts), zeros)
        arguments = (t, *self.namespaces(t, y, p))

        def column(noise: ParameterNoise) -> Values:
            moved = noise.moves.intersection(self.states)
            intensity = _like(y, {noise.on: noise.intensity(*arguments)})
            _, slopes = jax.jvp(
                lambda shift: graph.part(moved.__contains__, zeros | shift),
                ({noise.on: zeros[noise.on]},),
                (intensity,),
            )
            return {name: slope for (name,), slope in slopes.items()}

        return {noise.name: column(noise) for noise in self.parameter_noises}


def _like(y: Values, values: Mapping[str, Any]) -> Values:
    dtype = jnp.result_type(next(iter(y.values())))
    return {name: jnp.asarray(value, dtype) for name, value in values.items()}
