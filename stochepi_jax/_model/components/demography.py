"""The randomness of individual events: the chemical Langevin equation of some flows."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp

from ..._base.cellwise import cell_by_cell
from ..._base.graphs import Graph
from ..._base.types import Numeric
from ..groups.routes import Route
from ..quantities import Values


def possible(routes: Mapping[str, Route], rates: Values, y: Values) -> Values:
    """The rates, with none out of an empty compartment, where S*I/N may well be 0/0."""

    def of(route: Route, rate: Numeric) -> Numeric:
        if route.source is None:
            return jnp.where((rate >= 0) | (y[route.target or ""] > 0), rate, 0)
        # A rate that is zero already keeps its slope.
        return jnp.where((rate == 0) | (route.at_source(y[route.source]) > 0), rate, 0)

    return {name: of(route, rates[name]) for name, route in routes.items()}


def langevin(
    routes: Mapping[str, Route],
    rates_at: Callable[[Values], Values],
    y: Values,
    totals: tuple[str, ...],
    reservoir: str | None,
) -> dict[str, Values]:
    """For each flow that keeps people's labels, a noise whose variance is its rate.

    A noise runs backwards half of the time, and would draw out of its target what is not there. So
    the part that does not vanish with the target fades while that holds less than one person. The
    source keeps its whole noise, by exchanging the rest with a well-filled `reservoir`.
    """
    graph, columns = Graph(rates_at, y), {}
    rates = graph.part(lambda name: True, y)
    for name, route in routes.items():
        source, target = route.source, route.target
        variance, spills = rates[name,], None not in (source, target, reservoir)
        spills &= reservoir not in (source, target)
        spills &= route.layout.over(reservoir or "") == route.over
        if target is not None:
            emptied = {**y, target: jnp.zeros_like(y[target])}
            inflow = jnp.minimum(cell_by_cell(graph, name.__eq__, y, emptied)[name,], variance)
            # Where nothing is lost by it, fade fast enough that no guard bends the shared noise.
            filled = jnp.minimum(y[target], 1) ** (2 if spills else 1)
            variance -= (1 - filled) * inflow
            variance = jnp.where(y[target] > 0, variance, 0)
        size = _root(variance)
        column = {source: -size, target: size, name if name in totals else None: size}
        if spills and reservoir:
            rest = (_root(rates[name,]) - size) * jnp.clip(y[reservoir], 0, 1)
            column |= {source: -size - rest, reservoir: rest}
        columns[noise_of(name)] = {end: x for end, x in column.items() if end is not None}
    return columns


def link_noise(route: Route, rate: Numeric, y: Values, p: Mapping[str, Numeric]) -> Numeric:
    """The size of the noise on each link of any other flow. It fades as its target empties."""
    return _root(route.links(rate, p) * jnp.clip(route.at_target(y[route.target or ""]), 0, 1))


def _root(variance: Numeric) -> Numeric:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def noise_of(flow: str) -> str:
    return f"B_{flow}"
