"""What tells one fit's checkpoint from another's."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from .._base.dating.calendar import DAYS_IN, date_in, has_dates, is_dated
from .._base.types import Numeric, Record
from .._model.components.laws import as_law
from .._model.fingerprint import up_to_date
from .._model.model import Model
from .._runtime.checkpoint import Checkpoint
from .._runtime.resuming import Place, checkpoint_for, digest_of, unlisted
from .likelihood import describe
from .problem import FilterOptions, Problem
from .schedule import Timeline


@contextlib.contextmanager
def checkpoint_of_fit(
    path: Place,
    model: Model,
    problem: Problem,
    free: Sequence[str],
    starts: int,
    given: FilterOptions,
    more: Record | None = None,
) -> Iterator[Checkpoint]:
    """`model` is as the user gave it, and `more` holds the settings of a posterior."""
    laws = dict(model.observe) | {k: as_law(x) for k, x in (given.get("observe") or {}).items()}
    settings = {
        **{"command": "fit", "free": free, "starts": starts, "float64": given.get("float64")},
        **{key: describe(problem)[key] for key in ("paths", "seed", "solver", "dt")},
        "laws": {k: law if isinstance(law, str) else law.kind for k, law in laws.items()},
        "bounds": model.bounds,
        **(more or {}),
    }
    elsewhere = dict.fromkeys(("observe", "particles", "t_start", "track", "by"), 0)
    objects = unlisted(given, settings | elsewhere)
    objects |= {
        "data": (problem.columns, problem.values),
        "times of the data": (problem.segments.t_end, problem.segments.slot),
        "observation laws": laws,
        "covariates": problem.model.equations.covariates,
    }

    def unmarked(then: Record) -> tuple[Record, bool]:
        digest = digest_of(problem.values, problem.segments.t_end)
        if then.get("data") == digest and problem.timeline.counted_from is None:
            return {"data": digest}, True
        if then.get("data") in set(_digests_without_intervals(model, problem, given)):
            return {"data": then["data"], "dt": then["dt"]}, False
        return {"data": "other"}, False

    with checkpoint_for(
        path, up_to_date(model) if path else model, settings, objects, unmarked
    ) as kept:
        yield kept


def _digests_without_intervals(
    model: Model, problem: Problem, given: FilterOptions
) -> Iterator[str]:
    """What a checkpoint without fingerprints has for these data: each row ends at its time."""
    t_start: Numeric = given.get("t_start")
    values = problem.observed
    for rows in (slice(None), ~np.isnan(values).all(axis=1)):
        time = problem.data.time[rows]
        start = model.run.t_start if t_start is None or is_dated(t_start) else t_start
        if has_dates(time):
            seconds = time.astype("datetime64[s]").astype(float)
            unit = 86_400 * DAYS_IN[model.run.time_unit or "day"]
            usual = seconds[0] - (np.median(np.diff(seconds)) if len(time) > 1 else unit)
            origin = date_in(t_start, "t_start").astype(float) if is_dated(t_start) else usual
            time = start + (seconds - origin) / unit
        if time[0] >= start:
            segments = Timeline(start, time).segments(given.get("dt") or model.run.dt)
            yield digest_of(values[rows], segments.t_end)
