"""Keep each cell of a model with groups inside its bounds, and leave the other cells alone."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.types import Numeric
from ..._base.xla import fuse
from ..._model.components.bounds import Bound
from ..._model.components.demography import noise_of
from ..._model.equations import Equations, Values
from ..._model.groups.directions import direction_of
from ..._model.groups.layout import Over
from ..._model.groups.routes import net_change
from ..._model.structure import local_noises
from .at_bounds import at_bounds
from .base import moved
from .bounded_noise import (
    ABSORBING_SPREAD,
    LEAST_SHARE,
    MOST_USED,
    SAFE_SPREAD,
    bounded_normal,
    spread_towards,
)


class Moves(NamedTuple):
    """A change of state, as the amounts of any `flows` and the `rest`."""

    flows: Values
    rest: Values


class Drifted(NamedTuple):
    """A state, the moves that were made to reach it, and the share that each bound cut of them."""

    y: Values
    made: Moves
    cut: dict[Bound, Array]


def drift_within(
    equations: Equations,
    y: Values,
    moves: Moves,
    floors: Mapping[Bound, Array],
    p: Values,
    named: Mapping[str, Numeric],
) -> Drifted:
    """Make the moves, as far as each cell keeps its least distance to each bound.

    A source that cannot bear its flows cuts those alone, so people are conserved. Any other
    overdraft slows all compartments at its labels of the closed groups.
    """
    layout, routes, closed = equations.layout, equations.routes, equations.closed_groups
    rooms = {bound: bound.distance(y, p) - floor for bound, floor in floors.items()}

    def change_by(moves: Moves) -> Values:
        net = net_change(routes, moves.flows, named) | {k: moves.flows[k] for k in equations.totals}
        return moved(dict.fromkeys(moves.rest, 0.0) | net, moves.rest) if net else moves.rest

    shares: dict[Bound, Numeric] = {}
    if routes:
        sources = {x.compartment: room for x, room in rooms.items() if x.ceiling is None}
        # With no plain step to agree with, a source need not wait to be overdrawn.
        pressed = equations.demographic == "diffusion" or _is_overdrawn(change_by(moves), sources)
        flows, found = _affordable_flows(equations, moves.flows, sources, pressed)
        moves, shares = Moves(flows, moves.rest), {Bound(name): x for name, x in found.items()}
    change = change_by(moves)
    others = {x: room for x, room in rooms.items() if x.ceiling or x.compartment in moves.rest}
    if others:
        rounding = _rounding(equations, y)
        own = {}
        for bound, room in others.items():
            loss, over = -bound.inward(change), layout.over(bound.compartment)
            own[bound] = _share(room, loss, loss > room + layout.spread(rounding, closed, over))
            shares[bound] = shares.get(bound, 1.0) * own[bound]
        gathered = (
            layout.gathered(x, layout.over(k.compartment), closed, "min") for k, x in own.items()
        )
        share = functools.reduce(jnp.minimum, gathered)
        change, *made = (scaled_by_cell(equations, x, share, closed) for x in (change, *moves))
        moves = Moves(*made)
    y = moved(y, change)
    for bound, floor in floors.items():
        y = bound.raised(y, p, bound.distance(y, p) < floor, floor)
    return Drifted(y, moves, {bound: 1 - share for bound, share in shares.items()})


def scaled_by_cell(equations: Equations, values: Values, factor: Numeric, over: Over) -> Values:
    """Each value times a factor at its labels. Where it has fewer groups, the least one."""
    layout = equations.layout
    return {k: x * layout.gathered(factor, over, layout.over(k), "min") for k, x in values.items()}


def _rounding(equations: Equations, y: Values) -> Numeric:
    """What is lost in the rounding of the total, at each label of the closed groups."""
    layout, closed = equations.layout, equations.closed_groups
    sizes = [layout.gathered(abs(y[k]), layout.over(k), closed) for k in equations.compartments]
    return jnp.finfo(sizes[0].dtype).eps * sum(sizes)


def _is_overdrawn(change: Values, rooms: Values) -> Numeric:
    found = (jnp.any(-change[name] > room) for name, room in rooms.items() if name in change)
    return functools.reduce(jnp.logical_or, found, False)


def _affordable_flows(
    equations: Equations, flows: Values, rooms: Values, pressed: Numeric
) -> tuple[Values, Values]:
    """The flows, cut to what each source can bear with no inflow, and each source's share."""
    routes, drawn = equations.routes, dict[str, Numeric]()
    for name, route in routes.items():
        if route.source in rooms:
            own = route.leaving(jnp.maximum(flows[name], 0))
            drawn[route.source] = drawn.get(route.source, 0.0) + own
        if route.target in rooms and route.is_plain:
            drawn[route.target] = drawn.get(route.target, 0.0) - jnp.minimum(flows[name], 0)
    shares = {k: _share(rooms[k], x, pressed & (x > rooms[k])) for k, x in drawn.items()}
    cut = {}
    for name, route in routes.items():
        forward = route.at_source(shares.get(route.source or "", 1.0))
        backward = shares.get(route.target or "", 1.0) if route.is_plain else 1.0
        cut[name] = flows[name] * jnp.where(flows[name] < 0, backward, forward)
    return fuse((cut, shares))


def _share(room: Array, loss: Array, binds: Array) -> Array:
    return jnp.where(binds, room, 1) / jnp.where(binds, loss, 1)


def with_unit_directions(equations: Equations, p: Values) -> Values:
    """The parameters, such that each local noise's column holds its plain coefficients."""
    local = set(map(direction_of, local_noises(equations)))
    return {name: value for name, value in p.items() if name not in local}


def shake_within(
    equations: Equations, t: Numeric, y1: Values, p: Values, normals: Values, root: Array
) -> tuple[Values, Numeric]:
    """Apply each noise in turn, bounded where it vanishes at a bound.

    Args:
        normals: those of the shared noises, and 1 for the others.
        root: the square root of the step.

    Returns:
        The state, and how strongly any noise was bent at each label of the closed groups.
    """
    layout, closed, unit = (
        equations.layout,
        equations.closed_groups,
        with_unit_directions(equations, p),
    )
    links = equations.link_noises(t, y1, p)
    columns = equations.diffusion(t, y1, unit)
    columns = {noise: x for noise, x in columns.items() if noise not in map(noise_of, links)}
    vanishes = vanishing_at_bounds(equations, t, y1, unit, columns)
    totals = {
        bound: sum(abs(spread_towards(bound, columns[noise], y1, p, root)) for noise in noises)
        for bound, noises in vanishes.items()
    }
    y, strongest = y1, 0.0
    for noise, column in columns.items():
        is_local = noise in local_noises(equations)
        over = layout.over(direction_of(noise)) * is_local
        z = p[direction_of(noise)] if is_local else normals[noise]
        guarded, extremes = [], [jnp.zeros(layout.lengths(over), root.dtype)] * 3
        for bound in (bound for bound in vanishes if noise in vanishes[bound]):
            holds = vanishes[bound][noise] & (bound.distance(y, p) >= 0)
            spread = jnp.where(holds, spread_towards(bound, column, y, p, root), 0)
            extremes = [
                jnp.maximum(so_far, layout.gathered(x, layout.over(bound.compartment), over, "max"))
                for so_far, x in zip(
                    extremes, (spread, -spread, holds * totals[bound]), strict=True
                )
            ]
            guarded.append((bound, holds, spread, bound.distance(y, p)))
        below, above, widest = extremes
        strength = jnp.clip(widest / SAFE_SPREAD - 1, 0, 1)
        strongest = jnp.maximum(strongest, layout.gathered(strength, over, closed, "max"))
        if noise in equations.noises_by_label and not is_local:
            # Its normals are in its column. One factor for them and their opposites keeps the mean.
            z = MOST_USED / jnp.maximum(jnp.maximum(below, above), MOST_USED)
        elif guarded:
            z = bounded_normal(z, below, above, strength, is_rare=True)
        y = moved(y, fuse(scaled_by_cell(equations, column, z, over)), root)
        for bound, holds, spread, before in guarded:
            after = bound.distance(y, p)
            absorbed = (abs(spread) > ABSORBING_SPREAD) & (after < 2 * LEAST_SHARE * before)
            y = bound.raised(y, p, holds & (absorbed | (after < 0)), 0.0)
    for flow, sizes in links.items():
        z = _clipped_on_links(equations, flow, root * sizes, y, p[direction_of(noise_of(flow))])
        y = moved(y, equations.carried(flow, root * sizes * z))
    return y, strongest


def vanishing_at_bounds(
    equations: Equations, t: Numeric, y: Values, p: Values, columns: Mapping[str, Values]
) -> dict[Bound, Values]:
    """For each bound and each noise that moves it, whether that noise stops there, by cell."""
    people = set(map(noise_of, equations.flows)) if equations.demographic else set()

    def field(y: Values) -> dict[str, Values]:
        return {noise: x for noise, x in equations.diffusion(t, y, p).items() if noise in columns}

    found = {}
    asked = [x for x in equations.domain if x.ceiling or not people.issuperset(columns)]
    left = dict(zip(asked, at_bounds(field, asked, y, p, True) if asked else (), strict=True))
    for bound in equations.domain:
        own = (noise for noise, column in columns.items() if bound.compartment in column)
        found[bound] = {
            noise: (noise in people and not bound.ceiling) or ~(abs(left[bound][noise]) > 0)
            for noise in own
        }
    return found


def _clipped_on_links(equations: Equations, flow: str, sizes: Array, y: Values, z: Array) -> Array:
    """The normals, such that a cell gives less than half to the links on either side of it."""
    route = equations.routes[flow]

    def room(name: str | None, drawn: Array) -> Array:
        return jnp.maximum(y[name or ""], 0) / jnp.where(drawn > 0, drawn, 1)

    at_source = route.at_source(room(route.source, route.leaving(route.amounts(sizes))))
    at_target = route.at_target(room(route.target, route.landing(sizes)))
    most = MOST_USED / 2 * jnp.minimum(route.on_links(at_source), at_target)
    return jnp.clip(z, -most, most)
