"""`load_result`."""

import os
from typing import Any

from .._core.errors import InputError
from .._inference.fitted import Fit
from .._io.results import read_netcdf
from .check import Check
from .ensemble import Ensemble
from .extinction import Extinction
from .likelihood import Likelihood
from .stationary import Stationary
from .sweep import Sweep
from .threshold import Threshold

_KINDS = {
    kind.KIND: kind
    for kind in (Check, Ensemble, Extinction, Fit, Likelihood, Stationary, Sweep, Threshold)
}


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read a result that was saved as `.nc`. Nothing in the file is executed."""
    dataset = read_netcdf(path)
    kind = str(dataset.attrs["result"])
    if kind not in _KINDS:
        raise InputError(f"'{path}' holds a result of kind '{kind:.30}'; upgrade stochepi-jax")
    try:
        return _KINDS[kind].from_xarray(dataset)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is incomplete ({error!s:.80}); make it again") from error
