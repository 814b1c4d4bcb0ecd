from ..flags import Number, new_infections_in, ranges
from ..job import ANALYSIS, Analysis


def threshold(
    model: str,
    /,
    *,
    spectrum: bool = False,
    critical: str | None = None,
    new_infections: list[str] | None = None,
    tolerance: Number = None,
    job: Analysis = ANALYSIS,
) -> None:
    """Will it die out? R0, the Lyapunov exponent of the infection, and the equilibria.

    With groups, it also shows the labels that drive R0.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        spectrum: Also give all the exponents, along the model's own paths.
        critical: NAME=LO:HI: find the value of a parameter at which the verdict flips.
        new_infections: For R0, if not inferred: names of flows, or `I=beta*S*I`. Repeatable.
        tolerance: The half-width to aim for in the exponent's 95% interval, in place of --paths.
    """
    loaded = job.begin(model)
    from ..._analysis.threshold import threshold

    span = ranges([critical], "--critical", "LO:HI") if critical else None
    own = {"critical": span, "new_infections": new_infections_in(new_infections, loaded)}
    job.deliver("Measuring", threshold, loaded, spectrum=spectrum, tolerance=tolerance, **own)
