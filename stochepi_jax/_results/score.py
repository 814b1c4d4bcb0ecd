"""The result of `score` and of `backtest`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base.types import Json, Record
from .._io import hub
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Recorded, Stored, listed_notes
from .text import table

if TYPE_CHECKING:
    import pandas

_MOST_LOCATIONS = 60
_AXES = {"level": ("level",), "quantiles": ("forecast", "level")}


@dataclass(frozen=True, eq=False, repr=False)
class Score(Stored):
    """How good some forecasts were.

    Attributes:
        wis: the mean weighted interval score. Lower is better.
        relative_wis: as a share of the baseline's, or None without one.
        coverage: `{"50": share, "95": share}` of the outcomes that those intervals hold.
        count: the forecasts that have an outcome.
        arrays: each one's `origin`, `time`, `location`, `horizon`, `observed`, `score`,
            `baseline_score`, and `quantiles` at each `level`.
    """

    KIND = "score"
    record: Mapping[str, Json]
    arrays: Mapping[str, np.ndarray]

    wis = Recorded()
    relative_wis = Recorded()
    coverage = Recorded()
    count = Recorded()

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        return self.record, {k: (_AXES.get(k, ("forecast",)), x) for k, x in self.arrays.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, arrays)

    def to_dict(self) -> Record:
        return dict(self.record)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each forecast, with its outcome and its score."""
        import pandas

        return pandas.DataFrame({k: x for k, x in self.arrays.items() if k not in _AXES})

    def save_hub(
        self,
        path: str | os.PathLike[str],
        location: str | None = None,
        target: str = hub.USUAL_TARGET,
    ) -> None:
        """Write a backtest's forecasts to `path`, as `Forecast.to_hub(location, target)` would."""
        import pandas

        own, tables = self.arrays, []
        series = list(dict.fromkeys(own["location"]))
        places = dict(zip(series, hub.locations_of(series, location), strict=True))
        for origin, name in dict.fromkeys(zip(own["origin"], own["location"], strict=True)):
            rows = (own["origin"] == origin) & (own["location"] == name)
            horizons = own["horizon"][rows].astype(int)
            values = own["quantiles"][rows].T[..., None]
            tables.append(
                hub.hub_table(
                    own["time"][rows], [places[name]], list(own["level"]), values, target, horizons
                )
            )
        hub.save_hub(pandas.concat(tables), path)

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw the scores over time and, in a new figure, the forecasts and their calibration.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.scores import score_chart

        return score_chart(self.record, self.arrays, ax)

    def __repr__(self) -> str:
        record = self.record
        parts = {"all": record} | {f"horizon {k}": x for k, x in record["by_horizon"].items()}
        if 1 < len(record["by_location"]) <= _MOST_LOCATIONS:
            parts |= {f"at {name}": each for name, each in record["by_location"].items()}
        rows = [["", "forecasts", "score", "relative", "in 50%", "in 95%"]]
        for name, x in parts.items():
            shares = (
                "" if x["coverage"][k] is None else f"{x['coverage'][k]:.0%}" for k in ("50", "95")
            )
            relative = "" if x["relative_wis"] is None else f"{x['relative_wis']:.3f}"
            rows.append([name, f"{x['count']:,}", f"{x['wis']:.6g}", relative, *shares])
        what = (
            record.get("target")
            or f"{record['model']}, {record['origins']} origins by {record['method']}"
        )
        title = f"{what}: weighted interval score" + " of log(1 + x)" * record["log"]
        return f"{title}\n\n{table(rows, left=1)}" + listed_notes(record)

    def conclusion(self) -> str:
        if self.relative_wis is None:
            return f"The mean score is {self.wis:.6g}. Lower is better."
        text = f"The score is {self.relative_wis:.2f} of the baseline's"
        if not (ends := self.record["relative_wis_interval"]):
            return f"{text}, on too few origins for an interval."
        verdict = "better" if ends[1] < 1 else "worse" if ends[0] > 1 else "not clearly different"
        return f"{text} (95%: {ends[0]:.2f} to {ends[1]:.2f}), which is {verdict}."
