"""One step of a model as diffrax terms.

A solver sees every step as running from 0 to `dt`, so that a late time cannot round the step away.
"""

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .._base.types import Numeric, PyTree
from .._model.equations import Calculus, Equations, Values
from .clock import Clock

# W and, for solvers that need them, the Lévy areas H and K: each with one entry a noise.
Increments = tuple[tuple[Numeric, ...], ...]


class NoiseTerm(diffrax.AbstractTerm):
    """The diffusion as sparse columns, with the step's increments given in advance."""

    equations: Equations = eqx.field(static=True)
    clock: Clock
    increments: Increments

    def vf(self, t: Numeric, y: Values, args: Values) -> tuple[Values, ...]:
        t = self.clock.for_solver(self.equations, t)
        return tuple(self.equations.diffusion(t, y, args).values())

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
        t = self.clock.for_solver(self.equations, t)
        return self.equations.drift_between_events(t, y, p, self.calculus)


def terms_of(
    equations: Equations, calculus: Calculus, clock: Clock, increments: Increments
) -> diffrax.AbstractTerm:
    drift = diffrax.ODETerm(_Drift(equations, calculus, clock))
    if not equations.noises:
        return drift
    return diffrax.MultiTerm(drift, NoiseTerm(equations, clock, increments))
