"""Move a model's start, in model time or on its calendar."""

import dataclasses

from .._base.calendar import Calendar, date_in, printed_time
from .model import Model, changed
from .run_dates import time_on


def starting_on(model: Model, date: object) -> Model:
    """A copy that starts on that date, which sets its calendar."""
    run = model.run
    calendar = Calendar(date_in(date, "t_start"), run.t_start, run.time_unit or "day")
    return starting_at(model, run.t_start, calendar)


def starting_at(model: Model, t_start: float, calendar: Calendar | None) -> Model:
    """A copy with another start and calendar. An end no longer after the start moves with it."""
    run, equations = model.run, model.equations
    run = dataclasses.replace(
        run,
        t_start=t_start,
        t_end=run.t_end if run.t_end > t_start else t_start + run.t_end - run.t_start,
        start_date=printed_time(calendar.date_of(t_start)) if calendar else None,
    )
    if equations.covariates and calendar:
        equations = dataclasses.replace(equations, covariates=equations.covariates.on(calendar))
    return changed(model, run=run, equations=equations)


def time_in(model: Model, date: object, what: str) -> float:
    """A date as model time."""
    return time_on(model.calendar, date, what)
