"""The result of `optimize`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..._base.estimate import FIELDS, Estimate
from ..._base.types import Json, Record
from ..._plots.style import Drawn, OptionalAxes
from ..stored import Arrays, Recorded, Stored, listed_notes, listed_settings, time_text
from ..text import table
from .study import drawn_text, roughly

if TYPE_CHECKING:
    import pandas

_DIMENSIONS = {
    "t": ("t",),
    "epidemic": ("scenario", "band", "t"),
    "control": ("control",),
    "control_t": ("control_t",),
    "policy": ("control", "control_t"),
}
_IN_A_LINE, _MOST_CONCLUDED = 10, 3


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Stored):
    """The best policy that was found. `model.with_parameters(optimum.parameters)` applies it.

    Attributes:
        parameters: `{name: value}`, for each free number.
        objective: the mean of the outcome that was minimised, on seeds that the search never saw.
        objective_at_start, change: the same as the model stands, and the paired difference.
        constraints: `{outcome: Estimate}`, on those seeds. The record adds "at_most" and "met".
        converged: whether the search settled, and each limit is met.
        arrays: "epidemic" has the 5%, 50% and 95% quantiles of the infected total at the times
            "t", without and with the policy. "policy" has each "control" at the times "control_t".
    """

    KIND = "optimize"
    record: Mapping[str, Json]
    arrays: Mapping[str, np.ndarray]

    parameters = Recorded()
    objective = Recorded(Estimate.among)
    objective_at_start = Recorded(Estimate.among)
    change = Recorded(Estimate.among)
    constraints = Recorded(lambda each: {name: Estimate.among(x) for name, x in each.items()})
    converged = Recorded()
    warnings = Recorded()

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw the epidemic with and without the policy, and the policy below it.

        Args:
            ax: the axes to draw the epidemic alone on. By default a new figure is returned.
        """
        from ..._plots.studies import policy_chart

        return policy_chart(self.record, self.arrays, ax)

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        # netCDF cannot tell the type of an empty list of names.
        kept = {k: x for k, x in self.arrays.items() if k != "control" or len(x)}
        return self.record, {name: (_DIMENSIONS[name], x) for name, x in kept.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, {"control": np.array([], object), **arrays})

    def to_dict(self) -> Record:
        return dict(self.record)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each free number with its range, for the objective, and for each constraint."""
        import pandas

        record = self.record
        rows = [
            {"kind": "parameter", "name": name, "value": record["parameters"][name]}
            | {"at_least": low, "at_most": high}
            for name, (low, high) in record["free"].items()
        ]
        rows.append({"kind": "objective", "name": record["minimize"], **record["objective"]})
        rows += [{"kind": "constraint", "name": k, **x} for k, x in record["constraints"].items()]
        return pandas.DataFrame(rows, columns=["kind", "name", *FIELDS, "at_least", "at_most"])

    def __repr__(self) -> str:
        record = self.record
        rows = [[record["minimize"], str(self.objective), "on fresh seeds" * (record["paths"] > 1)]]
        rows.append(["  as the model stands", str(self.objective_at_start), ""])
        for name, own in record["constraints"].items():
            ends = (
                k.replace("_", " ") + f" {own[k]:.10g}"
                for k in ("at_least", "at_most")
                if own[k] is not None
            )
            verdict = f"{' and '.join(ends)}: {'met' if own['met'] else 'NOT met'}"
            rows.append([name, str(Estimate.among(own)), verdict])
        return (
            f"{record['model']}: the least {record['minimize']} to "
            f"{time_text(record, record['t_end'])}, by {record['method']}\n"
            f"{listed_settings(record)}{drawn_text(record)}\n\n"
            f"{table(list(self._parameter_rows()), left=3)}\n\n{table(rows, left=3)}"
        ) + listed_notes(record)

    def _parameter_rows(self) -> Iterator[list[str]]:
        left = dict(self.parameters)
        for entries in self.record["schedules"].values():
            free = [name for name in entries if name in left]
            for first in range(0, len(free), _IN_A_LINE):
                names = free[first : first + _IN_A_LINE]
                yield [
                    f"{names[0]} to {names[-1]}",
                    " ".join(f"{left.pop(x):z6.3f}" for x in names),
                    "",
                ]
        for name, value in left.items():
            low, high = self.record["free"][name]
            is_at_end = min(value - low, high - value) < 1e-6 * (high - low)
            yield [
                name,
                f"{value:z.5g}",
                f"{'at an end of' if is_at_end else 'from'} {low:g} to {high:g}",
            ]

    def conclusion(self) -> str:
        chosen = ", ".join(f"{name} = {x:.4g}" for name, x in self.parameters.items())
        policy = chosen if len(self.parameters) <= _MOST_CONCLUDED else "this policy"
        start, best = (roughly(x, x.value) for x in (self.objective_at_start, self.objective))
        text = f"With {policy}, the mean of {self.record['minimize']} is {best}, against {start} "
        text += "as the model stands."
        if not all(each["met"] for each in self.record["constraints"].values()):
            return f"No policy was found that meets the limits. {text}"
        return text + " The search did not settle." * (not self.converged)
