"""The times within a step at which a model's rates are read."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.types import Numeric
from .._model.equations import Equations
from .discontinuities import jumps_with_time
from .grid import Segments

_ROUNDINGS = 4
# Float32 holds multiples of a 64th exactly, up to the second number.
_EXACT_PARTS, _LARGEST_EXACT = 64, 2**18
# The share of a step by which a discrete model's rates may be read late.
_MOST_LATE = 0.01


class Clock(eqx.Module):
    """A step that runs from `t` for `dt`."""

    t: Numeric
    dt: Numeric

    def __call__(self, within: Numeric) -> Numeric:
        # Staying a few roundings inside the step puts a switch at either end on its proper side.
        inset = _ROUNDINGS * jnp.finfo(self.dt.dtype).eps * (jnp.abs(self.t) + self.dt)
        inset = jnp.minimum(inset, self.dt / 4)
        return self.t + jnp.clip(jnp.asarray(within, self.dt.dtype), inset, self.dt - inset)

    def for_solver(self, equations: Equations, within: Numeric) -> Numeric:
        """The time of a solver's stage. A discrete model sees a step's start itself, unless
        rounding could put that on the wrong side of a switch."""
        if not equations.discrete:
            return self(within)
        is_safe = _is_exact(self.t) & _is_exact(self.dt) if jumps_with_time(equations) else True
        return jnp.where(is_safe & (within == 0), self.t, self(within))

    def for_whole_step(self, equations: Equations) -> Numeric:
        """The time of rates that hold for the step: its middle, or a discrete model's start."""
        return self.for_solver(equations, 0 if equations.discrete else self.dt / 2)


def times_need_float64(equations: Equations, segments: Segments) -> bool:
    """Whether float32 could put a discrete model's step on the wrong side of a switch."""
    if not (equations.discrete and jumps_with_time(equations)):
        return False
    latest, dt = np.abs([segments.t_start, segments.t_end]).max(), segments.dt[1:]
    if latest < _LARGEST_EXACT and _is_exact(np.r_[segments.t_start, dt]).all():
        return False
    return bool(_ROUNDINGS * np.finfo(np.float32).eps * latest > _MOST_LATE * dt.min())


def _is_exact(time: Numeric) -> Numeric:
    return time * _EXACT_PARTS % 1 == 0
