"""Derivatives by differences on common random numbers, for paths that have none of their own.

Noise such as sqrt(I) has an infinite slope at zero, so that a few paths would carry a derivative
that is taken along each. Four more runs, at ±2% and ±4%, give one whose variance is finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..._base.errors import InputError
from ..._base.graphs import is_traced
from ..._base.kernels import call_compiled
from ..._base.types import Numeric
from ..._model.entries import entries_of, number_at, with_numbers
from ..._model.model import Model
from ..._solve.grid import Inputs
from ..._solve.propagator import PathHealth

_WIDTH, _MOST_NUMBERS = 0.02, 32
_OFFSETS = np.array([1, -1, 2, -2])


class Differences(NamedTuple):
    """The `inputs` of the run itself and of four more for each number, which move by `widths`."""

    inputs: Inputs
    widths: Numeric

    @staticmethod
    def of(
        inputs_of: Callable[[Model], Inputs], model: Model, wrt: tuple[str, ...]
    ) -> "Differences":
        wrt = entries_of(model, wrt)
        if len(wrt) > _MOST_NUMBERS and model.equations.groups:
            raise InputError(
                f"with demographic noise a gradient takes four more runs for each number, and "
                f"{len(wrt):,} are beyond the limit of {_MOST_NUMBERS}; ask for fewer entries"
            )
        values = jnp.stack([jnp.asarray(number_at(model, name), float) for name in wrt])
        if not is_traced(values) and not values.all():
            raise InputError(
                f"there is no gradient here: with demographic noise it is taken by changing "
                f"{wrt[int(abs(values).argmin())]} by 2%, and that is 0; start it above 0"
            )

        def inputs_at(point: Array) -> Inputs:
            return inputs_of(with_numbers(model, dict(zip(wrt, point, strict=True))))

        widths = _WIDTH * abs(values)
        moves = np.r_[np.zeros((1, len(wrt))), np.kron(np.eye(len(wrt)), _OFFSETS[:, None])]
        return Differences(call_compiled(jax.vmap(inputs_at), values + moves * widths), widths)

    @property
    def centre(self) -> Inputs:
        return jax.tree.map(lambda x: x[0], self.inputs)

    def astype(self, dtype: DTypeLike) -> "Differences":
        return Differences(self.inputs.astype(dtype), self.widths.astype(dtype))

    def refined(self, factor: Numeric) -> "Differences":
        return self._replace(inputs=self.inputs.refined(factor))

    def sample(
        self, sampler: Callable[[Inputs], tuple[Array, PathHealth]]
    ) -> tuple[Array, PathHealth]:
        """The values, then derivatives of fourth order, then those of the widest pair alone."""
        values, health = lax.map(sampler, self.inputs)
        moved = values[1:].reshape(-1, len(_OFFSETS), *values.shape[1:])
        widths = self.widths.reshape(-1, *[1] * (values.ndim - 1))
        near, far = (
            (moved[:, 0] - moved[:, 1]) / (2 * widths),
            (moved[:, 2] - moved[:, 3]) / (4 * widths),
        )
        found = jnp.concatenate([values[:1], (4 * near - far) / 3, far])
        return found, jax.tree.map(lambda x: x[0], health)
