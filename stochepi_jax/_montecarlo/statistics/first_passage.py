"""Whether a path's infected total has reached a level, also between steps."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.quantities import Hidden
from ..._solve.terms import Clock

# The level travels with the parameters, under a name that no user can give.
LEVEL = Hidden("level")
# Where no noise acts on the total, a derivative blurs the level by this share of it.
_BLUR = 0.005


@dataclass(frozen=True)
class FirstPassage:
    """A path statistic: the chance that the level has not been reached, given the path's steps.

    That chance is continuous in the parameters, unlike the event, so it can be differentiated.
    With `blurred`, a second one is kept that stays continuous where the total has no noise.
    """

    equations: Equations
    infected: tuple[str, ...]
    blurred: bool

    def total(self, y: Values) -> Numeric:
        return sum(y[name] for name in self.infected)

    def init(self, t: Array, y: Values, p: Values) -> tuple[Array, ...]:
        return (jnp.where(self.total(y) > p[LEVEL], jnp.ones_like(t), 0),) * (1 + self.blurred)

    def update(
        self, state: tuple[Array, ...], clock: Clock, y0: Values, y1: Values, p: Values
    ) -> tuple[Array, ...]:
        level, before, after = p[LEVEL], self.total(y0), self.total(y1)
        # The noise is taken between the path and the level, where a crossing would pass.
        scale = (2 * level + before + after) / (4 * jnp.where(before > 0, before, 1))
        between = {**y0, **{name: y0[name] * scale for name in self.infected}}
        columns = self.equations.diffusion(clock(clock.dt / 2), between, p).values()
        sizes = [sum(g[name] for name in self.infected if name in g) for g in columns]
        variance = clock.dt * sum(size * size for size in sizes)
        variances = [variance]
        if self.blurred:
            blur = (_BLUR * level) ** 2
            variances.append(jnp.where(variance < 1e-4 * blur, blur, variance))

        def survived(chance: Array, variance: Array) -> Array:
            # A Brownian bridge touches the level with probability exp(-exponent).
            distance = 2 * (before - level) * (after - level)
            near = (distance < 60 * variance) & (distance > 0)
            touched = jnp.where(near, jnp.exp(-distance / jnp.where(near, variance, 1)), 0)
            # An event may have taken the path there before the step began.
            above = ~((before <= level) | (after <= level))
            return jnp.where((chance > 0) & above, chance * (1 - touched), 0)

        return tuple(map(survived, state, variances))

    def finalize(self, state: tuple[Array, ...], t: Array, y: Values, p: Values) -> Array:
        return self.survival(state)

    def survival(self, state: tuple[Array, ...]) -> Array:
        """With the value of the sharp level, and the derivative of the blurred one."""
        if not self.blurred:
            return state[0]
        return lax.stop_gradient(state[0]) + (state[1] - lax.stop_gradient(state[1]))
