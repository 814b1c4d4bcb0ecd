"""Read a table of covariates."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._base.dating.calendar import printed_times
from .._base.errors import InputError, within
from .._base.labels import Labels
from .._base.types import Record
from .._model.components.covariates import Covariates
from .._model.syntax.tokens import is_name, plain
from .grouped.over_time import by_time_and_label
from .grouped.split import Asked, plain_label_columns, timed
from .spacing import PERIODS
from .tables.cells import cells_in
from .tables.options import Spelling
from .tables.table import Table, folded
from .tables.times import read_times
from .tables.window import Window

_STATED = ("date_order", "weeks", "decimal", "period")


def read_covariates(
    file: Path, settings: Mapping[str, str], wanted: set[str], groups: Sequence[Labels] = ()
) -> Covariates:
    """Read the `wanted` columns, in any letter case, as the keys of [covariates] direct.

    They are over those of the `groups` whose labels the table has a column of.
    """
    spelling = Spelling()._replace(**{key: settings.get(key) for key in _STATED}).check()
    time = settings.get("time")
    with within(str(file)):
        try:
            cells = cells_in(file, "the covariates", [time or "time"], sheet=settings.get("sheet"))
            table = Table.among(cells, [time or "time"])
            usual = [name for name in table.header if folded(name) == "time"][:1]
            named = table.names_in([time]) if time else usual
            if labelled := plain_label_columns(table, groups, list(map(table.find, named)), {}):
                asked = Asked(named, (), spelling, Window())
                table, _, time_places, times = timed(table, [*labelled.values()], asked, [])
            else:
                table, time_places, times = read_times(table, named, spelling, [])
            places = _places(table, (*time_places, *labelled.values()), wanted)
            columns = {name: table.numbers(place, spelling) for name, place in places.items()}
        except InputError as error:
            raise InputError(_with_keys_for_flags(str(error))) from None
        at = times.at
        if labelled:
            at, columns = by_time_and_label(table, labelled, at, columns)
        elif groups:
            _check_has_no_labels(table, at, {*time_places, *places.values()}, groups)
        if times.numbered:
            at, columns = _hold(at, times.period or "day", columns)
        name = ",".join(table.header[place] for place in time_places)
        over = dict.fromkeys(columns, tuple(x.group for x in labelled)) if labelled else None
        return Covariates({**columns, name: at}, name, over)


def read_event_table(file: Path, settings: Mapping[str, str], wanted: set[str]) -> Record:
    """The "times" of a table with a row for each event, and its `wanted` "columns"."""
    spelling = Spelling()._replace(**{key: settings.get(key) for key in _STATED}).check()
    time = settings.get("time")
    with within(str(file)):
        try:
            cells = cells_in(file, "the events", [time or "time"], sheet=settings.get("sheet"))
            table = Table.among(cells, [time or "time"])
            usual = [name for name in table.header if folded(name) in ("time", "at")][:1]
            named = table.names_in([time]) if time else usual
            table, time_places, times = read_times(table, named, spelling, [])
            places = _places(table, time_places, wanted, needed=False)
            columns = {name: table.numbers(place, spelling) for name, place in places.items()}
        except InputError as error:
            raise InputError(_with_keys_for_flags(str(error), "[[event]]")) from None
        for name, values in columns.items():
            for row in np.flatnonzero(np.isnan(values))[:1]:
                raise InputError(f"line {table.rows[row][0]} has no {name}; write 0, or drop it")
    return {
        "times": printed_times(times.at),
        "columns": {k: x.tolist() for k, x in columns.items()},
    }


def _check_has_no_labels(
    table: Table, at: np.ndarray, used: set[int], groups: Sequence[Labels]
) -> None:
    """The rows of two labels, in a column that was not recognised, would pass for steps."""
    times = len(np.unique(at))
    for place in sorted({*range(len(table.header))} - used):
        if (count := len({*table.column(place)})) > 1 and len(at) == count * times:
            raise InputError(
                f"it has a row for each time and each '{table.header[place]}'; if those are "
                f"labels, head that column with the name of their group, such as {groups[0].group}"
            )


def _places(
    table: Table, time_places: tuple[int, ...], wanted: set[str], needed: bool = True
) -> dict[str, int]:
    spelling = {folded(name): name for name in sorted(wanted)}
    exact = {plain(cell) for cell in table.header} & wanted
    places = {}
    for place, cell in enumerate(table.header):
        name = "_".join(plain(cell).split())
        name = name if name in wanted else spelling.get(folded(name), "")
        has_rival = name in exact and name != plain(cell)
        if place not in time_places and is_name(name) and not has_rival:
            places[name] = table.find(cell)
    if needed and not places:
        others = ", ".join(x for place, x in enumerate(table.header) if place not in time_places)
        advice = ", with any labels in a column of their own" * ("[" in others)
        raise InputError(f"the model uses none of its columns ({others:.200}); use one{advice}")
    return places


def _hold(
    starts: np.ndarray, period: str, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Hold each value from the start of its numbered week or month to the end."""
    order = np.argsort(starts, kind="stable")
    edges = np.stack([starts[order], PERIODS[period].after(starts[order])], axis=1)
    return edges.ravel(), {name: values[order].repeat(2, 0) for name, values in columns.items()}


def _with_keys_for_flags(message: str, table: str = "[covariates]") -> str:
    """Name a model file's keys in a message, since the flags do not reach this table."""
    for key in ("time", *_STATED, "sheet"):
        message = message.replace(f"--{key.replace('_', '-')}", f"{table} {key} =")
    return message
