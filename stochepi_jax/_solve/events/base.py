"""What happens to a path at the start of a step, before the solver moves it."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax.numpy as jnp

from ..._base.types import Numeric
from ..._model.equations import Bound, Values
from ..random.event_rng import EventRNG
from ..terms import Clock


class Effect(NamedTuple):
    """`lost` is the share of the step that was too coarse for the events, and `least` the lowest
    of their rates."""

    y: Values
    lost: Numeric = 0.0
    least: Numeric = 0.0


class Event(Protocol):
    """It must be hashable."""

    @property
    def channels(self) -> int: ...

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect: ...


def affordable(domain: Iterable[Bound], y: Values, p: Values, change: Values) -> Values:
    """The change, shortened as a whole if it would cross a bound."""
    share = 1.0
    for bound in domain:
        if bound.compartment in change:
            distance, loss = jnp.maximum(bound.distance(y, p), 0), -bound.inward(change)
            binds = loss > distance
            share = jnp.minimum(share, jnp.where(binds, distance, 1) / jnp.where(binds, loss, 1))
    return {name: share * value for name, value in change.items()}
