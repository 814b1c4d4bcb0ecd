"""What one of a model's events does to a path."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._base.types import PyTree
from ..._model.components.events import OVERDRAWN, Action
from ..._model.equations import Equations, Values
from ..clock import Clock
from ..random.event_rng import EventRNG
from ..random.samplers import binomial
from .base import Effect, affordable, in_whole_people

# Two amounts are the same if they differ by less than this share.
_SAME = 1e-4


@dataclass(frozen=True)
class Acting:
    """Applies an action at the time `clock.t`. All its values are from the state before it."""

    equations: Equations
    action: Action

    @property
    def channels(self) -> int:
        return 2 * self.equations.counts

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        equations, action, t = self.equations, self.action, clock.t
        counted = [k for k in action.changed if equations.counts and k not in equations.switches]
        added = counted or [name for name, _ in action.change]

        def wanted(y: Values) -> Values:
            return equations.like(y, action.moves(t, *equations.namespaces(t, y, p)))

        def possible(part: Values) -> Values:
            moves = wanted(y | part)
            return affordable(equations, y | part, p, {name: moves[name] for name in added})

        asked = y | {name: y[name] + x for name, x in wanted(y).items()}
        values = action.values(t, *equations.namespaces(t, y, p))
        asked |= equations.like(y, {name: values[name] for name, _ in action.set})
        change = _drawn(possible, {k: y[k] for k in counted}, rng) if counted else possible({})
        after, overdrawn = asked | {name: y[name] + x for name, x in change.items()}, False
        for bound in (x for x in equations.domain if x.compartment in action.changed):
            slack = 8 * jnp.finfo(t.dtype).eps * abs(y[bound.compartment])
            overdrawn |= jnp.any(bound.distance(asked, p) < -slack)
            after = bound.raised(after, p, bound.distance(after, p) < 0, 0.0)
        if OVERDRAWN in y:
            after[OVERDRAWN] = jnp.where(overdrawn, 1, y[OVERDRAWN])
        return Effect(after)


def _drawn(means_at: Callable[[Values], Values], y: Values, rng: EventRNG) -> Values:
    """A change in whole people. A loss in proportion to its compartment is a binomial draw.

    The other changes follow those draws as they would follow the compartments, so totals hold.
    """
    means, along = jax.linearize(means_at, y)
    zeros = jax.tree.map(jnp.zeros_like, y)
    own = {name: along(zeros | {name: people})[name] for name, people in y.items()}
    is_share = {name: (x < 0) & _is_same(own[name], x) for name, x in means.items()}
    chances = {k: jnp.where(is_share[k], -means[k] / jnp.maximum(y[k], 1), 0) for k in y}
    # All are drawn as one array, since each sampler takes long to compile.
    (people, unravel), chance = ravel_pytree(y), ravel_pytree(chances)[0]
    first, second = rng.over(people.shape).uniforms(2)
    lost = binomial(first, people, jnp.minimum(chance, 1))
    moved = along(
        unravel(jnp.where(chance > 0, lost / jnp.where(chance > 0, chance, 1) - people, 0))
    )
    lost, shapes = unravel(lost), {x.shape for x in y.values()}
    change = {k: jnp.where(is_share[k], -lost[k], means[k] + moved[k]) for k in y}
    if len(y) > 1 and len(shapes) == 1:
        following = along({name: y[name] * is_share[name] for name in y})
        gains = [jnp.where((x > 0) & _is_same(following[k], x), x, 0) for k, x in means.items()]
        left, rest = sum(lost.values()), sum(-means[name] * is_share[name] for name in y)
        # Those who leave one compartment each choose where to go, and do not split in fixed parts.
        splits = (sum(1 * x for x in is_share.values()) == 1) & (sum(gains) < rest * (1 + _SAME))
        given = jnp.stack(gains), second.reshape(len(y), *shapes.pop())
        for name, gain, sent in zip(
            means, gains, lax.scan(_send, (left, rest), given)[1], strict=True
        ):
            change[name] = jnp.where(splits & (gain > 0), sent, change[name])
    rounding = {x.shape: rng.after(1).over(x.shape).uniforms(1)[0] for x in y.values()}
    return in_whole_people(change, y, rounding, _SAME)


def _send(waiting: PyTree, to: PyTree) -> tuple[PyTree, Array]:
    """Of the people left, whose mean is `rest`, send those of a compartment with that `gain`."""
    (left, rest), (gain, u) = waiting, to
    chance = jnp.where(_is_same(gain, rest), gain > 0, gain / jnp.where(rest > 0, rest, 1))
    sent = binomial(u, left, chance.clip(0, 1))
    return (left - sent, rest - gain), sent


def _is_same(one: Array, other: Array) -> Array:
    return abs(one - other) <= _SAME * abs(other)
