"""`r0`: the basic reproduction number, from the next-generation matrix."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import expm

from .._base.calendar import Time
from .._base.errors import InputError
from .._base.graphs import eagerly, is_traced
from .._base.numbers import finite
from .._base.types import Numeric
from .._model.assembly import checked_new_infections
from .._model.equations import Drift, NewInfections, Values
from .._model.model import Model
from .._montecarlo.derivatives.transformable import stand_in
from .._montecarlo.prepare import start_time
from .._solve.discontinuities import split_at_discontinuities
from .._solve.grid import Segments
from .disease_free import DiseaseFree
from .new_infections import gains
from .roots import find_root
from .seasons import period, time_dependence, typical_times

_CELLS = 1024
_HOW_TO_STATE = "state the new infections, with new_infections in the model or --new-infections"
REASONS = (
    "",
    f"no term was recognised as a new infection; {_HOW_TO_STATE}",
    f"the terms taken as new infections are not all gains; {_HOW_TO_STATE}",
    f"without the terms taken as new infections the infected would never leave; {_HOW_TO_STATE}",
    "the rates have no finite slope at the disease-free state",
    "it has both seasons and a delay; the exponent tells whether the infection persists",
)


class NextGeneration(NamedTuple):
    """R0, with the matrix F, the growth rate and the disease-free state of the others.

    `r0` is NaN where it cannot be told, and then `reason` is a place in `REASONS`.
    """

    r0: Numeric
    reason: Numeric
    gains: Numeric
    growth_rate: Numeric
    others: Numeric


def r0(
    model: Model,
    *,
    new_infections: Iterable[str] | Drift | None = None,
    t_start: Time | None = None,
) -> Numeric:
    """The basic reproduction number of the drift as written, as a float.

    It is the spectral radius of F V⁻¹ (van den Driessche and Watmough 2002), or with periodic rates
    that of Wang and Zhao (2008). Rates that change in any other way are taken at `t_start`.

    Args:
        model: under `jax.jit`, `jax.vmap` or `jax.grad`, R0 is an array, NaN if it cannot be told.
        new_infections: as for `Model`. By default they are inferred.
        t_start: a time or a date. By default the model's own start.
    """
    found = next_generation_of(model, new_infections, t_start)(model)
    if is_traced(found):
        return found.r0
    if found.reason:
        raise InputError(f"R0 of {model.name} cannot be told: {REASONS[found.reason]}")
    return float(found.r0)


def next_generation_of(
    model: Model, new_infections: Iterable[str] | Drift | None = None, t_start: Time | None = None
) -> Callable[[Model], NextGeneration]:
    """The function that gives the `NextGeneration` of this model, with any numbers in it."""
    model, t_start = start_time(model, t_start, new_infections)
    t_start = finite(t_start, "t_start")
    free = DiseaseFree.of(stand_in(model), t_start)
    stated = checked_new_infections(new_infections, model.equations, free.infected)
    stated = stated or model.new_infections

    def at(model: Model) -> NextGeneration:
        if is_traced(model):
            return _next_generation(free, stated, dict(model.parameters), free.state(model))
        with eagerly():
            found = _next_generation(free, stated, dict(model.parameters), free.state(model))
            return jax.device_get(found)

    return at


@jax.jit(static_argnums=(0, 1))
def _next_generation(
    free: DiseaseFree, stated: NewInfections, p: Values, others: Array
) -> NextGeneration:
    none, unit = jnp.zeros(len(free.infected)), jnp.eye(len(free.infected))

    def matrices(t: Array, others: Array) -> tuple[Array, Array]:
        new = gains(free, stated, t, others, p)
        return new, new - jax.jacfwd(lambda v: free.rates(t, others, v, p)[1])(none)

    times = typical_times(free.equations, p, free.t_start)
    new, losses = (x.mean(axis=0) for x in jax.vmap(matrices, in_axes=(0, None))(times, others))
    value, growth = _top_eigenvalue(new @ jnp.linalg.inv(losses)), _top_eigenvalue(new - losses)
    if time_dependence(free.equations) == "periodic":
        times, lengths = _cells(free, p)
        cycle = jax.vmap(matrices)(times, _periodic_orbit(free, p, others, times, lengths))
        value, growth = _periodic_r0(*cycle, lengths, value), _floquet(cycle[0] - cycle[1], lengths)

    rounding = 100 * jnp.finfo(new.dtype).eps * (abs(new).max() + abs(losses).max())
    leaving = -_top_eigenvalue(-losses)
    faults = [
        ~jnp.isfinite(new + losses).all(),
        (new < -rounding).any(),
        ~(leaving > rounding) | (losses * (1 - unit) > rounding).any(),
        (new == 0).all() & (stated is None) & ~_could_gain(free, others, p),
    ]
    reason = jnp.select(faults, [4, 2, 3, 1], 0)
    if free.equations.delays and time_dependence(free.equations) == "periodic":
        reason = jnp.full_like(reason, 5)
    return NextGeneration(jnp.where(reason > 0, jnp.nan, value), reason, new, growth, others)


def _could_gain(free: DiseaseFree, others: Array, p: Values) -> Array:
    """Whether other parameters would give new infections: a contact rate of 0 gives R0 = 0."""
    some = {name: 0.37 + 0.01 * place + 0 * value for place, (name, value) in enumerate(p.items())}
    return (gains(free, None, jnp.asarray(free.t_start, float), others + 0.5, some) != 0).any()


def _top_eigenvalue(matrix: Array) -> Array:
    """The greatest real part of an eigenvalue, if no entry off the diagonal is negative.

    The derivative comes from the projection on that eigenvector, which repeated squaring gives
    even where other eigenvalues coincide.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = lax.stop_gradient(matrix)
    value = jnp.linalg.eigvals(jnp.nan_to_num(fixed)).real.max() + 0 * fixed.sum()
    shift = 2 * abs(jnp.diag(fixed)).max() + abs(value) + jnp.finfo(fixed.dtype).tiny

    def square(_: int, power: Array) -> Array:
        power /= abs(power).max()
        return power @ power

    projection = lax.fori_loop(0, 24, square, fixed + shift * jnp.eye(len(matrix)))
    return value + jnp.trace((matrix - fixed) @ jnp.nan_to_num(projection / jnp.trace(projection)))


def _cells(free: DiseaseFree, p: Values) -> tuple[Array, Array]:
    """The middles and lengths of short stretches that make a period, and hold no step change."""
    length, slots = period(free.equations, p), np.arange(_CELLS + 1, dtype=np.int32)
    ends = free.t_start + length * slots / _CELLS
    steps = np.minimum(slots, 1)
    starts = jnp.concatenate([ends[:1], ends[:-1]])
    even = Segments(starts, ends, jnp.full(len(ends), length / _CELLS), slots - steps, steps, slots)
    cells = split_at_discontinuities(free.equations, p, even)
    return (cells.t_start + cells.t_end) / 2, cells.t_end - cells.t_start


def _periodic_orbit(
    free: DiseaseFree, p: Values, others: Array, times: Array, lengths: Array
) -> Array:
    """The disease-free state in each cell, by Newton's method on the map over one period."""
    if not free.others:
        return jnp.zeros((len(times), 0))
    none, unit = jnp.zeros(len(free.infected)), jnp.eye(len(others))

    def cell(x: Array, when: tuple[Array, Array]) -> tuple[Array, Array]:
        def rates(x: Array) -> Array:
            return free.rates(when[0], x, none, p)[0]

        move = when[1] * jnp.linalg.solve(unit - when[1] / 2 * jax.jacfwd(rates)(x), rates(x))
        return x + move, x + move / 2

    def around(x: Array) -> tuple[Array, Array]:
        return lax.scan(cell, x, (times, lengths))

    def damp(x: Array, gap: Array, slope: Array) -> tuple[Array, Array]:
        # The damping leaves a conserved total as it is.
        return gap, slope - jnp.finfo(x.dtype).eps ** 0.4 * unit

    return around(find_root(lambda x: around(x)[0] - x, others, 6, regularize=damp))[1]


def _floquet(matrices: Array, lengths: Array) -> Array:
    """The growth rate of v' = A(t) v."""
    if matrices.shape[-1] == 1:
        return (matrices[:, 0, 0] * lengths).sum() / lengths.sum()

    def cell(product: Array, step: Array) -> tuple[Array, Array]:
        product = step @ product
        size = lax.stop_gradient(abs(product).max())
        return product / size, jnp.log(size)

    steps = jax.vmap(expm)(matrices * lengths[:, None, None])
    product, logs = lax.scan(cell, jnp.eye(matrices.shape[-1]), steps)
    return (logs.sum() + jnp.log(_top_eigenvalue(product))) / lengths.sum()


def _periodic_r0(new: Array, losses: Array, lengths: Array, guess: Array) -> Array:
    """The number by which new infections must be divided for the growth rate to be zero."""

    def solve(start: Array, steps: int, new: Array, losses: Array, lengths: Array) -> Array:
        def growth(share: Array) -> Array:
            return _floquet(share[0] * new - losses, lengths)[None]

        return find_root(growth, start, steps, floor=lambda share: share / 4)

    start = lax.stop_gradient(1 / jnp.where(guess > 0, guess, 1))
    share = solve(start[None], 7, *lax.stop_gradient((new, losses, lengths)))
    # One more step, from the root, carries the derivative.
    return jnp.where(guess > 0, 1 / solve(share, 1, new, losses, lengths)[0], guess)
