"""The hidden state of an epidemic, as some data reveal it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._base.dating.calendar import DATE, has_dates, printed_times
from .._base.errors import InputError, known
from .._base.labels import cell_name
from .._base.namespace import Namespace
from .._base.types import Json, Record
from .._plots.style import Drawn, OptionalAxes
from .text import table

if TYPE_CHECKING:
    import pandas

RT = "Rt"
KINDS = ("filtered", "smoothed")
_MOST_PARTS_SHOWN = 32
_BY_NAME = ("state_kind", "time", "state")
_DIMENSIONS = {
    "quantiles": ("state_kind", "state_level", "time", "state"),
    "mean": _BY_NAME,
    "sd": _BY_NAME,
    "ancestors": ("time",),
    "lags": ("time",),
}


@dataclass(frozen=True, eq=False, repr=False)
class States:
    """The compartments, the tracked names and Rt at the end of each row's interval.

    A filtered value is given the rows up to its own, and a smoothed one is given all of them.
    With groups a name stands for its total, and any parts have names such as I[0-4].

    Attributes:
        quantiles: of shape (2, levels, times, names), the filtered first.
        mean, sd: of shape (2, times, names).
        ancestors: the effective number of distinct paths behind each smoothed time.
        lags: the least number of later rows that it has learnt from.
    """

    time: np.ndarray
    names: tuple[str, ...]
    levels: tuple[float, ...]
    quantiles: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    ancestors: np.ndarray
    lags: np.ndarray

    def filtered(self, level: float = 0.5) -> Namespace:
        """Return a quantile given the rows so far, as `{name: one value a time}`.

        Args:
            level: one of `levels`.
        """
        return self._named(self.quantiles[0, self._place_of(level)])

    def smoothed(self, level: float = 0.5) -> Namespace:
        """Return a quantile given all the rows, as `{name: one value a time}`.

        Args:
            level: one of `levels`.
        """
        return self._named(self.quantiles[1, self._place_of(level)])

    def _place_of(self, level: float) -> int:
        if level not in self.levels:
            raise InputError(f"the levels are {', '.join(map(str, self.levels))}; choose one")
        return self.levels.index(level)

    def _named(self, values: np.ndarray) -> Namespace:
        return Namespace("state", dict(zip(self.names, values.T, strict=True)))

    def to_dict(self) -> Record:
        """The times, the quantiles by kind, level and name, and the moments by kind and name."""

        def by_kind(values: np.ndarray) -> Record:
            return dict(zip(KINDS, map(self._named, values), strict=True))

        return {
            "time": printed_times(self.time),
            "filtered": {str(level): self.filtered(level) for level in self.levels},
            "smoothed": {str(level): self.smoothed(level) for level in self.levels},
            "mean": by_kind(self.mean),
            "sd": by_kind(self.sd),
            "ancestors": self.ancestors,
            "lags": self.lags,
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy table, with one row for each kind, time, name and level."""
        import pandas

        axes = [KINDS, printed_times(self.time), self.names, self.levels]
        rows = pandas.MultiIndex.from_product(axes, names=["kind", "time", "name", "quantile"])
        values = self.quantiles.transpose(0, 2, 3, 1).ravel()
        return pandas.DataFrame({"value": values}, rows).reset_index()

    def plot(self, ax: OptionalAxes = None, name: str | None = None) -> Drawn:
        """Draw the smoothed bands and the filtered median.

        Args:
            ax: the axes to draw one name on and return. By default a new figure is returned.
            name: the one to draw, with any parts. By default a figure has all, and `ax` the last.
        """
        from .._plots.fit import states_chart

        parts = () if ax else tuple(x for x in self.names if x.startswith(f"{name}["))
        names = parts or (
            known([name], self.names, "state", "these states") if name else self.names
        )
        return states_chart(self, names, ax)

    @staticmethod
    def among(arrays: Mapping[str, np.ndarray]) -> "States | None":
        """The states in the `arrays` of a stored result, if it has any."""
        if "state" not in arrays:
            return None
        time = arrays["time"].astype(DATE) if has_dates(arrays["time"]) else arrays["time"]
        names, levels = tuple(map(str, arrays["state"])), tuple(arrays["state_level"].tolist())
        return States(time, names, levels, *(arrays[f"state_{k}"] for k in _DIMENSIONS))

    def __repr__(self) -> str:
        rows = [[f"at {printed_times(self.time)[-1]!s:.19}", "5%", "50%", "95%"]]
        last = [self.filtered(level) for level in (0.05, 0.5, 0.95)]
        parts = [name for name in self.names if name.endswith("]")]
        hidden = set(parts[_MOST_PARTS_SHOWN:])
        rows += [[k, *(f"{x[k][-1]:.4g}" for x in last)] for k in self.names if k not in hidden]
        return table(rows) + f"\nand {len(hidden):,} more parts" * bool(hidden)


def with_labels(
    frame: "pandas.DataFrame", column: str, record: Mapping[str, Json]
) -> "pandas.DataFrame":
    """A tidy table with the labels of names such as I[0-4] in a column for each group."""
    groups, owners, labels = record.get("groups", {}), {}, {}
    for name, over in (*record.get("series", {}).items(), *record.get("parts", {}).items()):
        for entry in itertools.product(*map(groups.get, over)):
            owners[cell := cell_name(name, entry)] = name
            for group, label in zip(over, entry, strict=True):
                labels.setdefault(group, {})[cell] = label
    cells, place = frame[column], list(frame).index(column)
    frame = frame.assign(**{column: [owners.get(cell, cell) for cell in cells]})
    for group in reversed([group for group in groups if group in labels]):
        heading = group + "_" * (group in frame)
        frame.insert(place + 1, heading, np.array(list(map(labels[group].get, cells)), object))
    return frame


def stored_states(states: States | None) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The arrays that a result stores for its states, beside its own `time`."""
    if states is None:
        return {}
    labels = {"state": states.names, "state_level": states.levels, "state_kind": KINDS}
    found = {f"state_{name}": (axes, getattr(states, name)) for name, axes in _DIMENSIONS.items()}
    return found | {name: ((name,), np.array(x)) for name, x in labels.items()}
