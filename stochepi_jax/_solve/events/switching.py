"""A change of regime."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from ..._model.components.regimes import REGIME, Chain
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG
from .base import Effect

# Up to this rate of leaving, in steps, three terms of exp(Q dt) are accurate and positive.
_FASTEST = 0.5


@dataclass(frozen=True)
class Switching:
    """The regime holds for a step. Any number of terms keeps the chain's stationary shares."""

    equations: Equations
    chain: Chain

    @property
    def channels(self) -> int:
        return 1

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        rates = lax.stop_gradient(self.chain.rates(self.equations.parameters_on(y, p)))
        regimes, leaving = range(len(rates)), list(map(sum, rates))
        pace = _FASTEST / jnp.maximum(functools.reduce(jnp.maximum, leaving) * clock.dt, _FASTEST)
        term = [(y[REGIME] == k).astype(clock.dt.dtype) for k in regimes]
        chances = [0.0] * len(rates)
        for order in (1, 2, 3):
            term = [
                (sum(term[i] * rates[i][j] for i in regimes if i != j) - term[j] * leaving[j])
                * (pace * clock.dt / order)
                for j in regimes
            ]
            chances = [a + b for a, b in zip(chances, term, strict=True)]
        (u,), regime = rng.over(y[REGIME].shape).uniforms(1), y[REGIME]
        for k, chance in enumerate(chances):
            chance = jnp.where(y[REGIME] == k, 0, chance)
            regime, u = jnp.where((u >= 0) & (u < chance), k, regime), u - chance
        return Effect(y | {REGIME: regime}, lost=1 - pace)
