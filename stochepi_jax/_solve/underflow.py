"""Notice a compartment that sinks towards the smallest float, before it becomes a false zero."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .._model.equations import Bound, Values

SUNK, REBOUNDED = 1, 2
FLOAT32_FLOOR, FLOAT64_FLOOR = 1e-25, 1e-280
_RECOVERED = 1e-200


def mark(
    domain: Sequence[Bound], before: Values, after: Values, marks: Array
) -> tuple[Values, Array]:
    """Mark the paths that have sunk. In float64, the last resort, also hold them at the floor."""
    after = dict(after)
    for name in (bound.compartment for bound in domain if bound.ceiling is None):
        old, new = before[name], after[name]
        last_resort = new.dtype == jnp.float64
        floor = FLOAT64_FLOOR if last_resort else FLOAT32_FLOOR
        sunk = (new > 0) & (new < floor) & (new < old)
        marks = jnp.where(sunk & (marks == 0), SUNK, marks)
        if last_resort:
            after[name] = jnp.where(sunk, jnp.minimum(old, floor), new)
            risen = (marks == SUNK) & (old > 0) & (old < _RECOVERED) & (new >= _RECOVERED)
            marks = jnp.where(risen, REBOUNDED, marks)
    return after, marks
