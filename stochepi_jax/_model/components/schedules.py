"""Parameters that take a value of their own in each period, such as each week."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.deferred import jnp, lax, xla
from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.numbers import finite
from ..._base.types import Numeric, PyTree

MOST_PERIODS = 1000


@dataclass(frozen=True)
class Schedule:
    """A parameter with a value for each period, as in `{"cut": Schedule([0] * 52, every=7)}`.

    The values become the parameters `cut_1`, `cut_2` and so on, and `p.cut` is the present one.
    The first also holds before the start, and the last after the end.

    Args:
        values: one number a period.
        every: the length of a period.
        start: when the first begins. The default is the model's start.
    """

    values: Sequence[float]
    every: float
    start: float | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.values) != 1 or not 1 <= len(self.values) <= MOST_PERIODS:
            raise InputError(f"a schedule needs a list of 1 to {MOST_PERIODS:,} numbers")
        if finite(self.every, "every") <= 0:
            raise InputError(f"every is {self.every:g}; make it greater than 0")


@dataclass(frozen=True)
class PresentValue:
    """The definition that picks the present one of a schedule's `entries`."""

    entries: tuple[str, ...]
    start: float
    every: float

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> Numeric:
        values = jnp.stack([p[name] for name in self.entries])
        place = jnp.clip((t - self.start) / self.every, 0, len(values) - 0.5)
        value = lax.dynamic_index_in_dim(
            values, place.astype(jnp.int32), 0, False, allow_negative_indices=False
        )
        # Left to XLA, the look-up would join each path's kernel and stop it being vectorised.
        return xla.fuse((value, lax.stop_gradient(values[0])))[0]


@dataclass(frozen=True)
class LaterValue:
    """The parameter `name` takes other `values` after a time. NaN leaves an entry as it is."""

    name: str
    after: float
    values: tuple[float, ...]

    def at(self, t: Numeric, earlier: Numeric) -> Numeric:
        values = np.reshape(self.values, np.shape(earlier)).astype(jnp.result_type(earlier, 0.0))
        return jnp.where((t > self.after) & ~np.isnan(values), np.nan_to_num(values), earlier)


def spelt_out(
    parameters: Mapping[str, PyTree], t_start: float
) -> tuple[dict[str, PyTree], dict[str, PresentValue]]:
    """The parameters with each schedule's entries in its place, and the schedules' definitions."""
    plain, present = {}, {}
    for name, given in parameters.items():
        if not isinstance(given, Schedule):
            plain[name] = given
            continue
        entries = tuple(f"{name}_{k + 1}" for k in range(len(given.values)))
        for taken in filter(parameters.__contains__, entries):
            raise InputError(f"'{taken}' is also a period of the schedule {name}; rename it")
        start = t_start if given.start is None else finite(given.start, f"the start of {name}")
        present[name] = PresentValue(entries, start, float(given.every))
        plain |= dict(zip(entries, given.values, strict=True))
    return plain, present


def by_entry(
    schedules: Mapping[str, PresentValue], given: Mapping[str, PyTree], lists: bool = True
) -> dict[str, PyTree]:
    """The mapping, with the entries of a schedule in place of its name. An entry's own wins.

    Args:
        lists: whether a list holds a value for each period.
    """
    found = {}
    for name, value in given.items():
        if name not in schedules:
            found[name] = value
            continue
        entries = schedules[name].entries
        each = value if lists and np.ndim(value) else [value] * len(entries)
        if len(each) != len(entries):
            raise InputError(f"{name} has {len(entries)} periods; give so many values, or one")
        found |= {key: x for key, x in zip(entries, each, strict=True) if key not in given}
    return found
