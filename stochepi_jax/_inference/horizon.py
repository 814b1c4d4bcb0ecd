"""Run the filters on past the data, at a step that is fine enough there.

A fit has checked its step only on the data. An outbreak ahead, or a scenario, may be far faster.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import printed_times
from .._model.entries import numbers_of, with_numbers
from .._model.model import Model
from .._montecarlo.controller import in_enough_precision, refine_step
from .._montecarlo.diagnostics import CERTAIN, health_warnings, step_error_warnings
from .._montecarlo.measurement import TOLERATED_LOSS, Diagnostics, StepError
from .._montecarlo.reducers.moments import Moments
from .._montecarlo.runner import Float32TooCoarseError
from .._solve.grid import Grid
from .._solve.resolution import extremes, halvings_to_resolve
from .prediction import Predictions, draw_observations, predictions
from .problem import Problem

_TWINS, _MOST_HALVINGS = 32, 8
_LEVELS = np.array([0.05, 0.5, 0.95])
# The step may move a quantile by this share of the band between the outer levels. For a normal law
# that is a quarter of the sd, which takes 1% from the band's coverage.
_SHARE_OF_BAND = 0.075


class Ahead(NamedTuple):
    """What the models predict, with the problem at the step and precision that were used."""

    problem: Problem
    predictions: Predictions
    warnings: list[str]
    notes: list[str]


class _Twins(NamedTuple):
    """The same filters, which go on at a step and at half of it.

    Attributes:
        error: that of each quantile, by level, time and column.
        slowed: whether guards held the paths back for much longer at the whole step.
    """

    error: StepError
    allowed: np.ndarray
    slowed: bool

    def is_too_coarse(self) -> bool:
        return self.slowed or bool(np.any(self.error.least(CERTAIN) > self.allowed))


def run_ahead(problem: Problem, models: Sequence[Model], rows: slice, every: int = 1) -> Ahead:
    """Predict some rows after the last observation. `auto` refines their steps as needed.

    Args:
        every: how many rows will be added up at a time.
    """
    models = [with_numbers(problem.model, numbers_of(each)) for each in models]
    return in_enough_precision(
        lambda float64: _run(problem.in_precision(float64), models, rows, every), problem.float64
    )


def _run(problem: Problem, models: Sequence[Model], rows: slice, every: int) -> Ahead:
    first, end, _ = rows.indices(len(problem.values))
    start, finish = problem.timeline.times[[first - 1, end - 1]]
    is_ahead = (problem.segments.t_start >= start) & (problem.segments.t_end <= finish)
    dt = float(problem.segments.dt[is_ahead & (problem.segments.steps > 0)].max())
    fastest = extremes(models, {})

    # A delay looks back into the data's steps, so those are refined too.
    looks_back = bool(problem.model.equations.delays)

    def at(halvings: int) -> Problem:
        if looks_back:
            return problem.halved_throughout(halvings)
        return problem.halved_where(is_ahead, halvings)

    def checked(found: Predictions) -> Predictions:
        if problem.float64 is None and found.health.needs_float64:
            raise Float32TooCoarseError
        return found

    @functools.cache
    def few(halvings: int) -> Predictions:
        return checked(predictions(at(halvings), models[:_TWINS], rows))

    def attempt(halvings: int) -> _Twins:
        if looks_back:
            fine = predictions(at(halvings).halved_steps(), models[:_TWINS], rows)
        else:
            fine = few(halvings + 1)
        return _compared(problem, few(halvings), fine, every, finish - start)

    if problem.may_refine:
        least = halvings_to_resolve(problem.model.equations, fastest, Grid.of(start, finish, dt, 2))
        allowed = range(least, max(least, _MOST_HALVINGS) + 1)
        halvings, twins = refine_step(attempt, _Twins.is_too_coarse, allowed)
    else:
        halvings, twins = 0, None if problem.is_exact else attempt(0)
    found = few(halvings)
    if rest := models[_TWINS:]:
        found = found.joined(checked(predictions(at(halvings), rest, rows, _TWINS)))

    span, is_wide = finish - problem.timeline.start, problem.program.dtype == np.float64
    # Resampling drops the paths that fail, so those are counted among the predictions.
    run = Diagnostics(found.health._replace(failed=0), dt / 2**halvings, span, is_wide)
    warnings = list(health_warnings(run, problem, "the forecast", extremes=fastest))
    if twins:
        warnings += _of_step_error(problem, run, twins, slice(first + every - 1, end, every))
    if failed := (~np.isfinite(found.predicted[..., 0, :])).mean():
        warnings += [f"{100 * failed:.2g}% of the paths fail, and were left out; try a smaller dt"]
    note = f"used dt {run.dt:g} for the forecast, as the step error was too large at the fit's own"
    return Ahead(at(halvings), found, warnings, [note] * bool(halvings))


@np.errstate(all="ignore")
def _compared(
    problem: Problem, coarse: Predictions, fine: Predictions, every: int, span: float
) -> _Twins:
    """The two need not share their noise, so compare each model's quantiles."""
    drawn, finer = (
        np.stack([draw_observations(problem, x, every, k) for k, x in enumerate(each.predicted)])
        for each in (coarse, fine)
    )
    gaps = np.nan_to_num(_quantiles(drawn) - _quantiles(finer), posinf=0, neginf=0)
    low, _, high = _quantiles(np.concatenate(finer, axis=-1))
    lost = coarse.health.lost_time - fine.health.lost_time
    return _Twins(
        StepError.of(Moments.of(np.moveaxis(gaps, 1, -1))),
        np.maximum(_SHARE_OF_BAND * (high - low), 1e-4 * abs(high) + 1e-30),
        bool(lost > TOLERATED_LOSS * span * coarse.health.paths),
    )


def _quantiles(drawn: np.ndarray) -> np.ndarray:
    """Of the last axis without its NaN, by level. `np.nanquantile` would loop over the rest."""
    ordered, count = np.sort(drawn), (~np.isnan(drawn)).sum(axis=-1, keepdims=True)
    return np.moveaxis(np.take_along_axis(ordered, (count * _LEVELS).astype(int), -1), -1, 0)


def _of_step_error(problem: Problem, run: Diagnostics, twins: _Twins, rows: slice) -> Iterator[str]:
    def describe(size: str, place: tuple[int, ...]) -> str:
        level, row, column = place
        when = printed_times(problem.data.time[rows])[row]
        return f"of the {_LEVELS[level]:.0%} quantile of {problem.columns[column]} at {when} {size}"

    return step_error_warnings(run, problem, twins.error, twins.allowed, describe)
