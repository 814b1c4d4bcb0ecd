from typing import Annotated

from cyclopts import Parameter

from ...._base.errors import InputError
from ...flags import ModelFlags, assignments, number, split_names
from ...output import OutputFlags, progress_bar, reserve
from ...process import prepare_jax
from .data import DataFlags
from .hub import HubFlags


def forecast(
    fit: str,
    /,
    *,
    horizon: int | None = None,
    data: str | None = None,
    changes: Annotated[list[str] | None, Parameter(name="--set")] = None,
    total_every: int = 1,
    quantiles: list[str] | None = None,
    model: str | None = None,
    covariates: str | None = None,
    hub: HubFlags | None = None,
    reading: DataFlags | None = None,
    output: OutputFlags | None = None,
) -> None:
    """Forecast from a saved fit: from its filtered state, with its parameters' uncertainty.

    Args:
        fit: A fit or a posterior that --out saved as .nc.
        horizon: How many rows of the data to forecast. Default: 4, or four totals.
        data: Newer or revised rows, which are taken in without a new fit.
        changes: NAME=VALUE: change a parameter from the last observation on. Repeatable.
        total_every: Add up so many rows at a time, as 7 makes weeks of days.
        quantiles: The levels: `0.1,0.5,0.9`. Default: seven, or the hub's 23 with --hub.
        model: The model, if it is Python code, which a fit does not store.
        covariates: A longer table of covariates, for --model.
    """
    hub, output = hub or HubFlags(), output or OutputFlags()
    flags = ModelFlags(covariates=covariates)
    source = flags.read(model) if model else None
    output.check()
    reserve(hub.hub, "--hub", [".csv"])
    if covariates and not model:
        raise InputError("--covariates needs the model file that reads them; add --model")
    scenario = {k: number(x, f"--set {k}") for k, x in assignments(changes or [], "--set").items()}
    levels = [number(text, "--quantiles") for text in split_names(quantiles)]
    prepare_jax()
    from ...._inference.observing import groups_of
    from ...._loading.results import load_result

    fitted = load_result(fit)
    if fitted.KIND != "fit":
        raise InputError(f"'{fit}' holds no fit; save one with `fit --out NAME.nc`")
    own = flags.load(source) if source else None
    newer = None
    if data is not None:
        known = own or fitted.model
        texts = fitted.record["settings"].get("observe") or dict(known.observe)
        by, groups = groups_of(known, texts), known.equations.layout.groups
        newer = (reading or DataFlags()).read(data, list(texts), by, groups)
    with progress_bar("Forecasting"):
        result = fitted.forecast(
            4 * total_every if horizon is None else horizon,
            data=newer,
            scenario=scenario,
            total_every=total_every,
            quantiles=levels or ("hub" if hub.hub else None),
            model=own,
        )
    try:
        hub.save(result)
    finally:
        output.deliver(result)
