"""Move a model's start, in model time, on its calendar or to whole people."""

import dataclasses
from collections.abc import Iterable

from .._base.dating.calendar import Calendar, date_in, printed_time
from .._base.namespace import Namespace
from .._base.numbers import array_module
from .._base.types import Numeric
from .entries import formulas_of
from .equations import Equations, Values
from .model import Model, changed
from .quantities import Formula
from .run_dates import time_on
from .timetabling import on_calendar


def start_of(equations: Equations, model: Model) -> Values:
    """The model's initial state, with the totals and the hidden states of these equations."""
    start = model.start()
    if equations.counts:
        people = start.keys() - equations.switches
        start |= {name: array_module(start[name]).round(start[name]) for name in people}
    return start | equations.layout.filled(equations.totals) | equations.hidden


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
    return changed(model, run=run, equations=on_calendar(equations, calendar))


@dataclasses.dataclass(frozen=True)
class _Rounded:
    formula: Formula

    def __call__(self, p: Namespace) -> Numeric:
        value = self.formula(p)
        return array_module(value).round(value)


def with_whole_start(model: Model, names: Iterable[str]) -> Model:
    """A copy in which the formulas for these initial values are rounded."""
    formulas = formulas_of(model)
    return model.with_initial({name: _Rounded(formulas[name]) for name in names})


def time_in(model: Model, date: object, what: str) -> float:
    """A date as model time."""
    return time_on(model.calendar, date, what)
