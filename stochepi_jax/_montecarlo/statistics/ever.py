"""Whether a test was ever true on a path."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._model.equations import Values
from ..._solve.clock import Clock


@dataclass(frozen=True)
class Ever:
    """A path statistic: 1 if a hashable test of (t, y, p) held at the start or after any step."""

    test: Callable[[Array, Values, Values], Array]

    def init(self, t: Array, y: Values, p: Values) -> Array:
        return jnp.asarray(self.test(t, y, p), t.dtype)

    def update(self, state: Array, clock: Clock, y0: Values, y1: Values, p: Values) -> Array:
        return jnp.maximum(state, self.init(clock.t + clock.dt, y1, p))

    def finalize(self, state: Array, t: Array, y: Values, p: Values) -> Array:
        return state
