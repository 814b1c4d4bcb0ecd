"""R0 where no matrix holds it: with seasons and delays or many cells, or beside a cycle or chaos.

It is the number by which new infections must be divided for a trace not to grow. Each path of one
batch tries another, on the equations without noise.
"""

import dataclasses

import jax
import numpy as np

from ..._deterministic.attractor import Kind
from ..._deterministic.disease_free import DiseaseFree
from ..._deterministic.reproduction import NextGeneration, Reason
from ..._deterministic.seasons import time_dependence
from ..._model.components.inventory import NewInfections
from ..._model.model import Model, changed
from ..._model.starting import starting_at
from ..._montecarlo.estimates.growth import growth_of_each
from ..._montecarlo.plan import Plan
from ..._solve.grid import Grid
from ..._solve.random.normals import Stream
from .invasion import long_run_of
from .schedule import MOST_TURNOVER, schedule
from .trace import SHARE, Trace

_PATHS, _REACH, _HISTORY_SLOTS = 16, 8.0, 128
_MOST_SEARCHES, _MOST_HALVINGS, _MOST_STEPS = 6, 5, 4e6
# As shares of R0: the error to aim for, and that beyond which it is not told.
_PRECISION, _WORST = 2e-4, 0.05


def r0_along_paths(
    free: DiseaseFree, stated: NewInfections, model: Model, found: NextGeneration
) -> NextGeneration:
    """Fill in R0, its error and the growth rate, for known numbers."""
    unsettled = found._replace(reason=Reason.UNSETTLED)
    if time_dependence(free.equations) == "other":
        return unsettled
    own = starting_at(model, free.t_start, model.calendar)
    own = changed(own, equations=dataclasses.replace(free.equations, discrete=False))
    plan = Plan.of(own, {"solver": "auto"}, 2)
    staying = free.with_any(found.stays.holds)
    trace = Trace(free, staying, Kind(found.attractor.kind), True, stated)
    task, p = long_run_of(plan, trace, stated), dict(model.parameters)
    scales = jax.device_get(task.scales(model))
    # The model's own span and step are beside the point.
    span = 4 * max(min(float(scales.memory), 1e4 / scales.fastest), 10 / scales.size)
    dt = MOST_TURNOVER / scales.fastest
    plan = plan.but(grid=Grid.of(free.t_start, free.t_start + span, dt, 2))

    def growth(shares: np.ndarray, stretch: int, halvings: int) -> tuple[np.ndarray, int]:
        """Over each half of the window, with the steps taken. The last path is the model itself."""
        inputs = task.inputs(model, schedule(plan, scales, _PATHS, stretch)(p))
        inputs = inputs._replace(y0=inputs.y0 | {SHARE: np.r_[shares, 1]}).refined(2**halvings)
        given = _HISTORY_SLOTS, _PATHS, inputs.astype(np.float64), Stream.of(0, 0)
        rate, trend = np.asarray(growth_of_each(task.equations, task.growth, *given))
        return rate + np.outer([-0.5, 0.5], trend), int(inputs.segments.steps.sum())

    centre, reach, stretch, halvings = 1 / found.guess, _REACH, 1, 0
    for _ in range(_MOST_SEARCHES + _MOST_HALVINGS):
        shares = centre * np.geomspace(1 / reach, reach, _PATHS - 1)
        rates, steps = growth(shares, stretch, halvings)
        mean = rates.mean(axis=0)[:-1]
        if not np.isfinite(mean[0]):
            halvings += 1
        elif mean[0] > 0 or (mean < 0).all():
            centre, reach = shares[0 if mean[0] > 0 else -1], _REACH
        elif reach == _REACH:
            centre, reach = shares[(mean < 0).argmin()] * 0.86, 1.5
        else:
            break
    else:
        return unsettled
    while True:
        finer, steps = growth(shares, stretch, halvings + 1)
        coarse, fine = _roots(shares, rates), _roots(shares, finer)
        by_step, by_time = (fine.mean() - coarse.mean()) / 3, abs(fine[1] - fine[0]) / 2
        if not max(abs(by_step) / 5, by_time) > _PRECISION * fine.mean() or 2 * steps > _MOST_STEPS:
            break
        if by_time > abs(by_step) / 5:
            stretch *= 2
            rates = growth(shares, stretch, halvings)[0]
        else:
            rates, halvings = finer, halvings + 1
    value, error = fine.mean() + by_step, np.hypot(by_step / 5, by_time)
    if not error < _WORST * value:
        return unsettled
    rate = (4 * finer[:, -1].mean() - rates[:, -1].mean()) / 3
    return found._replace(r0=value, reason=Reason.NONE, growth_rate=rate, error=error)


def _roots(shares: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """R0 by each half of the window, from a cubic through the paths around the change of sign."""
    found = []
    for rate in rates[:, :-1]:
        near = slice(max((rate < 0).argmin() - 2, 0), (rate < 0).argmin() + 2)
        usable = np.isfinite(rate[near]).all() and rate[0] < 0 < rate[near][-1]
        fit = usable and np.polynomial.Polynomial.fit(rate[near], shares[near], len(rate[near]) - 1)
        found.append(1 / fit(0) if fit else np.nan)
    return np.array(found)
