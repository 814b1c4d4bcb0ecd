"""Erlang stays: a compartment as a chain of stages, whose total keeps its name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp

from ..._base.errors import InputError, known, within
from ..._base.graphs import is_linear
from ..._base.namespace import Namespace
from ..._base.numbers import whole
from ..._base.types import Numeric, PyTree
from ..flows import Flow, Flows
from ..groups.routes import Along, ToNext
from ..quantities import Quantity

MOST_STAGES = 100
# A name, and those of its parts.
Sums = tuple[tuple[str, tuple[str, ...]], ...]


@dataclass(frozen=True)
class OfStage:
    """One stage's part of a rate or a change that is written for its compartment's `total`.

    Attributes:
        kind: a "rate" is shared among the stages by their sizes. So is a "change" that is a loss,
            where a gain and a "value" go to the first stage.
    """

    of: Quantity
    total: str
    stage: str
    is_first: bool
    kind: str = "rate"
    factor: int = 1

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        def at(size: Numeric) -> Numeric:
            return self.of(t, Namespace("compartment", {**y, self.total: size}), p)

        own, total = y[self.stage], y[self.total]
        if is_linear(at, own, proportional=True):
            return self.factor * at(own)
        value = self.of(t, y, p)
        if self.kind == "value":
            return value * self.is_first
        shared = jnp.where(total > 0, value * (own / jnp.where(total > 0, total, 1)), 0)
        if self.kind == "rate":
            # In an empty compartment this has the value 0 and the right slope.
            return self.factor * jnp.where(total > 0, shared, at(own) - at(0 * own))
        empty = jnp.where(total > 0, shared, value * self.is_first)
        return jnp.where(value < 0, empty, value * self.is_first)


@dataclass(frozen=True)
class Stages:
    """For each staged compartment, the flow that ends its stay and the names of its stages."""

    exits: Mapping[str, str]
    names: Mapping[str, tuple[str, ...]]

    @staticmethod
    def of(given: PyTree, flows: Mapping[str, Flow], taken: Iterable[str]) -> "Stages":
        if not isinstance(given, Mapping):
            raise InputError("stages must be a dict by flow, such as {'onset': 3}")
        exits, names = {}, {}
        for name in known(given, flows, "flow", "stages"):
            with within(f"flow '{name}'"):
                source, count = flows[name].source, whole(given[name], "stages", 1, MOST_STAGES)
                if source is None or isinstance(flows[name].rate, ToNext | Along):
                    raise InputError("stages divide a stay, which a birth or a move does not end")
                if source in exits and count > 1:
                    raise InputError(
                        f"{exits[source]} has stages in {source} already; stage one flow out of "
                        "it into a brief compartment, and branch from there"
                    )
            if count > 1:
                exits[source], names[source] = name, _numbered(source, count)
        for twice in {stage for each in names.values() for stage in each}.intersection(taken):
            raise InputError(f"'{twice}' is also the name of a stage; rename it")
        return Stages(exits, names)

    def flows(self, flows: Mapping[str, Flow]) -> tuple[dict[str, Flow], Sums]:
        """The flows between stages, and each written flow that is the sum of some of them."""
        found, sums = {}, []
        for name, (source, target, rate) in flows.items():
            stages, first = self.names.get(source or ""), self.names.get(target or "", [target])[0]
            if source is None or not stages:
                own = {name: Flow(source, first, rate)}
            elif self.exits[source] == name:
                labels, ends = (*_numbered(name, len(stages) - 1), name), (*stages[1:], first)
                rates = [OfStage(rate, source, x, False, "rate", len(stages)) for x in stages]
                own = dict(zip(labels, map(Flow, stages, ends, rates), strict=True))
            else:
                # Those who only change their labels keep their stage.
                ends = stages if source == target else [first] * len(stages)
                rates = [_for_stage(rate, source, stage) for stage in stages]
                labels = _numbered(name, len(stages))
                own = dict(zip(labels, map(Flow, stages, ends, rates), strict=True))
                sums.append((name, labels))
            for twice in (own.keys() - {name}) & flows.keys():
                raise InputError(f"'{twice}' is also a stage's part of the flow {name}; rename it")
            found |= own
        return found, tuple(sums)


def staged(
    drift: PyTree, stages: PyTree, taken: Iterable[str], bounded_otherwise: Iterable[str]
) -> tuple[PyTree, Sums]:
    """The drift with a chain of compartments for each stay that has `stages`, and the sums."""
    if not stages:
        return drift, ()
    if not isinstance(drift, Flows):
        raise InputError("stages divide the stay that a flow ends; write the model as flows")
    chains = Stages.of(stages, dict(drift.named), taken)
    for name in chains.names.keys() & set(bounded_otherwise):
        raise InputError(f"{name} has stages, so it can have no ceiling and cannot be signed")
    flows, sums = chains.flows(dict(drift.named))
    return Flows.of(flows), (*chains.names.items(), *sums)


def in_first_stage(values: Mapping[str, PyTree], sums: Sums) -> dict[str, PyTree]:
    """Initial values, with those of a total or of one of its cells given to its first stage."""
    found, names = {}, dict(sums)
    for key, value in values.items():
        name, bracket, labels = key.partition("[")
        stages = [x + bracket + labels for x in names.get(name.strip(), ())] or [key]
        found |= dict.fromkeys(stages, 0.0) | {stages[0]: value}
    return found


def spread(given: Mapping[str, PyTree], sums: Sums, later: PyTree = None) -> dict[str, PyTree]:
    """The mapping with each total's stages in its place. The `later` ones get that, or the same."""
    found, names = {}, dict(sums)
    for name, value in given.items():
        first, *others = names.get(name, [name])
        found |= {first: value} | dict.fromkeys(others, value if later is None else later)
    return found


def shared_out(changes: Mapping[str, Quantity], sums: Sums, kind: str) -> dict[str, Quantity]:
    """The changes of a jump or an event, with one for each stage in place of a total's."""
    found, names = {}, dict(sums)
    for name, each in changes.items():
        stages = enumerate(names.get(name, ()))
        found |= {x: OfStage(each, name, x, not k, kind) for k, x in stages} or {name: each}
    return found


def _numbered(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_{k + 1}" for k in range(count))


def _for_stage(rate: Quantity, total: str, stage: str) -> Quantity:
    if isinstance(rate, ToNext | Along):
        return replace(rate, rate=OfStage(rate.rate, total, stage, False))
    return OfStage(rate, total, stage, False)
