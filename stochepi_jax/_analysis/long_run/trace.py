"""The equations of a trace of infection beside the process without it, and its logarithm."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.numbers import on_host
from ..._base.types import Numeric
from ..._deterministic.attractor import Attractor, Kind
from ..._deterministic.disease_free import TRACE, DiseaseFree
from ..._deterministic.linear import Stays, passed_on, slopes
from ..._deterministic.new_infections import gains, gains_along
from ..._deterministic.seasons import time_dependence
from ..._model.components.inventory import NewInfections
from ..._model.equations import Equations, Values
from ..._model.groups.directions import direction_of
from ..._model.groups.layout import Over, total
from ..._model.quantities import Hidden
from ..._montecarlo.derivatives.derived import equations_of
from ..._montecarlo.estimates.growth import Growth, scatter_of
from ..._solve.clock import Clock
from ..._solve.events.base import Effect, Event
from ..._solve.extras import Extras, extras_of, timed_of
from ..._solve.grid import Inputs, Segments
from ..._solve.history import Delayed
from ..._solve.random.event_rng import EventRNG

LOG_SIZE, SHARE = Hidden("log size"), Hidden("share")
_TAPER, _OPENS, _HALF = Hidden("taper"), Hidden("window opens"), Hidden("half window")
_STAYS = tuple(Hidden("stays", field) for field in Stays._fields)
_SCATTER = 1e-3


@dataclass(frozen=True)
class Trace:
    """The disease-free process, the direction of a trace of infection, and its log size.

    The log size keeps only its drift, by Itô's formula (Furstenberg and Khasminskii). The noise
    that this leaves out has mean zero, and would be nearly all of the sampling error.

    Attributes:
        staying: the infected that may be fixed stays.
        kind: of the process without infection, if the numbers are known.
        scaled: leave out the noise, and multiply each path's new infections, as `stated`, by its
            state `SHARE`.
    """

    free: DiseaseFree
    staying: tuple[str, ...] = ()
    kind: Kind | None = None
    scaled: bool = False
    stated: NewInfections = None

    @property
    def direction(self) -> tuple[str, ...]:
        has_shape = self.free.size > 1 or self.free.equations.delays or self.free.layout
        return self.free.infected if has_shape else ()

    @property
    def hidden(self) -> Values:
        equations = self.free.equations
        own, layout = {**equations.layout.filled(equations.delays), SHARE: 1.0}, equations.layout
        traces = {name: layout.spread(0.0, (), over) for name, over in self._traces.items()}
        return (own if self.scaled else equations.hidden) | traces

    @property
    def _traces(self) -> dict[str, Over]:
        """Those of the delayed values and of the fixed stays, with their groups."""
        over = self.free.layout.over
        delayed = {name + TRACE: over(name) for name in self.free.equations.delays}
        return delayed | {_held_in(name): over(name) for name in self.staying}

    @property
    def may_wander(self) -> bool:
        possible = self.free.form.remembers or not self.free.form.linear
        return possible and self.kind in (None, Kind.WANDERING)

    @property
    def _needs_guards(self) -> bool:
        """Not where the others stay on a known course, which is far quicker to compile."""
        form, changes = self.free.form, time_dependence(self.free.equations) == "other"
        return (
            form.random or (form.forced and changes) or self.kind not in (Kind.POINT, Kind.FORCED)
        )

    @property
    def equations(self) -> Equations:
        base = self.free.equations
        events: list[Event] = [_Refill(self)] * bool(self.staying)
        events += [] if self.scaled else [_OnTrace(self, x) for x in extras_of(base).events]
        timed = timed_of(base)
        timed = timed and replace(timed, actions=tuple(_OnTrace(self, x) for x in timed.actions))
        extras = Extras(tuple(events), _WithTrace(self) if base.delays else None, timed)
        domain = [bound for bound in base.domain if bound.compartment in self.free.others]
        states = (*self.free.others, *self.hidden, *self.direction, LOG_SIZE)
        return equations_of(self, base, states, domain * self._needs_guards, extras, self._traces)

    @property
    def growth(self) -> Growth:
        renormalize = _Normalised(self.direction) if self.direction else None
        return Growth((LOG_SIZE,), renormalize, self.free.others * self.may_wander)

    def inputs(
        self,
        p: Values,
        attractor: Attractor,
        stays: Stays,
        segments: Segments,
        direction: Array | None = None,
    ) -> Inputs:
        """The trace starts along the `direction`, or else evenly."""
        layout = self.free.layout
        others, trace = (
            layout.split(on_host(attractor.state), self.free.others),
            layout.filled(self.direction, 1.0),
        )
        trace = trace if direction is None else layout.split(direction, self.direction)
        start = {**others, **self.hidden, **trace, LOG_SIZE: 0.0}
        if self.free.equations.delays:
            p = p | dict(zip(_STAYS, stays, strict=True))
        if self.may_wander:
            gaps = _SCATTER * lax.stop_gradient(attractor.nearby - attractor.state)
            p = p | {scatter_of(k): x for k, x in layout.split(gaps, others).items()}
            opens, middle = (jnp.where(segments.slot == k, segments.t_end, 0).sum() for k in (1, 2))
            p |= {_TAPER: attractor.kind == Kind.WANDERING, _OPENS: opens, _HALF: middle - opens}
        return Inputs(p, start, segments)

    def weight(self, t: Numeric, p: Values) -> Numeric:
        """Of mean 1 over each half of the window. Tapered, it need not hold whole cycles."""
        if not self.may_wander:
            return 1.0
        taper = 8 / 3 * jnp.sin(np.pi * (t - p[_OPENS]) / p[_HALF]) ** 4
        return jnp.where(p[_TAPER], taper, 1)

    def trace(self, y: Values) -> Values:
        return {name: y.get(name, jnp.ones_like(y[LOG_SIZE])) for name in self.free.infected}

    def fields(self, t: Numeric, y: Values, p: Values) -> tuple[Values, Numeric, Numeric]:
        """The trace; the drift and diffusion without it; and their changes along it."""
        free, v = self.free, self.trace(y)
        if not self.scaled:
            return v, *free.linearised(t, {**y, **v}, p)
        state = y | jax.tree.map(jnp.zeros_like, v)
        trace = free.layout.vector(
            v | {k: y[k + TRACE] for k in free.equations.delays}, free.traced
        )
        if free.layout and not free.equations.delays:
            rates = free.along(lambda x: free.equations.mean_drift(t, x, p), y | v)[1]
            new = gains_along(free, self.stated, t, state, p, trace)
            growth = free.layout.vector(rates, v) + (y[SHARE] - 1) * new
        else:
            whole, new = slopes(free, t, state, p), gains(free, self.stated, t, state, p)
            new = passed_on(whole, new, _stays_in(p)) if free.equations.delays else new
            growth = ((whole[: free.size] + (y[SHARE] - 1) * new) * trace).sum(axis=1)
        return v, (free.equations.mean_drift(t, state, p), {}), (free.layout.split(growth, v), {})

    def merged(self, own: Values, linear: Values) -> Values:
        chosen = dict.fromkeys((*self.free.others, *self.hidden), own)
        chosen |= dict.fromkeys(self.direction, linear)
        return {name: source[name] for name, source in chosen.items() if name in source}

    def drift(self, t: Numeric, y: Values, p: Values) -> Values:
        # Along its normals' signs, a noise by label has squares of the same mean and less spread.
        keys = map(direction_of, self.free.equations.noises_by_label)
        p = p | {key: jnp.sign(p[key]) for key in keys if key in p}
        v, (drift, _), (growth, shocks) = self.fields(t, y, p)

        def dot(a: Values, b: Values) -> Numeric:
            return total(a[name] * b[name] for name in v if name in a and name in b)

        per_square = 1 / dot(v, v)
        rate = dot(v, growth) * per_square
        for shock in shocks.values():
            rate += dot(shock, shock) * per_square / 2 - (dot(v, shock) * per_square) ** 2
        rate *= self.weight(t, p)
        return {**dict.fromkeys(self.hidden, 0.0), **self.merged(drift, growth), LOG_SIZE: rate}

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        if self.scaled:
            return {}
        _, (_, columns), (_, shocks) = self.fields(t, y, p)
        still = self.free.form.still
        return {
            noise: self.merged(
                {k: x for k, x in own.items() if (noise, k) not in still}, shocks[noise]
            )
            for noise, own in columns.items()
        }

    def jumped(self, clock: Clock, y: Values, p: Values, after: Values) -> Values:
        """The log size once the trace has moved at once."""
        v = self.trace(y)
        ratio = total(after[k] ** 2 for k in v) / total(x**2 for x in v.values())
        return {LOG_SIZE: y[LOG_SIZE] + self.weight(clock(0), p) * jnp.log(ratio) / 2}


def _held_in(name: str) -> str:
    return Hidden("held in", name) + TRACE


def _stays_in(p: Values) -> Stays:
    return Stays(*(p[name] for name in _STAYS))


@dataclass(frozen=True)
class _OnTrace:
    system: Trace
    event: Event

    @property
    def channels(self) -> int:
        return self.event.channels

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        system = self.system
        own, linear = system.free.along(
            lambda x: self.event(clock, x, p, rng), y | system.trace(y), at_zero=True
        )
        moved = system.merged(own.y, linear.y) | system.jumped(clock, y, p, linear.y)
        return own._replace(y=y | moved)


@dataclass(frozen=True)
class _Refill:
    """Sets each fixed stay to those who came in and are still there, so no other mode lasts."""

    system: Trace
    channels: int = 0

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        holds = self.system.free.layout.split(_stays_in(p).holds, self.system.free.infected)
        after = y | {k: jnp.where(holds[k], y[_held_in(k)], y[k]) for k in self.system.staying}
        return Effect(after | self.system.jumped(clock, y, p, after))


@dataclass(frozen=True)
class _WithTrace:
    """The past of the delayed values, of their traces, and of what came into each fixed stay."""

    system: Trace

    def _by_stay(self, values: Array) -> Values:
        parts = self.system.free.layout.split(values, self.system.free.infected)
        return {_held_in(name): parts[name] for name in self.system.staying}

    def lags(self, p: Values) -> Values:
        lags = Delayed(self.system.free.equations).lags(p)
        lengths = {k: x.max() for k, x in self._by_stay(_stays_in(p).length).items()}
        return lags | {k + TRACE: x for k, x in lags.items()} | lengths

    def decays(self, p: Values) -> Values:
        return self._by_stay(_stays_in(p).loss)

    def sources(self, t: Numeric, y: Values, p: Values) -> Values:
        free, stays = self.system.free, _stays_in(p)
        own, linear = free.along(lambda x: Delayed(free.equations).sources(t, x, p), y)
        found = own | {name + TRACE: value for name, value in linear.items()}
        y = found | y
        outflow, loss = (free.layout.split(x, free.infected) for x in (stays.outflow, stays.loss))
        for name in self.system.staying:
            out = outflow[name].reshape(-1, stays.outflow.shape[1]).any(axis=0)
            leaving = free.layout.split(out, free.equations.delays).items()
            arriving = y | {k + TRACE: jnp.where(out, 0, y[k + TRACE]) for k, out in leaving}
            growth = self.system.fields(t, arriving, p)[2][0]
            found[_held_in(name)] = growth[name] + loss[name] * y[name]
        return found


@dataclass(frozen=True)
class _Normalised:
    names: tuple[str, ...]

    def __call__(self, y: Values, past: Values) -> tuple[Values, Values]:
        factor = lax.rsqrt(total(y[name] ** 2 for name in self.names) + 0 * y[LOG_SIZE])
        # A strain that falls far behind for a season must not underflow, and be lost for good.
        least = jnp.finfo(factor.dtype).tiny ** 0.8
        scaled = {name: y[name] * factor for name in self.names}
        past = past | {name: x * factor for name, x in past.items() if name.endswith(TRACE)}
        return y | {name: jnp.where(abs(v) < least, least, v) for name, v in scaled.items()}, past
