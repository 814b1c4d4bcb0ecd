"""Where the steps fall. Time is counted in whole steps from the start of a segment."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._base.errors import InputError
from .._base.numbers import array_module, finite, whole
from .._base.types import Numeric
from .._model.equations import Values

MOST_STEPS = 500_000_000
DEFAULT_SAVES = 101
NOT_SAVED = -1


class Segments(NamedTuple):
    """Stretches of equal steps, in order. Each ends at saved time `slot`, if at any."""

    t_start: Numeric
    t_end: Numeric
    dt: Numeric
    first_step: Numeric
    steps: Numeric
    slot: Numeric

    def refined(self, factor: Numeric) -> "Segments":
        """With each step divided into `factor` equal ones. A derivative's None stays None."""
        counts = jax.tree.map(lambda x: x * factor, (self.first_step, self.steps))
        dt = None if self.dt is None else self.dt / factor
        return self._replace(dt=dt, first_step=counts[0], steps=counts[1])

    def coarsened(self, factor: int) -> "Segments":
        """With up to `factor` steps made one, as each segment's count allows."""
        steps = -(-self.steps // factor)
        ratios = self.steps / np.maximum(steps, 1)
        # The first segment has no steps, and its dt stands for the longest.
        dt = self.dt * np.where(steps > 0, ratios, max(ratios.max(), 1))
        return self._replace(dt=dt, steps=steps)


class Inputs(NamedTuple):
    """The numbers of a run. They are traced, so changing one compiles nothing."""

    p: Values
    y0: Values
    segments: Segments

    @np.errstate(over="ignore")
    def astype(self, dtype: DTypeLike) -> "Inputs":
        """With all floats in that precision."""
        xp = array_module(self)
        return jax.tree.map(
            lambda x: xp.asarray(x, dtype if jnp.result_type(x).kind == "f" else None), self
        )

    def refined(self, factor: int) -> "Inputs":
        return self._replace(segments=self.segments.refined(factor))


class Grid(NamedTuple):
    """Evenly spaced saved times, with a whole number of equal steps between them.

    Each of the `steps_per_save` is divided into `refinement` steps.
    """

    t_start: float
    t_end: float
    saves: int
    steps_per_save: int
    refinement: int = 1

    @staticmethod
    def of(t_start: Numeric, t_end: Numeric, dt: Numeric, saves: Numeric = None) -> "Grid":
        """The grid with the largest step, no larger than `dt`, that meets every saved time."""
        t_start, t_end, dt = finite(t_start, "t_start"), finite(t_end, "t_end"), finite(dt, "dt")
        span = t_end - t_start
        if span <= 0:
            raise InputError(f"t_end is {t_end:g}; make it later than the start, {t_start:g}")
        if dt <= 0:
            raise InputError(f"dt is {dt:g}; make it greater than 0")
        if dt > span * (1 + 1e-9):
            raise InputError(f"dt is {dt:g}, beyond the time span of {span:g}; make it smaller")
        if span / dt > MOST_STEPS:
            raise InputError(
                f"dt {dt:g} needs {span / dt:.3g} steps, and the limit is {MOST_STEPS:,}; "
                "use a larger dt or an earlier t_end"
            )
        if saves is None:
            saves = min(DEFAULT_SAVES, _steps_within(span, dt) + 1)
        saves = whole(saves, "saves", 2, MOST_STEPS)
        return Grid(t_start, t_end, saves, _steps_within(span / (saves - 1), dt))

    @staticmethod
    def discrete(t_start: Numeric, t_end: Numeric, dt: Numeric, saves: Numeric = None) -> "Grid":
        """The grid whose step is exactly `dt`."""
        grid = Grid.of(t_start, t_end, dt, 2)
        steps = grid.steps
        if abs(grid.dt / dt - 1) * steps > 1e-3:
            raise InputError(
                f"the model is discrete, so the run must be whole steps of {dt:g}; "
                f"make t_end {grid.t_start + steps * dt:.10g}"
            )
        fitting = [k for k in range(1, 20 * DEFAULT_SAVES) if steps % k == 0]
        if saves is None:
            saves = 1 + min(fitting, key=lambda k: abs(math.log(k / (DEFAULT_SAVES - 1))))
        if steps % (whole(saves, "saves", 2, MOST_STEPS) - 1):
            raise InputError(
                f"the model is discrete, so each saved time must end one of its {steps:,} steps; "
                f"make saves {1 + min(fitting, key=lambda k: abs(k + 1 - saves))}"
            )
        return Grid(grid.t_start, grid.t_end, int(saves), steps // (int(saves) - 1))

    @property
    def steps(self) -> int:
        return (self.saves - 1) * self.steps_per_save * self.refinement

    @property
    def span(self) -> float:
        return self.t_end - self.t_start

    @property
    def dt(self) -> float:
        return self.span / self.steps

    @property
    def times(self) -> np.ndarray:
        return np.linspace(self.t_start, self.t_end, self.saves)

    def halved(self, times: int = 1) -> "Grid":
        return self._replace(refinement=2**times * self.refinement)

    def coarsened(self, factor: float) -> "Grid":
        """With a step up to `factor` times as long, and the same saved times."""
        steps = math.ceil(self.steps_per_save * self.refinement / factor)
        return self._replace(steps_per_save=steps, refinement=1)

    def segments(self) -> Segments:
        """One for each saved time, before refinement. The first has no steps."""
        slot, ends = np.arange(self.saves, dtype=np.int32), self.times
        steps = np.where(slot > 0, self.steps_per_save, 0).astype(np.int32)
        starts, first_step = np.r_[ends[0], ends[:-1]], np.cumsum(steps, dtype=np.int32) - steps
        dt = np.full(self.saves, self.dt * self.refinement)
        return Segments(starts, ends, dt, first_step, steps, slot)


def _steps_within(span: float, dt: float) -> int:
    # The allowance keeps a dt that was typed or stored with few digits from adding a step.
    return max(1, math.ceil(span / dt * (1 - 1e-12) - 1e-4))
