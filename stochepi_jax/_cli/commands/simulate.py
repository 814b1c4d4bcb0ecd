from ..flags import Number, split_names
from ..job import ANALYSIS, Analysis


def simulate(
    model: str,
    /,
    *,
    saves: Number = None,
    keep: Number = None,
    per_path: bool = False,
    antithetic: bool = False,
    growth: bool = False,
    track: list[str] | None = None,
    by: list[str] | None = None,
    tolerance: Number = None,
    checkpoint: str | None = None,
    job: Analysis = ANALYSIS,
) -> None:
    """Run many paths of a model, and summarise them over time.

    Args:
        model: A built-in name (see `stochepi models`), a .toml file, or `file.py:name`.
        saves: How many evenly spaced times to summarise, both ends included. Default: 101.
        keep: How many whole paths to keep. Default: 5.
        per_path: Keep every path's final value, peak and time of peak, in .nc and JSON.
        antithetic: Run pairs of paths with opposite noise, which often gives far surer means.
        growth: Have --plot draw ln I(t)/t, in place of the fan chart.
        track: Also summarise these flows' running totals, or defined names: `a,b`. Repeatable.
        by: Also split each total by the labels of these groups: `age` or `age,place`.
        tolerance: Choose --dt and --paths so that each mean is this sure, as a share such as 0.001.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    from ..._analysis.simulate import simulate

    own = {"saves": saves, "keep": keep, "per_path": per_path, "antithetic": antithetic or None}
    own |= {"track": split_names(track), "tolerance": tolerance, "checkpoint": checkpoint}
    own |= {"by": split_names(by) or None}
    job.deliver("Simulating", simulate, loaded, figure="plot_growth" if growth else "plot", **own)
