"""Events that come when a test on the state turns true."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.graphs import Graph, Variable, is_float
from ..._base.types import Numeric
from ..._model.components.events import Trigger
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG
from .acting import Acting

# Seen once a step, a Brownian path passes a level as if that lay so many spreads of a step further
# off (Broadie, Glasserman and Kou 1997).
_UNSEEN = 0.5826
_COMPARISONS = ("lt", "le", "gt", "ge")
_PASSING = ("convert_element_type", "copy", "select_n", "not", "ne", "eq", "broadcast_in_dim")


@dataclass(frozen=True)
class Triggers:
    equations: Equations

    @property
    def channels(self) -> int:
        return sum(acting.channels for acting in self._actings)

    @property
    def _actings(self) -> list[Acting]:
        return [Acting(self.equations, trigger.action) for trigger in self.equations.triggers]

    def at_once(self, t: Array, y: Values, p: Values, rng: EventRNG, dt: Numeric = None) -> Values:
        """Set off each trigger whose test has turned true, in their order.

        Args:
            dt: of the steps, where white noise may have passed a level unseen.
        """
        for place, trigger in enumerate(self.equations.triggers):
            holds = self.margins(t, y, p, dt)[place] > 0
            y = self.fire(place, holds & (y[trigger.state] == 0), t, y, p, rng)
            y |= {trigger.state: (holds & (self.margins(t, y, p, dt)[place] > 0)).astype(t.dtype)}
        return y

    def fire(
        self, place: int, where: Array, t: Array, y: Values, p: Values, rng: EventRNG
    ) -> Values:
        """The state after one trigger's action, at the labels `where` it is set off."""
        layout, trigger, actings = (
            self.equations.layout,
            self.equations.triggers[place],
            self._actings,
        )
        if earlier := sum(acting.channels for acting in actings[:place]):
            rng = rng.after(earlier)
        after = actings[place](Clock(t, jnp.zeros_like(t)), y, p, rng).y

        def chosen(name: str) -> Array:
            if name not in trigger.action.changed:
                return where.any()
            return layout.spread(where, trigger.over, layout.over(name))

        return {k: x if x is after[k] else jnp.where(chosen(k), after[k], x) for k, x in y.items()}

    def margins(self, t: Array, y: Values, p: Values, dt: Numeric = None) -> list[Array]:
        """For each trigger, how far its test is from turning. It is above 0 where that holds."""
        equations = self.equations
        each = [functools.partial(self._margin, trigger, t, p) for trigger in equations.triggers]
        found = [margin(y) for margin in each]
        if dt is None or not equations.noises:
            return found

        def spread(margin: Callable[[Values], Array]) -> Array:
            def moved_by(change: Values) -> Array:
                return jax.jvp(lambda x: margin(y | x), ({k: y[k] for k in change},), (change,))[1]

            variance = jnp.nan_to_num(dt * equations.variance_of(moved_by, t, y, p), posinf=0)
            return _UNSEEN * jnp.sqrt(lax.stop_gradient(variance))

        single = [place for place, margin in enumerate(found) if not margin.ndim]
        shifts = {place: spread(each[place]) for place in single}
        allowed: dict[int, Numeric] = dict.fromkeys(single, True)
        for a, b in itertools.combinations(single, 2):
            # Two tests at one level, from either side, must never hold together.
            apart = abs(found[a] + found[b]) > shifts[a] + shifts[b]
            allowed[a], allowed[b] = allowed[a] & apart, allowed[b] & apart
        return [x + shifts[k] * allowed[k] if k in shifts else x for k, x in enumerate(found)]

    def _margin(self, trigger: Trigger, t: Array, p: Values, y: Values) -> Array:
        def test(t: Array, y: Values, p: Values) -> Numeric:
            return jnp.asarray(trigger.test(t, *self.equations.namespaces(t, y, p)))

        found = _margin_of(Graph.flat(test, t, y, p), t, y, p).astype(t.dtype)
        return self.equations.layout.fitted(trigger.state, found)


def _margin_of(graph: Graph, *arguments: Numeric) -> Array:
    """Of the graph's one result: the gap between the sides of the comparison that decides it."""
    variables = [
        *graph.results,
        *(x for each in graph.leading_to(graph.results) for x in each.inputs),
    ]
    values = dict(zip(map(id, variables), graph.evaluate(variables, *arguments), strict=True))

    def size(variable: Variable) -> Numeric:
        made = graph.maker_of(variable)
        if made and made.name in _COMPARISONS and is_float(made.inputs[0]):
            return abs(values[id(made.inputs[0])] - values[id(made.inputs[1])])
        if made and made.name in ("and", "or"):
            return abs(
                (jnp.minimum if made.name == "and" else jnp.maximum)(*map(margin, made.inputs))
            )
        return size(made.inputs[0]) if made and made.name in _PASSING else 1.0

    def margin(variable: Variable) -> Array:
        own = size(variable) + 1e-30
        return jnp.where(values[id(variable)] != 0, own, -own)

    return margin(graph.results[0])
