"""The past of each delayed quantity: a ring of evenly spaced values, interpolated linearly."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.namespace import Namespace
from .._base.types import Numeric
from .._model.equations import Equations, Values
from .._model.quantities import Hidden
from .clock import Clock
from .grid import Segments

_ORIGIN, _STEP, _LONGEST = Hidden("origin"), Hidden("step"), "longest"
_SPARE_SLOTS, _LEAST_SLOTS, _MOST_SLOTS = 8, 64, 4096


class Memory(Protocol):
    """Both are keyed by the hidden states that hold the delayed values. It must be hashable."""

    def lags(self, p: Values) -> Values: ...

    def sources(self, t: Numeric, y: Values, p: Values) -> Values: ...

    def decays(self, p: Values) -> Values:
        """For each that is recalled as its integral over the lag, how fast the past fades."""
        ...


@dataclass(frozen=True)
class Delayed:
    equations: Equations

    def lags(self, p: Values) -> Values:
        return {k: x.by(Namespace("parameter", p)) for k, x in self.equations.delays.items()}

    def sources(self, t: Numeric, y: Values, p: Values) -> Values:
        named = self.equations.namespaces(t, y, p)
        fitted = self.equations.layout.fitted
        return {k: fitted(k, x.of(t, *named) + 0 * t) for k, x in self.equations.delays.items()}

    def decays(self, p: Values) -> Values:
        return {}


def slots_for(steps: float, discrete: bool) -> int:
    """Estimates copy the ring often, so it is short: just enough for an error of order dt.

    A discrete model has no step error to cover that, and keeps every step.
    """
    if discrete:
        return max(1 << (int(2 * steps) + _SPARE_SLOTS).bit_length(), _LEAST_SLOTS)
    wanted = int(min(2 * steps, 8 * steps**0.5)) + _SPARE_SLOTS
    return min(max(1 << wanted.bit_length(), _LEAST_SLOTS), _MOST_SLOTS)


def with_history_times(p: Values, segments: Segments, share: Numeric = 1) -> Values:
    """The parameters, with the start and the longest step, which set the ring's times."""
    return p | {_ORIGIN: segments.t_start[0], _STEP: segments.dt[0] * share}


def with_longest_lags(p: Values, equations: Equations, y: Values) -> Values:
    """The parameters, with what lets each path of a batch have lags of its own."""
    if not (equations.delays and equations.per_path_parameters):
        return p
    lags = _lags_by_path(equations, Delayed(equations), y, p)
    return p | {Hidden(_LONGEST, k): lax.stop_gradient(x.max()) for k, x in lags.items()}


def _lags_by_path(equations: Equations, memory: Memory, y: Values, p: Values) -> Values:
    def of_path(y: Values) -> Values:
        lags = memory.lags(equations.parameters_on(y, p))
        return {name: jnp.maximum(jnp.asarray(x, p[_STEP].dtype), 0) for name, x in lags.items()}

    return equations.over_paths(of_path)(y)


class History:
    """A `past` maps each hidden state to an array of (slots, any groups, paths)."""

    def __init__(
        self, equations: Equations, memory: Memory, p: Values, slots: int, halved: Numeric
    ) -> None:
        self.equations, self.memory, self.p, self.slots = equations, memory, p, slots
        self.lags = {k: jnp.asarray(x, p[_STEP].dtype) for k, x in memory.lags(p).items()}
        # A ring that is too short for every step is still twice as fine when they are halved,
        # so the step error covers the interpolation.
        share = jnp.where(halved, 1, 2).astype(p[_STEP].dtype) / (slots - _SPARE_SLOTS)
        longest = {k: p.get(Hidden(_LONGEST, k), lag) for k, lag in self.lags.items()}
        self.by_path = any(Hidden(_LONGEST, name) in p for name in self.lags)
        spacings = {k: jnp.maximum(lag * share, p[_STEP]) for k, lag in longest.items()}
        self.spacings = lax.stop_gradient(spacings)

    def start(self, y: Values) -> Values:
        places = (jnp.arange(self.slots) - 3) % self.slots + 3 - self.slots
        resting = {name: value for name, value in y.items() if name not in self.lags}

        def filled(name: str, spacing: Array) -> Array:
            times = self.p[_ORIGIN] + jnp.minimum(places, 0).astype(spacing.dtype) * spacing
            return jax.vmap(lambda t: self._sources(t, resting)[name])(times)

        return {name: filled(name, spacing) for name, spacing in self.spacings.items()}

    def recall(self, past: Values, t: Array, latest: Array, y: Values) -> Values:
        """The delayed values at time t, of a past that is known up to `latest`, and is now `y`."""
        lags = _lags_by_path(self.equations, self.memory, y, self.p) if self.by_path else self.lags
        decays = self.memory.decays(self.p)
        found = {k: self._integral(k, past[k], latest, decay) for k, decay in decays.items()}
        for name, ring in past.items():
            if name in found:
                continue
            then = jnp.minimum(t - self.p[_ORIGIN] - lags[name], latest - self.p[_ORIGIN])
            place = then / self.spacings[name]
            slot = jnp.floor(place).astype(jnp.int32)
            before, after = (self._row(ring, slot + k) for k in (0, 1))
            found[name] = before + (place - slot.astype(place.dtype)) * (after - before)
        return found

    def write(self, past: Values, clock: Clock, y0: Values, y1: Values, where: Array) -> Values:
        """Write the next two slots. Each is written again until a step has passed its time."""
        start, end = clock.for_solver(self.equations, 0), clock(clock.dt)
        if self.equations.discrete:
            end = Clock(clock.t + clock.dt, clock.dt).for_solver(self.equations, 0)
        first, last = self._sources(start, y0), self._sources(end, y1)
        past, elapsed = dict(past), clock.t - self.p[_ORIGIN]
        for name, spacing in self.spacings.items():
            for ahead in (1, 2):
                slot = jnp.floor(elapsed / spacing).astype(jnp.int32) + ahead
                share = jnp.clip((slot.astype(spacing.dtype) * spacing - elapsed) / clock.dt, 0, 1)
                row = first[name] + share * (last[name] - first[name])
                row = jnp.where(where, row, self._row(past[name], slot))
                past[name] = lax.dynamic_update_index_in_dim(past[name], row, slot % self.slots, 0)
        return past

    def _integral(self, name: str, ring: Array, latest: Array, decay: Numeric) -> Array:
        def below(x: Array) -> Array:
            """The area under a slot's hat function, up to x slots from it."""
            x = jnp.clip(x, -1, 1)
            return 0.5 + x - x * abs(x) / 2

        spacing = self.spacings[name]
        place = (latest - self.p[_ORIGIN]) / spacing
        newest = jnp.floor(place).astype(jnp.int32) + 2
        ages = place - (newest - (newest - jnp.arange(self.slots)) % self.slots).astype(place.dtype)
        shares = below(self.lags[name] / spacing - ages) - below(-ages)
        if jnp.ndim(decay):
            # Each cell fades at its own rate.
            fading = jnp.exp(-jnp.tensordot(spacing * jnp.where(shares > 0, ages, 0), decay, 0))
            return jnp.tensordot(spacing * shares, fading[..., None] * ring, 1, precision="highest")
        fading = jnp.exp(-decay * spacing * jnp.where(shares > 0, ages, 0))
        return jnp.tensordot(spacing * shares * fading, ring, 1, precision="highest")

    def _sources(self, t: Array, y: Values) -> Values:
        found = self.equations.over_paths(lambda y: self.memory.sources(t, y, self.p))(y)
        return {name: x.astype(self.p[_STEP].dtype) for name, x in found.items()}

    def _row(self, ring: Array, slot: Array) -> Array:
        if slot.ndim:
            slots = jnp.broadcast_to(slot % self.slots, (1, *ring.shape[1:]))
            return jnp.take_along_axis(ring, slots, 0, mode="promise_in_bounds")[0]
        return lax.dynamic_index_in_dim(ring, slot % self.slots, 0, keepdims=False)
