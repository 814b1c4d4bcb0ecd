"""The randomness of individual events: the chemical Langevin equation of some flows."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp

from ..._base.graphs import Graph
from ..._base.types import Numeric
from ..flows import Flow
from ..quantities import Values

KINDS = ("diffusion", "counts")


def possible(flows: Mapping[str, Flow], rates: Values, y: Values) -> Values:
    """The rates, with none out of an empty compartment, where S*I/N may well be 0/0."""

    def of(flow: Flow, rate: Numeric) -> Numeric:
        if flow.source is None:
            return jnp.where((rate >= 0) | (y[flow.target or ""] > 0), rate, 0)
        # A rate that is zero already keeps its slope.
        return jnp.where((rate == 0) | (y[flow.source] > 0), rate, 0)

    return {name: of(flow, rates[name]) for name, flow in flows.items()}


def langevin(
    flows: Mapping[str, Flow],
    rates_at: Callable[[Values], Values],
    y: Values,
    totals: tuple[str, ...],
) -> dict[str, Values]:
    """For each flow, a noise whose variance is its rate.

    A noise runs backwards half of the time, and would draw out of its target what is not there. So
    the part that does not vanish with the target fades while that holds less than one person.
    """
    graph, columns = Graph(rates_at, y), {}
    rates = graph.part(lambda name: True, y)
    for name, (source, target, _) in flows.items():
        variance = rates[name,]
        if target is not None:
            emptied = {**y, target: jnp.zeros_like(y[target])}
            inflow = jnp.minimum(graph.part(name.__eq__, emptied)[name,], variance)
            variance -= jnp.maximum(1 - y[target], 0) * inflow
            variance = jnp.where(y[target] > 0, variance, 0)
        size = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
        column = {source: -size, target: size, name if name in totals else None: size}
        columns[noise_of(name)] = {end: x for end, x in column.items() if end is not None}
    return columns


def noise_of(flow: str) -> str:
    return f"B_{flow}"
