"""Plain-text tables, and their cells."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from rich.cells import cell_len

from .._base.labels import cell_name
from .._base.numbers import rounded
from .._base.types import Json, Record

if TYPE_CHECKING:
    from .._base.estimate import Estimate

_MOST_LISTED = 6


def step_error_text(error: float | None, stderr: float | None) -> str:
    """A step error with its own error. Empty if not measured, which a stored result has as None."""
    if error is None or math.isnan(error):
        return ""
    return f"{error:+.2g}" + (f" ± {stderr:.1g}" if stderr else "")


def posterior_text(record: Mapping[str, Json]) -> str:
    """A posterior's table, how it was drawn, and its predictive check."""
    rows = [["", "mean", "sd", "95% interval", "MC error", "R-hat", "effective", "step error"]]
    for name, x in record["posterior"].items():
        mean, low, high = (
            rounded(each, x["sd"])
            for each in (x["mean"], *map(x["quantiles"].get, ("0.025", "0.975")))
        )
        step = step_error_text(
            record["parameters"][name]["step_error"], record["parameter_step_error_stderr"][name]
        )
        checks = f"{x['mcse']:.1g}", f"{x['rhat']:.3f}", f"{x['ess']:,.0f}"
        rows.append([name, mean, f"{x['sd']:.2g}", f"{low} to {high}", *checks, step])
    text = f"{table(rows, left=8)}\n\n{record['chains']} chains of {record['draws']:,} draws"
    text += f" by {record['sampler']}"
    text += f", with {record['particles']:,} particles" if record["particles"] else ""
    text += f"; {record['divergences']:,} diverged" * bool(record["divergences"])
    if held := record["predictive_coverage"]:
        shares = f"{held['50']:.0%} and {held['95']:.0%}"
        text += f"\nthe 50% and 95% predictive intervals hold {shares} of the data"
    return text


def spread_text(spread: Record) -> str:
    """A quantity's mean and 95% interval over a posterior."""
    ends = (spread["mean"], spread["quantiles"]["0.025"], spread["quantiles"]["0.975"])
    mean, low, high = (rounded(x, spread["sd"]) for x in ends)
    return f"{mean} (95%: {low} to {high})"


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


def labels_text(labels: Sequence[str]) -> str:
    """A group's labels, or the first and last of many."""
    return ", ".join(labels if len(labels) <= 20 else [*labels[:6], "...", *labels[-2:]])


def values_text(value: Json, digits: int = 6) -> str:
    """A number, the entries of a short list, or the range of any other array."""
    array = np.asarray(value, float)
    low, high = (f"{end:.{digits}g}" for end in (array.min(), array.max()))
    if low == high:
        return low + " in each" * bool(array.ndim)
    if array.ndim == 1 and array.size <= _MOST_LISTED:
        return ", ".join(f"{entry:.{digits}g}" for entry in array)
    return f"{low} to {high}"


def entries_text(name: str, matrix: Json, labels: Sequence[str]) -> str:
    """The two entries that show best which way a matrix runs."""
    matrix = np.asarray(matrix, float)
    gaps = abs(matrix - matrix.T)
    row, column = np.unravel_index(gaps.argmax(), gaps.shape) if gaps.any() else (0, -1)
    pairs = dict.fromkeys([(labels[row], labels[column]), (labels[column], labels[row])])
    values = matrix[row, column], matrix[column, row]
    shown = (f"{cell_name(name, pair)} = {x:.6g}" for pair, x in zip(pairs, values, strict=False))
    return " and ".join(shown) + " (it is symmetric)" * (not gaps.any())


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them to the left, and the rest to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def pad(column: int, cell: str) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return cell + gap if column < left else gap + cell

    return "\n".join("  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in rows)


def gradient_rows(gradient: Mapping[str, "Estimate"], most: int = 20) -> list[list[str]]:
    """Each derivative with its step error. Of many, only the largest are shown."""
    names = list(gradient)
    if more := max(len(names) - most, 0):
        names = sorted(names, key=lambda name: -abs(gradient[name].value))[:most]
    rows = [
        [f"d/d {k}", str(gradient[k]), f"step error {gradient[k].step_error:+.1e}"] for k in names
    ]
    return rows + [[f"and {more:,} smaller", "in --json and --out", ""]] * bool(more)
