"""Gillespie's direct method, for a batch of paths that each go at their own pace.

The paths that have not reached the end of a segment are gathered into blocks, again and again, so
none waits for long on another. Rates that change with time are followed by thinning.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.elementary import log, vectorised
from .._base.types import Numeric, PyTree
from .._base.xla import fuse, least
from .._model.components.events import SEEN
from .._model.components.regimes import REGIME
from .._model.equations import Equations, Values
from .clock import Clock
from .discontinuities import varies_with_time
from .events.jumping import Jumping
from .grid import Segments
from .interruptions import seen_by
from .loop import FixedStepLoop
from .propagator import Batch
from .random.event_rng import EventRNG
from .random.normals import threefry
from .running_sums import places_of
from .schemes import Scheme

# A block is this share of a batch. It goes on, so many events at a time, until half its paths wait.
_BLOCKS, _FEWEST_VALUES, _EVENTS_IN_A_CHUNK = 8, 256, 4
# Over a step, the total rate is taken to stay below so many times the greater of those at its ends.
_HEADROOM = 1.1
# A path that needs more events within one segment has exploded, and fails.
MOST_EVENTS = 2**25


class _Flight(NamedTuple):
    """Paths within a segment. Each has `left` less `spent` of it to go, and has `drawn` so often.

    Attributes:
        lowest: the lowest rate so far, if that was negative.
        lost: the time over which the total rate outran its bound, where rates change with time.
    """

    y: Values
    statistics: tuple[PyTree, ...]
    lowest: Array
    lost: Numeric
    spent: Array
    left: Array
    drawn: Array
    number: Array


def loop_for(equations: Equations, scheme: Scheme, *more: PyTree, **named: PyTree) -> FixedStepLoop:
    """The propagator that a scheme calls for. The arguments are those of `FixedStepLoop`."""
    return (ExactLoop if scheme.name == "exact" else FixedStepLoop)(
        equations, scheme, *more, **named
    )


class ExactLoop(FixedStepLoop):
    """The propagator that takes one event at a time. It starts and ends as the fixed steps do."""

    def take_steps(self, batch: Batch, segment: Segments) -> Batch:
        equations = self.equations
        span = Clock(segment.t_start, segment.steps.astype(segment.dt.dtype) * segment.dt)
        # Each segment has keys of its own, under which a path numbers its events.
        salt = segment.first_step.astype(jnp.uint32), jnp.uint32(0)
        keys = jnp.stack(threefry(tuple(self.event_keys[0]), salt))
        zeros = jnp.zeros(self.paths, span.dt.dtype)
        left = zeros + span.dt
        if not (self.varies or self.is_interrupted or self.statistics):
            total = equations.over_paths(lambda y: _total(self._rates(span(0), y)[0]))(batch.y)
            left = jnp.where(total == 0, 0, left)
        own = zeros, zeros if self.varies else None, zeros, left, zeros.astype(jnp.uint32)
        flight = _Flight(batch.y, batch.statistics, *own, self.normals.paths)
        event = functools.partial(self._event, span, segment.dt, keys)
        flight = lax.while_loop(_goes_on, functools.partial(self._round, event), flight)
        # Beyond this a float skips whole numbers, and the path fails rather than lose people.
        most = 2.0 ** (jnp.finfo(span.dt.dtype).nmant + 1)
        y = {
            k: jnp.where(flight.y[k] < most, flight.y[k], jnp.nan)
            for k in (*equations.compartments, *equations.totals)
        }
        first = equations.compartments[0]
        y[first] = jnp.where(flight.drawn < MOST_EVENTS, y[first], jnp.nan)
        return batch._replace(
            y=flight.y | y,
            statistics=flight.statistics,
            least_distance=least(flight.lowest * segment.dt + 1e-6, batch.least_distance),
            lost=batch.lost + flight.lost if self.varies else batch.lost,
        )

    @property
    def varies(self) -> bool:
        """Whether anything changes between events, so that no wait may be longer than a step."""
        return _varies(self.equations) or any(
            getattr(x, "follows_time", False) for x in self.statistics
        )

    def _round(self, event: Callable[..., _Flight], flight: _Flight) -> _Flight:
        """Gather the paths that go on into blocks, and run each block until half of it waits."""
        width = min(
            max(self.paths // _BLOCKS, _FEWEST_VALUES // self.equations.cells, 8), self.paths
        )
        going = _going(flight)
        places, count = places_of(going, self.paths + -self.paths % width), _count(going)

        def chunk(flight: _Flight) -> _Flight:
            def one(k: Array, flight: _Flight) -> _Flight:
                after = self.equations.over_paths(functools.partial(event, k))(flight)
                return flight._replace(
                    **dict(zip(_Flight._fields, _fused(after[:5], flight[:5]), strict=False))
                )

            after = lax.fori_loop(jnp.uint32(0), jnp.uint32(_EVENTS_IN_A_CHUNK), one, flight)
            # What rounding leaves out of the time is carried on.
            left = after.left - after.spent
            drawn = jnp.where(_going(flight), after.drawn + _EVENTS_IN_A_CHUNK, after.drawn)
            return after._replace(left=left, spent=after.spent - (after.left - left), drawn=drawn)

        def block(index: Array, whole: _Flight) -> _Flight:
            own = lax.dynamic_slice_in_dim(places, index * width, width)
            part = jax.tree.map(lambda x: jnp.take(x, own, axis=-1, mode="clip"), whole)
            part = part._replace(left=jnp.where(own < self.paths, part.left, 0))
            fewest = jnp.where(count > width, _count(_going(part)) // 2, 0)
            part = lax.while_loop(lambda x: _count(_going(x)) > fewest, chunk, part)
            moved = (x._replace(number=None) for x in (whole, part))
            found = jax.tree.map(lambda x, y: x.at[..., own].set(y, mode="drop"), *moved)
            return found._replace(number=whole.number)

        return lax.fori_loop(jnp.int32(0), -(-count // width), block, flight)

    def _event(self, span: Clock, dt: Array, keys: Array, k: Array, flight: _Flight) -> _Flight:
        """Take one path to its next event, or as far as it may look ahead."""
        rng = EventRNG(keys, keys, flight.number, flight.drawn + k, False)
        (u, pick), room = rng.uniforms(2), jnp.maximum(flight.left - flight.spent, 0)
        done, horizon = span.dt - room, room
        path = Batch(flight.y, None, flight.lowest, flight.lowest, flight.statistics)
        if (interruptions := self.interruptions) and self.is_interrupted:
            path, horizon = self._interrupted(span, done, room, path, rng)
        rates, lowest = self._rates(span(done), path.y)
        bound = _total(rates)
        if self.varies:
            horizon = jnp.minimum(horizon, dt)
            bound = _HEADROOM * jnp.maximum(
                bound, _total(self._rates(span(done + horizon), path.y)[0])
            )
        wait = -log(u).astype(dt.dtype) / bound
        comes = wait < horizon
        wait, lost = jnp.where(comes, wait, horizon), flight.lost
        if self.varies:
            rates = self._rates(span(done + wait), path.y)[0]
            lost += jnp.where(comes & (_total(rates) > bound), horizon, 0)
        chosen = _chosen(rates, jnp.where(comes, pick.astype(dt.dtype) * bound, jnp.inf))
        y = self._applied(span(done + wait), path.y, chosen, rng)
        first, t = self.equations.compartments[0], span.t + done
        y[first] += 0 * bound
        if interruptions and interruptions.own_times:
            p, now = self.equations.parameters_on(y, self.p), jnp.maximum(t + wait, y[SEEN])
            y = interruptions.own_times.up_to(now, now, y, p, interruptions.rng(flight.number))
        path = seen_by(self.statistics, path, Clock(t, wait), path.y, self.p)
        path = seen_by(self.statistics, path, Clock(t + wait, 0 * wait), y, self.p)
        spent = jnp.where(wait < room, flight.spent + wait, flight.left)
        return _Flight(
            path.y, path.statistics, least(lowest, flight.lowest), lost, spent, *flight[5:]
        )

    def _interrupted(
        self, span: Clock, done: Array, room: Array, path: Batch, rng: EventRNG
    ) -> tuple[Batch, Array]:
        """The path after any triggers, and how far it may go before an event at its own times."""
        interruptions = self.interruptions
        assert interruptions
        p, y = self.equations.parameters_on(path.y, self.p), path.y
        if triggers := interruptions.triggers:
            own = interruptions.rng(rng.path, rng.step)
            own = own._replace(keys=own.keys ^ rng.keys[:, :1], halved=False)
            # One trigger may set off another that comes before it.
            for keys in (own.keys, ~own.keys)[: len(self.equations.triggers)]:
                y = triggers.at_once(span(done), y, p, own._replace(keys=keys))
            y = {name: jnp.where(room > 0, value, path.y[name]) for name, value in y.items()}
            path = interruptions.jumped(path, span.t + done, y)
        if timed := interruptions.own_times:
            room = (timed.timetable.next_time(y[SEEN], p) - span.t - done).clip(0, room)
        return path, room

    def _rates(self, t: Array, y: Values) -> tuple[list[Array], Array]:
        return _rates(self.equations, t, y, self.equations.parameters_on(y, self.p))

    def _applied(self, t: Array, y: Values, chosen: list[Array], rng: EventRNG) -> Values:
        """The state after the one event that is `chosen`, if any is."""
        equations, each, after = self.equations, iter(chosen), dict(y)
        for (name, route), fired in zip(equations.routes.items(), each, strict=False):
            links = fired.astype(t.dtype)
            change = route.change(links) | {name: route.amounts(links)}
            after |= {end: after[end] + x for end, x in change.items() if end in after}
        p, rng = equations.parameters_on(y, self.p), rng.after(1)
        for jump, fired in zip(equations.jumps, each, strict=False):
            jumping = Jumping(equations, jump)
            after, rng = jumping.once(t, after, p, fired, rng), rng.after(jumping.channels)
        for regime, fired in enumerate(each):
            after[REGIME] = jnp.where(fired, regime, after[REGIME])
        return after


def _rates(equations: Equations, t: Array, y: Values, p: Values) -> tuple[list[Array], Array]:
    """Those of each flow's links, of each jump and into each regime; and the lowest as written."""
    written = vectorised(lambda y: equations.rates(t, y, p), apart=True)(y)
    named, layout = equations.namespaces(t, y, p), equations.layout
    found = [route.links(written[name], named[1]) for name, route in equations.routes.items()]
    found += [layout.expanded(x.rate(t, *named), x.over, x.over) for x in equations.jumps]
    if chain := equations.regimes:
        for column in zip(*chain.rates(p), strict=True):
            found.append(sum(jnp.where(y[REGIME] == k, rate, 0) for k, rate in enumerate(column)))
    found = [jnp.asarray(rate, jnp.result_type(*y.values())) for rate in found]
    return [jnp.where(x < 0, 0, x) for x in found], least(*(rate.min() for rate in found))


@functools.lru_cache(maxsize=64)
def _varies(equations: Equations) -> bool:
    def watched(t: Array, y: Values, p: Values) -> PyTree:
        return _rates(equations, t, y, equations.parameters_on(y, p)), equations.tests(t, y, p)

    return varies_with_time(watched, equations)


def _total(rates: list[Array]) -> Array:
    return functools.reduce(jnp.add, (rate.sum() for rate in rates))


def _chosen(rates: list[Array], target: Array) -> list[Array]:
    """For each of the rates, whether the target falls within its share of their running sum."""
    found, before = [], None
    for rate in rates:
        after = rate.sum() if before is None else before + rate.sum()
        here = (target < after) & (True if before is None else target >= before)
        if rate.ndim:
            passed = lax.cumsum(rate.ravel()) <= target - (0 if before is None else before)
            cells = np.arange(rate.size, dtype=np.float32).reshape(rate.shape)
            here &= (cells == jnp.where(passed, np.float32(1), 0).sum()) & (rate > 0)
        found.append(here)
        before = after
    return found


def _going(flight: _Flight) -> Array:
    return (flight.left > 0) & (flight.drawn < MOST_EVENTS)


def _goes_on(flight: _Flight) -> Array:
    return _count(_going(flight)) > 0


def _count(paths: Array) -> Array:
    # XLA sums floats faster than it reduces booleans.
    return jnp.where(paths, np.float32(1), 0).sum().astype(jnp.int32)


def _fused(new: PyTree, old: PyTree) -> PyTree:
    """With all that has changed computed in one kernel."""
    leaves, structure = jax.tree.flatten(new)
    pairs = enumerate(zip(leaves, jax.tree.leaves(old), strict=True))
    changed = fuse({k: x for k, (x, was) in pairs if x is not was and x.dtype.kind == "f"})
    return jax.tree.unflatten(structure, [changed.get(k, x) for k, x in enumerate(leaves)])
