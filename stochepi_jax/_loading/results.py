"""Read a saved result back."""

import os
from typing import Any

from .._base.errors import InputError
from .._inference.fitted import Fit
from .._io.results import read_netcdf
from .._results.bench import Bench
from .._results.check import Check
from .._results.ensemble import Ensemble
from .._results.extinction import Extinction
from .._results.forecast import Forecast
from .._results.likelihood import Likelihood
from .._results.score import Score
from .._results.stationary import Stationary
from .._results.studies.optimum import Optimum
from .._results.studies.study import Study
from .._results.sweep import Sweep
from .._results.threshold import Threshold

_KINDS = {
    kind.KIND: kind
    for kind in (
        *(Bench, Check, Ensemble, Extinction, Fit, Likelihood),
        *(Optimum, Stationary, Study, Sweep, Threshold),
        *(Forecast, Score),
    )
}


def load_result(path: str | os.PathLike[str]) -> Any:
    """Read a saved result, and return it as the class that saved it, such as `Ensemble`.

    Args:
        path: a `.nc` file that `save` or `--out` wrote. Nothing in it is executed.
    """
    dataset = read_netcdf(path)
    kind = str(dataset.attrs["result"])
    if kind not in _KINDS:
        raise InputError(f"'{path}' holds a result of kind '{kind:.30}'; upgrade stochepi-jax")
    try:
        return _KINDS[kind].from_xarray(dataset)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is incomplete ({error!s:.80}); make it again") from error
