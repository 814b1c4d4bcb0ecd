"""Result files: netCDF, CSV and JSON."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base import ledger
from .._base.errors import InputError
from .._base.files import replacing
from .._base.types import Json, Record

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1
RESULT_SUFFIXES = (".nc", ".csv", ".json")
_OWN_ATTRIBUTES = ("format_version", "result", "json_attributes")


def to_json(data: Mapping[str, Json]) -> str:
    """Strict JSON, in which a missing or infinite number is null."""
    return json.dumps({"format_version": FORMAT_VERSION, **plain(data)}, allow_nan=False)


def plain(value: object, strict: bool = True) -> Json:
    """Convert to Python's own types. With `strict`, a number that is not finite becomes None."""
    if isinstance(value, Mapping):
        return {key: plain(value[key], strict) for key in value}
    if isinstance(value, list | tuple):
        return [plain(item, strict) for item in value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if strict and array.dtype.kind == "f" and not np.isfinite(array).all():
            array = np.where(np.isfinite(array), array, np.array(None))
        return array.tolist()
    return None if strict and isinstance(value, float) and not math.isfinite(value) else value


def save_table(frame: "pandas.DataFrame", path: str | os.PathLike[str]) -> None:
    with replacing(path, [".csv"]) as temporary:
        for_spreadsheets(frame).to_csv(temporary, index=False)


def for_spreadsheets(frame: "pandas.DataFrame") -> "pandas.DataFrame":
    """The table with its format's version, and with no text that reads as a formula."""

    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    text = {name: frame[name].map(inert) for name in frame.select_dtypes(exclude="number")}
    return frame.assign(**text, format_version=FORMAT_VERSION).rename(columns=inert)


def attributes(kind: str, record: Mapping[str, Json]) -> Record:
    """A record as netCDF attributes. What is not a number or a text is stored as JSON.

    That JSON may hold Infinity and NaN, so that an open interval is read back as it was.
    """
    nested = [key for key, value in record.items() if type(value) not in (str, int, float)]
    return {
        "format_version": FORMAT_VERSION,
        "result": kind,
        **{key: json.dumps(plain(v, False)) if key in nested else v for key, v in record.items()},
        "json_attributes": " ".join(nested),
    }


def record_in(dataset: "xarray.Dataset") -> Record:
    nested = dataset.attrs["json_attributes"].split()
    return {
        key: json.loads(value) if key in nested else plain(value, False)
        for key, value in dataset.attrs.items()
        if key not in _OWN_ATTRIBUTES
    }


def read_netcdf(path: str | os.PathLike[str]) -> "xarray.Dataset":
    import xarray

    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"no file '{path}'; save a result first, with --out NAME.nc")
    ledger.note_input(path, "the result that is read", is_result=True)
    try:
        dataset = xarray.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"'{path}' is damaged or is not netCDF; only a result saved as .nc can be read back"
        ) from error
    version = dataset.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or "result" not in dataset.attrs:
        raise InputError(f"'{path}' is not a stochepi result; save one with --out NAME.nc")
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade stochepi-jax"
        )
    return dataset
