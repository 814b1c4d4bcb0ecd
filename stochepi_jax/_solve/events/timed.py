"""Apply the events of a timetable that fall between two times."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.types import Numeric, PyTree
from ..._model.components.events import ROW, SEEN, Timetable, rounding_at
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG
from .base import Event

_MORE_IN_A_STEP = 3


@dataclass(frozen=True)
class Timed:
    """A timetable, with an `Event` for each of its actions."""

    equations: Equations
    timetable: Timetable
    actions: tuple[Event, ...]

    @property
    def channels(self) -> int:
        return max(action.channels for action in self.actions)

    @property
    def in_steps(self) -> bool:
        """Whether events fall within steps: in a discrete model, or at each path's own times."""
        own = self.timetable.parameters.intersection(self.equations.per_path_parameters)
        return self.equations.discrete or bool(own)

    def due(self, start: Numeric, end: Numeric, p: Values) -> Array:
        """How often each entry comes after `start`, and by `end`."""
        start, end, p = lax.stop_gradient((start, end, p))
        return self.timetable.counts(end, p) - self.timetable.counts(start, p)

    def just_before(self, t: Array, p: Values) -> Array:
        """A `start` that lets in the events at a run's first time. The long run is past them."""
        at, every, _ = self.timetable.times(p, t)
        reach = abs(t) + jnp.where(every < np.inf, abs(at), 0).max()
        return t if self.timetable.has_no_start else t - 3 * rounding_at(reach)

    def between(
        self, start: Array, end: Array, t: Array, y: Values, p: Values, rng: PyTree
    ) -> Values:
        """One path's state after those events, all applied at the time t, in their order."""
        timetable, due = self.timetable, self.due(start, end, p)
        most, counts = timetable.most_at_once, timetable.counts(*lax.stop_gradient((end, p)))
        kinds = np.array([entry.action for entry in timetable.entries], np.int32)
        rows, places = jnp.asarray(timetable.rows, t.dtype), np.arange(len(kinds), dtype=np.int32)
        # Just after its time, an event sees the rates and covariates that hold from then on.
        clock = Clock(t + lax.stop_gradient(rounding_at(t)), jnp.zeros_like(t))

        def apply(state: tuple[Values, Array], _: None = None) -> tuple[tuple[Values, Array], None]:
            y, left = state
            place = (left > 0).argmax()
            kind, own = (
                jnp.where(left[place] > 0, jnp.asarray(kinds)[place], -1),
                p | {ROW: rows[place]},
            )
            drawing = rng and _for_occurrence(rng, place, counts[place] - left[place])
            for number, action in enumerate(self.actions):
                after = action(clock, y, own, drawing).y
                y = {
                    k: x if x is after[k] else jnp.where(kind == number, after[k], x)
                    for k, x in y.items()
                }
            return (y, left - ((places == place) & (kind >= 0))), None

        # Within a step, events at different times may come together too.
        most = min(most + _MORE_IN_A_STEP, len(kinds)) if self.in_steps else most
        y, left = (lax.scan(apply, (y, due), length=most) if most > 1 else apply((y, due)))[0]
        # Events that are left over had no step of their own, and the path fails.
        first = next(name for name in y if name != SEEN)
        return y | {first: jnp.where(left.any(), jnp.nan, y[first])}

    def up_to(self, end: Array, t: Array, y: Values, p: Values, rng: PyTree) -> Values:
        """As `between`, from where this path's events have been applied so far."""
        return self.between(y[SEEN], end, t, y, p, rng) | {SEEN: lax.stop_gradient(end)}


def _for_occurrence(rng: EventRNG, entry: Array, count: Array) -> EventRNG:
    """Uniforms that are the same at any step."""
    keys = jnp.stack([rng.keys[0], rng.keys[1] + entry.astype(jnp.uint32)])
    return rng._replace(keys=keys, step=count.astype(jnp.int32).astype(jnp.uint32), halved=False)
