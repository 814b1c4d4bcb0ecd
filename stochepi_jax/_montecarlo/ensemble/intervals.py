"""An ensemble's summaries with intervals that hold the equation's own value."""

from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95, allowing_for
from ..._base.numbers import hypot
from ..._base.types import Numeric, PyTree
from ..measurement import StepError
from ..reducers.moments import half_width
from .gaps import LEVELS
from .run import Finished
from .twins import Shift

# Rounding over a whole run, as a share of a value.
_ROUNDING = {True: 1e-12, False: 3e-6}


class Interval(NamedTuple):
    """A summary and its 95% interval. `step_error` is what is left in it after any correction."""

    value: Numeric
    low: Numeric
    high: Numeric
    step_error: StepError


@np.errstate(all="ignore")
def mean_interval(run: Finished[PyTree]) -> Interval:
    moments, pairs, _ = run.summary
    samples = pairs.samples if run.task.plan.scheme.antithetic else moments.samples
    half = np.where(_is_certain(run), 0, half_width(run.stderr, samples))
    return _interval(run, moments.mean, half, half, run.bias.mean, moments.min, moments.max)


@np.errstate(all="ignore")
def sd_interval(run: Finished[PyTree], levels: np.ndarray, quantiles: np.ndarray) -> Interval:
    """On the logarithm, with the kurtosis that the quantiles show. Their level is the last axis."""
    moments, count = run.summary.moments, _independent(run)
    weights = np.diff(np.r_[0, (levels[1:] + levels[:-1]) / 2, 1])
    squares = np.square((quantiles - moments.mean[..., None]) / moments.sd[..., None])
    kurtosis = np.nan_to_num(np.square(squares) @ weights / np.square(squares @ weights), nan=3)
    # A small sample seldom shows the whole of its kurtosis.
    variance = np.maximum(kurtosis + 6 / count**0.5 - 1, 0) / max(count - 1, 1) / 4
    factor = np.exp(half_width(variance**0.5, count / np.maximum(kurtosis, 3) ** 2 * 9))
    sides = moments.sd * (1 - 1 / factor), moments.sd * (factor - 1)
    found = _interval(run, moments.sd, *sides, run.bias.sd, 0, np.inf)
    return found._replace(low=np.maximum(found.low, 0))


@np.errstate(all="ignore")
def quantile_interval(run: Finished[PyTree], levels: np.ndarray, quantiles: np.ndarray) -> Interval:
    """From order statistics. An end that lies beyond the sample is NaN."""
    reach = Z95 * np.sqrt(levels * (1 - levels) / _independent(run)) + 0.5 / _independent(run)
    below, above = (
        np.where(
            _is_certain(run)[..., None], 0, abs(_at(levels + x, levels, quantiles) - quantiles)
        )
        for x in (-reach, reach)
    )
    # Further down a positive tail than the twins reach, the step moves values in proportion.
    lowest = _at(LEVELS[:1], levels, quantiles)
    scale = np.where((levels < LEVELS[0]) & (lowest > 0), np.clip(quantiles / lowest, 0, 1), 1)
    own = run.bias.quantiles
    places = np.clip(levels, LEVELS[0], LEVELS[-1])
    value, margin = (scale * _at(places, LEVELS, x) for x in (own.error.value, own.margin))
    shift = Shift(StepError(value, 0.0), margin)
    found = _interval(run, quantiles, below, above, shift, quantiles[..., :1], quantiles[..., -1:])
    value = found.value
    if run.extrapolated:
        value = np.sort(np.where((levels > 0) & (levels < 1), value, quantiles), axis=-1)
    low, high = np.minimum(found.low, value), np.maximum(found.high, value)
    return found._replace(
        value=value, low=np.where(quantiles[..., :1] >= 0, low.clip(0), low), high=high
    )


def _interval(
    run: Finished[PyTree],
    value: Numeric,
    below: Numeric,
    above: Numeric,
    shift: Shift,
    least: Numeric,
    most: Numeric,
) -> Interval:
    """`below` and `above` are the sampling margins. A correction stays from `least` to `most`."""
    error = shift.error
    margin = hypot(shift.margin, _ROUNDING[bool(run.diagnostics.float64)] * value)
    if not run.extrapolated:
        low, high = allowing_for(value, value - below, value + above, error.value, margin)
        return Interval(value, low, high, error)
    centre = value - np.nan_to_num(error.value)
    # Where all paths agree, it is their common value that the step has moved.
    corrected = np.where(most > least, np.clip(centre, least, most), centre)
    corrected = np.where(least >= 0, np.maximum(corrected, 0), corrected)
    low, high = centre - hypot(below, margin), centre + hypot(above, margin)
    left = error._replace(value=np.zeros_like(error.value))
    return Interval(corrected, np.minimum(low, corrected), np.maximum(high, corrected), left)


def _is_certain(run: Finished[PyTree]) -> np.ndarray:
    """Where there is no chance at all, as the pilot shows even for a run of one path."""
    values, moments = run.task.pilot.values, run.summary.moments
    return (values == values[..., :1]).all(-1) & (moments.max == moments.min)


def _independent(run: Finished[PyTree]) -> float:
    """Antithetic pairs are at worst as good as single paths."""
    return max(run.summary.moments.samples / (1 + run.task.plan.scheme.antithetic), 1)


def _at(wanted: np.ndarray, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis, with NaN beyond its ends."""
    place = np.interp(wanted, levels, np.arange(len(levels)))
    below, above = (np.take(values, f(place).astype(int), axis=-1) for f in (np.floor, np.ceil))
    outside = (wanted < levels[0]) | (wanted > levels[-1])
    return below + np.where(outside, np.nan, place % 1) * (above - below)
