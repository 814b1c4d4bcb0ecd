"""The result of `simulate`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError
from .._core.estimate import Z95, rounded
from .._core.namespace import Namespace
from .._core.numbers import finite
from .._io import results
from .text import table

if TYPE_CHECKING:
    import pandas
    import xarray

USUAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_SUMMARIES = ("mean", "sd", "stderr", "min", "max", "step_error", "step_error_stderr")
_PER_PATH = ("final", "peak", "peak_time")
# The compartment comes last in every array.
_DIMENSIONS = {
    **dict.fromkeys(_SUMMARIES, ("time", "compartment")),
    **dict.fromkeys(_PER_PATH, ("path", "compartment")),
    "quantiles": ("level", "time", "compartment"),
    "kept": ("kept_path", "time", "compartment"),
}


class _ByCompartment:
    """One of the arrays, as `{compartment: array}`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, run: "Ensemble", owner: type) -> Namespace:
        if run is None:
            return self
        if self.name not in run.arrays:
            raise AttributeError(f"this run has no {self.name}; simulate with per_path=True")
        return run.by_compartment(run.arrays[self.name])


class _Recorded:
    """One entry of the record."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, run: "Ensemble", owner: type) -> Any:
        return self if run is None else run.record[self.name]


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Summaries of many paths over time. Failed paths are in none of them.

    Attributes:
        t: the saved times.
        mean, sd, min, max: `{compartment: one value a time}`.
        stderr: the sampling error of the mean.
        step_error, step_error_stderr: how far the step has moved the mean, and that figure's error.
        kept: `{compartment: array of (paths, times)}`, the first few paths whole.
        final, peak, peak_time: `{compartment: one value a path}`, if `per_path` was set.
        record: the model and the settings, as plain data.
    """

    record: Mapping[str, Any]
    t: np.ndarray
    names: tuple[str, ...]
    levels: np.ndarray
    arrays: Mapping[str, np.ndarray]

    mean = _ByCompartment()
    sd = _ByCompartment()
    stderr = _ByCompartment()
    min = _ByCompartment()
    max = _ByCompartment()
    step_error = _ByCompartment()
    step_error_stderr = _ByCompartment()
    kept = _ByCompartment()
    final = _ByCompartment()
    peak = _ByCompartment()
    peak_time = _ByCompartment()

    paths = _Recorded()
    failed_paths = _Recorded()
    out_of_domain_paths = _Recorded()
    parameters = _Recorded()
    seed = _Recorded()
    solver = _Recorded()
    dt = _Recorded()
    precision = _Recorded()
    warnings = _Recorded()
    notes = _Recorded()

    @staticmethod
    def assemble(
        record: Mapping[str, Any],
        t: np.ndarray,
        names: Sequence[str],
        summaries: Mapping[str, np.ndarray],
        quantiles: tuple[np.ndarray, np.ndarray],
        kept: np.ndarray,
        per_path: np.ndarray | None,
    ) -> "Ensemble":
        levels, values = quantiles
        arrays = {**summaries, "quantiles": np.moveaxis(values, -1, 0), "kept": kept}
        if per_path is not None:
            arrays |= dict(zip(_PER_PATH, per_path.transpose(0, 2, 1), strict=True))
        return Ensemble(record, t, tuple(names), levels, arrays)

    @staticmethod
    def from_xarray(dataset: "xarray.Dataset") -> "Ensemble":
        optional = [name for name in _PER_PATH if name in dataset]
        wanted = (*_SUMMARIES, "quantiles", "kept", *optional)
        return Ensemble(
            results.record_in(dataset),
            dataset["time"].values,
            tuple(map(str, dataset["compartment"].values)),
            dataset["level"].values,
            {name: dataset[name].transpose(*_DIMENSIONS[name]).values for name in wanted},
        )

    def by_compartment(self, array: np.ndarray) -> Namespace:
        columns = np.moveaxis(array, -1, 0)
        return Namespace("compartment", dict(zip(self.names, columns, strict=True)))

    def quantile(self, level: float) -> Namespace:
        """`{compartment: one value a time}`, for any level from 0 to 1."""
        if not 0 <= finite(level, "a quantile's level") <= 1:
            raise InputError(f"a quantile's level must be from 0 to 1, such as 0.95, not {level}")
        place = np.interp(level, self.levels, np.arange(len(self.levels)))
        below, above = self.arrays["quantiles"][[int(place), int(np.ceil(place))]]
        return self.by_compartment(below + (place % 1) * (above - below))

    def to_xarray(self) -> "xarray.Dataset":
        """Everything, with the record as attributes."""
        import xarray

        return xarray.Dataset(
            {name: (_DIMENSIONS[name], array) for name, array in self.arrays.items()},
            coords={"time": self.t, "compartment": list(self.names), "level": self.levels},
            attrs=results.attributes("ensemble", self.record),
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one row for each time and compartment."""
        import pandas

        columns = {name: self.arrays[name] for name in _SUMMARIES}
        for level in USUAL_LEVELS:
            columns[f"q{level}"] = np.stack([*self.quantile(level).values()], axis=-1)
        rows = pandas.MultiIndex.from_product([self.t, self.names], names=["t", "compartment"])
        return pandas.DataFrame({k: v.ravel() for k, v in columns.items()}, rows).reset_index()

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            **self.record,
            "t": self.t,
            **{name: getattr(self, name) for name in self.arrays if name != "quantiles"},
            "quantiles": {str(level): self.quantile(level) for level in USUAL_LEVELS},
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `.nc`, which `load_result` reads back whole, or `.csv` or `.json`."""
        results.save(self, path)

    def plot(self, ax: Any = None, compartments: Sequence[str] | None = None) -> Any:
        """A fan chart with a few sample paths: a panel a compartment, or all of them on `ax`."""
        from .._plots.fan import fan_chart

        return fan_chart(self, ax, compartments)

    def __repr__(self) -> str:
        rows = [["", "mean", "95% interval of the mean", "step error", "sd", "5%", "50%", "95%"]]
        quantiles = [self.quantile(level) for level in (0.05, 0.5, 0.95)]
        for name in self.names:
            mean, stderr = self.mean[name][-1], self.stderr[name][-1]
            low, high = (rounded(mean + side * Z95 * stderr, stderr) for side in (-1, 1))
            step = f"{self.step_error[name][-1]:.1e} ± {self.step_error_stderr[name][-1]:.0e}"
            spread = [f"{values[name][-1]:.5g}" for values in (self.sd, *quantiles)]
            interval = f"{low} to {high}" if np.isfinite(stderr) else "unknown"
            rows.append([name, rounded(mean, stderr), interval, step, *spread])
        failed = f" ({self.failed_paths:,} failed)" if self.failed_paths else ""
        return (
            f"{self.record['model']} at t = {self.t[-1]:g}: {self.paths:,} "
            f"path{'s' * (self.paths > 1)}{failed}, solver {self.solver}, dt {self.dt:g}, "
            f"{self.precision}, seed {self.seed}\n\n{table(rows)}"
            + "".join(f"\nnote: {note}" for note in self.notes)
        )
