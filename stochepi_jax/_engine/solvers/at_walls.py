"""What the equation itself does at each wall, given the rest of the state."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from ..._core.equations import Values, Wall
from ..._core.graphs import Graph


def at_walls(
    field: Callable[[Values], dict[Any, Values]], walls: Sequence[Wall], y: Values, p: Values
) -> list[dict[Any, Any]]:
    """For each wall, the inward part of each column of `field`, with the state moved to that wall.

    The field is traced once and cut down to one compartment a wall, so that the cost grows with
    the size of the model and not with its square.
    """
    graph = Graph(field, y)
    graph.constants, y, p = lax.stop_gradient((graph.constants, y, p))
    inputs = dict(zip(sorted(y), graph.jaxpr.invars, strict=True))

    def at(wall: Wall) -> dict[Any, Any]:
        zero = inputs[wall.compartment] if wall.ceiling is None else None
        values = graph.part(lambda _, name: name == wall.compartment, wall.placed(y, p), zero=zero)
        return {column: wall.inward({name: value}) for (column, name), value in values.items()}

    return [at(wall) for wall in walls]
