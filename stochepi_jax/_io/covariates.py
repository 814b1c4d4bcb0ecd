"""Read a table of covariates."""

from collections.abc import Mapping
from pathlib import Path

from .._core.covariates import Covariates
from .._core.errors import InputError, within
from .._core.syntax.tokens import is_name, plain
from .tables.cells import cells_in
from .tables.table import Table, folded


def read_covariates(file: Path, settings: Mapping[str, str], wanted: set[str]) -> Covariates:
    """The columns that are among the `wanted` names, which also settle their letter case."""
    time, decimal = settings.get("time", "time"), settings.get("decimal")
    with within(str(file)):
        table = Table.among(cells_in(file, [time], sheet=settings.get("sheet")), [time])
        time_place = table.find(time)
        spelling = {folded(name): name for name in sorted(wanted)}
        exact = {plain(cell) for cell in table.header} & wanted
        columns = {time: time_place}
        for place, cell in enumerate(table.header):
            name = "_".join(plain(cell).split())
            name = name if name in wanted else spelling.get(folded(name), "")
            if place != time_place and is_name(name) and (name not in exact or name == plain(cell)):
                columns[name] = table.find(cell)
        if len(columns) == 1:
            others = ", ".join(cell for cell in table.header if cell != table.header[time_place])
            raise InputError(f"the model uses none of its columns ({others:.200}); use one")
        option = 'decimal = "," or "." in [covariates]'
        return Covariates({k: table.numbers(v, decimal, option) for k, v in columns.items()}, time)
