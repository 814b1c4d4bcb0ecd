"""What a likelihood's user should be told: where the filter collapsed, and what fits worst."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import printed_times
from .._base.types import Numeric, Record
from .._montecarlo.derivatives.derived import jump_warnings
from .._montecarlo.diagnostics import health_warnings, step_error_warnings
from .._montecarlo.measurement import Measurement
from .observing import series_of, uses_of
from .prediction import draw_observations
from .problem import EXACT, FILTER, Problem
from .updates import Observed

# Beyond this scatter of single filters, their mean is too low by more than its error bar.
MOST_SCATTER = 2.5
_FEW_PATHS, _WORST_SHOWN = 3, 5
# From so many values in a row, their number is a likely cause of a collapse.
_MANY_SERIES, _SERIES_NAMED = 4, 3
# Months differ in length by less than this.
_SHARE_OF_USUAL_GAP = 0.75
# In log density: five standard deviations of a normal law.
_UNEXPLAINED = 12.5
# Where a log-likelihood is simulated, less than half a unit changes no comparison.
_NEGLIGIBLE_IF_EXACT, _NEGLIGIBLE = 0.05, 0.5


class Replicates(NamedTuple):
    """What the runs behind a log-likelihood show.

    Attributes:
        scatter: the standard deviation of those that kept some paths.
        observed: their mean at each observation, with the predictions of all.
        lost: for each observation, how many runs lost every path there.
    """

    scatter: Numeric
    observed: Observed
    lost: Numeric


def likelihood_warnings(problem: Problem, found: Measurement[Replicates]) -> Iterator[str]:
    scatter, observed, _ = found.details
    if problem.timeline.skips_first:
        yield (
            "the first row's count was left out, since it is a running total from no known time"
            if problem.timeline.counted_from is not None
            else "the first row's count was left out, since the model starts after its interval "
            f"does, which is {problem.data.first_interval()}; to use it, set an earlier --t-start"
        )
    if message := _out_of_step(problem):
        yield message
    too_many = too_many_series(problem, found)
    if message := misfit(problem, found) or (not too_many and _collapse(problem, found)):
        yield message
    if too_many:
        yield too_many
    elif problem.kind == FILTER and scatter > MOST_SCATTER:
        yield (
            f"single filters scatter by {scatter:.2g}, so the log-likelihood is too "
            "low by more than its error bar; use more particles"
        )
    # Resampling drops the paths that fail, so those are counted at each observation.
    if observed.failed.any():
        row = int(observed.failed.argmax())
        yield (
            f"{100 * observed.failed[row]:.2g}% of the paths are infinite or NaN at observation "
            f"{row + 1} ({printed_times(problem.data.time)[row]}), which biases the likelihood; "
            f"try dt {problem.dt / 10:.2g}, or `simulate` to see whether the equation itself fails"
        )
    run = found.diagnostics._replace(health=found.diagnostics.health._replace(failed=0))
    yield from health_warnings(run, problem, "the likelihood")
    negligible = _NEGLIGIBLE_IF_EXACT if problem.kind == EXACT else _NEGLIGIBLE
    yield from step_error_warnings(
        run, problem, found.step_error, negligible, lambda size, _: f"of the log-likelihood {size}"
    )
    if found.gradient:
        yield from jump_warnings(problem.program.original)
        if not np.isfinite(found.gradient.value).all():
            yield "the gradient is not finite, because some paths are not; try a smaller dt"


def misfit(problem: Problem, found: Measurement[Replicates]) -> str:
    """The rows that no path can explain, in words, if there are any."""
    observed, filtered = found.details.observed, problem.kind == FILTER
    if not np.isfinite(found.value):
        row = int(np.argmax((found.details.lost > 0) | ~np.isfinite(observed.terms)))
        start = "the filter collapses, and " * filtered
        return (
            f"{start}the likelihood is zero from {_place(problem, observed, row)}; try other "
            f"parameters, {'more particles, ' * filtered}imported cases or a wider law"
        )
    has_floor = any(law.floor for law in problem.laws)
    unexplained = observed.shortfall > _UNEXPLAINED + 2 * (len(problem.columns) - 1)
    if not (unexplained.any() and (filtered or has_floor)):
        return ""
    return (
        f"{'the filter collapses: ' * filtered}no path can explain {unexplained.sum()} of "
        f"{len(unexplained)} rows, worst at "
        f"{_place(problem, observed, int(observed.shortfall.argmax()))}, so the log-likelihood "
        f"rests on the law's {'floor' if has_floor else 'far tail'}; check those rows, or try "
        f"other parameters, {'more particles, ' * filtered}more noise or a wider law"
    )


def _out_of_step(problem: Problem) -> str:
    """Counts all start again at each row, which is wrong for a label that has times of its own."""
    equations, times = problem.model.equations, problem.timeline.times
    laws = zip(problem.series, (law for law in problem.laws if law.over), strict=True)
    counted = {name: law for name, law in laws if uses_of(equations, law)[0]}
    values = dict(zip(problem.columns, problem.observed.T, strict=True))
    for column in itertools.chain(*series_of(counted, equations.layout).values()):
        rows = np.flatnonzero(np.isfinite(values[column]))
        if len(rows) < 3:
            continue
        usual = np.quantile(np.diff(times[rows]), 0.5, method="lower")
        later = rows[1:][np.diff(rows) > 1]
        for row in later[times[later] - times[later - 1] < _SHARE_OF_USUAL_GAP * usual][:1]:
            return (
                f"{column} at {printed_times(problem.data.time)[row]} is taken to count only the "
                f"time since the row before, {times[row] - times[row - 1]:g}, though its values "
                f"are usually {usual:g} apart; if it counts longer, the likelihood is wrong, so "
                "give all labels the same times"
            )
    return ""


def too_many_series(problem: Problem, found: Measurement[Replicates]) -> str:
    """Why a filter of series by group cannot be trusted, if its weights or its scatter say so."""
    scatter, observed, lost = found.details
    seen, effective = np.isfinite(problem.values).sum(axis=1), observed.effective_paths
    if problem.kind != FILTER or not problem.series or seen.max() < _MANY_SERIES:
        return ""
    starved = (effective < _FEW_PATHS) & (seen >= _MANY_SERIES)
    if not (starved.any() or scatter > MOST_SCATTER) or lost.any():
        return ""
    name, over = next(iter(problem.series.items()))
    return (
        f"the filter may have too many series to be trusted: with {seen.max():,} in a row, the "
        f"weight falls on as few as {effective.min():.1f} of {problem.program.paths:,} paths, and "
        f"single filters scatter by {scatter:.2g}, so the log-likelihood is too low and the bands "
        "too narrow; unless the parameters are just far off, the particles needed grow "
        f"exponentially with the series, so observe {name} as sum(..., {over[-1]}), widen its law, "
        "share the noise among the labels, or leave the noise out"
    )


def _collapse(problem: Problem, found: Measurement[Replicates]) -> str:
    _, observed, lost = found.details
    effective = observed.effective_paths
    if lost.any():
        return (
            f"the filter collapses in {lost.sum():.0f} of {found.samples:.0f} runs, which lose "
            f"every path, most at {_place(problem, observed, int(lost.argmax()))}; "
            "use more particles"
        )
    if problem.kind != FILTER or not (starved := effective < _FEW_PATHS).any():
        return ""
    return (
        f"the filter collapses to about {effective.min():.1f} paths at {starved.sum()} of "
        f"{len(effective)} times, worst at {_place(problem, observed, int(effective.argmin()))}; "
        "use more particles, better parameters or a wider law"
    )


def _place(problem: Problem, observed: Observed, row: int) -> str:
    """The observation, beside what the paths expected of it."""
    parts, values, predicted = [], problem.values[row], observed.predicted[row, :, 0]
    named = np.flatnonzero(np.isfinite(values))
    if more := max(len(named) - _SERIES_NAMED, 0) * bool(problem.series):
        with np.errstate(all="ignore"):
            gaps = abs(values[:, None] - predicted) / np.sqrt(abs(predicted) + 1e-12)
        named = named[np.argsort(-np.nan_to_num(gaps[named], nan=np.inf).min(axis=1))][:-more]
    for place in named:
        name, x, centres = problem.columns[place], values[place], predicted[place]
        finite = centres[np.isfinite(centres)]
        expected = f"the paths give {finite.min():.4g} to {finite.max():.4g}" if finite.size else ""
        if finite.size and not finite.any():
            expected = "every path gives 0, as when all have died out"
        parts.append(" and ".join(filter(None, [f"{name} is {x:g}", expected])))
    parts += [f"{more:,} more series lie nearer"] * bool(more)
    return (
        f"observation {row + 1} ({printed_times(problem.data.time)[row]}), where {'; '.join(parts)}"
    )


@np.errstate(all="ignore")
def worst_rows(problem: Problem, observed: Observed) -> list[Record]:
    """The values that lie farthest out in what the model predicts from the rows before them."""
    if not problem.laws:
        return []
    drawn, x = draw_observations(problem, observed.predicted), problem.values
    count = np.isfinite(drawn).sum(axis=-1)
    beyond = np.minimum((drawn <= x[..., None]).sum(axis=-1), (drawn >= x[..., None]).sum(axis=-1))
    chance = np.where(count > 0, np.minimum(2 * beyond / count, 1), np.nan)
    terms = np.broadcast_to(observed.terms[:, None], x.shape)
    # Where the draws cannot tell two values apart, or there are none, the likelihood does.
    order = np.lexsort((terms.ravel(), np.nan_to_num(chance, nan=1).ravel()))
    order = order[np.isfinite(x.ravel()[order])][:_WORST_SHOWN]
    times, found = printed_times(problem.data.time), []
    for row, column in zip(*np.unravel_index(order, x.shape), strict=True):
        draws = drawn[row, column][np.isfinite(drawn[row, column])]
        low, high = np.quantile(draws, [0.025, 0.975]) if draws.size else (np.nan, np.nan)
        numbers = {"observed": x[row, column], "low": low, "high": high}
        numbers |= {"tail_probability": chance[row, column], "loglik": terms[row, column]}
        place = {"row": int(row) + 1, "time": times[row], "column": problem.columns[column]}
        found.append(place | {name: float(value) for name, value in numbers.items()})
    return found
