"""The events that interrupt a batch: at the ends of its segments, and within its steps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.types import Numeric, PyTree
from .._model.components.events import SEEN
from .._model.equations import Equations, Values
from .clock import Clock
from .extras import Extras
from .propagator import Batch, PathStatistic
from .random.event_rng import FIRST_CHANNEL, EventRNG
from .random.normals import Normals, Stream

# From a clock, one path and its normals, to that path after a step that no statistic has seen.
Move = Callable[[Clock, Batch, PyTree], Batch]
_FIRST_CHANNEL = FIRST_CHANNEL + (1 << 28)
_SHORTEST = 1e-6


def seen_by(
    statistics: tuple[PathStatistic, ...], path: Batch, clock: Clock, y: Values, p: Values
) -> Batch:
    """One path, moved to the state `y` over a step that its statistics see."""
    pairs = zip(statistics, path.statistics, strict=True)
    return path._replace(y=y, statistics=tuple(x.update(s, clock, path.y, y, p) for x, s in pairs))


class Interruptions:
    """A model's timed events and triggers, for one batch."""

    def __init__(
        self,
        equations: Equations,
        extras: Extras,
        p: Values,
        stream: Stream,
        paths: int,
        statistics: tuple[PathStatistic, ...],
    ) -> None:
        self.equations, self.p, self.statistics = equations, p, statistics
        self.timed, self.triggers = extras.timed, extras.triggers
        self.own_times = self.timed if self.timed and self.timed.in_steps else None
        self._of_timed = self.timed.channels if self.timed else 0
        channels = self._of_timed + (self.triggers.channels if self.triggers else 0)
        self._normals = Normals.of(stream, max(channels, 1), paths, _FIRST_CHANNEL)

    @property
    def in_steps(self) -> bool:
        return bool(self.triggers or self.own_times)

    def rng(self, number: Array, step: Numeric = 0) -> EventRNG:
        own = self._normals
        return EventRNG(
            own.keys, own.bridge_keys, number, jnp.asarray(step).astype(jnp.uint32), own.halved
        )

    def at_start(self, y: Values, t: Array) -> Values:
        """A batch's state after the events at its first time."""

        def of_path(y: Values, number: Array) -> Values:
            p, rng = self.equations.parameters_on(y, self.p), self.rng(number)
            # No test has turned yet: each only learns whether it holds.
            if self.triggers:
                margins = zip(
                    self.triggers.equations.triggers, self.triggers.margins(t, y, p), strict=True
                )
                y = y | {each.state: (margin > 0).astype(t.dtype) for each, margin in margins}
            if self.timed:
                y = self.timed.between(self.timed.just_before(t, p), t, t, y, p, rng)
            return y | {SEEN: lax.stop_gradient(t)} if SEEN in y else y

        return self.equations.over_paths(of_path)(y, self._normals.paths)

    def at_end(self, batch: Batch, start: Array, end: Array) -> Batch:
        """A batch after the timed events of a segment, which all come at its end."""
        if (timed := self.timed) is None or timed.in_steps:
            return batch

        def of_path(path: Batch, number: Array) -> Batch:
            p = self.equations.parameters_on(path.y, self.p)
            return self.jumped(
                path, end, timed.between(start, end, end, path.y, p, self.rng(number))
            )

        def applied(paths: Batch) -> Batch:
            return self.equations.over_paths(of_path)(paths, self._normals.paths)

        paths = batch._replace(past=None)
        after = lax.cond(timed.due(start, end, self.p).any(), applied, lambda x: x, paths)
        return after._replace(past=batch.past)

    def jumped(self, path: Batch, t: Array, y: Values) -> Batch:
        return seen_by(self.statistics, path, Clock(t, jnp.zeros_like(t)), y, self.p)

    def at_once(self, t: Array, end: Array, y: Values, rng: EventRNG) -> Values:
        """One path's state after the events that are due now, by the time `end`."""
        p = self.equations.parameters_on(y, self.p)
        y = self.own_times.up_to(end, end, y, p, rng) if self.own_times else y
        return self.triggers.at_once(t, y, p, rng.after(self._of_timed)) if self.triggers else y

    def step(self, move: Move, clock: Clock, path: Batch, normals: PyTree, rng: EventRNG) -> Batch:
        """One path's step, with any events that fall within it."""
        base = (self.triggers or self.timed).equations  # pyright: ignore[reportOptionalMemberAccess]
        if not (base.counts or base.discrete):
            return self._cut_at_a_crossing(move, clock, path, normals, rng)
        # A timed event may have turned a test since the last step.
        early = rng._replace(keys=~rng.keys, bridge_keys=~rng.bridge_keys)
        if self.triggers and self.timed:
            path = self.jumped(path, clock.t, self.at_once(clock(0), clock.t, path.y, early))
        after, end = move(clock, path, normals), clock.t + clock.dt
        path = seen_by(self.statistics, after._replace(y=path.y), clock, after.y, self.p)
        return self.jumped(path, end, self.at_once(end, end, path.y, rng))

    def _cut_at_a_crossing(
        self, move: Move, clock: Clock, path: Batch, normals: PyTree, rng: EventRNG
    ) -> Batch:
        """Step, go back along a straight line to the first event, apply it, and step on."""
        p, triggers, dt = self.equations.parameters_on(path.y, self.p), self.triggers, clock.dt
        if triggers:
            path = self.jumped(path, clock.t, triggers.at_once(clock(0), path.y, p, rng, dt))
        whole, shares, crossed = move(clock, path, normals), [], []
        if triggers:
            ends = (
                triggers.margins(clock(k * dt), x.y, p, dt) for k, x in enumerate((path, whole))
            )
            for trigger, before, after in zip(triggers.equations.triggers, *ends, strict=True):
                crossed.append(turns := (after > 0) & ~(before > 0) & (path.y[trigger.state] == 0))
                shares.append(
                    jnp.where(turns, before / jnp.where(turns, before - after, 1), 2).min()
                )
                whole = whole._replace(y=whole.y | {trigger.state: (after > 0).astype(dt.dtype)})
        if timed := self.own_times:
            is_due = timed.due(path.y[SEEN], clock.t + dt, p).any()
            time = jnp.where(is_due, timed.timetable.next_time(path.y[SEEN], p), clock.t)
            shares.append(jnp.where(is_due, ((time - clock.t) / dt).clip(0, 1), 2))
        share = functools.reduce(jnp.minimum, shares)
        comes, share = share <= 1, jnp.where(share <= 1, share, 1)
        t, y = clock.t + share * dt, dict(whole.y)
        for name in y.keys() - {
            each.state for each in (triggers.equations.triggers if triggers else ())
        }:
            y[name] = jnp.where(comes, path.y[name] + share * (y[name] - path.y[name]), y[name])
        until = seen_by(
            self.statistics, whole._replace(y=path.y), Clock(clock.t, share * dt), y, self.p
        )
        y = timed.up_to(clock.t + dt, t, y, p, rng) if timed else y
        for place, where in enumerate(crossed) if triggers else ():
            y = triggers.fire(place, where, t, y, p, rng)  # pyright: ignore[reportOptionalMemberAccess]
        left = jnp.where(comes, jnp.maximum(1 - share, _SHORTEST), 1)
        rest, onward = Clock(t, left * dt), self.jumped(until, t, y)
        last = move(rest, onward, jax.tree.map(lambda z: z * jnp.sqrt(left), normals))
        last = seen_by(self.statistics, last._replace(y=y), rest, last.y, self.p)
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(comes, a, b), last, until)
