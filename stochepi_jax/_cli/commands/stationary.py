from ..cluster import ClusterFlags
from ..flags import ModelFlags, Number, RunFlags, listed, options_of
from ..output import OutputFlags, begin, progress_bar


def stationary(
    model: str,
    /,
    *,
    track: list[str] | None = None,
    tolerance: Number = None,
    changes: ModelFlags | None = None,
    run: RunFlags | None = None,
    output: OutputFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """The law that a model settles into, and whether it does.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        track: Also summarise these defined names: `a,b`. Repeatable.
        tolerance: The half-width to aim for in each mean's 95% interval, as a share such as 0.001.
    """
    loaded, output = begin(model, changes, output, cluster)
    from ..._analysis.stationary import stationary

    with progress_bar("Sampling") as progress:
        options = options_of(run, progress)
        result = stationary(loaded, tolerance=tolerance, track=listed(track), **options)
    output.deliver(result)
