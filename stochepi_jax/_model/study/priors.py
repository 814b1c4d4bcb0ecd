"""What is not known of a parameter, as a law."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError, known
from ..._base.numbers import array_module
from ..._base.types import Numeric, PyTree
from ..syntax.evaluate import evaluate
from ..syntax.parser import parse
from ..syntax.scope import Scope
from ..syntax.tokens import plain

_WRITTEN = re.compile(r"~?\s*([^\W\d][\w -]*?)\s*\((.*)\)", re.DOTALL)
# A prior with less than this share of its mass within the bounds was not meant for them.
_LEAST_INSIDE = 1e-3


class _Kind(NamedTuple):
    """Its arguments, those that must be above 0, and its law from `scipy.stats` and them."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    law: Callable[..., PyTree]


KINDS = {
    "normal": _Kind(("mean", "sd"), ("sd",), lambda stats, a, b: stats.norm(a, b)),
    "lognormal": _Kind(
        ("median", "sdlog"), ("median", "sdlog"), lambda stats, a, b: stats.lognorm(b, scale=a)
    ),
    "uniform": _Kind(("low", "high"), (), lambda stats, a, b: stats.uniform(a, b - a)),
    "gamma": _Kind(
        ("shape", "rate"), ("shape", "rate"), lambda stats, a, b: stats.gamma(a, scale=1 / b)
    ),
    "beta": _Kind(("a", "b"), ("a", "b"), lambda stats, a, b: stats.beta(a, b)),
    "exponential": _Kind(("rate",), ("rate",), lambda stats, a: stats.expon(scale=1 / a)),
    "loguniform": _Kind(("low", "high"), ("low",), lambda stats, a, b: stats.loguniform(a, b)),
}


@dataclass(frozen=True)
class Prior:
    """A law of one of the `KINDS`, with its arguments."""

    kind: str
    arguments: tuple[float, ...]

    @staticmethod
    def of(text: object) -> "Prior":
        """Read one such as "uniform(0.3, 0.5)" or "gamma(shape=4, rate=1/0.05)"."""
        kind, given = law_in(text)
        names, positive, _ = KINDS[kind]
        values = {name: _number(given[name]) for name in names}
        for name in positive:
            if values[name] <= 0:
                raise InputError(f"the {name} of {kind} is {values[name]:g}; make it above 0")
        if "low" in values and values["low"] >= values["high"]:
            raise InputError(
                f"{kind}({values['low']:g}, {values['high']:g}) holds no values; put the lower end "
                "first, or for one fixed value remove the prior"
            )
        return Prior(kind, tuple(values.values()))

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{x:.12g}' for x in self.arguments)})"

    def log_density(self, x: Numeric) -> Numeric:
        """The log density inside its support, up to a constant. JAX can trace it."""
        xp, a, b = array_module(x), self.arguments[0], self.arguments[-1]
        match self.kind:
            case "normal":
                return -(((x - a) / b) ** 2) / 2
            case "lognormal":
                return -xp.log(x) - (xp.log(x / a) / b) ** 2 / 2
            case "gamma":
                return (a - 1) * xp.log(x) - b * x
            case "beta":
                return (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x)
            case "exponential":
                return -a * x
            case "loguniform":
                return -xp.log(x)
        return 0 * x

    def within(self, low: float, high: float) -> "CutPrior":
        """The prior cut at a parameter's bounds. One that lies outside them is refused."""
        from scipy import stats

        law = KINDS[self.kind].law(stats, *self.arguments)
        cut = CutPrior(law, low, high, float(law.cdf(low)), float(law.cdf(high)))
        if cut.inside < _LEAST_INSIDE:
            raise InputError(
                f"{self} lies outside the parameter's bounds, {low:g} to {high:g}; move the "
                "prior, or widen min and max"
            )
        return cut


class CutPrior(NamedTuple):
    """A law of SciPy's between two bounds, with its distribution function at each."""

    law: PyTree
    low: float
    high: float
    at_low: float
    at_high: float

    @property
    def inside(self) -> float:
        """The share of the uncut law that is left."""
        return self.at_high - self.at_low

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.clip(self.law.ppf(self.at_low + levels * self.inside), self.low, self.high)

    def share_below(self, value: float) -> float:
        return max(float(self.law.cdf(min(value, self.high))) - self.at_low, 0) / self.inside


def law_in(text: object) -> tuple[str, dict[str, str]]:
    """The kind of a written law, and the text of each of its arguments, in their usual order."""
    found = _WRITTEN.fullmatch(plain(text).strip()) if isinstance(text, str) else None
    if not found:
        raise InputError(
            f'write a law in quotes, such as "uniform(0.3, 0.5)", and not {text!r:.40}'
        )
    (kind,) = known(re.sub("[ _-]", "", found[1].lower()), KINDS, "law", "the laws")
    names, pieces, given = KINDS[kind].arguments, split_at_commas(found[2]), {}
    for usual, piece in zip(names, pieces, strict=False):
        name, _, value = piece.rpartition("=")
        given[name.strip() or usual] = value
    if len(pieces) != len(names) or set(given) != set(names):
        raise InputError(f"write it as {kind}({', '.join(names)}), with points for decimals")
    return kind, {name: given[name] for name in names}


def split_at_commas(text: str) -> list[str]:
    """The pieces between those commas that no brackets hold."""
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def _number(text: str) -> float:
    def value_of(name: str) -> float:
        if name == "t":
            raise InputError("a prior's arguments are numbers, and cannot follow t")
        return math.pi

    return evaluate(parse(text, Scope({})), value_of)
