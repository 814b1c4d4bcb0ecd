from ..flags import Number, split_names
from ..job import ANALYSIS, Analysis


def stationary(
    model: str,
    /,
    *,
    track: list[str] | None = None,
    by: list[str] | None = None,
    tolerance: Number = None,
    given_survival: bool = False,
    level: Number = None,
    job: Analysis = ANALYSIS,
) -> None:
    """The law that a model settles into, and whether it does.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        track: Also summarise these defined names: `a,b`. Repeatable.
        by: Also split each total by the labels of these groups: `age` or `age,place`.
        tolerance: The half-width to aim for in each mean's 95% interval, as a share such as 0.001.
        given_survival: The law of the paths that have not died out, and the rate at which they do.
        level: With --given-survival, what counts as extinct. The default is that of `extinction`.
    """
    loaded = job.begin(model)
    from ..._analysis.stationary import stationary

    own = {"tolerance": tolerance, "given_survival": given_survival, "level": level}
    own |= {"by": split_names(by) or None}
    job.deliver("Sampling", stationary, loaded, track=split_names(track), **own)
