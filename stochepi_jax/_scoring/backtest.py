"""`backtest`: fit and forecast at past origins, each with only what was known then."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from .._base.dating.calendar import CALENDAR_YEAR, printed_time
from .._base.errors import AccuracyWarning, InputError, warn, within
from .._base.graphs import eagerly
from .._base.numbers import whole
from .._base.types import Json, Record
from .._inference.fit import fit
from .._inference.fitted import Fit
from .._inference.horizon import run_ahead
from .._inference.observing import data_for, groups_of, joined, laws_for
from .._inference.optimise.objective import Objective
from .._inference.posterior.metropolis import Walkers
from .._inference.posterior.target import Target, Unknowns
from .._inference.posterior.warm_up import followed, warmed_up
from .._inference.prediction import extended, quantiles_of
from .._inference.problem import FilterOptions, Problem
from .._io.data import Source, read_data
from .._io.hub import HUB_LEVELS, KEYS
from .._io.observations import Data
from .._io.vintages import read_vintages
from .._model.model import Model
from .._model.study.design import GivenPriors
from .._montecarlo.prepare import check_model
from .._montecarlo.settings import lists_options
from .._results.score import Score
from .._runtime.checkpoint import Checkpoint
from .baseline import flat_forecast
from .score import scored

if TYPE_CHECKING:
    import pandas

_USUAL_ORIGINS, _LEAST_ROWS, _DRAWS, _SWEEPS = 10, 3, 128, 4


class Origin(NamedTuple):
    """What was known at one time. All later rows are there and missing, so one kernel serves."""

    row: int
    data: Data


@lists_options
def backtest(
    model: Model,
    data: "Data | Source",
    free: Sequence[str] = (),
    *,
    origins: int | None = None,
    horizon: int = 4,
    as_of: str | None = None,
    reading: Mapping[str, Json] | None = None,
    posterior: bool = False,
    priors: GivenPriors | None = None,
    starts: int | None = None,
    log: bool = False,
    **settings: Unpack[FilterOptions],
) -> Score:
    """Forecast from past origins, and score those forecasts against a flat baseline.

    Each fit starts from the one before. The latest values of the data are the truth.

    Args:
        model: the model, whose values are the first start.
        data: from `read_data`, or a file's name, or a DataFrame.
        free: what to fit, as for `fit`. By default it is all that has a prior, as a posterior.
        origins: how many, counted from the end. The default is 10, or with `as_of` every report.
        horizon: how many rows to forecast from each.
        as_of: the column that holds the date on which each row was known.
        reading: options of `read_data` for the file, such as `{"where": {"location": "06"}}`.
        posterior: follow the posterior of `free`, in place of its maximum likelihood.
        priors: `{name: law}` for the posterior, beside or in place of the model's own.
        starts: the climbs of the first fit by maximum likelihood.
        log: score log(1 + x), so that large and small counts weigh alike.

    Returns:
        The scores, as `score` gives them, with every forecast.
    """
    import pandas

    check_model(model)
    horizon = whole(horizon, "horizon", 1, 1000)
    origins = origins if origins is None else whole(origins, "origins", 1, 10_000)
    model = model.with_study(priors=priors)
    posterior = posterior or bool(not free and model.priors)
    if priors and not posterior:
        raise InputError("priors are for a posterior; add --posterior")
    latest, past = _origins(model, data, as_of, dict(reading or {}), settings, origins, horizon)
    notes = [f"only {len(past)} origins have an outcome"] * (len(past) < (origins or 0))
    notes += ["covariates are taken as known in advance"] * any(
        name != CALENDAR_YEAR for name in getattr(model.equations.covariates, "names", ())
    )
    if not extended(model, latest, 0, settings).laws:
        raise InputError("a backtest needs a law for each column; give one with --observe")
    progress, quiet = settings.get("progress"), settings | {"progress": None}
    follower = _Posteriors(Unknowns.of(model, free)) if posterior else _Maxima(model, free, starts)
    own, flat, observed, troubles = [], [], [], []
    for number, (row, known) in enumerate(past):
        if progress:
            progress(number, len(past))
        ahead, when = slice(row + 1, row + 1 + horizon), printed_time(latest.time[row])
        catching = warnings.catch_warnings(record=True, action="always", category=AccuracyWarning)
        with catching as caught, within(f"at the origin {when}"):
            problem, models = follower.next(known, quiet)
            problem, (predicted, terms, _), of_paths, _ = run_ahead(problem, models, ahead)
            for message in of_paths:
                warn(message)
            if not np.isfinite(terms.sum(axis=1)).any():
                warn("no path can give some row of the data")
        troubles += [f"{when}: {x.message}" for x in caught[:1]]
        found = quantiles_of(problem, np.concatenate(predicted, axis=-1), HUB_LEVELS)
        for column, name in enumerate(problem.columns):
            baseline = flat_forecast(known.values[name][: row + 1], found.shape[1], HUB_LEVELS)
            own.append(_table(latest, ahead, name, found[..., column]))
            flat.append(_table(latest, ahead, name, baseline))
            observed.append(latest.values[name][ahead])
    messages = [
        f"the fits at {len(troubles)} of {len(past)} origins warn, first at {x}"
        for x in troubles[:1]
    ]
    for message in messages:
        warn(message)
    forecasts = pandas.concat(own)
    if not np.isfinite(forecasts.to_numpy()).all():
        raise InputError("some forecasts are not finite; `simulate` shows whether the paths fail")
    record: Record = {
        "model": model.name,
        "origins": len(past),
        "method": "posterior" if posterior else "maximum likelihood",
        "as_of": as_of,
        "notes": notes,
        "warnings": messages,
    }
    return scored(forecasts, np.concatenate(observed), pandas.concat(flat), log, record)


def _origins(
    model: Model,
    source: "Data | Source",
    as_of: str | None,
    reading: Record,
    settings: FilterOptions,
    count: int | None,
    horizon: int,
) -> tuple[Data, list[Origin]]:
    """The latest data, and the last `count` origins that have an outcome."""
    given = settings.get("observe") or {}
    texts, layout = {**dict(model.observe), **given}, model.equations.layout

    def join(data: "Data | Source") -> Data:
        data = data_for(model, texts, data)
        return joined(data, laws_for(model, texts, data, given), layout)

    wanted = dict(given or texts)
    reading = {
        "values": list(wanted) or None,
        "by": groups_of(model, wanted),
        "groups": layout.groups,
    } | reading
    if as_of is not None:
        if isinstance(source, Data):
            raise InputError("as_of names a column, so give the file or the DataFrame itself")
        latest, _, known = read_vintages(source, as_of, reading, join)
        # Of several reports that end at one row, the first is the one that a forecaster had.
        by_row = {_last_row(values): values for values in reversed(known)}
        rows = [row for row in sorted(by_row) if _LEAST_ROWS <= row + 1 <= _last_row(latest.values)]
    else:
        latest = join(source if isinstance(source, Data) else read_data(source, **reading))
        rows = list(range(_LEAST_ROWS - 1, _last_row(latest.values) + 1 - horizon))
        by_row, count = dict.fromkeys(rows, latest.values), count or _USUAL_ORIGINS
    if not rows:
        raise InputError(
            f"no origin has {_LEAST_ROWS} rows before it and its outcomes after; give more data, "
            "or a shorter horizon"
        )

    def until(row: int) -> Origin:
        later = np.arange(len(latest.time)) > row
        values = {name: np.where(later, np.nan, x) for name, x in by_row[row].items()}
        return Origin(row, dataclasses.replace(latest, values=values))

    return latest, list(map(until, rows[-(count or 0) :]))


def _last_row(values: Mapping[str, np.ndarray]) -> int:
    return int(np.flatnonzero(np.isfinite(list(values.values())).any(axis=0)).max(initial=-1))


def _table(data: Data, ahead: slice, name: str, quantiles: np.ndarray) -> "pandas.DataFrame":
    """As a hub has it, the origin is the first forecast's date, and its horizon is 0."""
    import pandas

    days = data.last_days[ahead]
    keys = [(days[0], day, name, horizon) for horizon, day in enumerate(days)]
    return pandas.DataFrame(
        quantiles.T, pandas.MultiIndex.from_tuples(keys, names=KEYS), list(HUB_LEVELS)
    )


@dataclasses.dataclass
class _Maxima:
    """Fits by maximum likelihood. After the first, each is one climb from the last top."""

    model: Model
    free: Sequence[str]
    starts: int | None
    last: Fit | None = None

    def next(self, data: Data, settings: FilterOptions) -> tuple[Problem, list[Model]]:
        # From a top at a bound, a climb could not come back.
        is_warm = self.last is not None and not self.last.status
        start = self.last.model if self.last and is_warm else self.model
        self.last = fit(start, data, self.free, starts=1 if is_warm else self.starts, **settings)
        problem = Problem.of(self.last.model, data, settings, self.free)
        return problem, self.last.candidates(self.last.model, _DRAWS, problem.seed)


@dataclasses.dataclass
class _Posteriors:
    """A population of draws, which each new row reweighs and some sweeps move on."""

    unknowns: Unknowns
    last: tuple[Target, Walkers] | None = None

    def next(self, data: Data, settings: FilterOptions) -> tuple[Problem, list[Model]]:
        transform = self.unknowns.transform
        problem = Problem.of(transform.model, data, settings, transform.names)
        with eagerly(float64=False):
            if self.last is None:
                target = Target(problem.ready_for(transform.model, Checkpoint()), self.unknowns)
                self.last = target, walkers = warmed_up(target, most_seconds=0)
            else:
                target, walkers = self.last
                problem = problem.but(
                    program=target.problem.program, float64=target.problem.float64
                )
                target = Target(problem, self.unknowns)
                walkers = followed(target, walkers, f"row {_last_row(data.values)}", _SWEEPS)
                self.last = target, walkers
        return target.problem, Objective(problem, transform).models_at(walkers.points[:_DRAWS])
