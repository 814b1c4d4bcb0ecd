"""One step of a model as diffrax terms.

A solver sees every step as running from 0 to `dt`, so that a late time cannot round the step away.
"""

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .._base.types import Numeric, PyTree
from .._model.equations import Calculus, Equations, Values

# W and, for solvers that need them, the Lévy areas H and K: each with one entry a noise.
Increments = tuple[tuple[Numeric, ...], ...]


class Clock(eqx.Module):
    t: Numeric
    dt: Numeric

    def __call__(self, within: Numeric) -> Numeric:
        # Staying a few roundings inside the step puts a switch at either end on its proper side.
        inset = 4 * jnp.finfo(self.dt.dtype).eps * (jnp.abs(self.t) + self.dt)
        inset = jnp.minimum(inset, self.dt / 4)
        return self.t + jnp.clip(jnp.asarray(within, self.dt.dtype), inset, self.dt - inset)


class NoiseTerm(diffrax.AbstractTerm):
    """The diffusion as sparse columns, with the step's increments given in advance."""

    equations: Equations = eqx.field(static=True)
    clock: Clock
    increments: Increments

    def vf(self, t: Numeric, y: Values, args: Values) -> tuple[Values, ...]:
        return tuple(self.equations.diffusion(self.clock(t), y, args).values())

    def contr(self, t0: Numeric, t1: Numeric, use_levy: bool = False, **kwargs: PyTree) -> Numeric:
        if not use_levy:
            return self.increments[0]
        kind = (
            diffrax.BrownianIncrement,
            diffrax.SpaceTimeLevyArea,
            diffrax.SpaceTimeTimeLevyArea,
        )[len(self.increments) - 1]
        return kind(t1 - t0, *self.increments)

    def prod(self, vf: tuple[Values, ...], control: tuple[Numeric, ...]) -> Values:
        change: Values = {}
        for column, increment in zip(vf, control, strict=True):
            for name, coefficient in column.items():
                move = coefficient * increment
                change[name] = change[name] + move if name in change else move
        zero = jnp.zeros_like(self.clock.dt)
        zeros = self.equations.layout.filled(self.equations.states, zero)
        return {name: change.get(name, zero) for name, zero in zeros.items()}


class _Drift(eqx.Module):
    equations: Equations = eqx.field(static=True)
    calculus: Calculus = eqx.field(static=True)
    clock: Clock

    def __call__(self, t: Numeric, y: Values, p: Values) -> Values:
        return self.equations.drift_between_events(self.clock(t), y, p, self.calculus)


def terms_of(
    equations: Equations, calculus: Calculus, clock: Clock, increments: Increments
) -> diffrax.AbstractTerm:
    drift = diffrax.ODETerm(_Drift(equations, calculus, clock))
    if not equations.noises:
        return drift
    return diffrax.MultiTerm(drift, NoiseTerm(equations, clock, increments))
