from typing import Any

from ..cluster import ClusterFlags
from ..flags import ModelFlags, Number, RunFlags, new_infections_in, options_of, ranges
from ..output import OutputFlags, begin, progress_bar


def threshold(
    model: str,
    /,
    *,
    spectrum: bool = False,
    critical: str | None = None,
    new_infections: list[str] | None = None,
    tolerance: Number = None,
    changes: ModelFlags | None = None,
    run: RunFlags | None = None,
    output: OutputFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """Will it die out? R0, the Lyapunov exponent of the infection, and the equilibria.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        spectrum: Also give all the exponents, along the model's own paths.
        critical: NAME=LO:HI: find the value of a parameter at which the verdict flips.
        new_infections: For R0, if not inferred: names of flows, or `I=beta*S*I`. Repeatable.
        tolerance: The half-width to aim for in the exponent's 95% interval, in place of --paths.
    """
    loaded, output = begin(model, changes, output, cluster)
    from ..._analysis.threshold import threshold

    own: Any = {
        "spectrum": spectrum,
        "critical": ranges([critical], "--critical", "LO:HI") if critical else None,
        "new_infections": new_infections_in(new_infections, loaded),
    }
    with progress_bar("Measuring") as progress:
        result = threshold(loaded, **own, tolerance=tolerance, **options_of(run, progress))
    output.deliver(result)
