"""Each quantity's last value on a path, its highest, and the time of that."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._model.equations import Equations, Values
from ..._solve.clock import Clock

State = tuple[Values, Values]


@dataclass(frozen=True)
class Peaks:
    """A path statistic of shape (3, rows). It sees every step, and not just the saved times."""

    equations: Equations

    def init(self, t: Array, y: Values, p: Values) -> State:
        y = self._rows(t, y, p)
        return y, {name: jnp.full_like(value, t) for name, value in y.items()}

    def update(self, state: State, clock: Clock, y0: Values, y1: Values, p: Values) -> State:
        peak, when = state
        y1 = self._rows(clock.t + clock.dt, y1, p)
        higher = {name: y1[name] > peak[name] for name in y1}
        return (
            {name: jnp.where(higher[name], y1[name], peak[name]) for name in y1},
            {name: jnp.where(higher[name], clock.t + clock.dt, when[name]) for name in y1},
        )

    def finalize(self, state: State, t: Array, y: Values, p: Values) -> Array:
        parts = self._rows(t, y, p), *state
        return jnp.stack([jnp.hstack([part[name] for name in parts[0]]) for part in parts])

    def _rows(self, t: Array, y: Values, p: Values) -> Values:
        values, recorded = self.equations.row_values(t, y, p), self.equations.recorded
        if self.equations.groups:
            return {"rows": recorded.of(values)}
        return {name: values[name] for name in recorded.quantities}
