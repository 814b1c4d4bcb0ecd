"""A drift given as flows between compartments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._base.errors import InputError
from .._base.namespace import Namespace
from .._base.types import Numeric
from .groups.layout import NO_GROUPS, Layout
from .groups.routes import Along, Route, ToNext, net_change
from .quantities import Quantity, Values


class Flow(NamedTuple):
    """A movement of people between compartments.

    Args:
        source, target: compartments. None is outside the population.
        rate: `rate(t, y, p)` gives the number who move in a unit of time. With groups they keep
            their labels, unless the rate is wrapped in `ToNext` or `Along`.
    """

    source: str | None
    target: str | None
    rate: Quantity


@dataclass(frozen=True)
class Flows:
    """Named flows. Called as a drift, it gives the net rate of each compartment."""

    named: tuple[tuple[str, Flow], ...]

    @staticmethod
    def of(flows: Mapping[str, Flow]) -> "Flows":
        example = "Flow('S', 'I', lambda t, y, p: p.beta * y.S * y.I)"
        if not isinstance(flows, Mapping) or not flows:
            raise InputError(f"flows must be a dict, such as {{'infection': {example}}}")
        for name, flow in flows.items():
            if not (isinstance(flow, tuple) and len(flow) == 3 and callable(flow[2])):
                raise InputError(f"flow '{name}' needs a source, a target and a rate: {example}")
            if flow[0] == flow[1] and not isinstance(flow[2], ToNext | Along):
                raise InputError(f"flow '{name}' moves no one; give it two different ends")
        return Flows(tuple((name, Flow(*flow)) for name, flow in flows.items()))

    def rates(self, t: Numeric, y: Namespace, p: Namespace) -> Values:
        return {name: flow.rate(t, y, p) for name, flow in self.named}

    def routes(self, layout: Layout) -> dict[str, Route]:
        return {name: Route.of(layout, *flow) for name, flow in self.named}

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Values:
        return dict.fromkeys(y, 0.0) | net_change(self.routes(NO_GROUPS), self.rates(t, y, p), p)
