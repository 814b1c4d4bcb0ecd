"""What happens to a path at the start of a step, before the solver moves it."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from ..._core.equations import Values, Wall
from ..terms import Clock
from .dice import Dice


class Effect(NamedTuple):
    """`lost` is the share of the step that was too coarse for the events, and `least` the lowest
    of their rates."""

    y: Values
    lost: Any = 0.0
    least: Any = 0.0


class Event(Protocol):
    """It must be hashable."""

    @property
    def channels(self) -> int: ...

    def __call__(self, clock: Clock, y: Values, p: Values, dice: Dice) -> Effect: ...


def affordable(walls: Iterable[Wall], y: Values, p: Values, change: Values) -> Values:
    """The change, shortened as a whole if it would cross a wall."""
    share = 1.0
    for wall in walls:
        if wall.compartment in change:
            room, loss = jnp.maximum(wall.room(y, p), 0), -wall.inward(change)
            binds = loss > room
            share = jnp.minimum(share, jnp.where(binds, room, 1) / jnp.where(binds, loss, 1))
    return {name: share * value for name, value in change.items()}
