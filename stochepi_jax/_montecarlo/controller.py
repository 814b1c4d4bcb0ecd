"""The controller above the runner, which chooses the step, the paths and the precision."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._base.numbers import array_module
from .._base.types import Numeric
from .runner import Float32TooCoarseError

Attempt = TypeVar("Attempt")
MOST_HALVINGS = 4
# Without a number of paths or a tolerance from the user, a run stops near this many path-steps.
BUDGET, SWEEP_BUDGET = 6e8, 2e9
# `auto` halves a step whose error is certainly more than this share of a value.
GROSS_ERROR = 0.02
# The largest state for float32. Beyond the first it cannot resolve a sixteenth of a person, which
# would show in an ensemble's spread. A filter's own noise hides that, until beyond the second a
# slow rate's change in one step is lost.
LARGEST_IN_FLOAT32 = {"ensemble": 1e6, "filter": 1e7}


def refine_step(
    attempt: Callable[[int], Attempt],
    is_too_coarse: Callable[[Attempt], Numeric],
    halvings: range = range(MOST_HALVINGS + 1),
) -> tuple[int, Attempt]:
    """Halve the step until an attempt will do. Returns the number of halvings, and that attempt."""
    for count in halvings[:-1]:
        if not is_too_coarse(found := attempt(count)):
            return count, found
    return halvings[-1], attempt(halvings[-1])


def refine_traced(
    attempt: Callable[[Numeric], Attempt], is_too_coarse: Callable[[Attempt], Numeric]
) -> tuple[Numeric, Attempt]:
    """`refine_step` inside JAX, for attempts that are pytrees of traced numbers."""

    def goes_on(state: tuple[Numeric, Attempt]) -> Numeric:
        return (state[0] < 0) | ((state[0] < MOST_HALVINGS) & is_too_coarse(state[1]))

    nothing = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt, jnp.int32(0))
    )
    return lax.while_loop(
        goes_on, lambda x: (x[0] + 1, attempt(x[0] + 1)), (jnp.int32(-1), nothing)
    )


def twin_share(scatter: Numeric) -> Numeric:
    """The share of the paths to run at half the step too.

    It brings the step error's own error down to 0.3 of the sampling error, unless that costs more
    than the multilevel optimum, which is about `scatter` itself.

    Args:
        scatter: the standard deviation of the gaps between twins, over that of the paths.
    """
    return array_module(scatter).minimum((2 * scatter / 0.3) ** 2, scatter)


def paths_for_tolerance(paths: Numeric, excess: Numeric, most: Numeric, batch_size: int) -> Numeric:
    """The paths that will narrow an interval enough, in whole batches and up to about `most`.

    Args:
        paths: those run so far.
        excess: each interval's width now, over the width that is wanted.
    """
    xp = array_module(paths, excess, most)
    ratio = xp.nan_to_num(excess, posinf=1e6).max()
    # The margin allows for the error in the first estimate of the variance.
    wanted = xp.maximum(xp.minimum(paths * ratio**2 * 1.2, most), paths)
    return xp.where(ratio > 1, xp.ceil(wanted / batch_size) * batch_size, paths).astype(int)


def in_enough_precision(run: Callable[[bool | None], Attempt], float64: bool | None) -> Attempt:
    """Run as `float64` says. None tries float32, and starts again if that proves too coarse."""
    with contextlib.suppress(Float32TooCoarseError):
        return run(float64)
    return run(True)
