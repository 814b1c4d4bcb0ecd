"""The result of `simulate`."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base.estimate import Estimate
from .._base.namespace import Namespace
from .._base.numbers import rounded
from .._base.types import Json, Record
from .._plots.style import Drawn, OptionalAxes
from .parts import Parts
from .stored import (
    USUAL_LEVELS,
    Arrays,
    Attribute,
    Recorded,
    Stored,
    dates_entry,
    listed_notes,
    quantile_at,
    time_text,
)
from .text import table

if TYPE_CHECKING:
    import pandas

_SUMMARIES = ("mean", "sd", "stderr", "min", "max", "step_error", "step_error_stderr")
_ENDS = ("low", "high", "sd_low", "sd_high")
_QUANTILES = ("quantiles", "quantiles_low", "quantiles_high")
_PER_PATH = ("final", "peak", "peak_time")
# The compartment comes last in every array.
_DIMENSIONS = {
    **dict.fromkeys(_SUMMARIES + _ENDS, ("time", "compartment")),
    **dict.fromkeys(_PER_PATH, ("path", "compartment")),
    **dict.fromkeys(_QUANTILES, ("level", "time", "compartment")),
    "kept": ("kept_path", "time", "compartment"),
}


def _with_ends(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A result of 0.1 has no intervals, and holds enough for those of its means alone."""
    if "low" in arrays:
        return arrays
    mean = Estimate.normal(arrays["mean"], arrays["stderr"], arrays["step_error"])
    unknown = dict.fromkeys(_ENDS[2:], np.nan * arrays["sd"])
    unknown |= dict.fromkeys(_QUANTILES[1:], np.nan * arrays["quantiles"])
    return arrays | {"low": mean.low, "high": mean.high} | unknown


class _ByCompartment(Attribute):
    """One of the arrays, as `{compartment: array}`."""

    def __get__(self, run: "Ensemble", owner: type) -> Namespace:
        if run is None:
            return self
        if self.name not in run.arrays:
            raise AttributeError(f"this run has no {self.name}; simulate with per_path=True")
        return run.by_compartment(run.arrays[self.name])


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Stored):
    """Summaries of many paths over time. Failed paths are in none of them.

    With groups, a compartment's name is its total, and `by` adds names such as "I[0-4]".

    Attributes:
        t: the saved times.
        mean, sd, min, max: `{compartment: one value a time}`.
        low, high, sd_low, sd_high: 95% intervals of the mean and of the standard deviation. They
            allow for the step error too, and so hold the equation's own value.
        stderr: the sampling error of the mean.
        step_error, step_error_stderr: how far the step has moved the mean, and that figure's error.
            The first is 0 if the summaries were extrapolated to dt = 0, as a note then says.
        kept: `{compartment: array of (paths, times)}`, the first few paths whole.
        final, peak, peak_time: `{compartment: one value a path}`, if `per_path` was set.
        record: the model and the settings, as plain data.
    """

    KIND = "ensemble"
    record: Mapping[str, Json]
    t: np.ndarray
    names: tuple[str, ...]
    levels: np.ndarray
    arrays: Mapping[str, np.ndarray]

    mean = _ByCompartment()
    sd = _ByCompartment()
    low = _ByCompartment()
    high = _ByCompartment()
    sd_low = _ByCompartment()
    sd_high = _ByCompartment()
    stderr = _ByCompartment()
    min = _ByCompartment()
    max = _ByCompartment()
    step_error = _ByCompartment()
    step_error_stderr = _ByCompartment()
    kept = _ByCompartment()
    final = _ByCompartment()
    peak = _ByCompartment()
    peak_time = _ByCompartment()

    paths = Recorded()
    failed_paths = Recorded()
    out_of_domain_paths = Recorded()
    parameters = Recorded()
    seed = Recorded()
    solver = Recorded()
    dt = Recorded()
    precision = Recorded()
    warnings = Recorded()
    notes = Recorded()

    @staticmethod
    def assemble(
        record: Mapping[str, Json],
        t: np.ndarray,
        names: Sequence[str],
        summaries: Mapping[str, np.ndarray],
        quantiles: Sequence[np.ndarray],
        kept: np.ndarray,
        per_path: np.ndarray | None,
    ) -> "Ensemble":
        """`quantiles` holds the levels, then the values and any two ends, with the level last."""
        levels, by_level = quantiles[0], (np.moveaxis(values, -1, 0) for values in quantiles[1:])
        arrays = {**summaries, **dict(zip(_QUANTILES, by_level, strict=False)), "kept": kept}
        if per_path is not None:
            arrays |= dict(zip(_PER_PATH, per_path.transpose(0, 2, 1), strict=True))
        return Ensemble(record, t, tuple(names), levels, _with_ends(arrays))

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        axes = {"time": self.t, "compartment": np.array(self.names, object), "level": self.levels}
        arrays = {name: (_DIMENSIONS[name], array) for name, array in self.arrays.items()}
        arrays |= {name: ((name,), axis) for name, axis in axes.items()}
        return self.record, self._parts.with_dimensions(arrays)

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        arrays = _with_ends(arrays)
        wanted = (*_SUMMARIES, *_ENDS, *_QUANTILES, "kept", *(x for x in _PER_PATH if x in arrays))
        parts = Parts.of(record, tuple(map(str, arrays["compartment"])))
        whole = {name: parts.joined(arrays, name, -1) for name in wanted}
        return cls(record, arrays["time"], parts.names, arrays["level"], whole)

    @property
    def _parts(self) -> Parts:
        return Parts.of(self.record, self.names)

    def by_compartment(self, array: np.ndarray) -> Namespace:
        """Split `array` along its last axis, into `{compartment: array}`."""
        columns = np.moveaxis(array, -1, 0)
        return Namespace("compartment", dict(zip(self.names, columns, strict=True)))

    def quantile(self, level: float) -> Namespace:
        """Return a quantile, as `{compartment: one value a time}`.

        Args:
            level: from 0 to 1, such as 0.95.
        """
        return self._at(level, "quantiles")

    def quantile_interval(self, level: float) -> tuple[Namespace, Namespace]:
        """Return the ends of a quantile's 95% interval, which allows for the step error too.

        Args:
            level: from 0 to 1. An end is NaN where there are too few paths to bound it.
        """
        return self._at(level, "quantiles_low"), self._at(level, "quantiles_high")

    @property
    def quantiles_low(self) -> dict[str, Namespace]:
        """The lower ends for the usual levels, as `{"0.05": {compartment: one value a time}}`."""
        return {str(level): self._at(level, "quantiles_low") for level in USUAL_LEVELS}

    @property
    def quantiles_high(self) -> dict[str, Namespace]:
        """The upper ends, likewise."""
        return {str(level): self._at(level, "quantiles_high") for level in USUAL_LEVELS}

    def _at(self, level: float, name: str) -> Namespace:
        return self.by_compartment(quantile_at(level, self.levels, self.arrays[name]))

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one row for each time and compartment, and any groups as columns."""
        import pandas

        columns = {name: self.arrays[name] for name in _SUMMARIES}
        for level in USUAL_LEVELS:
            columns[f"q{level}"] = np.stack([*self.quantile(level).values()], axis=-1)
        columns |= {name: self.arrays[name] for name in _ENDS}
        for level, end in itertools.product(USUAL_LEVELS, ("low", "high")):
            columns[f"q{level}_{end}"] = quantile_at(
                level, self.levels, self.arrays[f"quantiles_{end}"]
            )
        for name, dates in dates_entry(self.record, self.t).items():
            columns[name] = np.repeat(dates, len(self.names))
        rows = pandas.MultiIndex.from_product([self.t, self.names], names=["t", "compartment"])
        frame = pandas.DataFrame({k: v.ravel() for k, v in columns.items()}, rows).reset_index()
        return self._parts.in_columns(frame)

    def to_dict(self) -> Record:
        return {
            **self.record,
            "t": self.t,
            **dates_entry(self.record, self.t),
            **{name: getattr(self, name) for name in self.arrays if name != "quantiles"},
            "quantiles": {str(level): self.quantile(level) for level in USUAL_LEVELS},
        }

    def plot(self, ax: OptionalAxes = None, compartments: Sequence[str] | None = None) -> Drawn:
        """Draw a fan chart with a few sample paths.

        On a new figure, a total's parts `by` group stand beside it: up to 6 as small multiples, and
        more as a heat map of the means.

        Args:
            ax: the axes to draw on and return. By default a new figure has a panel a compartment.
            compartments: those to draw. By default all, or on a new figure the first 12.
        """
        from .._plots.fan import Fan, fan_chart

        run, parts = Fan(self.record, self.t, self.mean, self.kept, self.quantile), self._parts
        return fan_chart(run, ax, compartments, parts.totals, parts.splits)

    def plot_growth(self, ax: OptionalAxes = None) -> Drawn:
        """Draw ln I(t)/t for each infected compartment, which tends to its rate of growth.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.fan import Fan, growth_chart

        return growth_chart(Fan(self.record, self.t, self.mean, self.kept, self.quantile), ax)

    def __repr__(self) -> str:
        rows = [["", "mean", "95% interval of the mean", "step error", "sd", "5%", "50%", "95%"]]
        quantiles = [self.quantile(level) for level in (0.05, 0.5, 0.95)]
        last = {name: self.arrays[name][-1] for name in _SUMMARIES + _ENDS}
        shown, rest = self._parts.printed(last["mean"])
        for row in shown:
            name, (mean, *ends) = self.names[row], (last[k][row] for k in ("mean", "low", "high"))
            stderr = (ends[1] - ends[0]) / 4
            low, high = (rounded(end, stderr) for end in ends)
            step = f"{last['step_error'][row]:.1e} ± {last['step_error_stderr'][row]:.0e}"
            spread = [f"{x:.5g}" for x in (last["sd"][row], *(q[name][-1] for q in quantiles))]
            interval = f"{low} to {high}" if np.isfinite(stderr) else "unknown"
            rows.append([name, rounded(mean, stderr), interval, step, *spread])
        failed = f" ({self.failed_paths:,} failed)" if self.failed_paths else ""
        return (
            f"{self.record['model']} at {time_text(self.record, self.t[-1])}: {self.paths:,} "
            f"path{'s' * (self.paths > 1)}{failed}, solver {self.solver}, dt {self.dt:g}, "
            f"{self.precision}, seed {self.seed}\n\n{table(rows)}"
            + f"\n\n{rest}" * bool(rest)
            + listed_notes(self.record)
        )

    def conclusion(self) -> str:
        name = (self.record["infected"] or self.names)[0]
        if self.failed_paths == self.paths:
            return "Every path failed, so there is nothing to summarise."
        low, high = (self.quantile(level)[name][-1] for level in (0.05, 0.95))
        start = f"At {time_text(self.record, self.t[-1])}, {name}"
        mean = f"{self.mean[name][-1]:.4g}"
        if low != high:
            spread = f"lies between {low:.4g} and {high:.4g} on 90% of paths"
        elif mean != f"{low:.4g}":
            spread = f"is {low:.4g} on at least 90% of paths"
        else:
            return f"{start} is {mean}."
        return f"{start} averages {mean}, and {spread}."
