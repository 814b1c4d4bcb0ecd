"""Plain-text tables, and their cells."""

import math
from collections.abc import Sequence

from rich.cells import cell_len

from .._base.types import Record


def step_error_text(error: float | None, stderr: float | None) -> str:
    """A step error with its own error. Empty if not measured, which a stored result has as None."""
    if error is None or math.isnan(error):
        return ""
    return f"{error:+.2g}" + (f" ± {stderr:.1g}" if stderr else "")


def worst_rows_text(worst: Sequence[Record]) -> str:
    """The first few of a likelihood's `worst_rows`, as a paragraph of their own."""
    rows = [["fitted worst", "", "seen", "95% expected", "log-likelihood"]]
    for each in worst[:3]:
        # A stored result has None for what is not finite.
        low, high, term = (
            math.nan if each[k] is None else each[k] for k in ("low", "high", "loglik")
        )
        time = each["time"] if isinstance(each["time"], str) else f"t = {each['time']:.7g}"
        expected = "" if math.isnan(low) else f"{low:.5g} to {high:.5g}"
        share = f"{term:.1f}" if math.isfinite(term) else "-inf"
        rows.append([time, each["column"], f"{each['observed']:.7g}", expected, share])
    return f"\n\n{table(rows, left=2)}\n" if worst else ""


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them to the left, and the rest to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(column: int, cell: str) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return cell + gap if column < left else gap + cell

    return "\n".join("  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in rows)
