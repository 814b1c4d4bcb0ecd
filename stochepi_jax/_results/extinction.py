"""The result of `extinction_probability`."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import numpy as np

from .._base.estimate import FIELDS, Estimate
from .._base.graphs import is_traced
from .._base.numbers import rounded
from .._base.types import Json, Numeric, PyTree, Record
from .._io.results import plain
from .._plots.style import Drawn, OptionalAxes
from .stored import USUAL_LEVELS, Arrays, Stored, dates_entry, listed_notes, time_text
from .text import gradient_rows, spread_text, table

if TYPE_CHECKING:
    import pandas


class Extinction(Estimate, Stored):
    """The probability, as an `Estimate`.

    Attributes:
        t, curve, curve_stderr: the probability by each time, and its standard error.
        gradient: `{parameter: Estimate}`, for those that were asked for.
        record: the model and the settings. Under a JAX transformation it is empty.
    """

    KIND: ClassVar[str] = "extinction"
    t: Numeric = None
    curve: Numeric = None
    curve_stderr: Numeric = None
    gradient: Mapping[str, Estimate] = eqx.field(default_factory=dict)
    # As text it is hashable, which a result that leaves `jax.jit` must be.
    _record: str = eqx.field(static=True, default="{}")

    @staticmethod
    def of(
        numbers: Mapping[str, Json],
        t: np.ndarray,
        gradient: Mapping[str, Estimate],
        record: Mapping[str, Json],
    ) -> "Extinction":
        own = Estimate.among(numbers)
        fields = {name: getattr(own, name) for name in FIELDS}
        curves = {name: numbers[name] for name in ("curve", "curve_stderr")}
        text = json.dumps(plain(record))
        return Extinction(**fields, **curves, t=t, gradient=gradient, _record=text)

    @property
    def record(self) -> Record:
        return json.loads(self._record)

    @property
    def method(self) -> str:
        return self.record["method"]

    @property
    def mean_time(self) -> Estimate | None:
        """The mean time from the start until the level is reached, if it was asked for."""
        found = self.record.get("mean_time")
        # Strict JSON has null for infinity.
        unbounded = {key: np.inf for key in ("value", "high") if found and found[key] is None}
        return found and Estimate.among(found | unbounded)

    def time_quantile(self, level: float, given_extinction: bool = False) -> float:
        """The time by which that share of paths has reached the level; NaN if it is after the end.

        With `given_extinction`, the share is of those that reach it by the end.
        """
        curve = np.maximum.accumulate(np.asarray(self.curve))
        wanted = level * curve[-1] if given_extinction else level
        if not 0 < wanted <= curve[-1]:
            return np.nan
        after = int(np.searchsorted(curve, wanted))
        around = slice(max(after - 1, 0), after + 1)
        return float(np.interp(wanted, curve[around], self.t[around]))

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """The probability over time."""
        from .._plots.estimates import extinction_curve

        return extinction_curve(self, ax)

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        record = self.record | {
            "probability": Estimate.to_dict(self),
            "gradient": {name: slope.to_dict() for name, slope in self.gradient.items()},
            "time_quantiles": {str(q): self.time_quantile(q) for q in USUAL_LEVELS},
            "time_quantiles_given_extinction": {
                str(q): self.time_quantile(q, True) for q in USUAL_LEVELS
            },
        }
        curves = {"t": self.t, "curve": self.curve, "curve_stderr": self.curve_stderr}
        return record, {name: (("t",), np.asarray(curve)) for name, curve in curves.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        gradient = {name: Estimate.among(each) for name, each in record.pop("gradient").items()}
        found: PyTree = cls.of(record.pop("probability") | arrays, arrays["t"], gradient, record)
        return found

    def to_dict(self) -> Record:
        return Stored.to_dict(self) | dates_entry(self.record, self.t)

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        columns = {"t": self.t, "probability": self.curve, "stderr": self.curve_stderr}
        return pandas.DataFrame(columns | dates_entry(self.record, self.t))

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.value) or self.value > 0:
            return super().__str__()
        return f"below {float(self.high):.2g} (95%): no path reached the level"

    def __repr__(self) -> str:
        record = self.record
        if not record or is_traced(self) or np.ndim(self.value):
            return f"Extinction({self})"
        rows = [["probability", str(self), f"step error {self.step_error:+.1e}"]]
        rows += gradient_rows(self.gradient)
        if self.value > 0:
            times = [f"{q:.0%} by t = {self.time_quantile(q, True):.4g}" for q in USUAL_LEVELS[::2]]
            rows.append(["of those that do", ", ".join(times), ""])
        if spread := record.get("posterior"):
            rows[0][0] = "at the posterior's medians"
            rows.append(["over the posterior", spread_text(spread), ""])
        if waiting := self.mean_time:
            rows.append(["mean time", str(waiting), ""])
        how = {"plain": "plain sampling", "splitting": "splitting, because the event is rare"}
        return (
            f"{record['model']}: {' + '.join(record['infected'])} reaches {record['level']:g} by "
            f"{time_text(record, self.t[-1])}\n{record['paths']:,} paths by "
            f"{how[record['method']]}; solver {record['solver']}, dt {record['dt']:g}, "
            f"seed {record['seed']}\n\n{table(rows, left=3)}" + listed_notes(record)
        )

    def conclusion(self) -> str:
        end = time_text(self.record, self.t[-1])
        start = f"The chance that the infection falls to {self.record['level']:g} by {end}"
        if spread := self.record.get("posterior"):
            return f"{start} is {spread_text(spread)} over the posterior."
        if not self.value > 0:
            return f"{start} is too small to measure: it is below {self.high:.2g}."
        return f"{start} is {rounded(self.value, 10 * self.stderr)}."
