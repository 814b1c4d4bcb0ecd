"""Where the people of a flow go: to the same labels, to the next one, or along a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..._base.deferred import jnp
from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.types import Numeric
from ..quantities import Quantity, Values
from .layout import Layout, Over


@dataclass(frozen=True)
class ToNext:
    """The rate of a flow that leads to the next label, as ageing does. Nobody leaves the last.

    Args:
        group: the group whose labels are passed through, in order.
        rate: `rate(t, y, p)` gives the number who move on from each cell in a unit of time.
    """

    group: str
    rate: Quantity

    def __post_init__(self) -> None:
        if not (isinstance(self.group, str) and callable(self.rate)):
            raise InputError("write it as ToNext('age', lambda t, y, p: y.S / p.width)")

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        return self.rate(t, y, p)


@dataclass(frozen=True)
class Along:
    """The rate of a flow that follows a matrix, as migration does.

    In a unit of time `rate[i] * matrix[i, j]` people move from label i to label j.

    Args:
        matrix: the name of a parameter or a definition that is over one group twice.
        rate: `rate(t, y, p)`, such as the source itself where the matrix holds rates per head.
    """

    matrix: str
    rate: Quantity

    def __post_init__(self) -> None:
        if not (isinstance(self.matrix, str) and callable(self.rate)):
            raise InputError("write it as Along('M', lambda t, y, p: y.S)")

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        return self.rate(t, y, p)


@dataclass(frozen=True)
class Route:
    """The cells that a flow joins.

    A flow's amounts are by the cell that people leave, over the groups of both its ends. Its links
    are the same, or for a matrix have one more axis, for the label that people go to.
    """

    layout: Layout
    source: str | None
    target: str | None
    group: str | int | None = None
    matrix: str | None = None

    @staticmethod
    def of(layout: Layout, source: str | None, target: str | None, rate: Quantity) -> "Route":
        if isinstance(rate, Along):
            return Route(layout, source, target, (*layout.over(rate.matrix), None)[0], rate.matrix)
        return Route(layout, source, target, rate.group if isinstance(rate, ToNext) else None)

    def check(self) -> None:
        over = self.layout.over(self.matrix or "")
        if self.matrix and (len(over) != 2 or over[0] != over[1] or isinstance(over[0], int)):
            raise InputError(
                f'{self.matrix} is no matrix; make it over one group twice, as ["place", "place"]'
            )
        for end in (self.source, self.target) if self.group else ():
            if self.group not in self.layout.over(end or ""):
                raise InputError(
                    f"it moves people along {self.group}, so both its ends must be compartments "
                    f"over {self.group}"
                )

    @property
    def over(self) -> Over:
        return self.layout.union(self._over_of(self.source), self._over_of(self.target))

    @property
    def links_over(self) -> Over:
        return (*self.over, self.group) if self.matrix and self.group else self.over

    @property
    def is_plain(self) -> bool:
        """Whether each cell of the source feeds the same cell of the target."""
        ends = filter(None, (self.source, self.target))
        return not self.group and all(self.layout.over(end) == self.over for end in ends)

    def departures(self, rate: Numeric, p: Mapping[str, Numeric]) -> Numeric:
        """The amounts, from the rate as it is written."""
        if not self.over:
            return rate
        rate = jnp.broadcast_to(rate, self.layout.lengths(self.over))
        if not self.group:
            return rate
        length = self.layout.lengths((self.group,))[0]
        weights = self._weights(p).sum(axis=1) if self.matrix else jnp.arange(length) < length - 1
        return rate * self.layout.spread(weights.astype(rate.dtype), (self.group,), self.over)

    def leaving(self, amounts: Numeric) -> Numeric:
        """What each cell of the source loses."""
        return self.layout.gathered(amounts, self.over, self._over_of(self.source))

    def arriving(self, amounts: Numeric, p: Mapping[str, Numeric]) -> Numeric:
        """What each cell of the target gains."""
        if not self.matrix:
            return self.landing(amounts)
        moved = jnp.tensordot(self._shares(p), amounts, (0, self._axis), precision="highest")
        return self._into_target(jnp.moveaxis(moved, 0, self._axis))

    def links(self, amounts: Numeric, p: Mapping[str, Numeric]) -> Numeric:
        """The mean amount on each link."""
        if not self.matrix:
            return amounts
        lengths = self.layout.lengths(self.links_over)
        shape = [n if k in (self._axis, len(self.over)) else 1 for k, n in enumerate(lengths)]
        return amounts[..., None] * self._shares(p).reshape(shape)

    def amounts(self, links: Numeric) -> Numeric:
        return links.sum(axis=-1) if self.matrix else links

    def landing(self, links: Numeric) -> Numeric:
        """What each cell of the target gains from the links."""
        if self.matrix:
            links = jnp.moveaxis(links.sum(axis=self._axis), -1, self._axis)
        elif self.group:
            links = jnp.roll(links, 1, self._axis)
        return self._into_target(links)

    def change(self, links: Numeric) -> Values:
        """What these amounts on the links do to the flow's ends."""
        found = {self.source: -self.leaving(self.amounts(links))} if self.source else {}
        if self.target:
            found[self.target] = found.get(self.target, 0.0) + self.landing(links)
        return found

    def at_source(self, cells: Numeric) -> Numeric:
        """For each amount, the value at the cell that it leaves."""
        return self.layout.spread(cells, self._over_of(self.source), self.over)

    def on_links(self, amounts: Numeric) -> Numeric:
        """A value for each amount, with the axes of the links."""
        return amounts[..., None] if self.matrix else amounts

    def at_target(self, cells: Numeric) -> Numeric:
        """For each link, the value at the cell that it leads to."""
        cells = self.layout.spread(cells, self._over_of(self.target), self.over)
        if self.matrix:
            return jnp.expand_dims(jnp.moveaxis(cells, self._axis, -1), self._axis)
        return jnp.roll(cells, -1, self._axis) if self.group else cells

    @property
    def _axis(self) -> int:
        return self.over.index(self.group or "")

    def _over_of(self, end: str | None) -> Over:
        return self.layout.over(end or "")

    def _into_target(self, amounts: Numeric) -> Numeric:
        return self.layout.gathered(amounts, self.over, self._over_of(self.target))

    def _weights(self, p: Mapping[str, Numeric]) -> Numeric:
        matrix = jnp.asarray(p[self.matrix or ""])
        stays = jnp.eye(len(matrix), dtype=bool) & (self.source == self.target)
        return jnp.where(stays, 0, matrix)

    def _shares(self, p: Mapping[str, Numeric]) -> Numeric:
        weights = self._weights(p)
        sums = weights.sum(axis=1, keepdims=True)
        return weights / jnp.where(sums == 0, 1, sums)


def net_change(routes: Mapping[str, Route], amounts: Values, p: Mapping[str, Numeric]) -> Values:
    """What the amounts of some flows do to the compartments that they join."""
    net: Values = {}
    for name, amount in amounts.items():
        route = routes[name]
        if route.source is not None:
            loss = route.leaving(amount)
            net[route.source] = net[route.source] - loss if route.source in net else -loss
        if route.target is not None:
            gain = route.arriving(amount, p)
            net[route.target] = net[route.target] + gain if route.target in net else gain
    return net
