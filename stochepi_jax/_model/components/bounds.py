"""The edges of the domain that a model's state stays in."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._base.namespace import Namespace
from ..._base.types import Numeric
from ..quantities import Formula, Values


@dataclass(frozen=True)
class Bound:
    """An edge of the domain: zero from above, or a compartment's ceiling from below."""

    compartment: str
    ceiling: Formula | None = None

    def level(self, p: Values) -> Numeric:
        return 0.0 if self.ceiling is None else self.ceiling(Namespace("parameter", p))

    def inward(self, change: Values) -> Numeric:
        """The part of a change of state that leads away from the bound."""
        along = change[self.compartment]
        return along if self.ceiling is None else -along

    def distance(self, y: Values, p: Values) -> Numeric:
        """The distance to the bound, negative beyond it."""
        here = y[self.compartment]
        if self.ceiling is None:
            return here
        # A NumPy constant in the ceiling would widen a run in float32.
        level = self.level(p)
        return (jnp.asarray(level, here.dtype) if isinstance(here, Array) else level) - here

    def placed(self, y: Values, p: Values, distance: Numeric = 0.0) -> Values:
        """The state moved to a given distance from the bound."""
        here = y[self.compartment]
        value = distance if self.ceiling is None else self.level(p) - distance
        return {**y, self.compartment: jnp.broadcast_to(value, here.shape).astype(here.dtype)}

    def raised(self, y: Values, p: Values, where: Numeric, distance: Numeric) -> Values:
        """The state, `placed` at that distance only where the mask says."""
        name = self.compartment
        return {**y, name: jnp.where(where, self.placed(y, p, distance)[name], y[name])}
