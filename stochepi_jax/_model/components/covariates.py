"""Known functions of time, given as a table."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._base.dating.calendar import (
    CALENDAR_YEAR,
    DATE,
    Calendar,
    date_in,
    has_dates,
    is_dated,
    printed_time,
)
from ..._base.deferred import jax, jnp, lax, xla
from ..._base.errors import InputError, known
from ..._base.types import Numeric, PyTree
from ..groups.given import GivenOver, checked_over, names_of
from ..groups.layout import Layout, Over

if TYPE_CHECKING:
    from jax import Array

SCOPE = "stochepi_covariates"


class Covariates:
    """Known functions of time, interpolated linearly. Two rows with one time make a step.

    Args:
        table: `{name: values}`, or a DataFrame. NaN marks a gap, which is bridged.
        time: the name of the column that holds model time, or dates on the model's calendar.
        over: the groups of any column that holds an array at each time, as `{"doses": "age"}`.
    """

    # The groups and the shape of each such column. Without any, a fingerprint has no trace of it.
    _arrays: tuple[tuple[str, Over, tuple[int, ...]], ...] = ()

    def __init__(
        self, table: PyTree, time: str = "time", over: Mapping[str, GivenOver] | None = None
    ) -> None:
        known(time, map(str, table), "column", "the covariates")
        columns = {str(name): table[name] for name in table}
        given = _times(columns.pop(time), time)
        known(over or (), columns, "column", "the covariates, for over")
        groups = {name: names_of(given) for name, given in (over or {}).items()}
        columns = {k: _numbers(x, k, len(groups.get(k, ()))) for k, x in columns.items()}
        if arrays := tuple((k, x, columns[k].shape[1:]) for k, x in groups.items() if x):
            self._arrays = arrays
        if not columns or any(len(values) != len(given) for values in columns.values()):
            raise InputError("covariates need a column beside the time, with one value a time")
        if np.isnan(given).any() or len(np.unique(given)) < 2:
            raise InputError(f"covariates need a number in each row of '{time}', and two times")
        order = _in_order(given)
        given = given[order]
        self.names = tuple(columns)
        self.dates = given if has_dates(given) else None
        self.calendar: Calendar | None = None
        # Until a table of dates is put on a calendar, its days count from its first row.
        self.times = given if self.dates is None else Calendar(given[0]).time_of(given)
        bridged = [
            _bridge_gaps(given, cell, name, " for some label" * (values.ndim > 1))
            for name, values in columns.items()
            for cell in values[order].reshape(len(given), -1).T
        ]
        self.values = np.stack(bridged, axis=1)
        self._digest = self._compute_digest()

    @property
    def groups(self) -> dict[str, Over]:
        """What each column is over."""
        return dict.fromkeys(self.names, ()) | {name: over for name, over, _ in self._arrays}

    def checked_groups(self, layout: Layout) -> dict[str, Over]:
        """The `groups`, if each array has an entry for each of that model's labels."""
        for name, over, shape in self._arrays:
            wanted = layout.lengths(checked_over(layout, over, f"covariate {name}", False))
            if shape != wanted:
                raise InputError(f"covariate {name} has the shape {shape}; make it {wanted}")
        return self.groups

    def _split(self, values: Numeric) -> dict[str, Numeric]:
        """Each column's part of one row of `values`."""
        shapes, found, first = {name: shape for name, _, shape in self._arrays}, {}, 0
        for name in self.names:
            end = first + math.prod(shape := shapes.get(name, ()))
            found[name], first = values[first:end].reshape(shape) if shape else values[first], end
        return found

    def on(self, calendar: Calendar) -> Covariates:
        """The same table, with any dates turned into model time on `calendar`."""
        if self.dates is None:
            return self
        placed = copy.copy(self)
        placed.calendar, placed.times = calendar, calendar.time_of(self.dates)
        placed._digest = placed._compute_digest()
        return placed

    def check_placed(self) -> None:
        """Refuse a table of dates that is on no calendar."""
        if self.dates is not None and self.calendar is None:
            raise InputError(
                "the covariates have dates, so say when the model starts, as in --t-start "
                f"{printed_time(self.dates[0])}, or with t_start in [run]"
            )

    def _compute_digest(self) -> bytes:
        dates = b"" if self.dates is None else self.dates.tobytes()
        return hashlib.sha256(self.times.tobytes() + self.values.tobytes() + dates).digest()

    @property
    def steps(self) -> np.ndarray:
        """The times at which a column may jump."""
        return self.times[1:][np.diff(self.times) == 0]

    def at(self, t: Numeric) -> dict[str, Array]:
        """Each column's value at model time `t`."""
        dtype = jnp.result_type(t, 0.0)
        gaps = np.diff(self.times)[:, None]
        slopes = np.diff(self.values, axis=0) / np.where(gaps > 0, gaps, np.inf)
        rows = np.c_[self.times, self.values, np.r_[slopes, 0 * slopes[:1]]]
        with jax.named_scope(SCOPE):
            t = jnp.clip(t, *self.times[[0, -1]].astype(dtype))
            if np.allclose(gaps, gaps[0], rtol=1e-6, atol=0):
                index = ((t - self.times[0].astype(dtype)) * float(1 / gaps.mean())).astype("int32")
            else:
                index = (t >= self.times[1:].astype(dtype)).sum(dtype="int32")
            row = lax.dynamic_index_in_dim(
                rows.astype(dtype), index, 0, False, allow_negative_indices=False
            )
            count = self.values.shape[1]
            values = row[1 : 1 + count] + row[1 + count :] * (t - row[0])
            # Left to XLA, the look-up would join each path's kernel and stop it being vectorised.
            return xla.fuse(self._split(values))

    def known_at(self, t: float) -> dict[str, Numeric]:
        """The same as `at`, as plain numbers for a time that is known."""
        return self._split(np.array([np.interp(t, self.times, cell) for cell in self.values.T]))

    def check_covers(self, t_start: float, t_end: float) -> None:
        """Refuse a run from `t_start` to `t_end` that goes beyond the table."""
        first, last = self.times[[0, -1]]
        rounding = 1e-9 * max(abs(first), abs(last))
        if t_start < first - rounding or t_end > last + rounding:
            raise InputError(
                f"the covariates run from {self._span(first, last)}, and this run from "
                f"{self._span(t_start, t_end).removeprefix('t = ')}; add rows to the table, or "
                "shorten the run"
            )

    def _span(self, first: float, last: float) -> str:
        if self.dates is None:
            return f"t = {first:g} to {last:g}"
        calendar = self.calendar or Calendar(self.dates[0])
        return " to ".join(map(printed_time, calendar.date_of([first, last])))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Covariates):
            return False
        return all(getattr(self, x) == getattr(other, x) for x in ("names", "groups", "_digest"))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        names = (f"{k} by {' and '.join(map(str, x))}" if x else k for k, x in self.groups.items())
        return f"{', '.join(names)}, from {self._span(*self.times[[0, -1]])}"


def calendar_years() -> Covariates:
    """The date as a year with its fraction, such as 2024.5, to within a day or two."""
    dates = np.array(["1500-01-01", "2300-01-01"], DATE)
    return Covariates({"time": dates, CALENDAR_YEAR: [1500, 2300]})


def _times(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values)
    if has_dates(array):
        return array.astype(DATE)
    if array.ndim == 1 and array.size and all(map(is_dated, array)):
        return np.array([date_in(each, f"a time in '{name}'") for each in array], DATE)
    return _numbers(array, name)


def _at(time: Numeric) -> str:
    return printed_time(time) if is_dated(time) else f"t = {time:g}"


def _numbers(values: ArrayLike, name: str, groups: int = 0) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != 1 + groups or np.isinf(array).any():
        axes = ", with one more axis for each group in over=" * (array.ndim + groups > 1)
        raise InputError(f"covariate '{name}' must be a column of finite numbers{axes}")
    return array.astype(float)


def _in_order(times: np.ndarray) -> np.ndarray:
    gaps, rows = np.diff(times).astype(float), np.arange(len(times))
    values, counts = np.unique(times, return_counts=True)
    ordered = (gaps >= 0).all() or (gaps <= 0).all()
    if counts.max() > (2 if ordered else 1):
        raise InputError(
            f"the covariates have {counts.max()} rows for {_at(values[counts.argmax()])}; keep "
            "one or, for a step, two in a table that is sorted by time"
        )
    return rows[::-1] if (gaps <= 0).all() else np.argsort(times, kind="stable")


def _bridge_gaps(times: np.ndarray, values: np.ndarray, name: str, where: str) -> np.ndarray:
    missing = np.isnan(values)
    if missing[0] or missing[-1]:
        end = times[0] if missing[0] else times[-1]
        raise InputError(f"covariate '{name}' has no value at {_at(end)}{where}; fill in both ends")
    times = times.astype(float)
    return np.where(missing, np.interp(times, times[~missing], values[~missing]), values)
