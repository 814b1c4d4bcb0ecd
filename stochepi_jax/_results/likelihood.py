"""The result of `log_likelihood`."""

import dataclasses
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import numpy as np

from .._base.dating.calendar import printed_times
from .._base.estimate import FIELDS, Estimate
from .._base.numbers import rounded
from .._base.types import Json, Numeric, PyTree, Record
from .._io.results import plain
from .._model.groups.layout import name_and_labels
from .._plots.style import Drawn, OptionalAxes
from .states import States, stored_states, with_labels
from .stored import Arrays, Stored, listed_notes, listed_settings
from .text import step_error_text, worst_rows_text

if TYPE_CHECKING:
    import pandas

_BY_TIME = ("terms", "effective_paths")


def columns_text(record: Mapping[str, Json]) -> str:
    """What a likelihood is of, with the series of one law as one."""
    series, texts = record.get("series", {}), []
    for column in record["columns"]:
        name = name_and_labels(column)[0]
        texts.append(f"{name} by {' and '.join(series[name])}" if name in series else column)
    return ", ".join(dict.fromkeys(texts))


class Likelihood(Estimate, Stored):
    """The log-likelihood, as an `Estimate`.

    Attributes:
        time, terms, effective_paths: each observation's share, and how many paths carried it.
        states: the hidden `States`, or None.
        worst_rows: the five values that the model predicts worst, each as a dictionary.
        record: the model and the settings. Under a JAX transformation it is empty.
    """

    KIND: ClassVar[str] = "likelihood"
    time: Numeric = None
    terms: PyTree = None
    effective_paths: Numeric = None
    _record: str = eqx.field(static=True, default="{}")
    states: States | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(
        numbers: Mapping[str, Json],
        time: Numeric,
        record: Mapping[str, Json],
        states: States | None = None,
    ) -> "Likelihood":
        own = Estimate.among(numbers)
        fields = {name: getattr(own, name) for name in FIELDS}
        fields |= {name: numbers[name] for name in _BY_TIME}
        return Likelihood(**fields, time=time, _record=json.dumps(plain(record)), states=states)

    @property
    def record(self) -> Record:
        return json.loads(self._record)

    @property
    def method(self) -> str:
        return self.record["method"]

    @property
    def worst_rows(self) -> list[Record]:
        return self.record.get("worst_rows", [])

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        arrays = {
            name: (("time",), np.asarray(getattr(self, name))) for name in ("time", *_BY_TIME)
        }
        return self.record | {"loglik": Estimate.to_dict(self)}, arrays | stored_states(self.states)

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        found: PyTree = cls.of(
            record.pop("loglik") | arrays, arrays["time"], record, States.among(arrays)
        )
        return found

    def to_dict(self) -> Record:
        own = {"time": printed_times(self.time), "states": self.states and self.states.to_dict()}
        return Stored.to_dict(self._alone()) | own

    def to_pandas(self) -> "pandas.DataFrame":
        """The states' quantiles if any names were tracked or split, and else each row's term."""
        if self.states and (self.record.get("track") or self.record.get("by")):
            return with_labels(self.states.to_pandas(), "name", self.record)
        return Stored.to_pandas(self._alone())

    def _alone(self) -> "Likelihood":
        return dataclasses.replace(self, states=None)

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Each observation's term, which shows where model and data part, and the states."""
        from .._plots.fit import terms_chart

        return terms_chart(self, ax)

    def __repr__(self) -> str:
        if not (record := self.record):
            return f"Likelihood({self})"
        step = step_error_text(self.step_error, record.get("step_error_stderr"))
        return (
            f"{record['model']}: {record['method']} likelihood of {record['observations']:,} "
            f"values of {columns_text(record)}; {listed_settings(record)}\n\n"
            f"log-likelihood  {self}{step and '  step error '}{step}"
            f"{worst_rows_text(self.worst_rows)}{listed_notes(record)}"
        )

    def conclusion(self) -> str:
        if not np.isfinite(self.value):
            return "No path gave these data: the warning says where."
        return f"The log-likelihood is {rounded(self.value, max(self.stderr, 0.01))}."
