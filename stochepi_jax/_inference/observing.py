"""Match the columns of some data with the laws by which they are observed."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from .._base.calendar import Calendar, has_dates, printed_times
from .._base.errors import InputError, suggest, within
from .._base.graphs import Graph
from .._base.namespace import Namespace
from .._base.types import Json, Numeric, PyTree
from .._io.observations import Data
from .._io.tables.table import folded
from .._language.observe import law_of
from .._model.components.laws import COUNTS, WEEKDAY, Law, as_law
from .._model.equations import Equations, Values
from .._model.inspection import check_scalar, trial
from .._model.model import Model
from .._model.quantities import Quantity


def column_of(data: Data, name: str) -> np.ndarray:
    for candidate in (name, *(other for other in data.values if folded(other) == folded(name))):
        if candidate in data.values:
            return np.asarray(data.values[candidate], float)
    raise InputError(f"the data have no column '{name}'; {suggest(name, data.values)}")


def laws_for(
    known: Model, texts: Mapping[str, Json], data: Data, asked: Mapping[str, Json]
) -> dict[str, Law]:
    """Those of the model's laws whose column is in the data, and all that were asked for."""
    present = {folded(name) for name in data.values}
    chosen = {name: law for name, law in texts.items() if folded(name) in present or name in asked}
    if not chosen and not all(folded(name) in present for name in known.compartments):
        column = next(iter(data.values))
        raise InputError(
            f"say how the data ({', '.join(data.values):.100}) are observed, as in --observe "
            f'"{column} ~ negbin({(known.infected or known.compartments)[0]}, 10)", or give a '
            f"column for each of {', '.join(known.compartments)}"
        )
    laws, states = {}, (*known.compartments, *known.flows)
    for name, given in chosen.items():
        with within(f"the law of {name}"):
            law = as_law(given)
            laws[name] = law if isinstance(law, Law) else law_of(str(law), known.equations.kinds)[0]
            for what, function in _functions_of(laws[name]):
                check_scalar(trial(function, what, states, (WEEKDAY, *known.equations.named)), what)
    return laws


def _functions_of(law: Law) -> list[tuple[str, Quantity]]:
    found = [("an argument", each) for each in (*law.arguments, law.zero) if each]
    if density := law.density:
        found.append(("the log density", lambda t, y, p: density(t, t, y, p)))
    if sampler := law.sampler:
        found.append(("the sampler", lambda t, y, p: sampler(jax.random.key(0), t, y, p)))
    return found


def uses_of(equations: Equations, law: Law) -> tuple[frozenset[str], bool]:
    """The flows whose totals a law uses, and whether it uses the row's weekday."""

    def values(flows: Values, weekday: Numeric, x: Numeric) -> PyTree:
        y = Namespace("compartment", {**dict.fromkeys(equations.compartments, x), **flows})
        p = Namespace("parameter", {WEEKDAY: weekday, **dict.fromkeys(equations.named, x)})
        return [function(x, y, p) for _, function in _functions_of(law)]

    graph = Graph(values, dict.fromkeys(equations.flows, 0.0), 0.0, 0.0)
    used = set(map(str, graph.dependence({x: x for x in equations.flows}, " day", "").overall))
    return frozenset(used - {" day"}), " day" in used


def weekdays_of(data: Data, calendar: Calendar | None) -> np.ndarray:
    """The day of each row's own date, from 1 for Monday."""
    if not (has_dates(data.time) or calendar):
        raise InputError(
            "the law uses the weekday, and the data's times are numbers; name a column of dates "
            "with --time, or write the factor with mod(t, 7)"
        )
    dates = data.time if has_dates(data.time) or not calendar else calendar.date_of(data.time)
    # Day zero, 1 January 1970, was a Thursday.
    return (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7 + 1.0


def whole_states(data: Data, columns: tuple[str, ...]) -> tuple[Data, list[str]]:
    """The rows that hold every compartment, and a note of any others."""
    values = {name: column_of(data, name) for name in columns}
    usable = np.isfinite(list(values.values())).all(axis=0)
    if usable.sum() < 3:
        raise InputError("the state must be whole at three times or more; otherwise use --observe")
    notes = [f"{(~usable).sum():,} rows lack part of the state, and were left out"] * (
        not usable.all()
    )
    return dataclasses.replace(data, values=values).only(np.asarray(usable)), notes


def check_values(data: Data, name: str, law: Law) -> None:
    x = column_of(data, name)
    faults = {}
    if np.isnan(x).all():
        raise InputError(f"{name} is missing at every time; choose another column")
    if law.kind in COUNTS:
        faults["a count cannot be negative; use --negative missing or zero"] = x < 0
        faults["a count is a whole number; use a normal or lognormal law"] = (
            abs(x - x.round()) > 1e-6
        )
    elif law.kind == "lognormal":
        advice = "a lognormal value is above 0; use a count law or a normal one, or add zero=P"
        faults[advice] = x < 0 if law.zero else x <= 0
    for advice, wrong in faults.items():
        if wrong.any():
            when = printed_times(data.time[wrong])[0]
            raise InputError(f"{name} is {x[wrong][0]:g} at {when}, and {advice}")
