"""What an outcome may measure on a path: a last value, a peak, an integral or a time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.namespace import Namespace
from ..._base.types import PyTree
from ..._base.xla import shared
from ..._model.equations import Equations, Values
from ..._model.quantities import Quantity
from ..._solve.clock import Clock
from ..._solve.discontinuities import varies_with_time

# The top of a Brownian bridge has -2 log U in this place. With 2.6 instead, the highest point of a
# whole Brownian path has the right mean, to 0.002 of one step's spread.
_BRIDGE = 2.6


def names_on(equations: Equations, t: Array, y: Values, p: Values) -> tuple[Namespace, Namespace]:
    """The `y` and `p` of an outcome, in which a flow's name is its running total."""
    state, named = equations.namespaces(t, y, p)
    totals = equations.with_sums({name: y[name] for name in equations.totals})
    return Namespace("compartment", {**state, **totals}), named


@dataclass(frozen=True)
class Final:
    """A path statistic: the last value of a quantity. The other measures build on it."""

    equations: Equations
    of: Quantity

    def at(self, t: Array, y: Values, p: Values) -> Array:
        return jnp.asarray(self.of(t, *names_on(self.equations, t, y, p)), t.dtype).reshape(())

    @property
    def follows_time(self) -> bool:
        return varies_with_time(lambda t, y, p: self.at(t + np.float32(0), y, p), self.equations)

    def ends(self, clock: Clock, y0: Values, y1: Values, p: Values) -> tuple[Array, Array]:
        return self.at(clock(0), y0, p), self.at(clock(clock.dt), y1, p)

    def highest(self, clock: Clock, y0: Values, y1: Values, p: Values) -> Array:
        """Within a step, where white noise takes it above both ends."""
        (before, after), t = self.ends(clock, y0, y1, p), clock(clock.dt / 2)
        if not self.equations.noises:
            return jnp.maximum(before, after)

        def moved_by(change: Values) -> Array:
            part = {name: y0[name] for name in change}
            return jax.jvp(lambda x: self.at(t, y0 | x, p), (part,), (change,))[1]

        variance = _BRIDGE * clock.dt * self.equations.variance_of(moved_by, t, y0, p)
        noisy, rise = (variance > 0) & (variance < jnp.inf), abs(after - before)
        reach = shared(jnp.sqrt(jnp.where(noisy, rise * rise + variance, 1)))
        return jnp.maximum(before, after) + jnp.where(noisy, reach - rise, 0) / 2

    def init(self, t: Array, y: Values, p: Values) -> PyTree:
        return None

    def update(self, state: PyTree, clock: Clock, y0: Values, y1: Values, p: Values) -> PyTree:
        return None

    def finalize(self, state: PyTree, t: Array, y: Values, p: Values) -> Array:
        return self.at(t, y, p)


class Peak(Final):
    def init(self, t: Array, y: Values, p: Values) -> Array:
        return self.at(t, y, p)

    def update(self, state: Array, clock: Clock, y0: Values, y1: Values, p: Values) -> Array:
        return jnp.maximum(state, self.highest(clock, y0, y1, p))

    def finalize(self, state: Array, t: Array, y: Values, p: Values) -> Array:
        return state


@dataclass(frozen=True)
class SoftPeak(Final):
    """The peak, a smooth stand-in for it, and how far it lies above the lower end of the path.

    A policy that holds a level has many peaks of one height, and a plain maximum has the slope of
    only one. The stand-in has that of all within about `p[width]` of the top.
    """

    width: str

    def init(self, t: Array, y: Values, p: Values) -> tuple[Array, ...]:
        return (first := self.at(t, y, p)), jnp.ones_like(first), first

    def update(
        self, state: tuple[Array, ...], clock: Clock, y0: Values, y1: Values, p: Values
    ) -> tuple[Array, ...]:
        (top, weight, first), now = state, self.highest(clock, y0, y1, p)
        is_higher = now > top
        lesser = jnp.exp(jnp.where(is_higher, top - now, now - top) * (1 / p[self.width]))
        weight = jnp.where(is_higher, weight * lesser + 1, weight + lesser)
        return jnp.where(is_higher, now, top), weight, first

    def finalize(self, state: tuple[Array, ...], t: Array, y: Values, p: Values) -> Array:
        top, weight, first = state
        height = top - jnp.minimum(first, self.at(t, y, p))
        return jnp.stack([top, top + p[self.width] * jnp.log(weight), height])


class _Summit(NamedTuple):
    """The highest value so far, when it came, and the slope over the last step."""

    top: Array
    time: Array
    slope: Array


class PeakTime(Final):
    """When the quantity first is at its highest."""

    def init(self, t: Array, y: Values, p: Values) -> _Summit:
        return _Summit(self.at(t, y, p), t, jnp.zeros_like(t))

    def update(self, state: _Summit, clock: Clock, y0: Values, y1: Values, p: Values) -> _Summit:
        before, after = self.ends(clock, y0, y1, p)
        slope = jnp.where(clock.dt > 0, after - before, 0) / jnp.where(clock.dt > 0, clock.dt, 1)
        end = clock.t + clock.dt
        # Where the last step set the record and this one falls, the top is where the slope is 0.
        turns = (state.slope > 0) & (slope < 0) & (abs(state.time - clock.t) < clock.dt / 8)
        share = state.slope / jnp.where(turns, state.slope - slope, 1)
        time = jnp.where(turns, clock.t + (share - 0.5) * clock.dt, state.time)
        top = jnp.maximum(before, after)
        time = jnp.where(top > state.top, jnp.where(after > before, end, clock.t), time)
        return _Summit(jnp.maximum(top, state.top), time, slope)

    def finalize(self, state: _Summit, t: Array, y: Values, p: Values) -> Array:
        return state.time + 0 * state.top


class Integral(Final):
    def init(self, t: Array, y: Values, p: Values) -> Array:
        return jnp.zeros_like(t)

    def update(self, state: Array, clock: Clock, y0: Values, y1: Values, p: Values) -> Array:
        return state + self.mean_between(*self.ends(clock, y0, y1, p)) * clock.dt

    def mean_between(self, before: Array, after: Array) -> Array:
        return (before + after) / 2

    def finalize(self, state: Array, t: Array, y: Values, p: Values) -> Array:
        return state


class TimeAbove(Integral):
    """The time for which the quantity is above 0."""

    def mean_between(self, before: Array, after: Array) -> Array:
        crosses = (before > 0) != (after > 0)
        share = jnp.maximum(before, after) / jnp.where(crosses, abs(after - before), 1)
        return jnp.where(crosses, share, after > 0)


class FirstTime(Final):
    """When the quantity first is above 0. If it never is, that is infinite."""

    def init(self, t: Array, y: Values, p: Values) -> Array:
        return jnp.where(self.at(t, y, p) > 0, t, jnp.inf)

    def update(self, state: Array, clock: Clock, y0: Values, y1: Values, p: Values) -> Array:
        before, after = self.ends(clock, y0, y1, p)
        crosses = (after > 0) & ~(before > 0)
        share = jnp.where(crosses, before / jnp.where(crosses, before - after, 1), 0.5)
        time = clock.t + jnp.where(before > 0, 0, share) * clock.dt
        return jnp.where(self.highest(clock, y0, y1, p) > 0, jnp.minimum(state, time), state)

    def finalize(self, state: Array, t: Array, y: Values, p: Values) -> Array:
        return state


KINDS: dict[str, type[Final]] = {
    "final": Final,
    "peak": Peak,
    "peak_time": PeakTime,
    "integral": Integral,
    "time_above": TimeAbove,
    "first_time": FirstTime,
}
