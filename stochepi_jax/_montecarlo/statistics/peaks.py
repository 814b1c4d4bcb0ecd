"""Each quantity's last value on a path, its highest, and the time of that."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._model.equations import Equations, Values
from ..._solve.terms import Clock

State = tuple[Values, Values]


@dataclass(frozen=True)
class Peaks:
    """A path statistic of shape (3, rows). It sees every step, and not just the saved times."""

    equations: Equations

    def init(self, t: Array, y: Values, p: Values) -> State:
        y = self.equations.row_values(t, y, p)
        return y, dict.fromkeys(y, t)

    def update(self, state: State, clock: Clock, y0: Values, y1: Values, p: Values) -> State:
        peak, when = state
        y1 = self.equations.row_values(clock.t + clock.dt, y1, p)
        higher = {name: y1[name] > peak[name] for name in y1}
        return (
            {name: jnp.where(higher[name], y1[name], peak[name]) for name in y1},
            {name: jnp.where(higher[name], clock.t + clock.dt, when[name]) for name in y1},
        )

    def finalize(self, state: State, t: Array, y: Values, p: Values) -> Array:
        parts = self.equations.row_values(t, y, p), *state
        return jnp.array([[part[name] for name in self.equations.rows] for part in parts])
