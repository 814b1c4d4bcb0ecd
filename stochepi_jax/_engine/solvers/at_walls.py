"""What the equation itself does at each wall, given the rest of the state."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr

from ..._core.equations import Values, Wall


def at_walls(
    field: Callable[[Values], dict[Any, Values]], walls: Sequence[Wall], y: Values, p: Values
) -> list[dict[Any, Any]]:
    """For each wall, the inward part of each column of `field`, with the state moved to that wall.

    The field is traced once and cut down to one compartment a wall, so that the cost grows with
    the size of the model and not with its square.
    """
    traced, shapes = jax.make_jaxpr(field, return_shape=True)(y)
    outputs = [(path[0].key, path[1].key) for path, _ in jax.tree.leaves_with_path(shapes)]
    constants = lax.stop_gradient(traced.consts)
    y, p = lax.stop_gradient((y, p))
    found = []
    for wall in walls:
        wanted = [name == wall.compartment for _, name in outputs]
        part, _ = dce_jaxpr(traced.jaxpr, wanted, instantiate=True)
        values = jax.core.eval_jaxpr(part, constants, *jax.tree.leaves(wall.placed(y, p)))
        columns = [column for column, name in outputs if name == wall.compartment]
        found.append(
            {c: wall.inward({wall.compartment: v}) for c, v in zip(columns, values, strict=True)}
        )
    return found
