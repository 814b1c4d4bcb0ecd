"""What happens to a path at the start of a step, before the solver moves it."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..._base.types import Numeric, PyTree
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG


class Effect(NamedTuple):
    """`lost` is the share of the step that was too coarse for the events, if any can be, and
    `least` the lowest of their rates, in all or for each cell."""

    y: Values
    lost: Numeric = None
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


def in_whole_people(
    change: Values, y: Values, uniforms: Mapping[tuple[int, ...], Array], error: float = 0.0
) -> Values:
    """The change, rounded at random by a uniform for each shape of compartment.

    Args:
        error: how far the change may be off, in people, beyond the rounding of its own size.
    """
    shapes = {name: y[name].shape for name in change}
    for shape in dict.fromkeys(shapes.values()):
        alike = {name: x for name, x in change.items() if shapes[name] == shape}
        change = change | _whole(alike, y, uniforms[shape], error)
    return change


def _whole(change: Values, y: Values, u: Array, error: float) -> Values:
    """Rounded at random, with the same means. Changes that sum to a whole number still do."""
    rounded: Values = {}
    total: Numeric = 0.0
    size: Numeric = 0.0
    given: PyTree = 0.0
    for name, value in change.items():
        total, size = total + value, size + abs(value)
        # What rounding has moved off a whole number goes back there. Only changes that cancel
        # carry that on, since any other fraction may be real and be cancelled by a later one.
        slack = 4 * jnp.finfo(y[name].dtype).eps * size + error
        near = jnp.where(abs(total - jnp.round(total)) < slack, jnp.round(total), total)
        total, size = (jnp.where(near == 0, 0, x) for x in (total, size))
        upto = jnp.floor(near) + (u < near - jnp.floor(near))
        rounded[name] = jnp.maximum(upto - given, -y[name])
        given = given + rounded[name]
    return rounded
