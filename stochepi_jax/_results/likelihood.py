"""The result of `log_likelihood`."""

import json
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import numpy as np

from .._base.calendar import printed_times
from .._base.estimate import FIELDS, Estimate, rounded
from .._base.types import Json, Numeric, PyTree, Record
from .._io.results import plain
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Stored, listed_notes, listed_settings
from .text import step_error_text

_BY_TIME = ("terms", "effective_paths")


class Likelihood(Estimate, Stored):
    """The log-likelihood, as an `Estimate`.

    Attributes:
        time, terms, effective_paths: each observation's share, and how many paths carried it.
        record: the model and the settings. Under a JAX transformation it is empty.
    """

    KIND: ClassVar[str] = "likelihood"
    time: Numeric = None
    terms: PyTree = None
    effective_paths: Numeric = None
    _record: str = eqx.field(static=True, default="{}")

    @staticmethod
    def of(numbers: Mapping[str, Json], time: Numeric, record: Mapping[str, Json]) -> "Likelihood":
        own = Estimate.among(numbers)
        fields = {name: getattr(own, name) for name in FIELDS}
        fields |= {name: numbers[name] for name in _BY_TIME}
        return Likelihood(**fields, time=time, _record=json.dumps(plain(record)))

    @property
    def record(self) -> Record:
        return json.loads(self._record)

    @property
    def method(self) -> str:
        return self.record["method"]

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        arrays = {
            name: (("time",), np.asarray(getattr(self, name))) for name in ("time", *_BY_TIME)
        }
        return self.record | {"loglik": Estimate.to_dict(self)}, arrays

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        found: PyTree = cls.of(record.pop("loglik") | arrays, arrays["time"], record)
        return found

    def to_dict(self) -> Record:
        return Stored.to_dict(self) | {"time": printed_times(self.time)}

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Each observation's term, which shows where the model and the data part."""
        from .._plots.fit import terms_chart

        return terms_chart(self, ax)

    def __repr__(self) -> str:
        if not (record := self.record):
            return f"Likelihood({self})"
        step = step_error_text(self.step_error, record.get("step_error_stderr"))
        return (
            f"{record['model']}: {record['method']} likelihood of {record['observations']:,} "
            f"values of {', '.join(record['columns'])}; {listed_settings(record)}\n\n"
            f"log-likelihood  {self}{step and '  step error '}{step}{listed_notes(record)}"
        )

    def conclusion(self) -> str:
        if not np.isfinite(self.value):
            return "The model cannot give these data: the warning says where."
        return f"The log-likelihood is {rounded(self.value, max(self.stderr, 0.01))}."
