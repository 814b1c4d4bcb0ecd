"""The free parameters, on a scale where every real number is within their bounds."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._base.errors import InputError, known
from ..._base.numbers import array_module, is_whole
from ..._base.types import Numeric
from ..._model.model import Model, initial_of, numbers_of, with_numbers
from ..._model.starting import with_whole_start

# exp of this is as near to a bound as is of any use.
FARTHEST = 30.0


@dataclass(frozen=True)
class Transform:
    """Maps the free numbers of a model to and from the unconstrained scale, where they are `z`.

    `keys` are those of the free `names` in `numbers_of(model)`. Those that are `whole` are counts
    of people at the start, and take whole values alone.
    """

    model: Model
    names: tuple[str, ...]
    keys: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    units: np.ndarray
    whole: np.ndarray

    @staticmethod
    def of(model: Model, free: Sequence[str]) -> "Transform":
        """A parameter without bounds keeps its sign. A compartment stands for its initial value."""
        choices = (*model.parameters, *model.compartments)
        names = known(free, choices, "parameter or compartment", model.name)
        if not names:
            raise InputError(f"say what to fit, as in --free {','.join(choices[:2])}")
        model = model.with_initial(
            {k: model.initial[k] for k in names if k not in model.parameters}
        )
        rows = []
        for name in names:
            key = name if name in model.parameters else initial_of(name)
            value, signed = numbers_of(model)[key], key != name and name in model.signed
            by_sign = (
                -np.inf if value < 0 or signed else 0.0,
                np.inf if value >= 0 or signed else 0.0,
            )
            low, high = model.bounds.get(name, by_sign)
            if not low < value < high:
                raise InputError(
                    f"{name} starts at {value:g}, and a fit must start between its bounds, "
                    f"{low:g} and {high:g}; change it with --set or --init"
                )
            rows.append((key, low, high, abs(value) or 1.0))
        keys, *columns = zip(*rows, strict=True)
        whole = np.array([_is_a_count(model, key) for key in keys])
        transform = Transform(model, names, keys, *map(np.array, (*columns, whole)))
        if not model.equations.counts:
            return transform
        nearby = transform.start + np.outer([0.1, 0.37], np.linspace(1, 2, len(names)))
        starts = [transform.model_at(z).initial for z in nearby]
        broken = {k for start in starts for k, x in start.items() if not is_whole(x)}
        return dataclasses.replace(transform, model=with_whole_start(model, sorted(broken)))

    def _by_kind(self, both: Numeric, low: Numeric, high: Numeric, free: Numeric) -> Numeric:
        xp = array_module(both)
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        return xp.where(has_low, xp.where(has_high, both, low), xp.where(has_high, high, free))

    @np.errstate(all="ignore")
    def values(self, z: Numeric) -> np.ndarray:
        exp = array_module(z).exp
        both = self.low + (self.high - self.low) / (1 + exp(-z))
        x = self._by_kind(both, self.low + exp(z), self.high - exp(-z), z * self.units)
        xp = array_module(x)
        inside = xp.clip(xp.round(x), xp.floor(self.low) + 1, xp.ceil(self.high) - 1)
        return xp.where(self.whole, inside, x)

    def snapped(self, z: np.ndarray) -> np.ndarray:
        """With any counts at the very place of their whole values."""
        return np.where(self.whole, self.scaled(self.values(z)), z)

    @np.errstate(all="ignore")
    def scaled(self, x: Numeric) -> np.ndarray:
        above, below = (array_module(x).log(gap) for gap in (x - self.low, self.high - x))
        return self._by_kind(above - below, above, -below, x / self.units)

    @np.errstate(all="ignore")
    def slopes(self, z: np.ndarray) -> np.ndarray:
        both = (self.high - self.low) * expit(z) * expit(-z)
        return self._by_kind(both, np.exp(z), np.exp(-z), self.units + 0 * z)

    @property
    def start(self) -> np.ndarray:
        return self.scaled(np.array([numbers_of(self.model)[key] for key in self.keys]))

    def model_at(self, z: Numeric) -> Model:
        return with_numbers(self.model, dict(zip(self.keys, self.values(z), strict=True)))


def _is_a_count(model: Model, key: str) -> bool:
    """Whether some compartment starts at this number, and is whole by rounding or by counts."""
    value, same = numbers_of(model)[key], set(model.compartments)
    for probe in (math.floor(value) + 1.25, math.floor(value) + 3.25):
        try:
            start = with_numbers(model, {key: np.float64(probe)}).initial
        except InputError:
            return False
        allowed = (math.floor(probe), *[probe] * model.equations.counts)
        same &= {name for name, x in start.items() if x in allowed}
    return bool(same)
