"""Stop an outflow as its source empties, and let the rest of the model go on.

The terms that draw on a compartment are what the drift loses when that compartment is placed at its
bound. A step takes as large a share of them as the compartment can bear, which is Filippov's
sliding motion. It mixes two values of the drift, so conserved totals stay so.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.types import Numeric
from ..._model.components.bounds import Bound
from ..._model.equations import Values

Placing = Callable[[Values], Values]
_NEAR, TRACE, _ROUNDING = 0.01, 1e-3, 1e-5


class Rationed(NamedTuple):
    """A change of state, the `share` of the drawing terms in it, and the bounds that it met.

    `matters` says which of those hold more than a trace of the population.
    """

    change: Values
    share: Numeric
    binds: dict[Bound, Array]
    matters: dict[Bound, Array]

    def lost(self, steady: Mapping[Bound, Array]) -> Numeric:
        """The share that is an error: a rate that shrinks with its source should not be cut."""
        stiff = (binds & ~steady[bound] for bound, binds in self.matters.items())
        return (1 - self.share) * functools.reduce(jnp.logical_or, stiff, False)


def ration(
    y: Values,
    change: Values,
    change_with: Callable[[Placing], Values],
    floors: Mapping[Bound, Array],
    p: Values,
) -> Rationed:
    """Cut the terms of `change` that would take a compartment of `y` past its floor.

    Args:
        change_with: gives the change again, with the drift taken at states that a function moved.
        floors: the least distance to leave to each bound. Minus infinity leaves a bound open.
    """
    if not floors:
        return Rationed(change, 1.0, {}, {})
    room = {bound: bound.distance(y, p) - floor for bound, floor in floors.items()}
    binds = {bound: -bound.inward(change) > room[bound] for bound in floors}
    without = change_with(lambda state: _brought_near(state, binds, 0.0, p))
    share = jnp.ones_like(next(iter(room.values())))
    for bound in floors:
        spare, drawn = (
            room[bound] + bound.inward(without),
            bound.inward(without) - bound.inward(change),
        )
        cut = binds[bound] & (drawn > 0)
        own = jnp.where(cut, spare, 1) / jnp.where(cut, drawn, 1)
        share = jnp.minimum(share, jnp.maximum(own, 0))
    # A rate such as S*I/(S + I) may be undefined at the bound.
    share = jnp.where(
        functools.reduce(jnp.logical_and, map(jnp.isfinite, without.values())), share, 1
    )
    mixed = {
        k: jnp.where(share < 1, x + share * (change[k] - x), change[k]) for k, x in without.items()
    }
    trace = TRACE * sum(map(abs, y.values()))
    matters = {bound: binds[bound] & (bound.distance(y, p) > trace) for bound in floors}
    return Rationed(mixed, share, binds, matters)


def steady_outflows(
    rates: Callable[[Values], Values], y: Values, now: Values, bounds: tuple[Bound, ...], p: Values
) -> dict[Bound, Array]:
    """For each bound, whether the outflow `now` would keep its pace until the source is empty."""
    near = rates(_brought_near(y, dict.fromkeys(bounds, True), _NEAR, p)) if bounds else {}
    return {bound: bound.inward(near) < jnp.minimum(bound.inward(now) / 2, 0) for bound in bounds}


def emptied(before: Values, after: Values, where: Mapping[Bound, Array], p: Values) -> Values:
    """Place exactly at its bound each compartment that only rounding has kept from it."""
    reached = {
        bound: mask & (bound.distance(after, p) < _ROUNDING * bound.distance(before, p))
        for bound, mask in where.items()
    }
    return _brought_near(after, reached, 0.0, p)


def _brought_near(y: Values, where: Mapping[Bound, Numeric], share: float, p: Values) -> Values:
    for bound, mask in where.items():
        name, distance = bound.compartment, bound.distance(y, p)
        if not (bound.ceiling and mask is True and Bound(name) in where):
            y = {**y, name: jnp.where(mask, bound.placed(y, p, share * distance)[name], y[name])}
    return y
