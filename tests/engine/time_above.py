"""A path statistic that the package does not have, and all that it takes to estimate it."""

from dataclasses import dataclass

import jax.numpy as jnp

from stochepi_jax._base.graphs import eagerly
from stochepi_jax._montecarlo.estimates.estimator import estimate_statistics
from stochepi_jax._montecarlo.plan import Plan, resumable


@dataclass(frozen=True)
class TimeAbove:
    """The time that a compartment spends above a level, as seen at the end of each step."""

    compartment: str
    level: float

    def init(self, t, y, p):
        return jnp.zeros_like(t)

    def update(self, state, clock, y0, y1, p):
        return state + clock.dt * (y1[self.compartment] > self.level)

    def finalize(self, state, t, y, p):
        return state


def time_above(model, levels, checkpoint=None, **options):
    statistics = tuple(TimeAbove("I", level) for level in levels)
    plan = Plan.of(model, options, saves=2)
    with eagerly(), resumable(checkpoint, plan, command="time above", levels=levels) as plan:
        return estimate_statistics(plan, statistics, batch_size=1024)
