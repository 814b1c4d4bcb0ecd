from ...._base.errors import InputError
from ...._base.types import Record
from ...flags import assignments, split_names
from ...job import JOB, Job
from ...output import progress_bar, reserve
from .data import DataFlags
from .hub import HubFlags
from .likelihood import LikelihoodFlags


def backtest(
    model: str,
    file: str,
    /,
    *,
    origins: int | None = None,
    horizon: int = 4,
    as_of: str | None = None,
    log: bool = False,
    free: list[str] | None = None,
    posterior: bool = False,
    prior: list[str] | None = None,
    starts: int | None = None,
    hub: HubFlags | None = None,
    reading: DataFlags | None = None,
    flags: LikelihoodFlags | None = None,
    job: Job = JOB,
) -> None:
    """Fit and forecast at past origins with what was known then, and score against a flat line.

    Args:
        model: A built-in name, a .toml file, a saved fit, or `file.py:name`.
        file: The data; `stochepi data` shows how it is read.
        origins: How many, counted from the end. Default: 10, or with --as-of every report.
        horizon: How many rows to forecast from each. Default: 4.
        as_of: The column that holds the date on which each row was known.
        log: Score log(1 + x), so that large and small counts weigh alike.
        free: What to fit: `a,b`. Default: all that has a prior, as a posterior.
        posterior: Follow the posterior of --free, in place of its maximum likelihood.
        prior: NAME=LAW: add a prior, as in `beta=lognormal(0.4,0.5)`. Repeatable.
        starts: The climbs of the first fit by maximum likelihood.
    """
    hub, flags = hub or HubFlags(), flags or LikelihoodFlags()
    reserve(hub.hub, "--hub", [".csv"])
    loaded = job.begin(model)
    if hub.hub and hub.location is None and not loaded.groups:
        raise InputError("a hub's file needs the location; give its code, as in --location 06")
    from ...._scoring.backtest import backtest

    own: Record = {
        "origins": origins,
        "horizon": horizon,
        "as_of": as_of,
        "log": log,
        "starts": starts,
    }
    own |= {"posterior": posterior, "priors": assignments(prior or [], "--prior")}
    own |= {"reading": (reading or DataFlags()).options(), **flags.settings()}
    with progress_bar("Backtesting") as progress:
        result = backtest(loaded, file, split_names(free), progress=progress, **own)
    try:
        job.output.deliver(result)
    finally:
        hub.save(result)
