"""The dates among a model's run settings, and the calendar that they set."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._base.dating.calendar import Calendar, date_in, is_dated, printed_time
from .._base.errors import InputError
from .._base.types import Json
from .about import RunDefaults


def time_on(calendar: Calendar | None, date: object, what: str) -> float:
    date = date_in(date, what)
    if calendar is None:
        raise InputError(f"{what} is a date, so give t_start as one too, such as 2020-03-01")
    if date <= calendar.date:
        raise InputError(
            f"{what} is {printed_time(date)}; make it later than the start, "
            f"{printed_time(calendar.date)}"
        )
    return float(calendar.time_of(date))


def calendar_of(run: RunDefaults) -> Calendar | None:
    if run.start_date is None:
        return None
    return Calendar(np.datetime64(run.start_date, "s"), run.t_start, run.time_unit or "day")


def run_defaults(given: Mapping[str, Json]) -> RunDefaults:
    run = RunDefaults(**given)
    if not isinstance(run.discrete, bool):
        raise InputError(f"discrete must be True or False, not {run.discrete!r:.60}")
    if is_dated(run.t_start):
        run = dataclasses.replace(run, t_start=0.0, start_date=run.t_start)
    if run.start_date is not None:
        run = dataclasses.replace(run, start_date=printed_time(date_in(run.start_date, "t_start")))
    if is_dated(run.t_end):
        run = dataclasses.replace(run, t_end=time_on(calendar_of(run), run.t_end, "t_end"))
    return run
