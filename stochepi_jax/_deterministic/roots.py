"""Newton's method, for equations whose roots need not be isolated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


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
    longest = 1e7 if start.dtype == jnp.float64 else 1e3

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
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
            moved, length = x + move, jnp.clip(length * growth, 0.1, longest)
        return jnp.maximum(moved, floor(x)) if floor else moved, length

    # There is no test of convergence: a start that is a root needs every step for its derivative.
    return lax.fori_loop(0, steps, step, (start, jnp.asarray(0.1, start.dtype)))[0]
