"""Go on from the filtered state: with newer rows, under a scenario, and in totals."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._base.dating.calendar import has_dates, printed_time
from .._base.errors import InputError, warn
from .._base.numbers import finite, whole
from .._base.types import Numeric, Record
from .._io.hub import HUB_LEVELS
from .._io.observations import Data
from .._model.components.schedules import LaterValue
from .._model.entries import settings_of, with_numbers
from .._model.model import Model, changed
from .._results.forecast import Forecast
from .horizon import run_ahead
from .observing import uses_of
from .prediction import LEVELS, extended, quantiles_of
from .problem import FilterOptions

_DRAWS, _LEAST_DRAWS, _MOST_WORK = 200, 32, 2e9
# Where newer rows leave fewer draws of the parameters in effect, the fit is out of date.
_FEWEST_IN_EFFECT = 10
_MOST_MISSING = 100_000
# So many models whose parameters the fit allows, from a seed.
Candidates = Callable[[int, int], Sequence[Model]]


def forecast_from(
    model: Model,
    fitted_to: Data,
    settings: FilterOptions,
    candidates: Candidates,
    *,
    intervals: int,
    newer: Data | None,
    scenario: Mapping[str, Numeric],
    total_every: int,
    quantiles: Sequence[float] | str | None,
) -> Forecast:
    """The arguments after `candidates` are those of `Fit.forecast`."""
    count = whole(intervals, "the forecast's length", 1, 100_000)
    every, levels = whole(total_every, "total_every", 1, 100_000), _levels(quantiles)
    if count % every:
        raise InputError(
            f"the horizon counts rows of the data, and {count} is no multiple of {every}; for "
            f"{count} totals make it {count * every}"
        )
    data = fitted_to if newer is None else updated(fitted_to, newer)
    problem = extended(model, data, count, settings)
    if scenario:
        later = _with_scenario(model, scenario, float(problem.timeline.times[-count - 1]))
        problem = extended(
            later, data, count, settings, [x.name for x in later.equations.later_values]
        )
    work = problem.program.paths * problem.segments.steps.sum()
    models = candidates(int(np.clip(_MOST_WORK // work, _LEAST_DRAWS, _DRAWS)), problem.seed)
    problem, (predicted, terms, _), messages, notes = run_ahead(
        problem, models, slice(-count, None), every
    )
    chosen = _by_newer_rows(terms, len(fitted_to.time), messages)
    values = quantiles_of(problem, np.concatenate(predicted[chosen], axis=-1), levels, every)
    if every > 1 and not all(uses_of(model.equations, law)[0] for law in problem.laws):
        notes.append("a column that counts no flow is totalled too, as in days in bed")
    for message in messages:
        warn(message)
    record: Record = {
        "model": model.name,
        "last_observation": printed_time(data.time[-1]),
        "scenario": {name: np.asarray(x).tolist() for name, x in scenario.items()},
        "total_every": every,
        "parameter_draws": len(models),
        "seed": problem.seed,
        "notes": notes,
        "warnings": messages,
    }
    ahead = slice(len(data.time) + every - 1, None, every)
    past = problem.observed[len(data.time) % every : len(data.time)]
    return Forecast(
        problem.data.time[ahead],
        problem.columns,
        levels,
        values,
        record,
        last_days=problem.data.last_days[ahead],
        past_time=data.time[len(data.time) % every + every - 1 :: every],
        past=past.reshape(-1, every, past.shape[1]).sum(axis=1),
    )


def _levels(quantiles: Sequence[float] | str | None) -> tuple[float, ...]:
    if quantiles is None or (isinstance(quantiles, str) and quantiles == "hub"):
        return LEVELS if quantiles is None else HUB_LEVELS
    levels = sorted({finite(x, "a quantile's level") for x in np.ravel(quantiles).tolist()})
    if not levels or levels[0] <= 0 or levels[-1] >= 1:
        raise InputError("the quantiles' levels must lie between 0 and 1, as in 0.05,0.5,0.95")
    return tuple(levels)


def _by_newer_rows(terms: np.ndarray, fitted_rows: int, messages: list[str]) -> np.ndarray:
    """The draws of the parameters, resampled by how well each foresaw the rows after the fit's."""
    logs = np.where(np.isfinite(terms.sum(axis=1)), terms[:, fitted_rows:].sum(axis=1), -np.inf)
    if not np.isfinite(logs).any():
        messages.append("no path can give some row of the data, so the forecast ignores that row")
        return np.arange(len(logs))
    weights = np.exp(logs - logs.max())
    if (effective := weights.sum() ** 2 / (weights**2).sum()) < _FEWEST_IN_EFFECT:
        messages.append(
            f"the data leave about {effective:.0f} of {len(logs)} draws of the parameters in "
            "effect, so the forecast's bands may be too narrow; fit again with all rows"
        )
    levels = (np.arange(len(logs)) + 0.5) / len(logs)
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)


def _with_scenario(model: Model, scenario: Mapping[str, Numeric], after: float) -> Model:
    blank = with_numbers(model, {name: np.nan * x for name, x in model.parameters.items()})
    given = blank.with_parameters(scenario).parameters
    pairs = zip(settings_of(model), settings_of(model.with_parameters(scenario)), strict=True)
    if not all(np.array_equal(*pair) for pair in pairs):
        raise InputError(
            "that would change a lag, a ceiling, a switching rate or an event's time, which hold "
            "for a whole run; set other parameters, or write the change into the model"
        )
    later = tuple(
        LaterValue(name, after, tuple(np.ravel(values).tolist()))
        for name, values in given.items()
        if not np.isnan(values).all()
    )
    return changed(model, equations=dataclasses.replace(model.equations, later_values=later))


def updated(old: Data, new: Data) -> Data:
    """The old rows with any revisions, and then the new ones. Any in between are missing."""
    if has_dates(old.time) != has_dates(new.time):
        raise InputError("one of the fit and the new data has dates; give both the same times")
    for name in old.values.keys() - new.values.keys():
        raise InputError(f"the new data have no column '{name}', which the fit has; add it")
    later = new.time > old.time[-1]
    gap = (new.time[-1] - old.time[-1]) / (old.extended(1).end[-1] - old.end[-1])
    grid = old.extended(int(np.clip(1.2 * gap + 2, 1, _MOST_MISSING)))
    if not _is_among(new.time[later], grid.time).all():
        if len(old.time) > 2 and np.ptp(np.diff(old.end).astype(float)) == 0:
            raise InputError(
                f"the fit's rows are evenly spaced up to {printed_time(old.time[-1])}, and the new "
                "ones fall between them; read both files with the same flags, or fit again"
            )
        edges = np.r_[old.start[:1], old.end, new.end[later]]
        values = {
            name: np.r_[x, np.nan * new.values[name][later]] for name, x in old.values.items()
        }
        grid = dataclasses.replace(
            old, time=np.r_[old.time, new.time[later]], values=values, edges=edges
        )
    found, places = _is_among(new.time, grid.time), _nearest(new.time, grid.time)
    if not found.any():
        raise InputError("no row of the new data is at or after the fit's times; check the file")
    values = {name: np.array(x, float) for name, x in grid.values.items()}
    for name, column in values.items():
        given = found & ~np.isnan(new.values[name])
        column[places[given]] = new.values[name][given]
    kept = np.arange(len(grid.time)) <= max(places[found][-1], len(old.time) - 1)
    return dataclasses.replace(grid, values=values).only(kept)


def _nearest(times: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.searchsorted(among[:-1] + np.diff(among) / 2, times)


def _is_among(times: np.ndarray, among: np.ndarray) -> np.ndarray:
    return abs(among[_nearest(times, among)] - times) <= 1e-6 * np.diff(among).min()
