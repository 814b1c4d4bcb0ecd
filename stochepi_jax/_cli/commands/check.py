from ..flags import ranges
from ..job import ANALYSIS, Analysis


def check(
    model: str,
    /,
    *,
    search: list[str] | None = None,
    only: list[str] | None = None,
    job: Analysis = ANALYSIS,
) -> None:
    """Test a model's theorems against simulation.

    Args:
        model: A built-in name, a .toml file with claims, or `file.py:name`.
        search: NAME=LO:HI: also look for counterexamples in this range. Repeatable.
        only: Check just the claims whose names contain this text. Repeatable.
    """
    loaded = job.begin(model)
    from ..._analysis.claims.check import check_claims

    region = ranges(search, "--search", "LO:HI")
    job.deliver("Measuring", check_claims, loaded, search=region, only=only or ())
