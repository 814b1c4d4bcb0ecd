"""A user's own path statistic, or function of the last state, as an outcome."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.errors import InputError
from ..._base.types import PyTree
from ..._model.equations import Equations, Values
from ..._model.fingerprint import fingerprint_of_function, or_unique
from ..._model.inspection import check_scalar, trial
from ..._model.study.design import is_path_statistic
from ..._solve.clock import Clock
from .measures import names_on


@dataclass(frozen=True)
class OwnStatistic:
    """A path statistic. Two that compute the same are equal, so a fresh one compiles nothing."""

    equations: Equations
    given: PyTree = field(compare=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        blank = self.equations.blank(np.float64(0))

        def whole(t: Array, *_: object) -> Array:
            return self.over_one_step(t, *jax.tree.map(lambda x: x + t, blank))

        with jax.enable_x64():
            check_scalar(trial(whole, "it", (), ()), "its value")
        key = or_unique(lambda: fingerprint_of_function(self.over_one_step, np.float64(0), *blank))
        object.__setattr__(self, "key", key)

    def over_one_step(self, t: Array, y: Values, p: Values) -> Array:
        """All that it computes, for questions of form."""
        later = {name: jnp.cbrt(value) for name, value in y.items()}
        state = first = self.init(t, y, p)
        for _ in range(2):
            state = self.update(state, Clock(t, jnp.cbrt(t)), y, later, p)
            if jax.tree.map(jnp.shape, state) != jax.tree.map(jnp.shape, first):
                raise InputError("update must return a state of the same shape as init does")
        return self.finalize(state, t, later, p)

    def init(self, t: Array, y: Values, p: Values) -> PyTree:
        if not is_path_statistic(self.given):
            return None
        return _as_floats(self.given.init(t, *names_on(self.equations, t, y, p)), t)

    def update(self, state: PyTree, clock: Clock, y0: Values, y1: Values, p: Values) -> PyTree:
        if not is_path_statistic(self.given):
            return None
        before, _ = names_on(self.equations, clock(0), y0, p)
        after, named = names_on(self.equations, clock(clock.dt), y1, p)
        return _as_floats(self.given.update(state, clock, before, after, named), clock.dt)

    def finalize(self, state: PyTree, t: Array, y: Values, p: Values) -> Array:
        at = t, *names_on(self.equations, t, y, p)
        value = (
            self.given.finalize(state, *at) if is_path_statistic(self.given) else self.given(*at)
        )
        return jnp.asarray(value, t.dtype)


def _as_floats(state: PyTree, like: Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x, like.dtype), state)
