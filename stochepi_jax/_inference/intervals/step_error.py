"""How far the time step has moved a log-likelihood.

A twin at half the step that resamples for itself soon parts from its filter, and their gap then
scatters far more than the mean of the filters does. So a twin is guided: it copies the paths that
its filter chose, and weighs them by the ratio of the two densities. Where those weights grow
uneven, twins go free, and more of them are run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95
from ..._base.graphs import eagerly
from ..._model.model import Model
from ..._montecarlo.diagnostics import CERTAIN
from ..._montecarlo.measurement import StepError
from ..._montecarlo.reducers.moments import half_width
from ..._solve.discontinuities import split_at_discontinuities
from ..._solve.resolution import IN_PROPORTION, resolves
from ..filtering import Pass
from ..problem import FILTER, Problem

_ENOUGH_TWINS = 4
# With weights more uneven than this, a free twin does about as well as a guided one.
_MOST_UNEVEN = 0.7
# A guided gap scatters by up to so many times its unevenness times the filters' own scatter.
_SCATTER_OF_GAP = 1.25
# A margin beyond this share of the sampling interval is worth so many seconds of twins on a core.
_WIDE, _SECONDS = 1.5, 4.0
_LONGER = 4
# Single steps between rows cannot be made longer, so they may hold only this share of the error.
_MOST_UNCHANGED = 0.1
# Two measurements that differ by so many standard errors cannot both be right.
_APART = 3
_FIRST_REPLICATE = 5 * 10**6


class Gap(NamedTuple):
    """A filter's log-likelihood less its twin's.

    Attributes:
        unevenness: the greatest coefficient of variation of a guided twin's weights.
    """

    value: float = np.nan
    unevenness: float = np.inf


@np.errstate(all="ignore")
def guided_gap(found: Pass) -> Gap:
    """The gap to a pass's guided twin, if it has one. It gives up once the weights are uneven."""
    if found.genealogy is None or found.twin_densities is None:
        return Gap()
    rows = zip(found.genealogy.densities, found.twin_densities, found.genealogy.chosen, strict=True)
    weights, gap, unevenness = np.ones(found.twin_densities.shape[1]), 0.0, 0.0
    for own, twin, chosen in list(rows)[:-1]:
        own, twin = np.exp(own - own.max()), weights * np.exp(twin - own.max())
        gap += np.log(own.sum() / twin.sum())
        weights = twin[chosen] / own[chosen]
        weights /= weights.mean()
        unevenness = np.maximum(unevenness, weights.std())
        if not unevenness < 2 * _MOST_UNEVEN:
            return Gap()
    return Gap(gap, unevenness)


@np.errstate(all="ignore")
def step_error_of(
    problem: Problem,
    model: Model,
    replicates: range,
    values: np.ndarray,
    twins: int = 0,
    guided: Sequence[Gap] = (),
) -> StepError:
    """Measure the step error of the replicates' `values`, with more twins if it needs them.

    Args:
        twins: how many of the first replicates have a twin to begin with.
        guided: their gaps, if they had guided twins.
    """
    if problem.is_exact or not twins:
        return StepError(0.0, 0.0) if problem.is_exact else StepError()

    def free_gaps(places: slice) -> list[Gap]:
        finer = _values(problem.halved_steps(), models[places], replicates[places])
        return list(map(Gap, values[places] - finer))

    models, is_guided = [model] * len(replicates), bool(guided) and _are_even(guided)
    gaps = list(guided) if is_guided else free_gaps(slice(twins))
    error, longer = _from_gaps(problem, values, gaps), StepError()
    if problem.kind != FILTER or not np.isfinite(values).all() or 0 < error.least(CERTAIN) < np.inf:
        return error
    if problem.program.original.counts:
        longer = _at_a_longer_step(problem, model, values)
    sampling = half_width(values.std(ddof=1) / len(values) ** 0.5, len(values))
    if _surer(error, longer).margin <= _WIDE * sampling:
        return _surer(error, longer)
    most = twins + int(_SECONDS / (2 * problem.seconds))
    if is_guided:
        gaps += _guided_gaps(problem, models[twins:most], replicates[twins:most])
        gaps = gaps if _are_even(gaps) else []
    gaps += free_gaps(slice(len(gaps), most))
    return _surer(_from_gaps(problem, values, gaps), longer)


def gaps_to_twins(
    problem: Problem, models: Sequence[Model], replicates: Sequence[int]
) -> np.ndarray:
    """Each model's log-likelihood less that of its twin, which is guided if all can be."""
    if problem.guides_twins and _are_even(gaps := _guided_gaps(problem, models, replicates)):
        return np.array([each.value for each in gaps])
    whole, halved = (_values(x, models, replicates) for x in (problem, problem.halved_steps()))
    return whole - halved


def _guided_gaps(problem: Problem, models: Sequence[Model], replicates: Sequence[int]) -> list[Gap]:
    return problem.run_all(models, replicates, lambda x, _: guided_gap(x), twins=len(models))


def _values(problem: Problem, models: Sequence[Model], replicates: Sequence[int]) -> np.ndarray:
    return np.array(problem.run_all(models, replicates, lambda x, _: x.value))


def _are_even(gaps: Sequence[Gap]) -> bool:
    return bool(np.mean([each.unevenness for each in gaps]) < _MOST_UNEVEN)


def _from_gaps(problem: Problem, values: np.ndarray, gaps: Sequence[Gap]) -> StepError:
    # One twin may lose every path by chance. If all do, the error is infinite.
    each, unevenness = np.transpose([x for x in gaps if np.isfinite(x.value)] or gaps[:1])
    if len(each) >= _ENOUGH_TWINS:
        spread = each.std(ddof=1)
    elif problem.program.paths == 1:
        spread = 0.0
    elif _are_even(gaps):
        scatter = np.sqrt(values.var(ddof=1) + 1 / problem.program.paths)
        spread = _SCATTER_OF_GAP * unevenness.mean() * scatter
    else:
        spread = 2**0.5 * values.std(ddof=1)
    return StepError.of_gap(each.mean(), spread / len(each) ** 0.5)


def _at_a_longer_step(problem: Problem, model: Model, values: np.ndarray) -> StepError:
    """The error of whole people is of order 1, so it stands out better at a longer step.

    That of a diffusion may not, since `auto` bends the noise of a long step.
    """
    longer = problem.but(segments=problem.segments.coarsened(_LONGER))
    equations = problem.model.equations
    (own, single), (theirs, _) = (_squared_steps(each, model) for each in (problem, longer))
    if not own or single > _MOST_UNCHANGED * own:
        return StepError()
    if not resolves(equations, [dict(model.parameters)], longer.segments, IN_PROPORTION):
        return StepError()
    count, growth = len(values), theirs / own - 1
    fresh = range(_FIRST_REPLICATE, _FIRST_REPLICATE + count // 2)
    coarse = _values(longer, [model] * len(fresh), fresh)
    error, variance = (coarse.mean() - values.mean()) / growth, values.var(ddof=1)
    # The values' own luck moves the value and its error apart, which the interval must allow for.
    noise = (1 + 2 * growth) * variance / count + max(variance, coarse.var(ddof=1)) / len(coarse)
    noise = half_width(noise**0.5 / growth, count) / Z95
    # Terms of order 2 count five times over at that step.
    return StepError(error, np.hypot(noise, error / 2))


def _squared_steps(problem: Problem, model: Model) -> tuple[float, float]:
    """The sum of the squares of all steps, and of those that fill a stretch alone."""
    with eagerly(float64=False):
        given = problem.program.original, dict(model.parameters), problem.segments
        segments = split_at_discontinuities(*given)
    squares = segments.steps * segments.dt**2
    return squares.sum(), squares[segments.steps == 1].sum()


def _surer(halved: StepError, longer: StepError) -> StepError:
    """The one with the lesser margin, unless the twins belie the longer step."""
    agree = abs(halved.value - longer.value) < np.hypot(_APART * halved.stderr, longer.margin)
    return longer if agree and longer.margin < halved.margin else halved
