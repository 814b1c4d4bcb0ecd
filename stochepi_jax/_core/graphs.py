"""Look inside a JAX function: what depends on what, and how to compute only a part of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Literal

Marks = frozenset[Any]


class Graph:
    """A function, traced once. `outputs` holds the dictionary keys that lead to each result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.jaxpr, self.constants = closed.jaxpr, closed.consts
        self._made_at = {
            variable: place
            for place, operation in enumerate(self.jaxpr.eqns)
            for variable in operation.outvars
        }
        self.outputs: list[tuple[Any, ...]] = [
            tuple(getattr(step, "key", None) for step in path)
            for path, _ in jax.tree.leaves_with_path(shapes)
        ]

    @staticmethod
    def flat(function: Callable[..., Any], *arguments: Any) -> "Graph":
        """With each call to a `jax.numpy` function replaced by its primitive operations."""
        with jax.disable_jit():
            return Graph(function, *arguments)

    def evaluate(self, variables: Sequence[Any], *arguments: Any) -> list[Any]:
        """Any of the graph's variables, with no work spent on the others."""
        operations, needed, waiting = self.jaxpr.eqns, set(), list(variables)
        while waiting:
            variable = waiting.pop()
            place = None if isinstance(variable, Literal) else self._made_at.get(variable)
            if place is not None and place not in needed:
                needed.add(place)
                waiting += operations[place].invars
        part = self.jaxpr.replace(
            eqns=[operations[place] for place in sorted(needed)],
            outvars=list(variables),
            debug_info=self.jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(part, self.constants, *jax.tree.leaves(arguments))

    def part(self, wanted: Callable[..., bool], *arguments: Any) -> dict[tuple[Any, ...], Any]:
        """The outputs whose keys are wanted."""
        pairs = zip(self.outputs, self.jaxpr.outvars, strict=True)
        chosen = {keys: variable for keys, variable in pairs if wanted(*keys)}
        return dict(zip(chosen, self.evaluate(list(chosen.values()), *arguments), strict=True))

    def spread(
        self, inputs: Sequence[Marks], rule: Callable[[Any, list[Marks]], Marks]
    ) -> Callable[[Any], Marks]:
        """Carry marks from the inputs through each operation; return a look-up by variable."""
        marks = dict(zip(self.jaxpr.invars, inputs, strict=True))

        def of(variable: Any) -> Marks:
            return (
                frozenset() if isinstance(variable, Literal) else marks.get(variable, frozenset())
            )

        for operation in self.jaxpr.eqns:
            result = rule(operation, [of(variable) for variable in operation.invars])
            marks.update(dict.fromkeys(operation.outvars, result))
        return of


def union(operation: Any, operands: list[Marks]) -> Marks:
    """The rule that marks a result with all that it depends on."""
    return frozenset().union(*operands)
