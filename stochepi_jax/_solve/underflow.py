"""Notice a compartment that sinks towards the smallest float, before it becomes a false zero."""

import jax.numpy as jnp
from jax import Array

from .._model.equations import Equations, Values

SUNK, REBOUNDED = 1, 2
FLOAT32_FLOOR, FLOAT64_FLOOR = 1e-25, 1e-280
_RECOVERED = 1e-200


def mark(equations: Equations, before: Values, after: Values, marks: Array) -> tuple[Values, Array]:
    """Mark the paths that have sunk. In float64, the last resort, also hold them at the floor."""
    after, layout = dict(after), equations.layout
    for name in (bound.compartment for bound in equations.domain if bound.ceiling is None):
        old, new, over = before[name], after[name], layout.over(name)
        last_resort = new.dtype == jnp.float64
        floor = FLOAT64_FLOOR if last_resort else FLOAT32_FLOOR
        sunk = (new > 0) & (new < floor) & (new < old)
        marks = jnp.where(layout.by_path(sunk, over, "any") & (marks == 0), SUNK, marks)
        if last_resort:
            after[name] = jnp.where(sunk, jnp.minimum(old, floor), new)
            risen = (old > 0) & (old < _RECOVERED) & (new >= _RECOVERED)
            marks = jnp.where(
                (marks == SUNK) & layout.by_path(risen, over, "any"), REBOUNDED, marks
            )
    return after, marks
