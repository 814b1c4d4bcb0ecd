from ...._base.errors import InputError
from ...._base.types import Record
from ...flags import assignments, split_names
from ...job import JOB, Job
from ...output import progress_bar
from .data import DataFlags
from .likelihood import LikelihoodFlags


def fit(
    model: str,
    file: str,
    /,
    *,
    free: list[str] | None = None,
    posterior: bool = False,
    prior: list[str] | None = None,
    draws: int | None = None,
    chains: int | None = None,
    sampler: str = "auto",
    profile: list[str] | None = None,
    forecast: int | None = None,
    starts: int | None = None,
    checkpoint: str | None = None,
    reading: DataFlags | None = None,
    flags: LikelihoodFlags | None = None,
    job: Job = JOB,
) -> None:
    """Fit a model to data, by maximum likelihood or as a posterior, with its hidden states.

    Args:
        model: A built-in name, a .toml file, a saved fit, or `file.py:name`.
        file: The data; `stochepi data` shows how it is read.
        free: The parameters, or compartments' initial values, to fit: `a,b`.
        posterior: Draw from the posterior. Without --free, all that has a prior is free.
        prior: NAME=LAW: add a prior, as in `beta=lognormal(0.4,0.5)`. Repeatable.
        draws: How many to keep of each chain. Default: until the chains have converged.
        chains: How many to run. Default: 8.
        sampler: nuts, metropolis, or auto for the quicker of those that apply.
        profile: Take these parameters' intervals from their profile likelihoods.
        forecast: Forecast so many observation intervals. --out FILE.csv then holds the quantiles.
        starts: How many climbs to make at first. Default: 4 without noise, and else 2.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    data, settings = (flags or LikelihoodFlags()).with_data(loaded, file, reading)
    from ...._inference.fit import fit
    from ...._inference.prediction import extended
    from ...._inference.problem import Problem

    if forecast is not None:
        if not 1 <= forecast <= 100_000:
            raise InputError(f"--forecast is {forecast}; make it from 1 to 100,000")
        # A forecast that cannot be made should fail now, and not after the fit.
        Problem.of(loaded, data, settings)
        extended(loaded, data, forecast, settings)
    with progress_bar("Fitting") as progress:
        own: Record = {
            **{"posterior": posterior, "draws": draws, "chains": chains, "starts": starts},
            "sampler": sampler,
            "priors": assignments(prior or [], "--prior"),
            "profile": split_names(profile),
            **settings,
            "progress": progress,
        }
        result = fit(loaded, data, split_names(free), checkpoint=checkpoint, **own)
        result = result.with_forecast(forecast) if forecast else result
    job.output.deliver(result)
