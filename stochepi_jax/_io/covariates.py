"""Read a table of covariates."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._base.errors import InputError, within
from .._model.components.covariates import Covariates
from .._model.syntax.tokens import is_name, plain
from .spacing import PERIODS
from .tables.cells import cells_in
from .tables.options import Spelling
from .tables.table import Table, folded
from .tables.times import read_times

_STATED = ("date_order", "weeks", "decimal", "period")


def read_covariates(file: Path, settings: Mapping[str, str], wanted: set[str]) -> Covariates:
    """Read the `wanted` columns, in any letter case, as the keys of [covariates] direct."""
    spelling = Spelling()._replace(**{key: settings.get(key) for key in _STATED}).check()
    time = settings.get("time")
    with within(str(file)):
        try:
            cells = cells_in(file, "the covariates", [time or "time"], sheet=settings.get("sheet"))
            table = Table.among(cells, [time or "time"])
            usual = [name for name in table.header if folded(name) == "time"][:1]
            named = table.names_in([time]) if time else usual
            table, time_places, times = read_times(table, named, spelling, [])
            places = _places(table, time_places, wanted)
            columns = {name: table.numbers(place, spelling) for name, place in places.items()}
        except InputError as error:
            raise InputError(_with_keys_for_flags(str(error))) from None
        at = times.at
        if times.numbered:
            at, columns = _hold(at, times.period or "day", columns)
        name = ",".join(table.header[place] for place in time_places)
        return Covariates({**columns, name: at}, name)


def _places(table: Table, time_places: tuple[int, ...], wanted: set[str]) -> dict[str, int]:
    spelling = {folded(name): name for name in sorted(wanted)}
    exact = {plain(cell) for cell in table.header} & wanted
    places = {}
    for place, cell in enumerate(table.header):
        name = "_".join(plain(cell).split())
        name = name if name in wanted else spelling.get(folded(name), "")
        has_rival = name in exact and name != plain(cell)
        if place not in time_places and is_name(name) and not has_rival:
            places[name] = table.find(cell)
    if not places:
        others = ", ".join(x for place, x in enumerate(table.header) if place not in time_places)
        raise InputError(f"the model uses none of its columns ({others:.200}); use one")
    return places


def _hold(
    starts: np.ndarray, period: str, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Hold each value from the start of its numbered week or month to the end."""
    order = np.argsort(starts, kind="stable")
    edges = np.stack([starts[order], PERIODS[period].after(starts[order])], axis=1)
    return edges.ravel(), {name: values[order].repeat(2) for name, values in columns.items()}


def _with_keys_for_flags(message: str) -> str:
    """Name the keys of [covariates] in a message, since the flags do not reach this table."""
    for key in ("time", *_STATED, "sheet"):
        message = message.replace(f"--{key.replace('_', '-')}", f"[covariates] {key} =")
    return message
