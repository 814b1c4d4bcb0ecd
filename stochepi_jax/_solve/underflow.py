"""Notice a compartment that sinks towards the smallest float, before it becomes a false zero."""

import jax.numpy as jnp
from jax import Array

from .._model.equations import Equations, Values

SUNK, REBOUNDED = 1, 2
FLOAT32_FLOOR, FLOAT64_FLOOR = 1e-25, 1e-280
_RECOVERED = 1e-200


def mark(equations: Equations, before: Values, after: Values, marks: Array) -> tuple[Values, Array]:
    """Mark the paths that have sunk. In float64, the last resort, also hold them at the floor."""
    after, layout, sunk, risen = dict(after), equations.layout, [], []
    for name in (bound.compartment for bound in equations.domain if bound.ceiling is None):
        old, new, over = before[name], after[name], layout.over(name)
        last_resort = new.dtype == jnp.float64
        floor = FLOAT64_FLOOR if last_resort else FLOAT32_FLOOR
        sinks = (new > 0) & (new < floor) & (new < old)
        sunk.append((sinks, over))
        if last_resort:
            after[name] = jnp.where(sinks, jnp.minimum(old, floor), new)
            risen.append(((old > 0) & (old < _RECOVERED) & (new >= _RECOVERED), over))
    if sunk:
        marks = jnp.where(layout.any_by_path(sunk) & (marks == 0), SUNK, marks)
    if risen:
        marks = jnp.where(layout.any_by_path(risen) & (marks == SUNK), REBOUNDED, marks)
    return after, marks
