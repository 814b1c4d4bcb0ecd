"""The plain computation behind a verdict: the model's own paths, from a tiny infection.

Nothing is linearised. The infection is only scaled back every few steps, so that it stays tiny.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._deterministic.attractor import uninfected_start
from ..._deterministic.disease_free import DiseaseFree
from ..._deterministic.reproduction import NextGeneration
from ..._deterministic.seasons import time_dependence
from ..._model.equations import Values
from ..._model.groups.layout import total
from ..._model.quantities import Hidden
from ..._montecarlo.derivatives.derived import equations_of
from ..._montecarlo.estimates.growth import Growth, growth_of_each
from ..._montecarlo.plan import Plan
from ..._montecarlo.reducers.moments import Moments
from ..._solve.grid import Grid, Inputs
from ..._solve.random.normals import Stream
from .along_paths import Integrating
from .invasion import with_pulses
from .schedule import MOST_TURNOVER, Scales, schedule

_GAIN, _TINY = Hidden("gain"), Hidden("tiny")
_PATHS, _TURNOVER, _MOST_STEPS, _GENERATIONS = 16, 0.1, 5000, 200
_HISTORY_SLOTS = 256
# The start is moved this share of the way back to the user's, so that an unstable one would show.
_DISTURBANCE = 1e-3
# An infection that has ended counts as having fallen by this factor, and starts again.
_ENDED = 1e-20


class OwnGrowth(NamedTuple):
    """The mean growth of ln(infected), and how far chance and the step may have moved it."""

    rate: float
    margin: float


def own_growth(plan: Plan, free: DiseaseFree, found: NextGeneration, scales: Scales) -> OwnGrowth:
    """NaN if the paths could not be followed."""
    base, p, y = free.equations, dict(plan.model.parameters), plan.model.start()
    equations = equations_of(
        Integrating(base, (), (_GAIN, _TINY)), base, (*base.states, _GAIN, _TINY), ()
    )
    attractor, idle = found.attractor, found.stays.holds & found.stays.passive
    kept = _KeptTiny(free.infected, free.form.vanishing, _all_of(free, np.asarray(idle)))
    growth = Growth((_GAIN,), kept)
    start, dt = plan.grid.t_start, min(_TURNOVER / scales.size, MOST_TURNOVER / scales.fastest)
    whole = "t_end" in plan.given or time_dependence(base) == "other" or base.covariates
    span = plan.grid.span if whole else min(_GENERATIONS / scales.size, _MOST_STEPS * dt)
    own = plan.but(
        grid=Grid.of(start, start + span, min(dt, span / 100), 2),
        scheme=dataclasses.replace(plan.scheme, name="auto"),
        given={**plan.given, "dt": dt},
    )
    scales = scales._replace(memory=np.minimum(scales.memory, _MOST_STEPS * dt))
    segments = with_pulses(own, free, p, attractor, schedule(own, scales, _PATHS)(p))
    others = np.asarray(attractor.state)
    if free.others:
        written = np.asarray(uninfected_start(free, attractor.season, p, y))
        others = others + _DISTURBANCE * (written - others)
    tiny = min(1e-9 * (max(total(map(abs, y.values())), abs(others).sum()) or 1), 1e-6)
    y0 = free.layout.split(np.asarray(others), free.others) | base.hidden
    y0 |= {**free.layout.filled(free.infected, tiny), _GAIN: 0.0, _TINY: tiny}
    inputs = jax.device_get(Inputs(p, y0, segments)).astype(np.float64)

    def rates_at(refinement: int) -> Moments:
        given = _HISTORY_SLOTS, _PATHS, inputs.refined(refinement), Stream.of(plan.seed, 0)
        rows = np.asarray(growth_of_each(equations, growth, *given))
        return Moments.of(rows[:, np.isfinite(rows).all(axis=0)])

    # The step's own error can excite the spare mode of a fixed stay, so there it is measured.
    coarse = rates_at(1)
    fine = rates_at(2) if (found.stays.holds & ~idle).any() else coarse
    if fine.samples < _PATHS / 2:
        return OwnGrowth(np.nan, np.nan)
    by_step = _TURNOVER / 5 * scales.size + 3 * abs(fine.mean[0] - coarse.mean[0])
    return OwnGrowth(float(fine.mean[0]), float(5 * fine.stderr[0] + abs(fine.mean[1]) + by_step))


def _all_of(free: DiseaseFree, cells: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name in free.infected if name not in free.with_any(~cells))


@dataclass(frozen=True)
class _KeptTiny:
    """Fixed stays that act on nothing are `idle`, and are not counted."""

    infected: tuple[str, ...]
    delayed: tuple[str, ...]
    idle: tuple[str, ...]

    def __call__(self, y: Values, past: Values) -> tuple[Values, Values]:
        # A delayed outflow may rightly take the equation below zero.
        own = {k: y[k] if self.delayed else jnp.maximum(y[k], 0) for k in self.infected}
        own |= {k: 0 * y[k] for k in self.idle}
        size = total(map(abs, own.values())) / (sum(map(jnp.size, own.values())) * y[_TINY])
        ended = size < _ENDED
        size = jnp.where(ended, _ENDED, size)
        scaled = {k: jnp.where(ended, y[_TINY], x / size) for k, x in own.items()}
        past = past | {k: jnp.where(ended, 0, past[k] / size) for k in self.delayed}
        return y | scaled | {_GAIN: y[_GAIN] + jnp.log(size)}, past
