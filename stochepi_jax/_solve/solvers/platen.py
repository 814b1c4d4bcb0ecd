"""A scheme of weak order 2."""

import jax.numpy as jnp

from ..._base.types import Numeric, PyTree
from ..._model.equations import Values
from ..terms import Terms
from .base import Solver, StepResult, moved


class Platen(Solver):
    """Platen's explicit scheme of weak order 2, for any noise, commuting or not.

    It replaces each Lévy area by a two-point variable ±dt. We take that as dt times the product of
    the signs of two noises' space-time areas: such products are uncorrelated with each other and
    independent of the increments, which is all that the order needs.
    """

    @property
    def increments(self) -> int:
        return 2

    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        drift, noise = terms
        dt = t1 - t0
        rate = drift.vf(t0, y0, args)
        drifted = guess = moved(y0, rate, dt)
        y1 = moved(y0, rate, dt / 2)
        if noise is not None:
            (dW, H), root = noise.increments, jnp.sqrt(dt)
            columns = noise.vf(t0, y0, args)
            guess = moved(drifted, noise.prod(columns, dW))
            for k, direction in enumerate(columns):
                for side in (1, -1):
                    own = noise.vf(t1, moved(drifted, direction, side * root), args)[k]
                    y1 = moved(y1, own, (dW[k] + side * (dW[k] ** 2 - dt) / root) / 4)
                    others = noise.vf(t0, moved(y0, direction, side * root), args)
                    for j in range(len(columns)):
                        if j != k:
                            area = jnp.sign(H[j] * H[k]) * (dt if j < k else -dt)
                            change = moved(others[j], columns[j], -1)
                            weight = (dW[j] + side * (dW[j] * dW[k] + area) / root) / 4
                            y1 = moved(y1, change, weight)
                y1 = moved(y1, direction, dW[k] / 2)
        return moved(y1, drift.vf(t1, guess, args), dt / 2), None
