"""Whole people, by Euler-multinomial steps (He, Ionides and King 2010)."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp

from ..._base.xla import fuse
from ..._model.equations import Equations, Values
from ..random.event_rng import EventRNG
from ..random.samplers import binomial, poisson
from ..terms import Clock
from .base import Effect


@dataclass(frozen=True)
class Transitions:
    """Each person leaves with the chance that the step's rates give, by one of the flows."""

    equations: Equations

    @property
    def channels(self) -> int:
        return (len(self.equations.flows) + 1) // 2

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        flows = self.equations.flows
        written = self.equations.rates(clock(clock.dt / 2), y, p)
        rates = fuse({name: written[name] for name in flows})
        means = {name: jnp.maximum(rate, 0) * clock.dt for name, rate in rates.items()}
        u = dict(zip(flows, rng.uniforms(len(flows)), strict=True))
        moves = {k: poisson(u[k], means[k]) for k, flow in flows.items() if flow.source is None}
        for source in self.equations.compartments:
            names = [name for name, flow in flows.items() if flow.source == source]
            if names:
                moves |= _leaving(y[source], {k: means[k] for k in names}, [u[k] for k in names])
        moves, after = fuse(moves), dict(y)
        for name, (source, target, _) in flows.items():
            for end, sign in ((source, -1), (target, 1), (name, 1)):
                if end in after:
                    after[end] += sign * moves[name]
        # Beyond this a float skips whole numbers, and the path fails rather than lose people.
        most = 2.0 ** (jnp.finfo(clock.dt.dtype).nmant + 1)
        for name in (*self.equations.compartments, *self.equations.totals):
            after[name] = jnp.where(after[name] < most, after[name], jnp.nan)
        return Effect(after, least=functools.reduce(jnp.minimum, rates.values()))


def _leaving(people: jnp.ndarray, means: Values, uniforms: list[jnp.ndarray]) -> Values:
    names, moves = list(means), {}
    hazard = sum(means.values()) / jnp.maximum(people, 1)
    left = binomial(uniforms[0], people, -jnp.expm1(-hazard))
    for place, (name, u) in enumerate(zip(names, uniforms[1:], strict=False)):
        rest = sum(means[other] for other in names[place:])
        moves[name] = binomial(u, left, means[name] / jnp.where(rest > 0, rest, 1))
        left -= moves[name]
    return moves | {names[-1]: left}
