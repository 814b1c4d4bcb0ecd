"""`load_result`."""

import os

from .._core.errors import InputError
from .._io.results import read_netcdf
from .ensemble import Ensemble


def load_result(path: str | os.PathLike[str]) -> Ensemble:
    """Read a result that was saved as `.nc`. Nothing in the file is executed."""
    dataset = read_netcdf(path)
    try:
        return Ensemble.from_xarray(dataset)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is incomplete ({error!s:.80}); make it again") from error
