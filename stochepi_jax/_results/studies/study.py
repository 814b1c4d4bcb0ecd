"""The result of `study`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..._base.estimate import FIELDS, Estimate
from ..._base.numbers import rounded
from ..._base.types import Json, Record
from ..._plots.style import Drawn, OptionalAxes
from ..stored import Arrays, Recorded, Stored, listed_notes, listed_settings, time_text
from ..text import gradient_rows, table

if TYPE_CHECKING:
    import pandas

_MOST_CONCLUDED = 3


def with_estimates(data: Json) -> Json:
    """Nested plain data, with an `Estimate` in place of each dict of an estimate's numbers."""
    if not isinstance(data, Mapping):
        return data
    if data.keys() == set(FIELDS) and not isinstance(data["value"], Mapping):
        return Estimate.among(data)
    return {key: with_estimates(value) for key, value in data.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stored):
    """Outcomes over uncertain parameters and noise.

    Attributes:
        outcomes: `{scenario: {outcome: summary}}`. A summary has the "mean" as an `Estimate`, the
            "sd" and the "quantiles", with "sd_low", "quantiles_high" and so on for their intervals.
        differences: `{scenario: {outcome: Estimate}}`, each a mean less the baseline's.
        sensitivity: `{outcome: {parameter: {"first": Estimate, "total": Estimate}}}`.
        chance: `{outcome: Estimate}`, the share of its variance that known parameters would leave.
        gradient: `{outcome: {parameter: Estimate}}`.
        failed_paths: how many failed in any scenario, and are left out of its summaries.
        levels, law: 201 levels, and the quantiles there by scenario and outcome.
    """

    KIND = "study"
    record: Mapping[str, Json]
    levels: np.ndarray
    law: np.ndarray

    outcomes = Recorded(with_estimates)
    differences = Recorded(with_estimates)
    sensitivity = Recorded(with_estimates)
    chance = Recorded(with_estimates)
    gradient = Recorded(with_estimates)
    failed_paths = Recorded()
    warnings = Recorded()

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw a row for each outcome: its law by scenario, its differences and its indices.

        Args:
            ax: the axes to draw the first outcome's laws on. By default a new figure is returned.
        """
        from ..._plots.studies import study_chart

        return study_chart(self.record, self.levels, self.law, ax)

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        by_scenario, axes = self.record["outcomes"], ("scenario", "outcome")
        labels = zip(axes, (by_scenario, self.record["expressions"]), strict=True)
        arrays: Record = {axis: ((axis,), np.array(list(names), object)) for axis, names in labels}
        for field in FIELDS:
            means = [[x["mean"][field] for x in row.values()] for row in by_scenario.values()]
            arrays["mean" if field == "value" else field] = axes, np.array(means)
        law = {"level": (("level",), self.levels), "quantiles": ((*axes, "level"), self.law)}
        return self.record, arrays | law

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, arrays["level"], arrays["quantiles"])

    def to_dict(self) -> Record:
        return dict(self.record)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each mean, sd, quantile, difference, index and derivative."""
        import pandas

        rows = [
            dict(zip(("scenario", "outcome", "statistic", "parameter"), labels, strict=False)) | x
            for *labels, x in self._rows()
        ]
        return pandas.DataFrame(
            rows, columns=["scenario", "outcome", "statistic", "parameter", *FIELDS]
        )

    def _rows(self) -> Iterator[tuple[Json, ...]]:
        record, baseline = self.record, next(iter(self.record["outcomes"]))
        ends = {"value": "", "low": "_low", "high": "_high"}
        for scenario, summaries in record["outcomes"].items():
            for name, own in summaries.items():
                yield scenario, name, "mean", own["mean"]
                yield scenario, name, "sd", {k: own["sd" + x] for k, x in ends.items()}
                for level in own["quantiles"]:
                    quantile = {k: own["quantiles" + x][level] for k, x in ends.items()}
                    yield scenario, name, f"quantile {level}", quantile
                if scenario != baseline:
                    yield scenario, name, "difference", record["differences"][scenario][name]
        for name, factors in record["sensitivity"].items():
            for factor, indices in factors.items():
                yield from ((baseline, name, f"{k} index", factor, x) for k, x in indices.items())
            yield baseline, name, "chance", record["chance"][name]
        for name, slopes in record["gradient"].items():
            yield from ((baseline, name, "derivative", key, x) for key, x in slopes.items())

    def __repr__(self) -> str:
        record = self.record
        heading = f"{record['model']}: to {time_text(record, record['t_end'])}, "
        heading += listed_settings(record) + drawn_text(record)
        blocks = [heading, *map(self._of_outcome, record["expressions"])]
        return "\n\n".join(blocks) + listed_notes(record)

    def _of_outcome(self, name: str) -> str:
        record, differences = self.record, self.differences
        is_chance = name in record["probabilities"]
        spread = [] if is_chance else ["sd", "5%", "median", "95%"]
        rows = [["", "probability" if is_chance else "mean", *spread]]
        for scenario, summaries in self.outcomes.items():
            own = summaries[name]
            numbers = [own["sd"], *(own["quantiles"][q] for q in ("0.05", "0.5", "0.95"))]
            rows.append([scenario, str(own["mean"]), *map(_short, numbers[: len(spread)])])
        rows += [
            [f"{k} - baseline", str(x[name]), *[""] * len(spread)] for k, x in differences.items()
        ]
        tables = [table(rows, left=2)]
        if factors := self.sensitivity.get(name):
            rows = [["share of the variance", "alone", "with interactions"]]
            rows += [[k, _share(x["first"]), _share(x["total"])] for k, x in factors.items()]
            tables.append(table([*rows, ["chance", "", _share(self.chance[name])]], left=3))
        if slopes := self.gradient.get(name):
            tables.append(table(gradient_rows(slopes), left=3))
        lines = "\n\n".join(tables).splitlines()
        title = f"{name} = {record['expressions'][name]}"
        return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])

    def conclusion(self) -> str:
        names = list(self.record["expressions"])[:_MOST_CONCLUDED]
        return " ".join(map(self._conclusion_on, names))

    def _conclusion_on(self, name: str) -> str:
        mean = next(iter(self.outcomes.values()))[name]["mean"]
        if np.isnan(mean.value):
            return f"No path of the baseline gives {name} a value."
        kind = "chance" if name in self.record["probabilities"] else "mean"
        text = f"The {kind} of {name} is {roughly(mean, mean.value)}"
        changes = {scenario: each[name] for scenario, each in self.differences.items()}
        if clear := {k: x for k, x in changes.items() if x.low > 0 or x.high < 0}:
            scenario, most = max(clear.items(), key=lambda item: abs(item[1].value))
            verb = "raises" if most.value > 0 else "lowers"
            text += f", and the scenario '{scenario}' {verb} it{' most,' * (len(changes) > 1)} by "
            text += roughly(most, abs(most.value))
        elif changes:
            text += ", and no scenario clearly changes it"
        return text + "."


def drawn_text(record: Mapping[str, Json]) -> str:
    priors = "; ".join(f"{name} from {law}" for name, law in record["priors"].items())
    failed = f"\n{record['failed_paths']:,} paths failed, and are left out"
    return f"\ndrawn: {priors}" * bool(priors) + failed * bool(record["failed_paths"])


def _short(number: float) -> str:
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e12 else f"{number:.4g}"


def _share(share: Estimate) -> str:
    return f"{share.value:z.3f} ({share.low:z.3f} to {share.high:z.3f})"


def roughly(estimate: Estimate, value: float) -> str:
    return rounded(value, max(2.5 * (estimate.high - estimate.low), 1e-3 * abs(value)))
