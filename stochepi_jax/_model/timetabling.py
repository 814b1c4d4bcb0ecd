"""Check a model's events against its other parts, and put them into a timetable and triggers."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from .._base.dating.calendar import Calendar
from .._base.errors import InputError, known, within
from .._base.graphs import Graph, eagerly
from .._base.namespace import Namespace
from .._base.numbers import finite
from .._base.types import Numeric, PyTree
from .components.events import Action, Entry, Event, Timetable, Trigger, time_of
from .components.jumps import Jump
from .components.stages import shared_out
from .equations import Equations
from .flows import Flows
from .groups.given import check_has_groups, checked_over
from .inspection import check_value, trial
from .quantities import Formula, Hidden, Quantity, function_of

MOST_TIMES, MOST_ACTIONS, MOST_TRIGGERS = 10_000, 100, 20


def switches_among(
    drift: PyTree, names: Iterable[str], events: Sequence[PyTree], jumps: Sequence[PyTree]
) -> tuple[str, ...]:
    """The compartments that only events change. Without flows, any of theirs may be one."""
    changed = {name for event in events if isinstance(event, Event) for name in event.changed}
    changed -= {name for jump in jumps if isinstance(jump, Jump) for name, _ in jump.change}
    if isinstance(drift, Flows):
        changed -= {end for _, flow in drift.named for end in flow[:2]}
    return tuple(name for name in names if name in changed)


def on_calendar(equations: Equations, calendar: Calendar | None) -> Equations:
    """The equations, with the dates of any covariates and events turned into model time."""
    parts = {name: getattr(equations, name) for name in ("covariates", "timetable")}
    placed = {name: part.on(calendar) for name, part in parts.items() if part and calendar}
    return dataclasses.replace(equations, **placed) if placed else equations


def with_events(equations: Equations, events: PyTree, t_start: float) -> Equations:
    if not all(isinstance(event, Event) for event in events):
        raise InputError("events must be a list of stochepi_jax.Event")
    actions, entries, triggers, layout = {}, [], [], equations.layout
    for number, event in enumerate(events, 1):
        with within(f"event {number}"):
            action, rows = _action_of(event, equations)
            if action not in actions:
                _check(action, equations)
            if event.when is None:
                own = _entries(event, rows, equations, t_start)
                place = actions.setdefault(action, len(actions))
                entries += [each._replace(action=place) for each in own]
                continue
            if not callable(event.when):
                raise InputError("when needs a function, such as lambda t, y, p: y.I > 100")
            over = checked_over(layout, event.over, "an event")
            check_has_groups(layout, action.changed, over, "an event")
            value = trial(event.when, "its test", equations.visible, equations.named, layout)
            check_value(value, "its test", layout, over)
            triggers.append(Trigger(event.when, action, over, Hidden("holds", number), number))
            layout = layout.with_name(triggers[-1].state, over)
    for count, most, what in (
        (len(entries), MOST_TIMES, "times"),
        (len(actions), MOST_ACTIONS, "kinds of change at given times"),
        (len(triggers), MOST_TRIGGERS, "tests"),
    ):
        if count > most:
            raise InputError(
                f"the events have {count:,} {what}, and the limit is {most:,}; use every or a table"
            )
    timetable = None
    if entries:
        timetable = Timetable(tuple(actions), tuple(entries), _timing(entries, equations))
    own = {"timetable": timetable, "triggers": tuple(triggers), "groups": layout or None}
    return dataclasses.replace(equations, **own)


def _action_of(event: Event, equations: Equations) -> tuple[Action, list[np.ndarray]]:
    """With the columns of its table. A timed event's numbers join those, to share its code."""
    known(event.changed, equations.visible, "compartment", "the model")
    table = {str(name): np.asarray(x) for name, x in (event.table or {}).items()}
    for name, values in table.items():
        if event.when is not None or name in equations.kinds:
            raise InputError(f"the column {name} needs given times, and a name of its own")
        if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError(f"the column {name} needs a finite number for each time")

    def function(name: str, given: PyTree) -> Quantity:
        if event.when is None and not (callable(given) or isinstance(given, str)):
            table[column := Hidden("amount", name)] = np.array(
                finite(given, f"its value of {name}")
            )
            given = column
        return function_of(given, f"its value of {name}", [*equations.named, *table])

    change, values = (
        shared_out({k: function(k, x) for k, x in (given or {}).items()}, equations.sums, kind)
        for given, kind in ((event.change, "change"), (event.set, "value"))
    )
    return Action(tuple(change.items()), tuple(values.items()), tuple(table)), list(table.values())


def _check(action: Action, equations: Equations) -> None:
    names, layout = (*equations.named, *action.columns), equations.layout
    for name, each in (*action.change, *action.set):
        value = trial(each, what := f"its value of {name}", equations.visible, names, layout)
        check_value(value, what, layout, layout.over(name))


@dataclasses.dataclass(frozen=True)
class _After:
    start: float
    period: Formula

    def __call__(self, p: Namespace) -> Numeric:
        return self.start + self.period(p)


def _entries(
    event: Event, columns: list[np.ndarray], equations: Equations, t_start: float
) -> list[Entry]:
    def plain(what: str, given: PyTree) -> PyTree:
        is_formula = callable(given) or isinstance(given, str)
        return function_of(given, what, equations.parameters) if is_formula else finite(given, what)

    def time(what: str, given: PyTree) -> PyTree:
        return time_of(given, equations.parameters, functools.partial(plain, what))

    every = np.inf if event.every is None else plain("every", event.every)
    if not callable(every) and every <= 0:
        raise InputError(f"every is {every:g}; make it greater than 0")
    if event.at is None:
        times = [_After(t_start, every) if callable(every) else t_start + every]
    else:
        times = [time("at", x) for x in (event.at if np.ndim(event.at) else [event.at])]
    if not times or any(x.ndim and len(x) != len(times) for x in columns):
        raise InputError("it needs some times in at, and a number for each in any table")
    until = np.inf if event.until is None else time("until", event.until)
    rows = np.transpose([np.broadcast_to(x, len(times)) for x in columns]).astype(float).tolist()
    rows = rows or [()] * len(times)
    return [Entry(0, at, every, until, tuple(row)) for at, row in zip(times, rows, strict=True)]


def _timing(entries: Sequence[Entry], equations: Equations) -> frozenset[str]:
    """The parameters that set any time."""
    formulas, p = (
        dict.fromkeys(x for each in entries for x in each[1:4] if callable(x)),
        equations.blank()[1],
    )
    for formula in formulas:
        value = trial(
            lambda t, y, p, f=formula: f(p), "an event's time", (), list(p), equations.layout.given
        )
        check_value(value, "an event's time", equations.layout, ())
    with eagerly():
        graph = Graph(lambda p: [formula(Namespace("parameter", p)) for formula in formulas], p)
    return frozenset(map(str, graph.dependence({name: name for name in p}).overall))
