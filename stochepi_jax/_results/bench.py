"""The result of `stochepi bench`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base.types import Json, Record
from .._plots.style import Drawn, OptionalAxes
from .stored import Arrays, Stored, listed_notes
from .text import table

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Bench(Stored):
    KIND = "bench"
    record: Mapping[str, Json]

    @property
    def failed(self) -> list[str]:
        """The names of any known-answer checks that failed."""
        return [
            *dict.fromkeys(x["check"] for x in self.record.get("checks", ()) if not x["passed"])
        ]

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        return self.record, {}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record)

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.record["throughput"])

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        from .._plots.bench import bench_chart

        return bench_chart(self.record, ax)

    def __repr__(self) -> str:
        speeds = [["model", "solver", "precision", "M path-steps/s", "first compile, s"]]
        for x in self.record["throughput"]:
            millions, wait = x["path_steps_per_second"] / 1e6, f"{x['compile_seconds']:.1f}"
            speed = f"{millions:,.1f}" if millions >= 1 else f"{millions:.2g}"
            model = x["model"] + (f" ({x['cells']:,} cells)" if "cells" in x else "")
            speeds.append([model, x["solver"], x["precision"], speed, wait])
        first, kinds = self.record["scaling"][0], ("strong", "weak")
        scaling = [["devices", "speed-up, same paths", "speed-up, same paths a device"]]
        scaling += [
            [str(x["devices"]), *(f"{x[kind] / first[kind]:.2f}" for kind in kinds)]
            for x in self.record["scaling"]
        ]
        tables = f"{table(speeds, left=3)}\n\n{table(scaling)}"
        if checks := self.record.get("checks"):
            rows = [["check", "", "", "found", "expected", "allowed"], *map(_row_of, checks)]
            tables = f"{table(rows, left=3)}\n\n{tables}"
        return f"{self.record['devices']}\n\n{tables}{listed_notes(self.record)}"

    def conclusion(self) -> str:
        if self.failed:
            return "Do not trust results from these devices. Please send us this result, as JSON."
        first = self.record["throughput"][0]
        return "Every check passed. " * ("checks" in self.record) + (
            f"Here a million paths of {first['model']}, with 1,000 steps by {first['solver']}, "
            f"take {1e9 / first['path_steps_per_second']:.2g} s."
        )


def _row_of(check: Record) -> list[str]:
    what = check.get("quantity") or check["error"].splitlines()[0][:100]
    forms = {"found": ".6g", "expected": ".6g", "allowed": ".2g"}
    numbers = ("" if check.get(key) is None else format(check[key], x) for key, x in forms.items())
    return [check["check"], what, "passed" if check["passed"] else "FAILED", *numbers]
