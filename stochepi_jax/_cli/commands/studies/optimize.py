from typing import Annotated

from cyclopts import Parameter

from ...flags import ranges, split_names
from ...job import ANALYSIS, Analysis
from .flags import DRAWING, DrawFlags


def optimize(
    model: str,
    /,
    *,
    minimize: Annotated[str, Parameter(allow_leading_hyphen=True)],
    free: list[str],
    subject_to: list[str] | None = None,
    checkpoint: str | None = None,
    drawing: DrawFlags = DRAWING,
    job: Analysis = ANALYSIS,
) -> None:
    """The policy that minimises an outcome's mean, within bounds and under constraints.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        minimize: The name of an outcome, or an expression such as `final(infection)`.
        free: NAME=LO:HI, or NAME alone for its own bounds. An array frees each entry. Repeatable.
        subject_to: A limit on an outcome's mean, such as `"peak(I) <= 500"`. Repeatable.
        checkpoint: A file that keeps the work so far. The same command resumes from it.
    """
    loaded = job.begin(model, checkpoint)
    from ...._study.policy.optimize import optimize

    pieces = [piece for text in free for piece in split_names([text])]
    given = dict.fromkeys(piece for piece in pieces if "=" not in piece.rpartition("]")[2])
    given |= ranges([piece for piece in pieces if piece not in given], "--free", "LO:HI")
    own = drawing.arguments(job.changes)
    own["checkpoint"] = checkpoint
    job.deliver("Searching", optimize, loaded, minimize, given, subject_to or (), **own)
