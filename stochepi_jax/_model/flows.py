"""A drift given as flows between compartments."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._base.errors import InputError


class Flow(NamedTuple):
    """People move from `source` to `target` at `rate(t, y, p)`. None is outside the population."""

    source: str | None
    target: str | None
    rate: Callable[[Any, Any, Any], Any]


@dataclass(frozen=True)
class Flows:
    """Named flows. Called as a drift, it gives the net rate of each compartment."""

    named: tuple[tuple[str, Flow], ...]

    @staticmethod
    def of(flows: Mapping[str, Any]) -> "Flows":
        example = "Flow('S', 'I', lambda t, y, p: p.beta * y.S * y.I)"
        if not isinstance(flows, Mapping) or not flows:
            raise InputError(f"flows must be a dict, such as {{'infection': {example}}}")
        for name, flow in flows.items():
            if not (isinstance(flow, tuple) and len(flow) == 3 and callable(flow[2])):
                raise InputError(f"flow '{name}' needs a source, a target and a rate: {example}")
            if flow[0] == flow[1]:
                raise InputError(f"flow '{name}' moves no one; give it two different ends")
        return Flows(tuple((name, Flow(*flow)) for name, flow in flows.items()))

    def rates(self, t: Any, y: Any, p: Any) -> dict[str, Any]:
        return {name: flow.rate(t, y, p) for name, flow in self.named}

    def net(self, rates: Mapping[str, Any], compartments: Iterable[str]) -> dict[str, Any]:
        net: dict[Any, Any] = {}
        for name, (source, target, _) in self.named:
            if source is not None:
                net[source] = net[source] - rates[name] if source in net else -rates[name]
            if target is not None:
                net[target] = net[target] + rates[name] if target in net else rates[name]
        return {name: net.get(name, 0.0) for name in compartments}

    def __call__(self, t: Any, y: Any, p: Any) -> dict[str, Any]:
        return self.net(self.rates(t, y, p), y)
