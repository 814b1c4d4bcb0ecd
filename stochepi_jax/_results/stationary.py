"""The result of `stationary`."""

from collections.abc import Iterable, Mapping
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
    Recorded,
    Stored,
    listed_notes,
    listed_settings,
    quantile_at,
)
from .text import table

if TYPE_CHECKING:
    import pandas

_DIMENSIONS = {
    "level": ("level",),
    "quantile_values": ("compartment", "level"),
    "covariance": ("compartment", "other_compartment"),
    "density_edges": ("compartment", "edge"),
    "density": ("compartment", "bin"),
}
_BY_ROW = ("quantile_values", "density_edges", "density")
_OF_MEANS = {"value": "mean", **{key: key for key in ("stderr", "low", "high", "step_error")}}


def _estimates(entries: Mapping[str, Json]) -> Namespace:
    return Namespace("compartment", {name: Estimate.among(x) for name, x in entries.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Stationary(Stored):
    """The law of a model in the long run.

    Attributes:
        mean, variance: `{compartment: Estimate}`. With groups, a compartment's name is its total,
            and `by` adds names such as "I[0-4]".
        status: "converged", "dies out", "periodic", "mixed" or "not settled".
        extinction_rate: an `Estimate` for a law given survival, and else None.
    """

    KIND = "stationary"
    record: Mapping[str, Json]
    arrays: Mapping[str, np.ndarray]

    mean = Recorded(_estimates)
    variance = Recorded(_estimates)
    converged = Recorded()
    status = Recorded()

    @property
    def extinction_rate(self) -> Estimate | None:
        found = self.record.get("extinction_rate")
        return found and Estimate.among(found)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.record["mean"])

    @property
    def sd(self) -> Namespace:
        return self._by_name(np.sqrt(np.diag(self.covariance)).tolist())

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix, in the order of `names`."""
        return self.arrays["covariance"]

    @property
    def density(self) -> Namespace:
        """`{compartment: (edges, heights)}`, a histogram of all but the outer 0.1% on each side."""
        return self._by_name(zip(self.arrays["density_edges"], self.arrays["density"], strict=True))

    def quantile(self, level: float) -> Namespace:
        """Return a quantile, as `{compartment: value}`.

        Args:
            level: from 0 to 1, such as 0.95.
        """
        values = quantile_at(level, self.arrays["level"], self.arrays["quantile_values"].T)
        return self._by_name(values.tolist())

    def _by_name(self, values: Iterable[object]) -> Namespace:
        return Namespace("compartment", dict(zip(self.names, values, strict=True)))

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        arrays = {name: (_DIMENSIONS[name], array) for name, array in self.arrays.items()}
        arrays["compartment"] = ("compartment",), np.array(self.names, object)
        if not (parts := self._parts):
            return self.record, arrays
        for key, name in _OF_MEANS.items():
            means = [each[key] for each in self.record["mean"].values()]
            arrays[name] = ("compartment",), np.array(means, float)
        arrays["sd"] = ("compartment",), np.array(list(self.sd.values()))
        count, (dimensions, covariance) = len(parts.totals), arrays.pop("covariance")
        return self.record, {
            **parts.with_dimensions(arrays),
            "covariance": (dimensions, covariance[:count, :count]),
            "covariance_with_parts": (("row", "other_row"), covariance),
            "row": (("row",), np.array(self.names, object)),
        }

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        parts, whole = Parts.of(record, tuple(record["mean"])), {k: arrays[k] for k in _DIMENSIONS}
        if parts:
            whole |= {name: parts.joined(arrays, name, 0) for name in _BY_ROW}
            whole["covariance"] = arrays["covariance_with_parts"]
        return cls(record, whole)

    @property
    def _parts(self) -> Parts:
        return Parts.of(self.record, self.names)

    def to_dict(self) -> Record:
        return {
            **self.record,
            "sd": self.sd,
            "covariance": self._by_name(map(self._by_name, self.covariance)),
            "quantiles": {str(level): self.quantile(level) for level in USUAL_LEVELS},
            "density": {k: {"edges": x[0], "heights": x[1]} for k, x in self.density.items()},
        }

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        frame = pandas.DataFrame(self.record["mean"]).T.rename(columns={"value": "mean"})
        quantiles = {f"q{level}": dict(self.quantile(level)) for level in USUAL_LEVELS}
        frame = frame.assign(sd=dict(self.sd), **quantiles, status=self.status)
        return self._parts.in_columns(frame.rename_axis("compartment").reset_index())

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw the densities. On a new figure, a total's parts `by` group stand beside it.

        Args:
            ax: the axes to draw on and return. By default a new figure has a panel a compartment.
        """
        from .._plots.estimates import densities, densities_by_group
        from .._plots.groups import chosen_rows

        status = "stationary law" if self.converged else f"law at the end ({self.status})"
        status = "law given survival" if self.converged and self.extinction_rate else status
        title, parts, density = f"{self.record['model']}: {status}", self._parts, self.density
        if parts and ax is None:
            names = chosen_rows(parts.totals, self.record["infected"])
            return densities_by_group(title, names, parts.splits, density, self.mean, self.quantile)
        totals = Namespace("compartment", {name: density[name] for name in parts.totals})
        return densities(title, totals, self.mean, ax)

    def __repr__(self) -> str:
        rows = [["", "mean", "95% interval of the mean", "step error", "sd", "5%", "50%", "95%"]]
        spreads = [self.sd, *(self.quantile(level) for level in (0.05, 0.5, 0.95))]
        means = list(self.mean.items())
        shown, rest = self._parts.printed(np.array([mean.value for _, mean in means]))
        for name, mean in (means[row] for row in shown):
            error = (mean.high - mean.low) / 4
            value, low, high = (rounded(x, error) for x in (mean.value, mean.low, mean.high))
            spread = [f"{values[name]:.5g}" for values in spreads]
            rows.append([name, value, f"{low} to {high}", f"{mean.step_error:.1e}", *spread])
        (start, end), rate = self.record["window"], self.extinction_rate
        return (
            f"{self.record['model']}{' given survival' * bool(rate)}, {self.status}: "
            f"t {start:.4g} to {end:.4g}, {listed_settings(self.record)}\n\n{table(rows)}"
            + f"\n\n{rest}" * bool(rest)
            + f"\n\nrate of extinction  {rate}" * bool(rate)
            + listed_notes(self.record)
        )

    def conclusion(self) -> str:
        name = (self.record["infected"] or self.names)[0]
        low, high = (self.quantile(level)[name] for level in (0.05, 0.95))
        given = ", while the infection survives," * bool(self.extinction_rate)
        level = f"{name} averages {self.mean[name].value:.4g}"
        return {
            "converged": f"In the long run{given} {level}, and lies between {low:.4g} and "
            f"{high:.4g} 90% of the time.",
            "periodic": f"The law is periodic, not stationary. Over a cycle, {level}.",
            "dies out": "The infection dies out, so there is no endemic law.",
            "mixed": "The infection has died out on some paths, so this is no stationary law.",
            "not settled": "The run has not settled, so these figures are not a stationary law.",
        }[self.status]
