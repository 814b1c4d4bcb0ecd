"""The result of `check_claims`."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base.estimate import Estimate
from .._base.namespace import Namespace
from .._base.types import Json, Record
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Recorded, Stored, listed_notes, listed_settings
from .text import table

if TYPE_CHECKING:
    import pandas

_DIMENSIONS = {
    "points": ("point", "searched"),
    "met": ("claim", "point"),
    "concluded": ("claim", "point"),
}
_WORDS = {True: "yes", False: "NO", None: "?"}
_LABELS = {"always": "share of paths that break it:", "stationary": "the exponent is"}


def _entries(rows: list[Record]) -> list[Namespace]:
    return [Namespace("key", row) for row in rows]


@dataclass(frozen=True, eq=False, repr=False)
class Check(Stored):
    """The verdict on each claim. Iterating over it gives `claims`.

    Attributes:
        claims: each with `name`, `verdict`, `let`, `conditions`, `conclusions` and `note`.
        verdicts: `{name: "holds", "violated", "undecided" or "not applicable"}`.
        counterexamples: each with `claim`, `parameters`, `seed` and `conclusions`.
        search: None, or the `region`, and for each of its `claims` the shares of that region.
    """

    KIND = "check"
    record: Mapping[str, Json]
    arrays: Mapping[str, np.ndarray]

    claims = Recorded(_entries)
    counterexamples = Recorded(_entries)
    search = Recorded()

    @property
    def verdicts(self) -> dict[str, str]:
        return {claim.name: claim.verdict for claim in self.claims}

    def __iter__(self) -> Iterator[Namespace]:
        return iter(self.claims)

    def __len__(self) -> int:
        return len(self.claims)

    def __getitem__(self, place: int) -> Namespace:
        return self.claims[place]

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        return self.record, {name: (_DIMENSIONS[name], x) for name, x in self.arrays.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, arrays)

    def to_dict(self) -> Record:
        return dict(self.record)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each comparison."""
        import pandas

        return pandas.DataFrame(
            {
                **{"claim": claim.name, "verdict": claim.verdict, "part": part[:-1]},
                **{"text": row["text"], "true": row["true"]},
                **{f"{s}_{k}": x for s in ("left", "right") for k, x in (row[s] or {}).items()},
            }
            for claim in self.claims
            for part in ("conditions", "conclusions")
            for row in claim[part]
        )

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw each measured value beside its bound or, after a search, a map of the region.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.claims import margins_chart, search_chart

        if self.search:
            return search_chart(self.record, self.arrays, ax)
        return margins_chart(self.record["model"], self.claims, ax)

    def __repr__(self) -> str:
        parts = [f"{self.record['model']}: {listed_settings(self.record)}"]
        parts += map(_describe, self.claims)
        parts += self._search_text() if self.search else []
        return "\n\n".join(parts) + listed_notes(self.record)

    def _search_text(self) -> list[str]:
        region, keys = self.search["region"], ("applies", "true_but_silent", "undecided")
        rows = [["", "conditions met", "true, but silent", "undecided", "points tried"]]
        rows += [
            [each["name"], *(_percent(each[key]) for key in keys), str(each["points_tried"])]
            for each in self.search["claims"]
        ]
        ranges = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in region.items())
        parts = [f"Shares of the region {ranges}, with 95% intervals:\n{table(rows)}"]
        for found in self.counterexamples:
            flags = " ".join(f"--set {name}={found.parameters[name]:.10g}" for name in region)
            heading = f"Counterexample to {found.claim}: {flags}"
            parts.append("\n".join([heading, *_lines("then", found.conclusions)]))
        return parts

    def conclusion(self) -> str:
        if "groups" in self.record:
            return "A model with groups makes no claims, as their conditions are on single numbers."
        if not self.claims:
            return "This model makes no claims; add a [[claim]] to its file."
        counts = Counter(self.verdicts.values())
        text = "; ".join(f"{verdict}: {count}" for verdict, count in counts.items()).capitalize()
        if self.search:
            found = len(self.counterexamples)
            text += f". The search confirmed {found or 'no'} counterexample{'s' * (found > 1)}"
        return f'{text}. "Holds" is evidence at these parameters, not proof.'


def _percent(share: Mapping[str, float]) -> str:
    return f"{share['value']:.0%} ({100 * share['low']:.0f} to {100 * share['high']:.0f})"


def _describe(claim: Namespace) -> str:
    lines = [f"{claim.name}: {claim.verdict.upper()}"]
    named = ", ".join(f"{name}={value:.6g}" for name, value in claim.let.items())
    lines += _wrap("let", named)
    lines += _lines("if", claim.conditions) + _lines("then", claim.conclusions)
    return "\n".join(lines + _wrap("note", claim.note))


def _wrap(label: str, text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=f"  {label:6}", subsequent_indent=" " * 8)


def _lines(label: str, rows: list[Record]) -> list[str]:
    lines = []
    for row in rows:
        text = f"{_WORDS[row['true']]:5}{row['text']}"
        if len(both := f"  {label:6}{text:48}  {evidence(row)}".rstrip()) <= 100:
            lines.append(both)
        else:
            lines += [*_wrap(label, text), f"{'':15}{evidence(row)}".rstrip()]
    return lines


def _format_side(side: Estimate) -> str:
    if np.isnan(side.value):
        return "not measured" if np.isnan(side.step_error) else "unknown"
    return str(side) if side.stderr else f"{side.value:.6g}"


def evidence(row: Mapping[str, Json]) -> str:
    """The measured sides of a comparison, in words."""
    if row["left"] is None:
        return ""
    left, right = Estimate.among(row["left"]), Estimate.among(row["right"])
    shown = [_format_side(left), _format_side(right)]
    step_error = left.step_error - right.step_error
    remarks = f"; step error {step_error:+.1e}" * bool(abs(step_error) > 0)
    remarks += "; the bound is attained" * row["attained"]
    if row["relation"] is None:
        return f"{_LABELS[row['kind']]} {shown[0]}{remarks}"
    return f"{shown[0]} against {shown[1]}{remarks}"
