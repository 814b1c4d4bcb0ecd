"""The table of quantiles that forecast hubs take: write one, and read anyone's with its truth."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base.dating.calendar import DAY, are_whole_days, has_dates
from .._base.errors import InputError, known, warn, within
from .._base.files import replacing
from .._model.groups.layout import name_and_labels
from .data import Source, table_in
from .tables.date_column import read_dates
from .tables.numerals import tidy
from .tables.options import Spelling
from .tables.table import Table, folded

if TYPE_CHECKING:
    import pandas

HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
USUAL_TARGET = "wk inc flu hosp"
COLUMNS = ("reference_date", "horizon", "target", "target_end_date", "location")
COLUMNS += ("output_type", "output_type_id", "value")
# What tells one forecast from another. A table of forecasts has these as its index.
KEYS = ["origin", "time", "location", "horizon"]
_DATES = ("target_end_date", "date", "week_end", "week_ending", "weekendingdate", "time")
_VALUES, _VERSIONS = ("value", "observation", "oracle_value"), ("as_of", "file_date", "issue")


def locations_of(columns: Sequence[str], location: str | None) -> list[str]:
    """The location of each column: the one that is given, or else its label."""
    owners, labels = zip(*map(name_and_labels, columns), strict=True)
    if location is not None and len(columns) == 1:
        return [str(location)]
    if location is None and len(set(owners)) == 1 and all(labels):
        return [name.partition("[")[2].removesuffix("]") for name in columns]
    if len(columns) == 1:
        raise InputError("a hub's file needs the location; give its code, as in --location 06")
    raise InputError(
        f"a hub's file holds one series for a location, and this has {', '.join(columns):.100}; "
        "observe one, or one for each label and leave out --location"
    )


def hub_table(
    days: np.ndarray,
    locations: Sequence[str],
    levels: Sequence[float],
    values: np.ndarray,
    target: str,
    horizons: np.ndarray | None = None,
) -> "pandas.DataFrame":
    """`values` has the shape (levels, weeks, locations), and `days` end the weeks.

    By default the horizons count from 0.
    """
    import pandas

    if not has_dates(days):
        raise InputError("a hub's file needs dates, and these data have none; fit dated rows")
    horizons = np.arange(len(days)) if horizons is None else horizons
    origins = days - 7 * DAY * horizons
    if not are_whole_days(days) or (origins != origins[0]).any():
        raise InputError("a hub takes weeks; make them of days with --total-every 7")
    for text in (target, *locations):
        if not text.strip() or text.lstrip()[0] in "=+-@":
            raise InputError(f"'{text:.40}' is no name of a hub's; start it with a letter or digit")
    if not np.isfinite(values).all():
        raise InputError("some quantiles are not finite; `simulate` shows whether the paths fail")
    dates = np.datetime_as_string(days, "D")
    if (weekday := pandas.Timestamp(dates[0]).day_name()) != "Saturday":
        warn(f"these weeks end on a {weekday}, and most hubs' on a Saturday; --until ends the data")
    place, week, level = np.indices(values.T.shape).reshape(3, -1)
    cells = (
        np.datetime_as_string(origins[0], "D"),
        horizons[week],
        target,
        dates[week],
        np.array(locations)[place],
        "quantile",
    )
    cells += np.array(levels)[level], np.maximum(values.T.ravel(), 0).round(6)
    return pandas.DataFrame(dict(zip(COLUMNS, cells, strict=True)))


def save_hub(frame: "pandas.DataFrame", path: str | os.PathLike[str]) -> None:
    """A hub refuses any other column, so this file alone has no version of ours."""
    with replacing(path, [".csv"]) as temporary:
        frame.to_csv(temporary, index=False)


def read_forecasts(
    source: Source, target: str | None, notes: list[str]
) -> tuple["pandas.DataFrame", str]:
    """A table with a row for each forecast and a column for each level, and its target."""
    import pandas

    with within(_name(source, "the forecasts")):
        table = table_in(source, "the forecasts", COLUMNS)
        spelt = {_as_name(heading): heading for heading in table.header}
        column = {name: table.find(spelt.get(name, name)) for name in COLUMNS}
        is_quantile = np.array(
            [folded(x) == "quantile" for x in table.column(column["output_type"])]
        )
        if not is_quantile.any():
            raise InputError("no row has the output_type 'quantile', which alone can be scored")
        notes += ["rows that are no quantiles were left out"] * (not is_quantile.all())
        table = table.where(is_quantile)
        targets = [" ".join(x.split()) for x in table.column(column["target"])]
        if "" in targets:
            raise InputError(f"line {table.rows[targets.index('')][0]} has no target; fill it in")
        choices = sorted(set(targets))
        if target is None and len(choices) > 1:
            raise InputError(f"it has the targets {', '.join(choices):.200}; choose with --target")
        (target,) = known(choices if target is None else target, choices, "target", "it")
        table = table.where(np.array(targets) == target)
        rows = pandas.DataFrame(
            {
                "origin": dates_in(table, column["reference_date"], notes),
                "time": dates_in(table, column["target_end_date"], notes),
                "location": list(map(location_key, table.column(column["location"]))),
                "horizon": _finite(table, column["horizon"]),
                "level": _finite(table, column["output_type_id"]).round(6),
                "value": _finite(table, column["value"]),
            }
        ).drop_duplicates()
        wrong = rows.time != rows.origin + pandas.to_timedelta(7 * rows.horizon, "D")
        if wrong.any() and not wrong.all() and target.startswith("wk"):
            line = table.rows[np.asarray(wrong.index)[np.argmax(wrong)]][0]
            raise InputError(
                f"line {line}: target_end_date must be reference_date plus 7 days a horizon"
            )
        for place in np.asarray(rows.index)[np.asarray(rows.duplicated([*KEYS, "level"]))][:1]:
            raise InputError(
                f"line {table.rows[place][0]} gives a quantile that an earlier line gives "
                "otherwise; keep one model's forecasts in a file"
            )
        wide = rows.pivot(index=KEYS, columns="level", values="value")
        _check_quantiles(wide)
    return wide, target


def _check_quantiles(wide: "pandas.DataFrame") -> None:
    levels, values = np.array(wide.columns, float), wide.to_numpy()

    def named(row: int) -> str:
        origin, _, location, horizon = list(wide.index)[row]
        return f"the forecast of {origin:%Y-%m-%d} for location {location} at horizon {horizon:g}"

    if levels[0] <= 0 or levels[-1] >= 1:
        raise InputError("output_type_id must hold levels between 0 and 1, such as 0.025")
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(
            f"{named(row)} is missing the level {levels[column]:g}, which others have; add it"
        )
    for level in np.setdiff1d(np.r_[0.5, 1 - levels].round(6), levels)[:1]:
        raise InputError(
            f"the level {level:g} is missing; a score needs the median, "
            "and both ends of each interval"
        )
    for row, column in np.argwhere(np.diff(values) < 0)[:1]:
        (low, high), (a, b) = levels[column : column + 2], values[row, column : column + 2]
        raise InputError(
            f"the quantiles cross in {named(row)}: {a:g} at the level {low:g}, and {b:g} at "
            f"{high:g}; sort each forecast's values"
        )


def read_truth(
    source: Source, value: str | None, target: str, notes: list[str]
) -> "pandas.DataFrame":
    """A table of `time`, `observed` and, if the source has one, `location`."""
    import pandas

    with within(_name(source, "the truth")):
        table = table_in(source, "the truth", ["location", *_DATES, *_VALUES])
        names = list(map(_as_name, table.header))

        def first(choices: Sequence[str]) -> int | None:
            return next((names.index(name) for name in choices if name in names), None)

        if (kind := first(["target"])) is not None and target in table.column(kind):
            table = table.where(np.array(table.column(kind)) == target)
        date, place, version = first(_DATES), first(["location"]), first(_VERSIONS)
        others = [k for k in range(len(names)) if k not in (date, place, version, kind)]
        counted = table.find(value) if value else others[0] if len(others) == 1 else first(_VALUES)
        if date is None:
            raise InputError("it has no column of dates; head it date or target_end_date")
        if counted is None:
            raise InputError("it has no column 'value'; name the one to use with --value")
        rows = pandas.DataFrame({"time": dates_in(table, date, notes)})
        if place is not None:
            rows["location"] = list(map(location_key, table.column(place)))
        keys = list(rows.columns)
        rows["observed"] = table.numbers(counted, Spelling(), notes)
        if version is not None:
            notes.append(f"each date's truth is that of its latest {table.header[version]}")
            order = np.argsort(dates_in(table, version, notes), kind="stable")
            rows = rows.iloc[order].drop_duplicates(keys, keep="last")
        rows = rows.dropna().drop_duplicates()
        for row in np.asarray(rows.index)[np.asarray(rows.duplicated(keys))][:1]:
            raise InputError(
                f"line {table.rows[row][0]} gives a second value for its date; keep one row for "
                "each date and location"
            )
    return rows


def location_key(text: str) -> str:
    """A location's code. A spreadsheet drops the 0 of 06, so one digit gets it back."""
    text = tidy(text).strip().upper()
    return text.lstrip("0").zfill(2) if text.isdigit() else text


def dates_in(table: Table, place: int, notes: list[str]) -> np.ndarray:
    cells, heading = table.column(place), table.header[place]
    distinct = list(dict.fromkeys(cells))
    with within(f"column '{heading:.40}'"):
        found = dict(
            zip(distinct, read_dates(distinct, heading, Spelling(), notes).at, strict=True)
        )
        dates = np.array([found[cell] for cell in cells])
        for row in np.flatnonzero(np.isnan(dates))[:1]:
            line = table.rows[row][0]
            raise InputError(f"line {line} has '{cells[row]:.40}'; write a date, as in 2024-01-06")
    return dates


def _as_name(heading: str) -> str:
    return folded(heading).replace(" ", "_")


def _finite(table: Table, place: int) -> np.ndarray:
    values = table.numbers(place, Spelling())
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"line {table.rows[row][0]} has no {table.header[place]}; fill it in")
    return values


def _name(source: Source, otherwise: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else otherwise
