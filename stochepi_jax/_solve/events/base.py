"""What happens to a path at the start of a step, before the solver moves it."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp

from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..random.event_rng import EventRNG
from ..terms import Clock


class Effect(NamedTuple):
    """`lost` is the share of the step that was too coarse for the events, and `least` the lowest
    of their rates, in all or for each cell."""

    y: Values
    lost: Numeric = 0.0
    least: Numeric = 0.0


class Event(Protocol):
    """It must be hashable."""

    @property
    def channels(self) -> int: ...

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect: ...


def affordable(equations: Equations, y: Values, p: Values, change: Values) -> Values:
    """The change, shortened as a whole if it would cross a bound.

    With groups, it is shortened only at that cell's labels of the closed groups.
    """
    share, layout, closed = 1.0, equations.layout, equations.closed_groups
    for bound in equations.domain:
        if bound.compartment in change:
            distance, loss = jnp.maximum(bound.distance(y, p), 0), -bound.inward(change)
            binds = loss > distance
            own = jnp.where(binds, distance, 1) / jnp.where(binds, loss, 1)
            own = layout.gathered(own, layout.over(bound.compartment), closed, "min")
            share = jnp.minimum(share, own)
    return {k: layout.gathered(share, closed, layout.over(k), "min") * x for k, x in change.items()}
