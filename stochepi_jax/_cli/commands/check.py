from typing import Any

from ..cluster import ClusterFlags
from ..flags import ModelFlags, RunFlags, options_of, ranges
from ..output import OutputFlags, begin, progress_bar


def check(
    model: str,
    /,
    *,
    search: list[str] | None = None,
    only: list[str] | None = None,
    changes: ModelFlags | None = None,
    run: RunFlags | None = None,
    output: OutputFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """Test a model's theorems against simulation.

    Args:
        model: A built-in name, a .toml file with claims, or `file.py:name`.
        search: NAME=LO:HI: also look for counterexamples in this range. Repeatable.
        only: Check just the claims whose names contain this text. Repeatable.
    """
    loaded, output = begin(model, changes, output, cluster)
    from ..._analysis.claims.check import check_claims

    own: Any = {"search": ranges(search, "--search", "LO:HI"), "only": only or ()}
    with progress_bar("Measuring") as progress:
        result = check_claims(loaded, **own, **options_of(run, progress))
    output.deliver(result)
