"""Match the columns of some data with the laws by which they are observed."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import numpy as np

from .._base.dating.calendar import Calendar, has_dates, printed_times
from .._base.errors import InputError, suggest, within
from .._base.graphs import Graph
from .._base.labels import Labels
from .._base.namespace import Namespace
from .._base.types import Json, Numeric, PyTree
from .._io.data import Source, read_data
from .._io.grouped.joined_data import check_has_no_parts, parts_among, with_each_label
from .._io.observations import Data
from .._io.tables.table import folded
from .._language.observe import law_of
from .._model.components.laws import COUNTS, WEEKDAY, Law, as_law
from .._model.equations import Equations, Values
from .._model.groups.given import checked_over, over_of_shape
from .._model.groups.layout import Layout, Over
from .._model.inspection import check_value, shape_of, trial
from .._model.model import Model
from .._model.quantities import Quantity


def column_of(data: Data, name: str) -> np.ndarray:
    alike = (other for other in data.values if folded(other) == folded(name))
    if (found := name if name in data.values else next(alike, None)) is not None:
        return np.asarray(data.values[found], float)
    check_has_no_parts(data.values, name)
    raise InputError(f"the data have no column '{name}'; {suggest(name, data.values)}")


def groups_of(model: Model, texts: Mapping[str, Json]) -> dict[str, list[Labels]] | None:
    """For a model with groups, those that each law has a series for each label of."""
    if not (layout := model.equations.groups):
        return None
    if not texts:
        raise _without_a_law(model, "cases")
    laws = {name: _checked(model.equations, name, given) for name, given in texts.items()}
    return {name: [layout.labels[x] for x in law.over or ()] for name, law in laws.items()}


def data_for(model: Model, texts: Mapping[str, Json], source: "Data | Source") -> Data:
    """Read the columns that have laws, and split any rows by group as the laws are."""
    groups = model.equations.layout.groups
    if not isinstance(source, Data):
        return read_data(source, values=list(texts), by=groups_of(model, texts), groups=groups)
    present = set(map(folded, source.values))
    own = {name: law for name, law in texts.items() if folded(name) in present}
    if not (own and any(folded(each.group) in present for each in groups)):
        return source
    table = {"time": source.time, **source.values}
    return read_data(table, "time", list(own), by=groups_of(model, own), groups=groups)


def joined(data: Data, laws: Mapping[str, Law], layout: Layout) -> Data:
    """The data, with a column for each of the laws' `series_of`."""
    for name, law in laws.items():
        if law.over:
            data = with_each_label(data, name, [layout.labels[group] for group in law.over])
    return data


def series_of(laws: Mapping[str, Law], layout: Layout) -> dict[str, tuple[str, ...]]:
    """The columns that each law observes, in the order of its cells."""
    return {name: tuple(layout.cell_names(name, law.over or ())) for name, law in laws.items()}


def _without_a_law(model: Model, column: str) -> InputError:
    name = (model.infected or model.compartments)[0]
    return InputError(
        f'say how the data are observed, as in --observe "{column} ~ negbin({name}, 10)" for each '
        f"label, or with sum({name}) for totals; with groups, rows of the whole state get no "
        "transition likelihood, which would need the covariance of all cells"
    )


def laws_for(
    known: Model, texts: Mapping[str, Json], data: Data, asked: Mapping[str, Json]
) -> dict[str, Law]:
    """Those of the model's laws whose column is in the data, and all that were asked for."""
    present = {folded(name) for name in data.values}
    if known.groups:
        present |= {folded(name) for name in texts if parts_among(data.values, name)}
    chosen = {name: law for name, law in texts.items() if folded(name) in present or name in asked}
    if not chosen and known.groups:
        raise _without_a_law(known, next(iter(data.values)).partition("[")[0])
    if not chosen and not all(folded(name) in present for name in known.compartments):
        column = next(iter(data.values))
        raise InputError(
            f"say how the data ({', '.join(data.values):.100}) are observed, as in --observe "
            f'"{column} ~ negbin({(known.infected or known.compartments)[0]}, 10)", or give a '
            f"column for each of {', '.join(known.compartments)}"
        )
    return {name: _checked(known.equations, name, given) for name, given in chosen.items()}


def _checked(equations: Equations, name: str, given: Json) -> Law:
    """The law, tried once, and with its groups if the model has any."""
    layout = equations.layout
    with within(f"the law of {name}"):
        law = as_law(given)
        law = law if isinstance(law, Law) else law_of(str(law), equations.kinds, layout)[0]
        over = checked_over(layout, tuple(map(str, law.over or ())), "it")
        if law.over and over != law.over:
            raise InputError(f"give its groups in the model's order: {', '.join(map(str, over))}")
        values = _tried(equations, law)
        if layout and law.over is None:
            shapes = [shape_of(value, what) for what, value in values]
            law = law.with_groups(_over_of(layout, max(shapes, key=math.prod)))
            values = _tried(equations, law)
        for what, value in values:
            check_value(value, what, layout, law.over or ())
            shape = shape_of(value, what)
            if law.density and shape not in ((), layout.lengths(law.over or ())):
                raise InputError(f"{what} must be one number, or have one for each series")
    return law


def _tried(equations: Equations, law: Law) -> list[tuple[str, PyTree]]:
    names = (*equations.visible, *equations.written_flows), (WEEKDAY, *equations.named)
    functions = _functions_of(law, equations.layout)
    return [(what, trial(each, what, *names, equations.layout)) for what, each in functions]


def _over_of(layout: Layout, shape: tuple[int, ...]) -> Over:
    over = over_of_shape(layout, shape)
    if over != layout.union(over):
        raise InputError(
            f"the shape of its arrays, {shape}, does not show their groups; state them, as in "
            f"Law(..., over='{layout.whole[0]}')"
        )
    return over


def _functions_of(law: Law, layout: Layout) -> list[tuple[str, Quantity]]:
    found = [("an argument", each) for each in (*law.arguments, law.zero) if each]
    if density := law.density:
        over = law.over or ()
        found.append(
            ("the log density", lambda t, y, p: density(layout.spread(t, (), over), t, y, p))
        )
    if sampler := law.sampler:
        found.append(("the sampler", lambda t, y, p: sampler(jax.random.key(0), t, y, p)))
    return found


def uses_of(equations: Equations, law: Law) -> tuple[frozenset[str], bool]:
    """The flows whose totals a law uses, and whether it uses the row's weekday."""

    def values(flows: Values, weekday: Numeric, x: Numeric) -> PyTree:
        y = Namespace(
            "compartment", equations.with_sums(layout.filled(equations.compartments, x) | flows)
        )
        p = Namespace("parameter", {WEEKDAY: weekday, **layout.filled(equations.named, x)})
        return [function(x, y, p) for _, function in _functions_of(law, layout)]

    layout = equations.layout
    graph = Graph(values, layout.filled(equations.flows), 0.0, 0.0)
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


def check_values(
    equations: Equations, data: Data, name: str, law: Law, columns: tuple[str, ...]
) -> None:
    """Refuse what a law cannot give, in any of its `columns`."""
    x = np.stack([column_of(data, each) for each in columns], axis=1)
    faults, missing = {}, np.isnan(x)
    if missing.all():
        raise InputError(f"{name} is missing at every time; choose another column")
    if law.density and law.over and not np.ndim(dict(_tried(equations, law))["the log density"]):
        advice = "a joint density needs a whole row; give a density for each label"
        faults[advice] = missing & ~missing.all(axis=1, keepdims=True)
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
            row, column = np.argwhere(wrong)[0]
            when = printed_times(data.time[wrong[:, column]])[0]
            raise InputError(f"{columns[column]} is {x[row, column]:g} at {when}, and {advice}")
