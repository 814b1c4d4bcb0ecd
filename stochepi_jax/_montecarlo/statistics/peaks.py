"""Each quantity's highest value on a path, and its time."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._model.equations import Equations, Values
from ..._solve.terms import Clock


@dataclass(frozen=True)
class Peaks:
    """A watcher that sees every step, and not just the saved times."""

    equations: Equations

    def start(self, t: Array, y: Values, p: Values) -> tuple[Values, Values]:
        y = self.equations.row_values(t, y, p)
        return y, dict.fromkeys(y, t)

    def update(
        self, seen: tuple[Values, Values], clock: Clock, y0: Values, y1: Values, p: Values
    ) -> tuple[Values, Values]:
        peak, when = seen
        y1 = self.equations.row_values(clock.t + clock.dt, y1, p)
        higher = {name: y1[name] > peak[name] for name in y1}
        return (
            {name: jnp.where(higher[name], y1[name], peak[name]) for name in y1},
            {name: jnp.where(higher[name], clock.t + clock.dt, when[name]) for name in y1},
        )
