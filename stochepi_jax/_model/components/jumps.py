"""Sudden changes of the state, at random times."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..._base.deferred import graphs, jax, jnp
from ..._base.errors import InputError, known, within
from ..._base.namespace import Namespace
from ..._base.types import Numeric, PyTree
from ..groups.given import GivenOver, check_has_groups, checked_over, names_of
from ..groups.layout import Layout, Over
from ..quantities import Setting, Values, function_of
from .sizes import SIZE, Size


@dataclass(frozen=True, init=False)
class Jump:
    """A sudden change of the state, at random times.

    Args:
        rate: how often it comes: a name, a number or a function of (t, y, p).
        change: `{compartment: what is added}`, each given in the same way.
        over: groups whose labels each have jumps of their own. By default all jump together.
        size: a law such as "lognormal(0.3, s)". Each jump draws from it, and its change finds the
            draw as `p.size`.
        compensated: whether the drift loses the jumps' mean, so that they add none.
    """

    rate: Setting
    change: tuple[tuple[str, Setting], ...]
    over: Over = ()
    size: PyTree = None
    compensated: bool = False

    def __init__(
        self,
        rate: Setting,
        change: Mapping[str, Setting],
        over: GivenOver = (),
        size: "str | Size | None" = None,
        compensated: bool = False,
    ) -> None:
        if not isinstance(change, Mapping) or not change:
            raise InputError('a jump needs a change, such as change = { I = "0.3*I" }')
        if not isinstance(compensated, bool):
            raise InputError(f"compensated is {compensated!r:.40}; write true or false")
        vars(self).update(rate=rate, change=tuple(change.items()), over=names_of(over))
        vars(self).update(size=size, compensated=compensated)

    def resolved(self, compartments: Iterable[str], names: Iterable[str], layout: Layout) -> "Jump":
        """The same jump with a function for each value, checked against the model's names."""
        known(dict(self.change), compartments, "compartment", "a jump's change")
        kinds = dict.fromkeys(names, "parameter") | dict.fromkeys(compartments, "compartment")
        with within("a jump's size"):
            size = None if self.size is None else Size.of(self.size, kinds)
        own = [*names, *[SIZE] * bool(size)]
        change = {k: function_of(x, f"a jump's change in {k}", own) for k, x in self.change}
        over = checked_over(layout, self.over, "a jump")
        check_has_groups(layout, change, over, "a jump")
        rate = function_of(self.rate, "a jump's rate", names)
        return Jump(rate, change, over, size, self.compensated)

    def moves(self, t: Numeric, y: Namespace, p: Namespace, size: Numeric = None) -> Values:
        """What one jump adds. Where its size is drawn, that is over the jump's own groups."""
        named = p if self.size is None else Namespace("parameter", {**p, SIZE: size})
        return {name: each(t, y, named) for name, each in self.change}

    def mean_moves(self, t: Numeric, y: Namespace, p: Namespace, layout: Layout) -> Values:
        """What a jump adds, in the mean over its sizes."""
        if self.size is None:
            return self.moves(t, y, p)

        def at(size: Numeric) -> Values:
            return self.moves(t, y, p, layout.spread(size, (), self.over))

        arguments, dtype = self.size.at(t, y, p), jnp.result_type(*y.values(), 0.0)
        if graphs.is_linear(at, mean := jnp.asarray(self.size.mean(*arguments), dtype)):
            return at(mean)
        sizes, weights = (x.astype(dtype) for x in self.size.quadrature(*arguments))
        each = jax.vmap(at)(sizes)
        return {name: (jnp.moveaxis(x, 0, -1) * weights).sum(-1) for name, x in each.items()}
