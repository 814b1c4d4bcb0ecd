"""Plain-text tables, and their cells."""

import math
from collections.abc import Sequence

from rich.cells import cell_len


def step_error_text(error: float | None, stderr: float | None) -> str:
    """A step error with its own error. Empty if not measured, which a stored result has as None."""
    if error is None or math.isnan(error):
        return ""
    return f"{error:+.2g}" + (f" ± {stderr:.1g}" if stderr else "")


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them to the left, and the rest to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(column: int, cell: str) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return cell + gap if column < left else gap + cell

    return "\n".join("  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in rows)
