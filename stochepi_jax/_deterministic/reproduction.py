"""R0 from the next-generation matrix, at a root or over one period of the rates."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import expm

from .._base.kernels import compiled_quickly
from .._base.numbers import on_host
from .._base.types import Numeric
from .._model.components.inventory import NewInfections
from .._model.equations import Values
from .._model.groups.layout import total
from .._model.model import Model
from .attractor import Attractor, Host, Kind, attractor_of, is_forced
from .disease_free import DiseaseFree
from .leading import leading_vectors, top_eigenvalue
from .linear import Stays, at_rate, fixed_stays, lags_by_cell, passed_on, slopes
from .new_infections import gains
from .roots import find_root
from .seasons import Season, time_dependence

_HOW_TO_STATE = "state the new infections, with new_infections in the model or --new-infections"
# The most that R0 may change with cells twice as long.
_ROUGH = 3e-3
# With groups and more infected cells, paths are quicker than a matrix exponential in each cell.
_MOST_EXPONENTIATED = 40
_MOST_BATCHED = 8


class Reason(IntEnum):
    """Why R0 cannot be told here. `NEEDS_PATHS` leaves it to be found along the model's paths."""

    NONE, NO_GAIN, NOT_GAINS, NEVER_LEAVE, NO_SLOPE, NEEDS_PATHS, UNSETTLED, ARISES = range(8)


REASONS = (
    "",
    f"no term was recognised as a new infection; {_HOW_TO_STATE}",
    f"the terms taken as new infections are not all gains; {_HOW_TO_STATE}",
    f"without the terms taken as new infections the infected would never leave; {_HOW_TO_STATE}",
    "the rates have no finite slope at the disease-free state",
    "it must be found along paths, which is done for known numbers, and one point at a time",
    "without the infection the model does not settle, and R0 moves with it",
    "infection arises even where there is none",
)


class Pattern(NamedTuple):
    """Over the infected cells, in a typical generation at the mean rates.

    Attributes:
        new: each one's share of the new infections.
        elasticity: the slope of ln R0 in the logarithm of its new infections. These sum to 1.
        present: the time that the generation spends in it.
    """

    new: Numeric
    elasticity: Numeric
    present: Numeric


class NextGeneration(NamedTuple):
    """R0, with the mean of the matrix F, the growth rate and what they were found at.

    Attributes:
        r0: NaN where it cannot be told, for a `reason`.
        guess: R0 at the mean rates and the mean state.
        error: of an R0 that was found along paths.
        pattern: only with groups.
    """

    r0: Numeric
    reason: Numeric
    gains: Numeric
    growth_rate: Numeric
    guess: Numeric
    attractor: Attractor
    stays: Stays
    error: Numeric = 0.0
    pattern: Pattern | None = None


def next_generation(free: DiseaseFree, stated: NewInfections, model: Model) -> NextGeneration:
    attractor = attractor_of(free, model)
    stays = stays_at(free, stated, model, attractor)
    return _next_generation(free, stated, dict(model.parameters), attractor, stays)


def seasons_need_paths(free: DiseaseFree) -> str | None:
    """What it is that, beside seasons, leaves R0 to be found along paths, if anything does."""
    if time_dependence(free.equations) != "periodic":
        return None
    if free.equations.groups and free.size > _MOST_EXPONENTIATED:
        return f"over {_MOST_EXPONENTIATED} infected cells"
    return "a delay" if free.equations.delays else None


def stays_at(free: DiseaseFree, stated: NewInfections, model: Model, attractor: Attractor) -> Stays:
    equations = free.equations
    random = bool(equations.noises or equations.jumps or equations.regimes or equations.gammas)
    moves = (on_host(attractor.kind) != Kind.POINT) | random
    return fixed_stays(free, stated, dict(model.parameters), attractor.mean, moves)


@compiled_quickly(static=2)
def _next_generation(
    free: DiseaseFree, stated: NewInfections, p: Values, attractor: Attractor, stays: Stays
) -> NextGeneration:
    equations, season, others = free.equations, attractor.season, attractor.mean
    periodic, lags = time_dependence(equations) == "periodic", lags_by_cell(equations, p)
    moves_infected = any(x in free.infected for each in equations.actions for x in each.changed)

    def matrices(t: Array, others: Array) -> tuple[Array, Array]:
        y = free.whole(others)
        return slopes(free, t, y, p), gains(free, stated, t, y, p)

    def mean_matrices(others: Array) -> tuple[Array, Array]:
        whole, new = map(season.mean, jax.vmap(matrices, (0, None))(season.times, others))
        if moves_infected:
            whole = whole.at[: free.size, : free.size].add(
                along_infected(equations.pulse_means, others)
            )
        return whole, passed_on(whole, new, stays)

    def along_infected(function: Callable[..., Values], others: Array) -> Array:
        def at(infected: Array) -> Array:
            found = function(jnp.asarray(free.t_start, float), free.whole(others, infected), p)
            return free.layout.vector(found, free.infected, float)

        return jax.jacfwd(at)(jnp.zeros(free.size))

    def pulses_at(start: Array, end: Array, others: Array) -> Array:
        """What the events in a cell do to a trace of infection."""
        return along_infected(lambda _, y, p: free.pulsed(start, end, y, p), others)

    # Where the others grow without bound, R0 must be the same when they are ten times as many.
    grown = (attractor.kind == Kind.GROWING) & (others > 1e-3 * others.max(initial=0))
    whole, every_gain = jax.vmap(mean_matrices)(jnp.stack([others, others * (1 + 9 * grown)]))
    (new, later), (losses, _) = jax.vmap(at_rate, (0, 0, None, None))(
        whole, every_gain, stays, lags
    )
    times_spent, pattern = jnp.linalg.inv(losses), None
    guess = value = top_eigenvalue(matrix := new @ times_spent)
    if equations.groups:
        right, left = leading_vectors(matrix, guess)
        pattern = Pattern(right, left * right / (left @ right), times_spent @ right)
    growth = top_eigenvalue(new - losses)
    if equations.delays:
        growth = _delayed_growth(*lax.stop_gradient((whole[0], every_gain[0], stays, lags, growth)))
    no_matrix = bool(seasons_need_paths(free))
    needs_paths = (attractor.kind == Kind.WANDERING) | no_matrix
    if periodic and not no_matrix:

        def over(edges: Array) -> tuple[Array, Array]:
            times, lengths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
            states = jnp.broadcast_to(attractor.state, (len(times), len(others)))
            if is_forced(free):
                states = Host(free, p, season).around(attractor.state, edges)[1]
            whole, new = jax.vmap(matrices)(times, states)
            pulses = jax.vmap(pulses_at)(edges[:-1], edges[1:], states) if moves_infected else None
            found = _periodic_r0(new, new - whole, lengths, pulses, guess)
            return found, _floquet(whole, lengths, pulses)

        both = lax.map(over, season.edges)
        value, growth = (fine + (fine - coarse) / 3 for fine, coarse in both)
        needs_paths |= abs(both[0][0] - both[0][1]) > _ROUGH * value
        needs_paths |= (season.cells_needed > free.cells) | ~jnp.isfinite(value)

    rounding = 100 * jnp.finfo(new.dtype).eps * (abs(new).max() + abs(losses).max())
    leaving, apart = -top_eigenvalue(-losses), 1 - jnp.eye(len(new))
    faults = {
        Reason.NO_SLOPE: ~jnp.isfinite(new + losses).all(),
        Reason.NOT_GAINS: (new < -rounding).any(),
        Reason.NEVER_LEAVE: ~(leaving > rounding) | (losses * apart > rounding).any(),
        Reason.NO_GAIN: (new == 0).all() & (stated is None) & ~_could_gain(free, others, p),
        Reason.UNSETTLED: (abs(later - new) > 1e-3 * abs(new).max()).any(),
        Reason.NEEDS_PATHS: needs_paths & (guess > 0),
    }
    reason = jnp.select(list(faults.values()), list(map(int, faults)), 0)
    value, growth = jnp.where(reason > 0, jnp.nan, value), jnp.where(needs_paths, jnp.nan, growth)
    return NextGeneration(value, reason, new, growth, guess, attractor, stays, pattern=pattern)


@compiled_quickly(static=2)
def links(
    free: DiseaseFree, stated: NewInfections, season: Season, p: Values, start: Values
) -> tuple[Array, Array]:
    """Entry (i, j): whether infected j acts on i, and infects it, where no others are empty."""
    others, size = free.layout.vector(start, free.others, float), free.size
    y = free.whole(others + 0.01 * total(map(abs, start.values())) / free.equations.cells)
    each = jax.vmap(lambda t: (slopes(free, t, y, p), gains(free, stated, t, y, p)))(season.times)
    whole, new = (1.0 * (abs(x) > 0).any(axis=0) for x in each)
    columns = jnp.r_[jnp.eye(size), jnp.zeros((len(whole) - size, size))]
    for _ in free.equations.delays:
        columns = columns.at[size:].set(whole[size:] @ columns)
    # What arrives after a delay was a new infection before it.
    new = jnp.maximum(new, whole[:size].at[:, :size].set(0))
    members = 1.0 * (free.layout.owners(free.infected)[:, None] == np.arange(len(free.infected)))
    columns @= members
    return members.T @ whole[:size] @ columns > 0, members.T @ new @ columns > 0


def _could_gain(free: DiseaseFree, others: Array, p: Values) -> Array:
    """Whether other parameters would give new infections: a contact rate of 0 gives R0 = 0."""
    some = {name: 0.37 + 0.01 * place + 0 * value for place, (name, value) in enumerate(p.items())}
    t = jnp.asarray(free.t_start, float)
    return (gains(free, None, t, free.whole(others + 0.5), some) != 0).any()


def _delayed_growth(whole: Array, new: Array, stays: Stays, lags: Array, at_rest: Array) -> Array:
    """The real root of the characteristic equation, which leads where no delayed term is a loss.

    Delays only bring it nearer to zero than the rate `at_rest`.
    """

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        net = jnp.subtract(*at_rate(whole, new, stays, lags, middle))
        above = ~jnp.isfinite(net).all() | (top_eigenvalue(net) > middle)
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    reach = (
        2 * abs(at_rest)
        + 50 * stays.holds.any() / jnp.where(stays.holds, stays.length, jnp.inf).min()
    )
    return lax.fori_loop(0, 64, halve, (-reach, reach))[0]


def _floquet(matrices: Array, lengths: Array, pulses: Array | None) -> Array:
    """The growth rate of v' = A(t) v, where any `pulses` multiply v at the end of each cell."""
    if matrices.shape[-1] == 1:
        jumps = 0 if pulses is None else jnp.log(pulses).sum()
        return ((matrices[:, 0, 0] * lengths).sum() + jumps) / lengths.sum()

    def cell(product: Array, step: Array) -> tuple[Array, Array]:
        product = step @ product
        size = lax.stop_gradient(abs(product).max())
        return product / size, jnp.log(size)

    # LAPACK's large batches deadlock between threads.
    scaled = matrices * lengths[:, None, None]
    steps = lax.map(expm, scaled) if matrices.shape[-1] > _MOST_BATCHED else jax.vmap(expm)(scaled)
    steps = steps if pulses is None else pulses @ steps
    product, logs = lax.scan(cell, jnp.eye(matrices.shape[-1]), steps)
    return (logs.sum() + jnp.log(top_eigenvalue(product))) / lengths.sum()


def _periodic_r0(
    new: Array, losses: Array, lengths: Array, pulses: Array | None, guess: Array
) -> Array:
    """The number by which new infections must be divided for the growth rate to be zero."""

    def solve(start: Array, steps: int, new: Array, losses: Array, *cells: Numeric) -> Array:
        def growth(share: Array) -> Array:
            return _floquet(share[0] * new - losses, *cells)[None]

        return find_root(growth, start, steps, floor=lambda share: share / 4)

    start = lax.stop_gradient(1 / jnp.where(guess > 0, guess, 1))
    share = solve(start[None], 7, *lax.stop_gradient((new, losses, lengths, pulses)))
    # One more step, from the root, carries the derivative.
    return jnp.where(guess > 0, 1 / solve(share, 1, new, losses, lengths, pulses)[0], guess)
