"""One step of a model as the terms that a solver sees, with the methods that diffrax's have.

A solver sees every step as running from 0 to `dt`, so that a late time cannot round the step away.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import Numeric
from .._model.components.inventory import Calculus
from .._model.equations import Equations, Values
from .clock import Clock

# W and, for solvers that need them, the Lévy areas H and K: each with one entry a noise.
Increments = tuple[tuple[Numeric, ...], ...]


class Drift(NamedTuple):
    """The drift, as it is read in a calculus."""

    equations: Equations
    calculus: Calculus
    clock: Clock

    def vf(self, t: Numeric, y: Values, args: Values) -> Values:
        t = self.clock.for_solver(self.equations, t)
        return self.equations.drift_between_events(t, y, args, self.calculus)


class Noise(NamedTuple):
    """The diffusion as sparse columns, with the step's increments given in advance."""

    equations: Equations
    clock: Clock
    increments: Increments

    @property
    def dW(self) -> tuple[Numeric, ...]:
        return self.increments[0]

    def vf(self, t: Numeric, y: Values, args: Values) -> tuple[Values, ...]:
        t = self.clock.for_solver(self.equations, t)
        return tuple(self.equations.diffusion(t, y, args).values())

    def prod(self, vf: tuple[Values, ...], control: tuple[Numeric, ...]) -> Values:
        change: Values = {}
        for column, increment in zip(vf, control, strict=True):
            for name, coefficient in column.items():
                move = coefficient * increment
                change[name] = change[name] + move if name in change else move
        zero = jnp.zeros_like(self.clock.dt)
        zeros = self.equations.layout.filled(self.equations.states, zero)
        return {name: change.get(name, zero) for name, zero in zeros.items()}


class Terms(NamedTuple):
    """A step's drift, and its noise if the model has any."""

    drift: Drift
    noise: Noise | None

    @staticmethod
    def of(
        equations: Equations, calculus: Calculus, clock: Clock, increments: Increments
    ) -> "Terms":
        noise = Noise(equations, clock, increments) if equations.noises else None
        return Terms(Drift(equations, calculus, clock), noise)
