"""Whole people, by Euler-multinomial steps (He, Ionides and King 2010)."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from ..._base.elementary import exp_complement, vectorised
from ..._base.xla import fuse, shared
from ..._model.equations import Equations, Values
from ..._model.groups.routes import Route
from ..clock import Clock
from ..random.event_rng import EventRNG
from ..random.samplers import binomial, poisson
from .base import Effect


@dataclass(frozen=True)
class Transitions:
    """Each person leaves with the chance that the step's rates give, by one of the flows."""

    equations: Equations

    @property
    def channels(self) -> int:
        return self._own_channels + len(self._spreading)

    @property
    def _own_channels(self) -> int:
        return (len(self.equations.flows) + 1) // 2

    @property
    def _spreading(self) -> list[str]:
        """The flows that lead from one cell to several."""
        over, routes = self.equations.layout.over, self.equations.routes
        return [k for k, x in routes.items() if x.source and x.links_over != over(x.source)]

    def __call__(self, clock: Clock, y: Values, p: Values, rng: EventRNG) -> Effect:
        equations, routes = self.equations, self.equations.routes
        t = clock.for_whole_step(equations)
        # A switch in time elsewhere in a rate would stop its power being vectorised.
        written = vectorised(lambda y: equations.rates(t, y, p), apart=True)(y)
        each = (equations.in_each_cell(written[name], name) for name in routes)
        rates, lowest = fuse(({k: written[k] for k in routes}, functools.reduce(jnp.minimum, each)))
        means = {name: jnp.maximum(rate, 0) * clock.dt for name, rate in rates.items()}
        shapes = {name: y[x.source or x.target or ""].shape for name, x in routes.items()}
        drawn = {x: rng.over(x).uniforms(len(routes)) for x in dict.fromkeys(shapes.values())}
        u = {name: drawn[shapes[name]][place] for place, name in enumerate(routes)}
        moves = {k: poisson(u[k], means[k]) for k, route in routes.items() if route.source is None}
        for source in equations.compartments:
            if own := {k: x.leaving(means[k]) for k, x in routes.items() if x.source == source}:
                moves |= _leaving(y[source], own, [u[name] for name in own])
        after = dict(y)
        for place, name in enumerate(self._spreading):
            links = routes[name].links(means[name], equations.namespaces(t, y, p)[1])
            own = rng.after(self._own_channels + place)
            moves[name] = _shared_out(routes[name], moves[name], links, own)
        for name, route in routes.items():
            change = route.change(moves[name]) | {name: route.amounts(moves[name])}
            after |= {end: after[end] + x for end, x in change.items() if end in after}
        # Beyond this a float skips whole numbers, and the path fails rather than lose people.
        most = 2.0 ** (jnp.finfo(clock.dt.dtype).nmant + 1)
        for name in (*self.equations.compartments, *self.equations.totals):
            after[name] = jnp.where(after[name] < most, after[name], jnp.nan)
        return Effect(after, least=lowest)


def _leaving(people: jnp.ndarray, means: Values, uniforms: list[jnp.ndarray]) -> Values:
    names, moves = list(means), {}
    hazard = shared(sum(means.values()) / jnp.maximum(people, 1))
    left = binomial(uniforms[0], people, exp_complement(-hazard))
    for place, (name, u) in enumerate(zip(names, uniforms[1:], strict=False)):
        rest = sum(means[other] for other in names[place:])
        moves[name] = binomial(u, left, shared(means[name] / jnp.where(rest > 0, rest, 1)))
        left -= moves[name]
    return moves | {names[-1]: left}


def _shared_out(route: Route, people: Array, means: Array, rng: EventRNG) -> Array:
    """Send each cell's people along its links in proportion to their means, link after link."""
    own = route.layout.over(route.source or "")
    others = [k for k, x in enumerate(route.links_over) if x not in own or k == len(route.over)]
    means = jnp.moveaxis(means, others, range(len(others)))
    rows = means.reshape(-1, *people.shape)
    later = lax.cumsum(rows, reverse=True)
    # The last link with a mean takes all who are left, whatever the rounding.
    is_last = lax.cumsum((rows > 0).astype(rows.dtype), reverse=True) <= 1
    chances = jnp.where(is_last, rows > 0, jnp.minimum(rows / jnp.where(is_last, 1, later), 1))

    def send(left: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        sent = binomial(rng.over(people.shape, link[0]).uniforms(1)[0], left, link[1])
        return left - sent, sent

    sent = lax.scan(send, people, (jnp.arange(len(rows)), chances))[1]
    return jnp.moveaxis(sent.reshape(means.shape), range(len(others)), others)
