from ..._base.errors import InputError
from ..cluster import ClusterFlags
from ..flags import ModelFlags, listed
from ..output import OutputFlags, begin, progress_bar
from .data import DataFlags
from .likelihood import LikelihoodFlags


def fit(
    model: str,
    file: str,
    /,
    *,
    free: list[str] | None = None,
    profile: list[str] | None = None,
    forecast: int | None = None,
    starts: int | None = None,
    checkpoint: str | None = None,
    changes: ModelFlags | None = None,
    reading: DataFlags | None = None,
    flags: LikelihoodFlags | None = None,
    output: OutputFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """Fit a model to data by maximum likelihood, with intervals and a forecast.

    Args:
        model: A built-in name, a .toml file, a saved fit, or `file.py:name`.
        file: The data; `stochepi data` shows how it is read.
        free: The parameters, or compartments' initial values, to fit: `a,b`.
        profile: Take these parameters' intervals from their profile likelihoods.
        forecast: Forecast so many observation intervals. --out FILE.csv then holds the quantiles.
        starts: How many climbs to make. Default: 4 without noise, and else 2.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded, output = begin(model, changes, output, cluster, checkpoint)
    data, settings = (flags or LikelihoodFlags()).with_data(loaded, file, reading)
    from ..._inference.fit import fit
    from ..._inference.prediction import extended
    from ..._inference.problem import Problem

    if forecast is not None:
        if not 1 <= forecast <= 100_000:
            raise InputError(f"--forecast is {forecast}; make it from 1 to 100,000")
        # A forecast that cannot be made should fail now, and not after the fit.
        Problem.of(loaded, data, settings)
        extended(loaded, data, forecast, settings)
    with progress_bar("Fitting") as progress:
        own = {"starts": starts, "profile": listed(profile), **settings, "progress": progress}
        result = fit(loaded, data, listed(free), checkpoint=checkpoint, **own)
        result = result.with_forecast(forecast) if forecast else result
    output.deliver(result)
