"""Read a table of draws of some parameters, one row a draw, such as another tool's posterior."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError, within
from .._base.types import PyTree
from .._model.syntax.tokens import plain
from .tables.cells import cells_in
from .tables.options import Spelling
from .tables.table import Table, folded

_WEIGHTS, _LOG_WEIGHTS = ("weight", "weights"), ("log_weight", "logweight", "log_weights")


class DrawTable(NamedTuple):
    """`values` has a row for each of the `keys`, and a column for each draw with its `weights`."""

    keys: tuple[str, ...]
    values: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...]


def read_draws(source: PyTree, keys: Mapping[str, str]) -> DrawTable:
    """Read a file, a DataFrame or a dict of columns. Other columns than the wanted are left out.

    Args:
        keys: for each heading that is wanted, such as beta or share[north], the number's key.
    """
    if not isinstance(source, str | os.PathLike):
        with within("the draws"):
            return _from_columns(source, keys)
    with within(os.fspath(source)):
        file = Path(source).expanduser()
        if file.suffix.lower() == ".nc":
            return _from_columns(_posterior_in(file), keys)
        table = Table.among(cells_in(file, "the draws", list(keys)), list(keys))
        chosen, notes = _chosen(table.header, keys), list(table.notes)
        columns = {k: table.numbers(place, Spelling(), notes) for k, place in chosen.items()}
        for name, values in columns.items():
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                heading = table.header[chosen[name]]
                raise InputError(
                    f"line {table.rows[row][0]} has no value of {heading}; remove that row"
                )
        return _assembled(columns, table.header, chosen, notes)


def _posterior_in(file: Path) -> dict[str, np.ndarray]:
    """The draws of a netCDF file as ArviZ lays it out, with a column for each single number."""
    import xarray

    from .._base import ledger

    if not file.is_file():
        raise InputError("there is no such file; check the path")
    ledger.note_input(file, "the draws", is_result=True)
    try:
        dataset, columns = xarray.load_dataset(file, group="posterior", engine="h5netcdf"), {}
        for name, variable in dataset.data_vars.items():
            draws = variable.transpose(..., "chain", "draw")
            for index in np.ndindex(draws.shape[:-2]):
                pairs = zip(draws.dims, index, strict=False)
                labels = ",".join(str(draws[axis].values[k]) for axis, k in pairs)
                columns[f"{name}[{labels}]" if index else name] = draws.values[index].ravel()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            "it holds no posterior; save one with `fit --posterior`, or give a CSV table"
        ) from error
    return columns


def _from_columns(given: PyTree, keys: Mapping[str, str]) -> DrawTable:
    if not hasattr(given, "keys"):
        raise InputError("give a file, a DataFrame or a dict such as {'beta': [0.31, 0.35]}")
    headings, columns = list(given.keys()), {}
    chosen = _chosen(list(map(str, headings)), keys)
    for name, place in chosen.items():
        try:
            columns[name] = np.asarray(given[headings[place]], float).ravel()
        except (TypeError, ValueError):
            columns[name] = np.array([np.nan])
        if not (columns[name].size and np.isfinite(columns[name]).all()):
            raise InputError(f"{headings[place]} must be finite numbers; remove the other rows")
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("its columns differ in length; give each one value a draw")
    return _assembled(columns, list(map(str, headings)), chosen, [])


def _chosen(header: Sequence[str], keys: Mapping[str, str]) -> dict[str, int]:
    """The place of each wanted column. Letter case counts only where two names differ by it."""
    spelt = [re.sub(r"\s*([\[\],])\s*", r"\1", plain(cell).strip()) for cell in header]
    loosely = {folded(name): name for name in (*_WEIGHTS, *_LOG_WEIGHTS, *keys)}
    places: dict[str, int] = {}
    for place, cell in enumerate(spelt):
        name = cell if cell in keys else loosely.get(folded(cell))
        if name is None or (name != cell and name in spelt):
            continue
        key = keys.get(name, "[log weight]" if name in _LOG_WEIGHTS else "[weight]")
        if key in places:
            raise InputError(f"two columns give {name}; remove one")
        places[key] = place
    if not places.keys() & set(keys.values()):
        raise InputError(
            f"none of its columns ({', '.join(header):.200}) is a parameter of the model; head "
            f"each with a name such as {next(iter(keys), 'beta')}"
        )
    return places


def _assembled(
    columns: dict[str, np.ndarray], header: Sequence[str], chosen: dict[str, int], notes: list[str]
) -> DrawTable:
    weights, logs = columns.pop("[weight]", None), columns.pop("[log weight]", None)
    values = np.array(list(columns.values()))
    if logs is not None:
        weights = np.exp(logs - logs.max())
    if weights is not None:
        if (weights < 0).any() or not weights.any():
            raise InputError("its weights must be 0 or more, and not all 0")
        notes.append("each draw counts by its weight")
    weights = np.ones(values.shape[1]) if weights is None else weights
    if others := [x for place, x in enumerate(header) if x and place not in chosen.values()]:
        notes.append(
            f"these columns are no parameters, and were left out: {', '.join(others):.200}"
        )
    return DrawTable(tuple(columns), values, weights / weights.sum(), tuple(notes))
