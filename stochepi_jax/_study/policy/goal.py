"""What `optimize` is asked: the outcome to minimise, the limits on others, and the free numbers."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.errors import InputError, suggest, within
from ..._base.numbers import finite
from ..._base.types import Numeric, PyTree
from ..._model.entries import vector_of, with_vector
from ..._model.groups.layout import name_and_labels
from ..._model.model import Model
from ..._model.syntax.evaluate import evaluate
from ..._model.syntax.parser import parse
from ..._model.syntax.scope import Scope
from ..._model.syntax.tokens import is_name, plain
from ..draws import bounds_of, keys_among

Free: TypeAlias = Mapping[str, tuple[Numeric, Numeric] | None] | Sequence[str]
_MOST_FREE = 1000
_SIGNS = {"<": 1, "≤": 1, ">": -1, "≥": -1}


class Limit(NamedTuple):
    """`sign` times the mean of an outcome must be at most `sign` times the `level`."""

    outcome: str
    sign: int
    level: float

    def __str__(self) -> str:
        return f"{self.outcome} {'<=' if self.sign > 0 else '>='} {self.level:.10g}"


@dataclass(frozen=True)
class Goal:
    """A point `x` has an entry from 0 to 1 for each of the `keys`, between its two bounds."""

    objective: str
    limits: tuple[Limit, ...]
    keys: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(model: Model, minimize: str, free: Free, subject_to: Sequence[str]) -> "Goal":
        if not isinstance(minimize, str) or not minimize.strip():
            raise InputError('minimize needs the name of an outcome, or text such as "peak(I)"')
        ranges = _ranges(model, free)
        varying = {*ranges, *model.outcomes, *model.priors}
        known = {k: x for k, x in model.parameters.items() if not np.ndim(x) and k not in varying}
        texts = [subject_to] if isinstance(subject_to, str) else subject_to
        limits = tuple(dict.fromkeys(x for text in texts for x in _limits_in(str(text), known)))
        for name in {limit.outcome for limit in limits}:
            own = sorted(x for x in limits if x.outcome == name)
            if len({x.sign for x in own}) < len(own) or (own[0].level >= own[-1].level and own[1:]):
                raise InputError(
                    f"the limits on {name} clash or repeat; give one from below and a higher one "
                    "from above, at most"
                )
        low, high = np.transpose(list(ranges.values()))
        return Goal(minimize.strip(), limits, tuple(ranges), low, high)

    @property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys([self.objective, *(limit.outcome for limit in self.limits)]))

    @property
    def rows(self) -> np.ndarray:
        """Where each limit's outcome stands among the `outcomes`."""
        return np.array([self.outcomes.index(limit.outcome) for limit in self.limits], int)

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.clip(self.low + x * (self.high - self.low), self.low, self.high)

    def point_of(self, model: Model) -> np.ndarray:
        return np.clip((vector_of(model, self.keys) - self.low) / (self.high - self.low), 0, 1)

    def model_at(self, model: Model, x: np.ndarray) -> Model:
        return with_vector(model, self.keys, self.values(x))

    def with_outcomes(self, model: Model) -> Model:
        """The model with no scenarios, and with any outcomes that were given as expressions."""
        new = {text: text for text in self.outcomes if text not in model.outcomes}
        for name in new:
            if is_name(name) and name not in model.equations.kinds:
                raise InputError(
                    f"no outcome '{name}' in {model.name}; {suggest(name, model.outcomes)}"
                )
        return model.with_study(outcomes=new, scenarios=dict.fromkeys(model.scenarios))


def _limits_in(text: str, known: Mapping[str, float]) -> list[Limit]:
    """Read "OUTCOME <= X", with either sign, in either order, or as "X <= OUTCOME <= Y"."""
    pieces, signs, depth = [""], [], 0
    for token in re.findall(r"[<>]=?|.", text, re.DOTALL):
        depth += (token in "([") - (token in ")]")
        if token[0] in _SIGNS and not depth:
            signs.append(_SIGNS[token[0]])
            pieces.append("")
        else:
            pieces[-1] += token
    levels, found = [_level(piece, known) for piece in pieces], []
    for place, sign in enumerate(signs):
        left, right = levels[place : place + 2]
        if left is None and right is not None:
            found.append(Limit(pieces[place].strip(), sign, right))
        elif left is not None and right is None:
            found.append(Limit(pieces[place + 1].strip(), -sign, left))
    if not 0 < len(found) == len(signs) or not all(limit.outcome for limit in found):
        raise InputError(
            f"a constraint compares an outcome with a number, as in 'peak(I) <= 500', and "
            f"'{text:.60}' does not; to compare two outcomes, limit their difference"
        )
    return found


def _level(text: str, known: Mapping[str, float]) -> float | None:
    """The value of a number, a percentage, or arithmetic on the `known` parameters."""
    text, scale = (text.strip()[:-1], 0.01) if text.strip().endswith("%") else (text, 1)
    try:
        node = parse(plain(text), Scope(dict.fromkeys(known, "parameter")))
        return finite(evaluate(node, {"pi": math.pi, **known}.__getitem__) * scale, "the limit")
    except (InputError, KeyError):
        return None


def _ranges(model: Model, free: Free) -> dict[str, tuple[float, float]]:
    """The bounds of each free number. An entry's own take the place of its whole array's."""
    if not isinstance(free, Mapping):
        free = dict.fromkeys([free] if isinstance(free, str) else free)
    if not free:
        raise InputError("nothing is free; name a parameter and its range, as in --free cut=0:1")
    found, sizes = {}, {}
    for name, given in free.items():
        if (owner := name_and_labels(name)[0]) in model.compartments:
            raise InputError(f"{owner} is a compartment; start it at a parameter, and free that")
        keys = keys_among(model, [name])
        with within(f"the range of {name:.60}"):
            ranges = _spread(given, len(keys)) if given is not None else [None] * len(keys)
            for key, own in zip(keys, ranges, strict=True):
                if len(keys) < sizes.get(key, np.inf):
                    found[key], sizes[key] = _checked(own, bounds_of(model, key)), len(keys)
    if len(found) > _MOST_FREE:
        raise InputError(
            f"{len(found):,} numbers are free, and the limit is {_MOST_FREE:,}; merge some"
        )
    return found


def _spread(given: PyTree, count: int) -> np.ndarray:
    try:
        low, high = (np.broadcast_to(np.ravel(end).astype(float), count) for end in given)
    except (TypeError, ValueError):
        raise InputError("give (low, high), each one number or a number for each entry") from None
    return np.transpose([low, high])


def _checked(given: Numeric, bounds: tuple[float, float]) -> tuple[float, float]:
    low, high = bounds if given is None else given
    if not np.isfinite([low, high]).all():
        raise InputError("it needs two finite ends; write NAME=LO:HI, or give it min and max")
    if low >= high:
        raise InputError(f"{low:g} to {high:g} holds no choice; put the lower end first")
    if low < bounds[0] or high > bounds[1]:
        raise InputError(
            f"{low:g} to {high:g} reaches outside its bounds, {bounds[0]:g} to {bounds[1]:g}; "
            "narrow it, or widen min and max"
        )
    return float(low), float(high)
