"""A user's function of a path's last state."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.errors import InputError
from ..._base.graphs import Graph, is_traced
from ..._base.namespace import Namespace
from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.fingerprint import fingerprint_of_function, or_unique
from ..._solve.clock import Clock


@dataclass(frozen=True)
class FinalValue:
    """A path statistic. Two that compute the same are equal, so a fresh lambda compiles nothing."""

    equations: Equations
    function: Callable[[Namespace], Numeric] = field(compare=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        rows = self.equations.layout.filled(self.equations.recorded.quantities, np.float64(0))
        with jax.enable_x64():
            if is_traced(Graph(self.of_rows, rows).constants):
                raise InputError(
                    "the function uses a traced value; make that a parameter, and track it"
                )
        key = or_unique(lambda: fingerprint_of_function(self.of_rows, rows))
        object.__setattr__(self, "key", key)

    def of_rows(self, rows: Values) -> Array:
        ordered = {name: rows[name] for name in self.equations.recorded.quantities}
        dtype = rows[self.equations.compartments[0]].dtype
        return jnp.asarray(self.function(Namespace("compartment", ordered)), dtype)

    def init(self, t: Array, y: Values, p: Values) -> None:
        return None

    def update(self, state: None, clock: Clock, y0: Values, y1: Values, p: Values) -> None:
        return None

    def finalize(self, state: None, t: Array, y: Values, p: Values) -> Array:
        return self.of_rows(self.equations.row_values(t, y, p))
