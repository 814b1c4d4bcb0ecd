"""The free parameters, on a scale where every real number is within their bounds."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._base.errors import InputError, known
from ..._base.numbers import array_module, is_whole
from ..._base.types import Numeric
from ..._model.entries import (
    entries_of,
    formulas_of,
    initial_of,
    number_at,
    owners_of,
    vector_of,
    with_vector,
)
from ..._model.groups.layout import name_and_labels
from ..._model.model import Model
from ..._model.starting import with_whole_start

# exp of this is as near to a bound as is of any use.
FARTHEST = 30.0
# Of a model with groups. The intervals need the curvature in each pair of them.
MOST_FREE = 200


@dataclass(frozen=True)
class Transform:
    """Maps the free numbers of a model to and from the unconstrained scale, where they are `z`.

    Each of the `names` is one number, such as beta or share[north], and `keys` are theirs for
    `number_at`. Those that are `whole` are counts of people at the start, and take whole values.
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
        free = (free,) if isinstance(free, str) else tuple(map(str, free))
        owners = known(owners_of(free), choices, "parameter or compartment", model.name)
        if not owners:
            raise InputError(f"say what to fit, as in --free {','.join(choices[:2])}")
        names, given = _single_numbers(model, free), model
        model = model.with_initial(
            {k: model.initial[k] for k in owners if k not in model.parameters}
        )
        rows = []
        for name in names:
            owner, key = name_and_labels(name)[0], _key_of(model, name)
            value, signed = number_at(model, key), key != name and owner in model.signed
            by_sign = (
                -np.inf if value < 0 or signed else 0.0,
                np.inf if value >= 0 or signed else 0.0,
            )
            low, high = model.bounds.get(owner, by_sign)
            if not low < value < high:
                raise InputError(
                    f"{name} starts at {value:g}, and a fit must start between its bounds, "
                    f"{low:g} and {high:g}; change it with --set or --init"
                    + f", or free only the other entries of {owner}"
                    * (owner != name)
                )
            rows.append((key, low, high, abs(value) or 1.0))
        keys, *columns = zip(*rows, strict=True)
        whole = np.array([_is_a_count(model, key) for key in keys])
        transform = Transform(model, names, keys, *map(np.array, (*columns, whole)))
        nearby = transform.start + np.outer([0.1, 0.37], np.linspace(1, 2, len(names)))
        _check_others_are_still(given, transform, nearby[0])
        if not model.equations.counts:
            return transform
        starts = [transform.model_at(z).initial for z in nearby]
        broken = {k for start in starts for k, x in start.items() if not np.all(is_whole(x))}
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

    @np.errstate(all="ignore")
    def log_slopes(self, z: Numeric) -> Numeric:
        xp = array_module(z)
        both = xp.log(self.high - self.low) - xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        return self._by_kind(both, z, -z, xp.log(self.units) + 0 * z)

    @property
    def start(self) -> np.ndarray:
        return self.scaled(vector_of(self.model, self.keys))

    def model_at(self, z: Numeric) -> Model:
        return with_vector(self.model, self.keys, self.values(z))


def _single_numbers(model: Model, free: Sequence[str]) -> tuple[str, ...]:
    """The names of all the entries that are meant, spelt as the model spells its labels."""
    layout = model.equations.layout.given
    count = layout.size(dict.fromkeys(free))
    if layout and count > MOST_FREE:
        largest = max(free, key=lambda name: layout.size([name]))
        raise InputError(
            f"that frees {count:,} numbers, and the limit is {MOST_FREE}, since intervals need the "
            f"curvature in each pair; free single entries, as in '{layout.name_at(largest, 0)}', "
            "or write the array as a formula of a few parameters"
        )
    return tuple(dict.fromkeys(entries_of(model, free)))


def _key_of(model: Model, name: str) -> str:
    return name if name_and_labels(name)[0] in model.parameters else initial_of(name)


def _check_others_are_still(given: Model, transform: Transform, z: np.ndarray) -> None:
    """A free cell turns its compartment's formula into numbers, which the rest must not need."""
    layout, formulas = given.equations.layout, formulas_of(given)
    for name in (x for x in owners_of(transform.names) if x in formulas and layout.over(x)):
        moved = given.with_parameters(dict(transform.model_at(z).parameters))
        changing = np.ravel(moved.initial[name] != given.initial[name])
        for cell in itertools.compress(layout.cell_names(name), changing):
            if cell not in transform.names:
                raise InputError(
                    f"the start of {cell} follows a free parameter, and would stop doing so if "
                    f"another cell of {name} were free; put a parameter in that cell's formula"
                )


def _is_a_count(model: Model, key: str) -> bool:
    """Whether some compartment starts at this number, and is whole by rounding or by counts."""
    value, same = number_at(model, key), np.True_
    for probe in (math.floor(value) + 1.25, math.floor(value) + 3.25):
        try:
            start = with_vector(model, [key], np.array([probe])).initial
        except InputError:
            return False
        allowed = (math.floor(probe), *[probe] * model.equations.counts)
        same = same & np.isin(np.concatenate(list(map(np.ravel, start.values()))), allowed)
    return bool(same.any())
