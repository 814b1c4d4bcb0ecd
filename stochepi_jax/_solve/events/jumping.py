"""The jumps of one kind that fall within a step."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.types import Numeric
from ..._base.xla import if_any
from ..._model.components.jumps import Jump
from ..._model.components.sizes import QUANTILES
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG
from ..random.samplers import log_gamma, upper_normal
from .base import Effect, affordable, in_whole_people

_MOST_IN_A_STEP = 4
_CHANNELS_OF_A_SIZE = {"gamma": 2, "beta": 4}


@dataclass(frozen=True)
class Jumping:
    equations: Equations
    jump: Jump

    @property
    def channels(self) -> int:
        size = self.jump.size
        return self._own_channels + (_CHANNELS_OF_A_SIZE.get(size.kind, 1) if size else 0)

    @property
    def _own_channels(self) -> int:
        return 1 + _MOST_IN_A_STEP // 2 * self.equations.counts

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        equations, t = self.equations, clock.for_whole_step(self.equations)
        rate = self.jump.rate(t, *equations.namespaces(t, y, p))
        rate = lax.stop_gradient(jnp.asarray(rate, clock.dt.dtype))
        mean, own = jnp.maximum(rate, 0) * clock.dt, equations.layout.lengths(self.jump.over)
        drawn = self._uniforms(y, rng)
        term, beyond, block = jnp.exp(-mean), -jnp.expm1(-mean), 0
        if self.jump.size:
            # Of two half steps, the one more likely to jump has the sizes of the whole step.
            other = rng._replace(step=rng.step ^ 1).over(own).uniforms(1)[0]
            block = _MOST_IN_A_STEP * (rng.halved & (other < drawn[own][0]))
            rng = rng._replace(step=jnp.where(rng.halved, rng.step >> 1, rng.step), halved=False)
        for count in range(1, _MOST_IN_A_STEP + 1):
            rounding = {shape: x[count + 1] for shape, x in drawn.items() if equations.counts}
            y = self._applied(t, y, p, drawn[own][0] < beyond, rounding, rng, block + count)
            term *= mean / count
            beyond -= term
        # About this share of the jumps comes after the last that a step can hold.
        return Effect(
            y, lost=jnp.minimum(mean.max() ** _MOST_IN_A_STEP / 120, 1), least=jnp.min(rate)
        )

    def once(self, t: Array, y: Values, p: Values, comes: Array, rng: EventRNG) -> Values:
        """The state after one jump, at the labels where it `comes`."""
        rounding = {shape: x[0] for shape, x in self._uniforms(y, rng).items()}
        return self._applied(t, y, p, comes, rounding, rng, 0)

    def _uniforms(self, y: Values, rng: EventRNG) -> dict[tuple[int, ...], list[Array]]:
        shapes = [self.equations.layout.lengths(self.jump.over)]
        shapes += [y[name].shape for name, _ in self.jump.change]
        count = 2 * self._own_channels if self.equations.counts else 1
        return {x: rng.over(x).uniforms(count) for x in dict.fromkeys(shapes)}

    def _applied(
        self,
        t: Array,
        y: Values,
        p: Values,
        comes: Array,
        rounding: Mapping[tuple[int, ...], Array],
        rng: EventRNG,
        block: Numeric,
    ) -> Values:
        equations, layout, over = self.equations, self.equations.layout, self.jump.over
        named, size = equations.namespaces(t, y, p), None
        if law := self.jump.size:
            own = rng.after(self._own_channels).over(layout.lengths(over), jnp.asarray(block))
            draw = functools.partial(_drawn, law.kind, own, t.dtype, *law.at(t, *named))
            size = if_any(comes, draw)
        change = equations.like(y, self.jump.moves(t, *named, size))
        if equations.counts:
            change = in_whole_people(affordable(equations, y, p, change), y, rounding)
        return y | {
            name: jnp.where(layout.spread(comes, over, layout.over(name)), y[name] + x, y[name])
            for name, x in change.items()
        }


def _drawn(kind: str, rng: EventRNG, dtype: jnp.dtype, *arguments: Numeric) -> Array:
    if kind in QUANTILES:
        (u,) = rng.uniforms(1)
        return QUANTILES[kind](upper_normal(u).astype(dtype), u.astype(dtype), *arguments)
    u, (a, b) = (
        rng.uniforms(2 * _CHANNELS_OF_A_SIZE[kind]),
        (jnp.asarray(x, dtype) for x in arguments),
    )
    first = log_gamma(u[:4], a) + jnp.log(a)
    if kind == "gamma":
        return jnp.exp(first) / b
    return jax.nn.sigmoid(first - log_gamma(u[4:], b) - jnp.log(b))
