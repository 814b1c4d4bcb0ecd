"""Newton's method, for equations whose roots need not be isolated."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

_LAST_STEPS = 6


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    steps: int,
    *,
    regularize: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None,
    floor: Callable[[Array], Array] | None = None,
    follow_flow: bool = False,
) -> Array:
    """The vector that so many Newton steps from `start` reach. The caller judges if it is a root.

    Args:
        regularize: from (x, value, Jacobian), the value and the Jacobian to take a step with.
        floor: the least that a step from x may lead to.
        follow_flow: take implicit Euler steps of x' = function(x), which lengthen into Newton's,
            so as to end at the root that the start leads to.
    """
    step = functools.partial(_step, function, regularize, floor, follow_flow)
    # There is no test of convergence: a start that is a root needs every step for its derivative.
    return lax.fori_loop(0, steps, lambda _, x: step(x), (start, jnp.asarray(0.1, start.dtype)))[0]


def root_of_many(
    function: Callable[[Array], Array], fixed: Callable[[Array], Array], start: Array, most: int
) -> Array:
    """As `find_root` with `follow_flow`, but it stops at the root, and then adds the derivative.

    Args:
        fixed: the same function, with no derivative in its constants.
    """
    first, longest = lax.stop_gradient(start), _longest(start)

    def goes_on(state: tuple[Array, ...]) -> Array:
        x, length, before, count = state
        rests = (length >= longest) & (abs(x - before).max() <= 1e-4 * abs(x).max())
        return (count < most) & ~rests & (fixed(x) != 0).any() & jnp.isfinite(x).all()

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return *_step(fixed, None, None, True, state[:2]), state[0], state[3] + 1

    begun = first, jnp.asarray(0.1, start.dtype), first, jnp.int32(0)
    near, length, *_ = lax.while_loop(goes_on, step, begun)
    slope = jax.jacfwd(fixed)(near)
    fastest = abs(slope).max()
    length = jnp.where((fixed(near) == 0).all(), longest, length)
    factors = lu_factor(jnp.eye(len(near)) * jnp.where(fastest > 0, fastest, 1) / length - slope)
    # The start's derivative carries that of any conserved total.
    x = near + (start - first)
    return lax.fori_loop(0, _LAST_STEPS, lambda _, x: x + lu_solve(factors, function(x)), x)


def _longest(like: Array) -> float:
    return 1e7 if like.dtype == jnp.float64 else 1e3


def _step(
    function: Callable[[Array], Array],
    regularize: Callable[[Array, Array, Array], tuple[Array, Array]] | None,
    floor: Callable[[Array], Array] | None,
    follow_flow: bool,
    carry: tuple[Array, ...],
) -> tuple[Array, Array]:
    x, length = carry
    slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    if regularize:
        value, slope = regularize(x, value, slope)
    if not follow_flow:
        # The Jacobian's own derivative is multiplied by the value, which is zero at a root.
        moved = x - jnp.linalg.solve(lax.stop_gradient(slope), value)
    else:
        fastest = lax.stop_gradient(abs(slope).max())
        h = length / jnp.where(fastest > 0, fastest, 1)
        move = jnp.linalg.solve(jnp.eye(len(x)) / h - slope, value)
        change = lax.stop_gradient((abs(move) / (abs(x) + 1e-2 * abs(x).max() + 1e-30)).max())
        growth = jnp.clip(0.3 / jnp.maximum(change, 1e-9), 0.8, 2)
        moved, length = x + move, jnp.clip(length * growth, 0.1, _longest(x))
    return jnp.maximum(moved, floor(x)) if floor else moved, length
