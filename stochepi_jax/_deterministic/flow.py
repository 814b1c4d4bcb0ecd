"""Follow a differential equation from its start until it comes to rest, or plainly will not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import PyTree

Field = Callable[[Array], Array]
_STEPS_IN_A_BLOCK, _TOLERANCE = 256, 1e-4
# A compartment is held at this share of its peak. A trough of exp(-500) would take all the steps.
DEEPEST = 1e-12
_BOUNDLESS = 1e15
_GAMMA = 1 / (2 + 2**0.5)


class Course(NamedTuple):
    """Where the flow has got to. The last five are over the second half of the blocks allowed.

    Attributes:
        earlier: the state a block before.
        peak: the largest size that each compartment has had.
        rests: whether it is near a root that attracts it.
        travel: the distance that each compartment has moved, up and down.
    """

    state: Array
    earlier: Array
    peak: Array
    step: Array
    rests: Array
    blocks: Array
    elapsed: Array
    least: Array
    most: Array
    travel: Array
    integral: Array

    @property
    def cycle_time(self) -> Array:
        """Of the slowest compartment that moves. In one cycle it travels twice its range."""
        ranges = self.most - self.least
        moves = ranges > 1e-6 * self.peak
        return self.elapsed * jnp.where(moves, 2 * ranges / self.travel, 0).max()


def follow(rates: Field, start: Array, signed: np.ndarray, most_blocks: int = 64) -> Course:
    """Integrate x' = rates(x) with error control, by the Rosenbrock triple of Shampine and Reichelt
    (1997). Compartments that are not `signed` stay positive."""
    unit, zero = jnp.eye(len(start), dtype=start.dtype), jnp.zeros_like(start)
    limit = _BOUNDLESS * abs(start).sum()

    def step(_: int, now: Course) -> Course:
        x, h = now.state, now.step
        slope, first = _slope_and_value(rates, x)
        inverse = jnp.linalg.inv(unit - h * _GAMMA * slope)
        k1 = (inverse * first).sum(-1)
        middle = rates(x + h / 2 * k1)
        k2 = (inverse * (middle - k1)).sum(-1) + k1
        moved = x + h * k2
        k3 = inverse * (rates(moved) - (6 + 2**0.5) * (k2 - middle) - 2 * (k1 - first))
        error = abs(h / 6 * (k1 - 2 * k2 + k3.sum(-1)))
        floor = jnp.where(signed, -jnp.inf, DEEPEST * now.peak)
        # Lifting a compartment to its floor is an error too, but one that only totals can show.
        held = (x <= 2 * floor) & (moved <= 2 * floor)
        size = jnp.maximum(abs(x), abs(moved)) + 1e-3 * signed * now.peak
        error = jnp.where(held | (x == 0), 1e3 * (floor - moved) / now.peak.max(), error / size)
        error = lax.stop_gradient(jnp.where(signed & (x == 0), 0, error).max() / _TOLERANCE)
        taken = (error <= 1) & jnp.isfinite(moved).all() & ((abs(x).sum() <= limit) | (limit == 0))
        after = jnp.where(taken, jnp.maximum(moved, floor), x)
        growth = jnp.clip(0.8 * jnp.maximum(error, 1e-6) ** (-1 / 3), 0.2, 3)
        longest = _longest(x) / lax.stop_gradient(abs(jnp.diag(slope)).max() + 1e-20)
        return now._replace(
            state=after,
            peak=lax.stop_gradient(jnp.maximum(now.peak, abs(after) * (first != 0))),
            step=jnp.minimum(h * jnp.nan_to_num(growth, nan=0.2), longest),
            elapsed=now.elapsed + h * taken,
            least=jnp.minimum(now.least, after),
            most=jnp.maximum(now.most, after),
            travel=now.travel + abs(after - x),
            integral=now.integral + h * taken * after,
        )

    def block(now: Course) -> Course:
        afresh = Course(*now[:6], 0 * now.elapsed, now.state, now.state, zero, zero)
        now = jax.tree.map(lambda *x: jnp.where(now.blocks == most_blocks // 2, *x), afresh, now)
        after = lax.fori_loop(0, _STEPS_IN_A_BLOCK, step, now._replace(earlier=now.state))
        rests = is_at_rest(rates, lax.stop_gradient(after.state), after.peak, 1e-3)
        return after._replace(rests=rests, blocks=now.blocks + 1)

    fastest = lax.stop_gradient(abs(_slope_and_value(rates, start)[0]).max())
    own = lax.stop_gradient(abs(start)), 1e-4 / jnp.where(fastest > 0, fastest, 1)
    first = Course(start, start, *own, jnp.bool(False), jnp.int32(0), zero.sum(), *[zero] * 4)
    return lax.while_loop(lambda x: ~x.rests & (x.blocks < most_blocks), block, first)


def is_at_rest(rates: Field, x: Array, peak: Array, within: float) -> Array:
    """Whether x is `within` that share of a root that no reachable disturbance grows from."""
    slope, value = lax.stop_gradient(_slope_and_value(rates, x))
    growth, fastest = top_growth(slope, peak > 0)
    length = _longest(x) / jnp.where(fastest > 0, fastest, 1e-20)
    move = jnp.linalg.solve(jnp.eye(len(x)) / length - slope, value)
    # Along a conserved total the move is rounding, times the length of that step.
    slack = 10 * _longest(x) * jnp.finfo(x.dtype).eps * abs(x).max()
    return (growth <= 0) & (abs(move) <= within * (abs(x) + 1e-3 * peak) + slack).all()


def top_growth(slope: Array, reached: Array) -> tuple[Array, Array]:
    """The fastest growth of a disturbance, less what rounding can feign, and the fastest rate.

    A compartment that the start never `reached`, such as an absent predator, is not disturbed.
    """
    rates = jnp.linalg.eigvals(jnp.where(reached & reached[:, None], jnp.nan_to_num(slope), 0))
    fastest = abs(rates).max()
    return rates.real.max() - fastest / _longest(slope), fastest


def in_forward_mode(function: Callable[[Array, PyTree], PyTree]) -> Callable[..., PyTree]:
    """The same function of a vector and of constants, which reverse mode can take although it
    loops to an end."""

    def with_slope(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        slopes = in_forward_mode(jax.jacfwd(function))(*primals)
        return wrapped(*primals), jax.tree.map(lambda x: jnp.nan_to_num(x) @ tangents[0], slopes)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(with_slope)
    return wrapped


def _longest(like: Array) -> float:
    """The ratio of the slowest time to the fastest that the precision can tell from rest."""
    return 1e8 if like.dtype == jnp.float64 else 1e4


def _slope_and_value(rates: Field, x: Array) -> tuple[Array, Array]:
    slope, value = jax.jacfwd(lambda x: (rates(x),) * 2, has_aux=True)(x)
    return jnp.nan_to_num(slope, posinf=0, neginf=0), value
