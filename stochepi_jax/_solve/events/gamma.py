"""Gamma white noise on a rate."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ..._model.components.random_rates import RandomRate
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import GAMMA_CHANNELS, EventRNG
from .base import Effect, affordable

_LARGEST_SHAPE = 1e14


@dataclass(frozen=True)
class GammaFactor:
    """Draws dG/dt, which multiplies the rate for this step.

    The solver gets that factor up to 1. The rest is a jump from the present state, since a solver
    that integrated it would read the noise in another calculus than Itô's.
    """

    equations: Equations
    rate: RandomRate

    @property
    def channels(self) -> int:
        return GAMMA_CHANNELS

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        equations, state, t = self.equations, self.rate.state, clock.for_whole_step(self.equations)
        variance = self.rate.intensity(t, *equations.namespaces(t, y, p)) ** 2 / clock.dt
        variance, rng = equations.like(y, {state: variance})[state], rng.over(y[state].shape)
        noisy = variance > 1 / _LARGEST_SHAPE
        drawn = rng.gamma(1 / jnp.where(noisy, variance, 1))
        # A test that all paths share would stop the step's kernel vectorising.
        factor = jnp.where(variance + 0 * drawn > 1 / _LARGEST_SHAPE, drawn, 1)
        if equations.counts:
            return Effect(y | {state: factor})
        excess = jnp.maximum(factor - 1, 0) * clock.dt
        _, slopes = jax.jvp(lambda x: equations.rates(t, y | {state: x}, p), (y[state],), (excess,))
        # A hair short of the bound, so that rounding cannot cross it.
        change = {name: slopes[name] * (1 + 1e-6) for name in slopes if name in y}
        change = affordable(equations, y, p, change)
        moved = {name: y[name] + value / (1 + 1e-6) for name, value in change.items()}
        return Effect(y | moved | {state: jnp.minimum(factor, 1)})
