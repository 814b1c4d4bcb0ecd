"""What a model's start settles into without the infection, and without the noise."""

import dataclasses
from enum import IntEnum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.equations import Values
from .._model.groups.layout import total
from .._model.model import Model
from .._solve.history import Delayed
from .conservation import conserved_directions
from .delayed_stability import delayed_eigenvalues
from .disease_free import DiseaseFree
from .flow import DEEPEST, Course, follow, in_forward_mode, is_at_rest, top_growth
from .roots import find_root, root_of_many
from .seasons import Season, time_dependence
from .sizes import has_many_cells

_RELAXATION_STEPS, _MORE_SAMPLES = 150, 48
_ROUNDS, _PERIODS_IN_A_ROUND = 4, 12
# A cycle that the seasons do not set is averaged over so many turns, and may last so many seasons.
_TURNS, _PERIODS_IN_A_TURN = 20, 2.4


class Kind(IntEnum):
    """A root; a cycle with the rates' own period; any other cycle, or chaos; boundless growth."""

    POINT, FORCED, WANDERING, GROWING = range(4)


class Attractor(NamedTuple):
    """The uninfected compartments in the long run.

    Attributes:
        state: a place on it, at the phase of the start.
        mean: the root at the mean rates or, where there is none, the mean over time.
        nearby: where it wanders, another place on it. Else the same.
        memory: where it wanders, a time that holds many turns. Else 0.
    """

    state: Array
    mean: Array
    nearby: Array
    kind: Numeric
    memory: Array
    season: Season


def attractor_of(free: DiseaseFree, model: Model) -> Attractor:
    return _attractor(free, free.season(model), dict(model.parameters), model.start())


class Host(eqx.Module):
    """The drift of the others, where there is no infection.

    Attributes:
        absent: those that the start never brings in, such as a strain with no case. They are kept
            at exactly zero, since rounding would grow.
        barred: those that no parameter would bring in either, and that so have no derivative.
    """

    free: DiseaseFree = eqx.field(static=True)
    p: Values
    season: Season
    absent: Numeric = False
    barred: Numeric = False

    def at(self, t: Numeric, x: Array) -> Array:
        return jnp.where(self.barred, 0, self.free.rates(t, self.cleared(x), self.p))

    def mean(self, x: Array) -> Array:
        if not self.free.form.forced:
            return self.at(self.free.t_start, x)
        return self.season.mean(jax.vmap(self.at, (0, None))(self.season.times, x))

    def cleared(self, x: Array) -> Array:
        return jnp.where(self.barred, 0, x - lax.stop_gradient(jnp.where(self.absent, x, 0)))

    def starting_from(self, first: Array) -> "Host":
        def absent_with(p: Values) -> Array:
            def spread(_: int, absent: Array) -> Array:
                some = jnp.where(absent, 0, 1.1 * first + 0.01 * abs(first).sum())
                return absent & (Host(self.free, p, self.season).mean(some) == 0)

            return lax.fori_loop(0, len(first), spread, first == 0)

        both = jax.tree.map(lambda x: jnp.stack([x, x + 0.37 * (x == 0)]), self.p)
        absent, always = jax.vmap(absent_with, axis_size=2)(lax.stop_gradient(both))
        return dataclasses.replace(self, absent=absent, barred=absent & always)

    def root(self, near: Array) -> Array:
        if has_many_cells(self.free.equations):
            x = root_of_many(self.mean, lax.stop_gradient(self).mean, near, _RELAXATION_STEPS)
        else:
            x = find_root(self.mean, near, _RELAXATION_STEPS, follow_flow=True)
        x = self.cleared(x)
        return x - lax.stop_gradient(jnp.where(abs(x) < 1e-13 * abs(x).max(), x, 0))

    def around(self, start: Array, edges: Array, floor: Array | None = None) -> tuple[Array, Array]:
        """The others at the last edge and amid each cell, by the implicit midpoint rule."""

        free = self.free

        def cell(x: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            def rates_at(x: Array) -> tuple[Array, Array]:
                rates = free.rates_between_pulses((ends[0] + ends[1]) / 2, self.cleared(x), self.p)
                rates = jnp.where(self.barred, 0, rates)
                return rates, rates

            (slope, rates), length = jax.jacfwd(rates_at, has_aux=True)(x), ends[1] - ends[0]
            move = length * jnp.linalg.solve(jnp.eye(len(x)) - length / 2 * slope, rates)
            after = x + move
            if free.equations.timetable:
                after = free.layout.vector(
                    free.pulsed(*ends, free.whole(after), self.p), free.others
                )
            return after if floor is None else jnp.maximum(after, floor), x + move / 2

        return lax.scan(cell, start, (edges[:-1], edges[1:]))


@compiled_quickly()
def attracts(host: Host, others: Array) -> Array:
    """Whether a root of the others is stable at the mean rates."""
    return top_growth(jax.jacfwd(host.mean)(others), jnp.full(len(others), True))[0] <= 0


def is_forced(free: DiseaseFree) -> bool:
    return free.form.forced and time_dependence(free.equations) == "periodic"


@compiled_quickly(static=1)
def uninfected_start(free: DiseaseFree, season: Season, p: Values, start: Values) -> Array:
    """The others' start. In a closed population the infected go back to those they came from."""
    equations, layout = free.equations, free.layout
    others, infected = (layout.vector(start, x, float) for x in (free.others, free.infected))
    fixed, p, y, season = lax.stop_gradient((others, p, start, season))
    size, pooled = total(map(abs, y.values())) / equations.cells, has_many_cells(equations)
    trace = jnp.full_like(infected, 1e-3 * size)
    drawn = jax.jvp(
        lambda v: free.mean_rates(season, fixed + 1e-6 * size, p, v), (trace,), (trace,)
    )
    rows = conserved_directions(equations, _MORE_SAMPLES, pooled, season.times, p, y)
    shares, sides = jnp.nan_to_num(jnp.maximum(-drawn[1], 0)), (free.others, free.infected)
    if not pooled:
        of_others, of_infected = map(free.places, sides)
        return others + _returned(rows, of_others, of_infected, shares, infected)

    # Each cell is taken as a population of its own, which keeps the totals of any set of cells.
    def by_cell(values: Array, names: tuple[str, ...]) -> Array:
        parts = layout.split(values, names).items()
        each = [equations.in_each_cell(x * (jnp.size(x) / equations.cells), k) for k, x in parts]
        return jnp.stack(list(map(jnp.ravel, each)), axis=1)

    places = [np.array(list(map(equations.compartments.index, x))) for x in sides]
    given = by_cell(shares, free.others), by_cell(infected, free.infected)
    back = lax.map(lambda x: _returned(rows, places[0], places[1], *x), given)
    over = equations.cells_over
    parts = zip(free.others, back.T.reshape(-1, *layout.lengths(over)), strict=True)
    gathered = {name: layout.gathered(x, over, layout.over(name)) for name, x in parts}
    return others + layout.vector(gathered, free.others)


def _returned(
    rows: Array, others: np.ndarray, sick: np.ndarray, shares: Array, infected: Array
) -> Array:
    """What the others gain, by the `shares` that infection draws, to keep the totals in `rows`."""
    least = 1e-10 if infected.dtype == jnp.float64 else 1e-5
    totals = jnp.where(abs(rows.T @ rows) > least, rows.T @ rows, 0)
    own, owed = totals[:, others], totals[:, sick] @ infected
    shares = jnp.nan_to_num(shares / (abs(own[others]) @ shares), posinf=0)
    back = shares * (own.T @ (jnp.linalg.pinv(own * shares @ own.T, least) @ owed))
    # A total that the infection does not draw on shares them evenly.
    rest = jnp.linalg.pinv(own, least) @ (owed - own @ back)
    return back + jnp.where(abs(rest) > least * abs(infected).sum(), rest, 0)


@compiled_quickly(static=1)
def _attractor(free: DiseaseFree, season: Season, p: Values, start: Values) -> Attractor:
    if not free.others:
        none = jnp.zeros(0)
        return Attractor(none, none, none, jnp.int32(Kind.POINT), none.sum(), season)
    first = uninfected_start(free, season, p, start)
    host = Host(free, p, season)
    if free.form.linear:
        found = _of_linear(host, first)
    else:
        host = host.starting_from(lax.stop_gradient(first))
        found = (_by_root if has_many_cells(free.equations) else _by_following)(host, first)
    if free.form.remembers:
        found = _with_past(free, p, first, found)
    elif is_forced(free):
        found = _with_seasons(host, first, found)
    found = found._replace(**{k: host.cleared(getattr(found, k)) for k in Attractor._fields[:3]})
    wanders = found.kind == Kind.WANDERING
    return found._replace(
        nearby=lax.stop_gradient(jnp.where(wanders, found.nearby, found.state)),
        kind=jnp.int32(found.kind),
        memory=lax.stop_gradient(jnp.where(wanders, found.memory, 0)),
    )


def _of_linear(host: Host, first: Array) -> Attractor:
    """A linear system has one root for each start, unless it grows."""
    root, season = host.root(first), host.season
    fixed, size = lax.stop_gradient((root, abs(first).sum()))
    peak = jnp.maximum(abs(fixed), abs(lax.stop_gradient(first)))
    rests = is_at_rest(host.mean, fixed, peak, 0.1)
    grows = ~rests & (abs(fixed).sum() > 100 * size)
    # Growth at a constant rate keeps the shares of the compartments, at a size that float32 holds.
    root = root * jnp.where(grows & (size > 0), jnp.minimum(1e9 * size / abs(fixed).sum(), 1), 1)
    return Attractor(root, root, root, jnp.where(grows, Kind.GROWING, 0), 0 * size, season)


def _by_root(host: Host, first: Array) -> Attractor:
    """Implicit steps that lengthen lead to a root. Unless that is stable, the hosts wander."""
    root, start = host.root(first), lax.stop_gradient(first)
    fixed, still = lax.stop_gradient((root, host))
    rests = is_at_rest(still.mean, fixed, jnp.maximum(abs(fixed), abs(start)), 1e-3)
    signed = host.free.layout.mask(host.free.others, host.free.equations.signed)
    rests &= (signed | (fixed >= -1e-6 * abs(fixed).max())).all()
    grows = ~rests & (abs(fixed).sum() > 1e6 * abs(start).sum())
    kind = jnp.select([rests, grows], [Kind.POINT, Kind.GROWING], Kind.WANDERING)
    state = jnp.where(rests | grows, root, start)
    turn = 2 * jnp.pi / abs(jax.jacfwd(still.mean)(start)).max()
    return Attractor(
        state, state, 1.1 * start, kind, _TURNS * _PERIODS_IN_A_ROUND * turn, host.season
    )


def _by_following(host: Host, first: Array) -> Attractor:
    numbers, unravel = ravel_pytree((first, host.p))
    signed, season = (
        host.free.layout.mask(host.free.others, host.free.equations.signed),
        host.season,
    )

    def course_of(numbers: Array, fixed: Host) -> Course:
        first, p = unravel(numbers)
        found = follow(dataclasses.replace(fixed, p=p).mean, first, signed)
        return jax.tree.map(lambda x: x.astype(first.dtype), found)

    course = in_forward_mode(course_of)(numbers, lax.stop_gradient(host))
    rests, fixed = course.rests > 0, lax.stop_gradient(course)
    end = jnp.where(rests, course.state, fixed.state)
    root = host.root(end)
    grows = abs(fixed.state).sum() > 1e14 * abs(first).sum()
    kind = jnp.select([rests, grows], [Kind.POINT, Kind.GROWING], Kind.WANDERING)
    mean = jnp.where(rests, root, jnp.where(grows, end, fixed.integral / fixed.elapsed))
    state = jnp.where(rests, root, end)
    return Attractor(state, mean, fixed.earlier, kind, _TURNS * fixed.cycle_time, season)


def _with_past(free: DiseaseFree, p: Values, first: Array, found: Attractor) -> Attractor:
    """Delays were at rest so far. Where that hides a cycle, only the model's own steps find it."""
    p, mean, season = lax.stop_gradient((p, found.mean, found.season))
    directions = np.eye(free.layout.size(free.equations.compartments))[:, free.places(free.others)]
    directions = directions * ((mean != 0) | (first != 0))
    rates = delayed_eigenvalues(free.equations, season, free.whole(mean), p, directions)
    top = rates[rates.real.argmax()]
    longest = jnp.array(list(Delayed(free.equations).lags(p).values())).max()
    unstable = top.real * longest > (1e-5 if mean.dtype == jnp.float64 else 1e-3)
    wanders = unstable | is_forced(free) | (found.kind == Kind.WANDERING)
    turn = jnp.where(unstable, 2 * jnp.pi / abs(top) + 0.5 / top.real, longest)
    return found._replace(
        state=jnp.where(unstable, first, found.state),
        nearby=jnp.where(unstable, found.mean, found.state),
        kind=jnp.where(wanders, Kind.WANDERING, found.kind),
        memory=jnp.maximum(found.memory, _TURNS * jnp.maximum(turn, season.length)),
    )


def _with_seasons(host: Host, first: Array, found: Attractor) -> Attractor:
    """Newton's method finds a cycle of one period. It must be stable, and the start draw near."""
    free, season, size = host.free, found.season, len(first)

    def next_period(x: Array) -> Array:
        return host.around(x, season.edges[0])[0]

    def damp(x: Array, gap: Array, slope: Array) -> tuple[Array, Array]:
        # The damping leaves a conserved total as it is.
        return gap, slope - jnp.finfo(x.dtype).eps ** 0.5 * jnp.eye(size)

    def cycle_near(guess: Array) -> tuple[Array, Array]:
        # The mean's derivative carries that of any conserved total.
        guess = lax.stop_gradient(guess - found.mean) + found.mean
        steps = 3 if free.form.linear else 6
        x = find_root(lambda x: next_period(x) - x, guess, steps, regularize=damp)
        slope, end = lax.stop_gradient(jax.jacfwd(lambda x: (next_period(x),) * 2, has_aux=True)(x))
        reached = ~jnp.broadcast_to(host.absent, size)
        multipliers = jnp.linalg.eigvals(jnp.nan_to_num(slope) * (reached & reached[:, None]))
        slack = jnp.finfo(x.dtype).eps ** 0.4
        closes = (abs(end - x) <= 10 * slack * (abs(x) + 1e-3 * abs(first).max())).all()
        return x, closes & (abs(multipliers).max() < 1 + slack)

    if free.form.linear:
        cycle, _ = cycle_near(found.mean)
        grows = found.kind == Kind.GROWING
        state, kind = (
            jnp.where(grows, found.state, cycle),
            jnp.where(grows, found.kind, Kind.FORCED),
        )
        return found._replace(state=state, kind=kind)

    signed = free.layout.mask(free.others, free.equations.signed)
    start, edges, fixed = lax.stop_gradient((first, season.edges[0], host))

    def onward(x: Array, _: None) -> tuple[Array, Array]:
        x = fixed.around(x, edges, jnp.where(signed, -jnp.inf, DEEPEST * start))[0]
        return x, x

    last, visited = lax.scan(onward, start, length=_ROUNDS * _PERIODS_IN_A_ROUND)
    cycles, stable = lax.map(cycle_near, jnp.stack([last, found.mean]))
    distances = (abs(visited - cycles[:, None]) / (abs(visited).max(axis=0) + 1e-30)).max(axis=-1)
    farthest = distances.reshape(2, _ROUNDS, -1).max(axis=-1)
    nears = (farthest[:, -1] < 1e-3) | (farthest[:, 1:] < 0.99 * farthest[:, :-1]).all(axis=1)
    good = stable & nears
    state = jnp.where(good[0], cycles[0], jnp.where(good[1], cycles[1], last))
    kind = jnp.where(good.any(), Kind.FORCED, Kind.WANDERING)
    memory = jnp.maximum(found.memory, _TURNS * _PERIODS_IN_A_TURN * season.length)
    return Attractor(state, found.mean, visited[-2], kind, memory, season)
