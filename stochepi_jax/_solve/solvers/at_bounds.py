"""What the equation itself does at each bound, given the rest of the state."""

from collections.abc import Callable, Sequence

from jax import lax

from ..._base.cellwise import cell_by_cell
from ..._base.graphs import Graph
from ..._base.types import PyTree
from ..._model.components.bounds import Bound
from ..._model.equations import Values


def at_bounds(
    field: Callable[[Values], dict[PyTree, Values]],
    domain: Sequence[Bound],
    y: Values,
    p: Values,
    singly: bool = False,
) -> list[dict[PyTree, PyTree]]:
    """For each bound, the inward part of each column of `field`, with the state moved to that
    bound.

    The field is traced once and cut down to one compartment a bound, so that the cost grows with
    the size of the model and not with its square.

    Args:
        singly: with groups, move each cell there alone. By default all are there at once.
    """
    graph = Graph(field, y)
    graph.constants, y, p = lax.stop_gradient((graph.constants, y, p))
    inputs = dict(zip(sorted(y), graph.inputs, strict=True))

    def at(bound: Bound) -> dict[PyTree, PyTree]:
        zero = inputs[bound.compartment] if bound.ceiling is None else None

        def is_own(_: PyTree, name: str) -> bool:
            return name == bound.compartment

        if singly and y[bound.compartment].ndim:
            values = cell_by_cell(graph, is_own, y, bound.placed(y, p))
        else:
            values = graph.part(is_own, bound.placed(y, p), zero=zero)
        return {column: bound.inward({name: value}) for (column, name), value in values.items()}

    return [at(bound) for bound in domain]
