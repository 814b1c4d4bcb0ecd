"""The equations of a trace of infection, whose growth is the Lyapunov exponent."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.errors import InputError
from ..._base.graphs import Graph
from ..._base.types import Numeric
from ..._deterministic.disease_free import TRACE, DiseaseFree
from ..._deterministic.seasons import typical_times
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..._model.quantities import Hidden
from ..._montecarlo.derivatives.derived import equations_of
from ..._montecarlo.estimates.growth import Growth
from ..._montecarlo.plan import Plan
from ..._solve.events.base import Effect, Event
from ..._solve.extras import Extras, extras_of
from ..._solve.history import Delayed, Memory
from ..._solve.random.event_rng import EventRNG
from ..._solve.terms import Clock
from .measure import LongRun

_LOG_SIZE = Hidden("log size")
# The burn-in, in units of the slowest time of relaxation.
_FORGETTING = 12


def invasion_warnings(equations: Equations) -> list[str]:
    message = (
        "the exponent is that of a large population; demographic noise can end even an infection "
        "that grows, and `extinction` gives the chance of that"
    )
    return [message] * bool(equations.demographic)


def invasion(plan: Plan, known: Model) -> LongRun:
    free = DiseaseFree.of(known, plan.grid.t_start)
    free.check_smooth(known)
    _check_large_limit(known.equations, free.infected)
    system = _Invasion(free)
    events, memory = extras_of(free.equations)
    extras = Extras(
        tuple(_OnTrace(system, event) for event in events), memory and _WithTrace(system, memory)
    )
    domain = [bound for bound in free.equations.domain if bound.compartment in free.others]
    states = (*free.others, *system.hidden, *system.direction, _LOG_SIZE)

    def start(model: Model) -> Values:
        others = dict(zip(free.others, free.state(model), strict=True))
        return {**others, **system.hidden, **dict.fromkeys(system.direction, 1.0), _LOG_SIZE: 0.0}

    return LongRun(
        equations_of(system, free.equations, states, domain, extras),
        Growth((_LOG_SIZE,), _Normalised(system.direction) if system.direction else None),
        start,
        lambda model: _scales(
            free, *lax.stop_gradient((dict(model.parameters), free.state(model)))
        ),
    )


def _check_large_limit(equations: Equations, infected: tuple[str, ...]) -> None:
    """A large step of gamma noise cannot take the same person twice, so its limit is not Itô's."""
    if not (equations.counts and equations.gammas):
        return
    y, p = dict.fromkeys(equations.states, 0.0), dict.fromkeys(equations.parameters, 0.0)
    graph, noisy = Graph(equations.rates, 0.0, y, p), [x.state for x in equations.gammas]
    marks = graph.dependence("", {name: "gamma" * (name in noisy) for name in y}, "").by_output
    for name, flow in equations.flows.items():
        if flow.source in infected and marks[name,]:
            raise InputError(
                f"with counts, gamma noise on {name}, which leaves the infected, gives no exponent "
                "here; use `extinction`, or log-ou noise"
            )


@dataclass(frozen=True)
class _Invasion:
    """The disease-free process, the direction of a trace of infection, and its log size.

    The log size keeps only its drift, by Itô's formula (Furstenberg and Khasminskii). The noise
    that this leaves out has mean zero, and would be nearly all of the sampling error.
    """

    free: DiseaseFree

    @property
    def direction(self) -> tuple[str, ...]:
        has_shape = len(self.free.infected) > 1 or self.free.equations.delays
        return self.free.infected if has_shape else ()

    @property
    def hidden(self) -> Values:
        equations = self.free.equations
        return equations.hidden | {name + TRACE: 0.0 for name in equations.delays}

    def trace(self, y: Values) -> Values:
        return {name: y.get(name, jnp.ones_like(y[_LOG_SIZE])) for name in self.free.infected}

    def _fields(self, t: Numeric, y: Values, p: Values) -> tuple[Values, Numeric, Numeric]:
        v = self.trace(y)
        return v, *self.free.linearised(t, {**y, **v}, p)

    def merged(self, own: Values, linear: Values) -> Values:
        chosen = dict.fromkeys((*self.free.others, *self.hidden), own)
        chosen |= dict.fromkeys(self.direction, linear)
        return {name: source[name] for name, source in chosen.items() if name in source}

    def drift(self, t: Numeric, y: Values, p: Values) -> Values:
        v, (drift, _), (growth, shocks) = self._fields(t, y, p)

        def dot(a: Values, b: Values) -> Numeric:
            return sum(a[name] * b[name] for name in v if name in a and name in b)

        per_square = 1 / dot(v, v)
        rate = dot(v, growth) * per_square
        for shock in shocks.values():
            rate += dot(shock, shock) * per_square / 2 - (dot(v, shock) * per_square) ** 2
        return {**dict.fromkeys(self.hidden, 0.0), **self.merged(drift, growth), _LOG_SIZE: rate}

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        _, (_, columns), (_, shocks) = self._fields(t, y, p)
        return {noise: self.merged(columns[noise], shocks[noise]) for noise in columns}


@dataclass(frozen=True)
class _OnTrace:
    system: _Invasion
    event: Event

    @property
    def channels(self) -> int:
        return self.event.channels

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        v = self.system.trace(y)
        own, linear = self.system.free.along(lambda x: self.event(clock, x, p, rng), y | v)
        gain = jnp.log(sum(linear.y[k] ** 2 for k in v) / sum(x**2 for x in v.values())) / 2
        moved = self.system.merged(own.y, linear.y) | {_LOG_SIZE: y[_LOG_SIZE] + gain}
        return own._replace(y=y | moved)


@dataclass(frozen=True)
class _WithTrace:
    system: _Invasion
    memory: Memory

    def lags(self, p: Values) -> Values:
        lags = self.memory.lags(p)
        return lags | {name + TRACE: lag for name, lag in lags.items()}

    def sources(self, t: Numeric, y: Values, p: Values) -> Values:
        own, linear = self.system.free.along(lambda x: self.memory.sources(t, x, p), y)
        return own | {name + TRACE: value for name, value in linear.items()}


@dataclass(frozen=True)
class _Normalised:
    names: tuple[str, ...]

    def __call__(self, y: Values, past: Values) -> tuple[Values, Values]:
        factor = lax.rsqrt(sum(y[name] ** 2 for name in self.names) + 0 * y[_LOG_SIZE])
        # A strain that falls far behind for a season must not underflow, and be lost for good.
        least = jnp.finfo(factor.dtype).tiny ** 0.8
        scaled = {name: y[name] * factor for name in self.names}
        past = past | {name: x * factor for name, x in past.items() if name.endswith(TRACE)}
        return y | {name: jnp.where(abs(v) < least, least, v) for name, v in scaled.items()}, past


@eqx.filter_jit
def _scales(free: DiseaseFree, p: Values, others: Array) -> tuple[Array, Array]:
    """The time to forget the start, from the eigenvalues at the mean rates, and a typical rate."""
    unit = jnp.eye(len(free.infected))

    def matrices(t: Numeric) -> tuple[Array, Array, Array]:
        def column(v: Array) -> tuple[Array, Array]:
            (_, columns), (growth, shocks) = free.linearised(t, free.whole(others, v), p)
            rows = [[g.get(n, 0.0) for n in free.infected] for g in (growth, *shocks.values())]
            noise = sum(abs(g.get(n, 0.0)) for g in columns.values() for n in free.others)
            return jnp.array(rows), jnp.asarray(noise, float)

        both, noise = jax.vmap(column, out_axes=(2, 0))(unit)
        parting = (jnp.ptp(jnp.diagonal(both[1:], axis1=1, axis2=2), axis=1) ** 2).sum()
        return both[0] - jnp.einsum("kij,kjl->il", both[1:], both[1:]) / 2, noise.max(), parting

    times = typical_times(free.equations, p, free.t_start)
    growth, noise, parting = jax.vmap(matrices)(times)
    rates = jnp.sort(jnp.linalg.eigvals(growth.mean(axis=0)).real)
    size = abs(growth).max()
    gap = rates[-1] - rates[-2] if len(rates) > 1 else jnp.inf
    # Noise that drives strains apart delays the better one's lead. Identical ones never part.
    memory = _FORGETTING * (1 + parting.mean() / gap) / gap
    memory = jnp.where(gap > 1e-6 * size, memory, jnp.where(parting.any(), jnp.inf, 0))
    if free.others:
        none = jnp.zeros(len(free.infected))
        slope = jax.jacfwd(lambda x: free.mean_rates(x, none, p)[0])(others)
        moving = jax.vmap(lambda t: abs(free.rates(t, others, none, p)[0]).max())(times).max()
        restless = (noise.max() > 0) | (moving > 1e-5 * abs(slope).max() * abs(others).max())
        restless |= bool(free.equations.hidden or free.equations.jumps)
        decay = abs(jnp.linalg.eigvals(slope).real)
        slowest = jnp.where(decay > 1e-6 * decay.max(), decay, jnp.inf).min()
        memory = jnp.maximum(memory, jnp.where(restless, _FORGETTING / 2 / slowest, 0))
        size = jnp.maximum(size, decay.max() / 10)
    memory = jnp.maximum(memory, _hidden_memory(free, p, others))
    return memory, jnp.where(size > 0, size, 1e-3)


def _hidden_memory(free: DiseaseFree, p: Values, others: Array) -> Array:
    equations = free.equations
    named = equations.namespaces(free.t_start, free.whole(others), p)
    times = [0.0, *Delayed(equations).lags(p).values()]
    times += [
        0.5 / jnp.abs(x.reversion(free.t_start, *named)) for x in equations.reverting if x.reversion
    ]
    if equations.regimes:
        decay = abs(jnp.linalg.eigvals(equations.regimes.generator(p)).real)
        times.append(1 / jnp.where(decay > 1e-6 * decay.max(), decay, jnp.inf).min())
    return _FORGETTING * jnp.array(times).max()
