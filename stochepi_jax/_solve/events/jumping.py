"""The jumps of one kind that fall within a step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from ..._base.types import Numeric, PyTree
from ..._model.components.jumps import Jump
from ..._model.equations import Equations, Values
from ..random.event_rng import EventRNG
from ..terms import Clock
from .base import Effect, affordable

_MOST_IN_A_STEP = 4


@dataclass(frozen=True)
class Jumping:
    equations: Equations
    jump: Jump

    @property
    def channels(self) -> int:
        return 1 + _MOST_IN_A_STEP // 2 * self.equations.counts

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        equations, t = self.equations, clock(clock.dt / 2)
        rate = lax.stop_gradient(self.jump.rate(t, *equations.namespaces(t, y, p)))
        layout, over = equations.layout, self.jump.over
        mean = jnp.maximum(rate, 0) * clock.dt
        shapes = {name: y[name].shape for name, _ in self.jump.change}
        own = layout.lengths(over)
        drawn = {
            x: rng.over(x).uniforms(2 * self.channels)
            for x in dict.fromkeys([own, *shapes.values()])
        }
        term, beyond = jnp.exp(-mean), -jnp.expm1(-mean)
        for count in range(1, _MOST_IN_A_STEP + 1):
            named = equations.namespaces(t, y, p)
            change = {name: layout.fitted(name, each(t, *named)) for name, each in self.jump.change}
            if equations.counts:
                change = affordable(equations, y, p, change)
                for shape in dict.fromkeys(shapes.values()):
                    alike = {name: x for name, x in change.items() if shapes[name] == shape}
                    change |= _whole(alike, y, drawn[shape][count + 1])
            comes = {k: layout.spread(drawn[own][0] < beyond, over, layout.over(k)) for k in change}
            y = y | {k: jnp.where(comes[k], y[k] + x, y[k]) for k, x in change.items()}
            term *= mean / count
            beyond -= term
        # About this share of the jumps comes after the last that a step can hold.
        return Effect(
            y, lost=jnp.minimum(mean.max() ** _MOST_IN_A_STEP / 120, 1), least=jnp.min(rate)
        )


def _whole(change: Values, y: Values, u: Array) -> Values:
    """Rounded at random, with the same means. Changes that sum to a whole number still do."""
    rounded: Values = {}
    total: Numeric = 0.0
    given: PyTree = 0.0
    for name, value in change.items():
        total = total + value
        # What rounding has moved off a whole number goes back there.
        slack = 8 * jnp.finfo(y[name].dtype).eps * (abs(total) + abs(value))
        total = jnp.where(abs(total - jnp.round(total)) < slack, jnp.round(total), total)
        upto = jnp.floor(total) + (u < total - jnp.floor(total))
        rounded[name] = jnp.maximum(upto - given, -y[name])
        given = given + rounded[name]
    return rounded
