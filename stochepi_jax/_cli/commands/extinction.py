from typing import Literal

from ..flags import Number, split_names
from ..job import ANALYSIS, Analysis


def extinction(
    model: str,
    /,
    *,
    level: Number = None,
    gradient: list[str] | None = None,
    tolerance: Number = None,
    method: Literal["auto", "plain", "splitting"] = "auto",
    mean_time: bool = False,
    checkpoint: str | None = None,
    job: Analysis = ANALYSIS,
) -> None:
    """The probability that the infected total falls to a level by --t-end.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        level: What counts as extinct. Default: 0.1% of the start, or 0 with demographic noise.
        gradient: Also give the derivative in these parameters: `a,b`. Repeatable.
        tolerance: The half-width to aim for in the 95% interval, as a share such as 0.01.
        method: By default, splitting takes over from plain sampling when the event is rare.
        mean_time: Also give the mean time to reach the level, however far beyond --t-end.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    from ..._analysis.extinction import extinction_probability

    own = {"gradient": split_names(gradient), "tolerance": tolerance, "method": method}
    own |= {"mean_time": mean_time, "checkpoint": checkpoint}
    job.deliver("Sampling", extinction_probability, loaded, level, **own)
