"""Whether a path's infected total has reached a level, also between steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.elementary import exp
from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.groups.layout import total
from ..._model.quantities import Hidden
from ..._solve.clock import Clock

# The level travels with the parameters, under a name that no user can give.
LEVEL = Hidden("level")
# Where no noise acts on the total, a derivative blurs the level by this share of it.
_BLUR = 0.005


class Chances(NamedTuple):
    """Of not having reached the level: as it is, and blurred. `total` is as the last step left it,
    where a jump may move it before the next."""

    sharp: Array
    blurred: Array | None
    total: Array | None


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
        """Of one path. What is absent is zero."""
        return total(y[name] for name in self.infected if name in y)

    def totals(self, y: Values) -> Numeric:
        """Of each path of a batch."""
        return self.equations.layout.total(y, self.infected)

    def init(self, t: Array, y: Values, p: Values) -> Chances:
        chance = jnp.where(self.total(y) > p[LEVEL], jnp.ones_like(t), 0)
        jumps = (self.equations.jumps or self.equations.gammas) and not self.equations.counts
        return Chances(chance, chance if self.blurred else None, self.total(y) if jumps else None)

    def update(self, state: Chances, clock: Clock, y0: Values, y1: Values, p: Values) -> Chances:
        level, before, after = p[LEVEL], self.total(y0), self.total(y1)
        # The noise is taken between the path and the level, where a crossing would pass.
        scale = (2 * level + before + after) / (4 * jnp.where(before > 0, before, 1))
        between = {**y0, **{name: y0[name] * scale for name in self.infected}}
        variance = clock.dt * self.equations.variance_of(
            self.total, clock(clock.dt / 2), between, p
        )
        # An event may have taken the path there before the step began.
        missed = ~((before <= level) | (after <= level))
        if state.total is not None:
            missed = _missed_at_a_jump(jnp.minimum(state.total, before) - level, after - before)
            missed = jnp.where(after <= level, 0, missed)

        def survived(chance: Array, variance: Array) -> Array:
            # A Brownian bridge touches the level with probability exp(-exponent).
            distance = 2 * (before - level) * (after - level)
            near = (distance < 60 * variance) & (distance > 0)
            exponent = jnp.where(near, distance, 0) / jnp.where(near, variance, 1)
            # Single precision is enough for a chance, and four times as quick.
            touched = jnp.where(near, exp(-exponent.astype(jnp.float32)), 0).astype(chance.dtype)
            return jnp.where((chance > 0) & (missed > 0), chance * (1 - touched) * missed, 0)

        blur, blurred = (_BLUR * level) ** 2, state.blurred
        sharp = survived(state.sharp, variance)
        if blurred is not None:
            sharp = lax.stop_gradient(sharp)
            blurred = survived(blurred, jnp.where(variance < 1e-4 * blur, blur, variance))
        last = None if state.total is None else after
        return Chances(sharp, blurred, last)

    def finalize(self, state: Chances, t: Array, y: Values, p: Values) -> Array:
        return self.survival(state)

    def survival(self, state: Chances) -> Array:
        """With the value of the sharp level, and the derivative of the blurred one."""
        if state.blurred is None:
            return state.sharp
        return lax.stop_gradient(state.sharp) + (state.blurred - lax.stop_gradient(state.blurred))


def _missed_at_a_jump(height: Array, change: Array) -> Array:
    """The chance of staying above the level, over the instants of a step at which a jump may fall.

    The loop puts jumps at the start of a step. Judged there, a path would pass the level or not by
    where the grid lies, and half the step often gives the same wrong answer.

    Args:
        height: above the level, of the lower side of a jump at the start.
        change: of the total over the rest of the step.
    """
    ends = height, height + change
    crosses = (ends[0] <= 0) != (ends[1] <= 0)
    share = jnp.maximum(*ends) / jnp.where(crosses, abs(change), 1)
    return jnp.where(crosses, share, ~(height <= 0))
