"""The result of `threshold`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base.estimate import Estimate
from .._base.numbers import rounded
from .._base.types import Json, Record
from .._plots.style import Drawn, OptionalAxes, literal, one_panel
from .stored import Arrays, Recorded, Stored, listed_notes, listed_settings
from .text import spread_text, table

if TYPE_CHECKING:
    import pandas

_MOST_LABELS = 5
_WITHOUT = {
    "equilibrium": "the start settles at",
    "seasonal cycle": "the start settles into a cycle with the seasons, about",
    "cycle or chaos": "the start settles into a cycle or chaos, about",
    "growth": "the population grows without bound, and was taken at",
}


def _table_of_drivers(group: str, labels: Record) -> str:
    """The labels that R0 hangs on most, and the rest together."""
    ranked = sorted(labels.items(), key=lambda x: -round(x[1]["elasticity"], 9))
    if len(ranked) > _MOST_LABELS + 1:
        rest = [x for _, x in ranked[_MOST_LABELS:]]
        together = {key: sum(x[key] for x in rest) for key in rest[0]}
        ranked = [*ranked[:_MOST_LABELS], (f"the other {len(rest):,}", together)]
    rows = [[label, f"{x['share']:.1%}", f"{x['elasticity']:.1%}"] for label, x in ranked]
    return table([[group, "share of new infections", "part of R0 (elasticity)"], *rows], left=1)


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Stored):
    """Whether the infection dies out, with and without the noise.

    Attributes:
        r0: None if it cannot be told.
        lyapunov, verdict: the exponent of the infection, and what its sign says.
        equilibria: dictionaries with `state` and `stable`.
        strains: where several are named, each one's `infected`, its exponents `alone` and
            `against_others`, and `r0_alone` and `r0_against_others`. Else empty.
        new_infections: `{into: {from: rate}}`, the matrix F behind R0. With groups a rate is the
            total, for one case who is spread over the labels as a typical generation's are.
        drivers: `{group: {label: {"share": x, "elasticity": y}}}`. Empty without groups.
        spectrum, critical: None unless asked for. `critical` is also None if nothing flips.
        scan: the exponent over the range that was searched for `critical`.
    """

    KIND = "threshold"
    record: Mapping[str, Json]
    scan: Mapping[str, np.ndarray]

    r0 = Recorded(lambda value: value if np.isfinite(value) else None)
    lyapunov = Recorded(Estimate.among)
    verdict = Recorded()
    equilibria = Recorded()
    new_infections = Recorded()
    spectrum = Recorded(lambda entries: list(map(Estimate.among, entries)))
    critical = Recorded(Estimate.among)

    @property
    def strains(self) -> list[Record]:
        """Each strain's exponents and reproduction numbers."""
        keys = ("alone", "against_others")
        found = self.record.get("strains", [])
        return [x | {key: x[key] and Estimate.among(x[key]) for key in keys} for x in found]

    @property
    def drivers(self) -> dict[str, Record]:
        """Each label's `share` of new infections, and the `elasticity` of R0 to them."""
        return self.record.get("drivers", {})

    def contents(self) -> tuple[Mapping[str, Json], Arrays]:
        return self.record, {f"scan_{name}": (("scan",), x) for name, x in self.scan.items()}

    @classmethod
    def restored(cls, record: Record, arrays: dict[str, np.ndarray]) -> Self:
        return cls(record, {name.removeprefix("scan_"): x for name, x in arrays.items()})

    def estimates(self) -> dict[str, Estimate]:
        """The exponent, and any strains', spectrum and critical value, by their labels."""
        found = {"Lyapunov exponent": self.lyapunov}
        for strain in self.strains:
            for key, label in (("alone", "alone"), ("against_others", "against the others")):
                if strain[key]:
                    found[f"{'+'.join(strain['infected'])} {label}"] = strain[key]
        found |= {f"spectrum {k}": each for k, each in enumerate(self.spectrum or (), 1)}
        if self.critical:
            found[f"critical {self.record['critical_parameter']}"] = self.critical
        return found

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        rows = [{"quantity": name, **each.to_dict()} for name, each in self.estimates().items()]
        return pandas.DataFrame([{"quantity": "R0", "value": self.r0}, *rows])

    def plot(self, ax: OptionalAxes = None) -> Drawn:
        """Draw the exponent over the range that was searched, or else the rates side by side.

        Args:
            ax: the axes to draw on and return. By default a new figure is returned.
        """
        from .._plots.estimates import rates_chart, scan_chart

        ax, returned = one_panel(ax)
        if self.scan:
            scan_chart(self.record, self.scan, ax)
        else:
            rates_chart(self.record["growth_rate_without_noise"], self.estimates(), ax)
        r0 = "" if self.r0 is None else f", R0 = {self.r0:.4g}"
        ax.set_title(f"{literal(self.record['model'])}: {self.verdict}{r0}")
        return returned

    def __repr__(self) -> str:
        record = self.record
        rows = [
            ["R0", "cannot be told" if self.r0 is None else f"{self.r0:.6g}", ""],
            ["growth without noise", f"{record['growth_rate_without_noise']:.6g}", ""],
        ]
        rows += [
            [k, str(x), f"step error {x.step_error:+.1e}"] for k, x in self.estimates().items()
        ]
        for key, label in (("r0", "R0"), ("lyapunov", "exponent")):
            if spread := record.get("posterior", {}).get(key):
                rows.append([f"{label} over the posterior", spread_text(spread), ""])
        names = list(record["initial"])
        states = [
            [
                "disease-free" if each["disease_free"] else "endemic",
                "stable" if each["stable"] else "unstable",
                *(f"{each['state'][name]:.6g}" for name in names),
            ]
            for each in self.equilibria
        ]
        gains = [
            f"{rate:.6g} into {into} for each {source}"
            for into, sources in self.new_infections.items()
            for source, rate in sources.items()
        ]
        start, end = record["window"]
        free = ", ".join(f"{k} = {x:.6g}" for k, x in record["disease_free_state"].items())
        used = _WITHOUT.get(record.get("disease_free_kind", ""), "")
        parts = [
            f"{record['model']}: t {start:.4g} to {end:.4g}, {listed_settings(record)}",
            table(rows, left=3),
            *(_table_of_drivers(*each) for each in self.drivers.items()),
            f"Without {' and '.join(record['infected'])}, {used} {free}" if used and free else "",
            table([["equilibria without noise", "", *names], *states], left=2) if states else "",
            f"New infections, per unit of time: {'; '.join(gains[:12]) or 'none'}"
            + "; ..." * (len(gains) > 12),
        ]
        return "\n\n".join(filter(None, parts)) + listed_notes(record)

    def conclusion(self) -> str:
        exponent = self.lyapunov
        rate = rounded(abs(exponent.value), max(10 * exponent.stderr, 1e-3 * abs(exponent.value)))
        text = {
            "dies out": f"The infection dies out: when it is rare, it shrinks at the rate {rate}",
            "persists": f"The infection persists: when it is rare, it grows at the rate {rate}",
            "undecided": "Undecided: the exponent's interval holds zero; more paths may settle it",
        }[self.verdict]
        if reason := self.record.get("disagreement"):
            return f"Undecided: {reason}."
        if self.verdict == "dies out" and self.record.get("bistable"):
            text = text.replace("The infection", "A small outbreak")
            return f"{text}. A large one may persist, at a stable endemic state."
        sought = self.equilibria or "groups" not in self.record
        if (
            sought
            and self.verdict == "persists"
            and all(x["disease_free"] for x in self.equilibria)
        ):
            text += " (no endemic equilibrium was found, so an outbreak may still burn out)"
        against = self.r0 is not None and self.verdict == ("persists", "dies out")[self.r0 > 1]
        return text + (f", although R0 is {self.r0:.4g}." if against else ".") + self._rivalry()

    def _rivalry(self) -> str:
        against = {"+".join(x["infected"]): x["against_others"] for x in self.strains}
        if not (against and all(against.values()) and self.verdict == "persists"):
            return ""
        invade = [name for name, each in against.items() if each.low > 0]
        fail = [name for name, each in against.items() if each.high < 0]
        if len(invade) == len(against):
            return f" Each strain can invade the others{', so they coexist' * (len(invade) == 2)}."
        if len(fail) == len(against):
            return " No strain can invade the others, so the start decides which one stays."
        return "".join(f" {name} cannot invade the others." for name in fail)
