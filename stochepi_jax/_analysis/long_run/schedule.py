"""Where the steps of a long run fall: a burn-in, and then the two halves of a window."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.numbers import array_module, on_host
from ..._base.types import Numeric
from ..._deterministic.seasons import period, time_dependence
from ..._model.equations import Equations, Values
from ..._montecarlo.controller import SWEEP_BUDGET
from ..._montecarlo.estimates.estimator import over_points
from ..._montecarlo.plan import Plan
from ..._solve.discontinuities import split_at_discontinuities
from ..._solve.grid import Segments

_MOST_BURN_IN_STEPS, _USUAL_STEPS = 100_000, 60_000
# A step's turnover is its length times the fastest rate. A brief piece can afford a far lower one.
MOST_TURNOVER, _PULSE_TURNOVER, _MOST_PULSE_STEPS = 0.3, 0.02, 128
# So many of a matrix product's multiplications take as long as the rest of a cell's step.
_PRODUCTS_IN_A_STEP = 100


class Scales(NamedTuple):
    """The time that a model needs to forget its start, the size of the answer or of each, and the
    fastest rate that the steps must follow, if that is known."""

    memory: Numeric
    size: Numeric
    fastest: Numeric = 0.0


def effort(equations: Equations) -> float:
    """About how many times the work of a model without groups a step of one path takes."""
    if not equations.groups:
        return 1
    layout = equations.layout
    matrices = [
        layout.shape(name)
        for name in equations.named
        if len(set(layout.over(name))) < len(layout.over(name))
    ]
    return equations.cells * max(1, sum(shape[-1] for shape in matrices) / _PRODUCTS_IN_A_STEP)


@np.errstate(all="ignore")
def schedule(
    plan: Plan, scales: Scales, paths: int, stretch: int = 1
) -> Callable[[Values], Segments]:
    """From parameters to segments. Each half of the window is a whole number of any periods.

    Args:
        paths: in a batch.
        stretch: how many times longer than usual to run.
    """
    grid, dependence = plan.grid, time_dependence(plan.equations)
    xp, span = array_module(scales), plan.grid.span
    work = plan.point_count * paths * effort(plan.equations)
    most_steps = min(_MOST_BURN_IN_STEPS, SWEEP_BUDGET / (6 * work))
    memory = xp.nan_to_num(scales.memory, nan=0.0, posinf=np.inf).max()
    whole = xp.maximum(3 * xp.where(memory < np.inf, memory, 0), span * ("t_end" not in plan.given))
    dt = _step(plan, scales, whole / min(3 * most_steps, _USUAL_STEPS))
    memory = xp.minimum(memory, most_steps * dt)
    if plan.equations.covariates:
        burn_in, half = 0.0, span / 2
    elif "t_end" in plan.given:
        burn_in = xp.minimum(memory, span / 2) if dependence != "other" else span / 2
        half = (span - burn_in) / 2
    else:
        burn_in = stretch * (memory + span * (dependence == "other"))
        # A step that is far below the model's own would make its whole span too long.
        own = xp.minimum(span / 2, xp.maximum(most_steps * dt / 4, span * dt / grid.dt / 2))
        half = xp.maximum(burn_in, stretch * own)

    def whole_periods(p: Values) -> Numeric:
        if dependence != "periodic":
            return half
        length = on_host(period(plan.equations, p))
        return length * array_module(length, half).maximum((half / length).round(), 1)

    longest = over_points(plan, lambda model: whole_periods(dict(model.parameters)))
    xp = array_module(scales, longest)
    lengths = xp.stack([0 * xp.asarray(burn_in), xp.asarray(burn_in), *2 * [xp.max(longest)]])
    steps = xp.ceil(lengths / dt - 1e-4).astype(np.int32)

    def segments(p: Values) -> Segments:
        own = whole_periods(p)
        xp = array_module(own, burn_in)
        lengths = xp.stack([0 * own, burn_in + 0 * own, own, own])
        ends = grid.t_start + xp.cumsum(lengths)
        each = xp.where(steps > 0, lengths / xp.maximum(steps, 1), dt)
        first_step, slots = steps.cumsum(dtype=np.int32) - steps, np.arange(4, dtype=np.int32)
        even = Segments(ends - lengths, ends, each, first_step, steps, slots)
        return split_at_discontinuities(plan.equations, p, even, roomy=True)

    return segments


def _step(plan: Plan, scales: Scales, affordable: Numeric) -> Numeric:
    """`auto` shortens a step that cannot follow the rates, and lengthens one that it was not given
    if the run would otherwise take too many."""
    xp, dt = array_module(scales), plan.grid.dt
    fastest = xp.nan_to_num(scales.fastest, posinf=0).max()
    longest = MOST_TURNOVER / xp.where(fastest > 0, fastest, MOST_TURNOVER / dt)
    if not plan.may_refine:
        return dt
    if "dt" not in plan.given:
        dt = xp.maximum(dt, xp.minimum(affordable, longest / 4))
    return xp.minimum(dt, longest)


def paced(segments: Segments, fastest_at: Callable[[Array], Array]) -> Segments:
    """With more steps in each segment whose rates call for them, as a pulse's do."""
    lengths = segments.t_end - segments.t_start
    inside = segments.t_start[:, None] + lengths[:, None] * np.array([0.11, 0.53, 0.87])
    turnover = jnp.nan_to_num(lengths * jnp.vectorize(fastest_at)(inside).max(axis=1), posinf=0)
    brief = jnp.minimum(turnover / _PULSE_TURNOVER, _MOST_PULSE_STEPS)
    wanted = jnp.ceil(jnp.maximum(brief, turnover / (2 * MOST_TURNOVER))).astype(jnp.int32)
    steps = jnp.where(segments.steps > 0, jnp.maximum(segments.steps, wanted), 0)
    share = jnp.where(steps > 0, segments.steps / jnp.maximum(steps, 1).astype(lengths.dtype), 1)
    first_step = jnp.cumsum(steps, dtype=jnp.int32) - steps
    return segments._replace(dt=segments.dt * share, first_step=first_step, steps=steps)
