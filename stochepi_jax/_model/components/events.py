"""Changes of the state at given times, or when a test on it turns true."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.dating.calendar import Calendar, date_in, is_dated, printed_time
from ..._base.deferred import jnp
from ..._base.errors import InputError
from ..._base.namespace import Namespace
from ..._base.types import Numeric, PyTree
from ..groups.given import GivenOver
from ..groups.layout import Over
from ..quantities import Hidden, Quantity, Setting, Values

if TYPE_CHECKING:
    from jax import Array

# The row of numbers of the event that is under way, among the parameters.
ROW = Hidden("row")
# On each path: whether an event has overdrawn, and the time up to which events have been applied.
OVERDRAWN, SEEN = Hidden("overdrawn"), Hidden("seen until")
# Times that differ by less than so many roundings are the same.
_ROUNDINGS = 8


@dataclass(frozen=True)
class Event:
    """A change of the state, as in `Event(at=30, change={"I": 1})`.

    The state at an event's own time is that after it. Events that coincide act in their order.

    Args:
        at: a time or a list of them. Each is a number, a date, a name or a function of `p`.
        every: repeats each time in `at` with this period. Without `at`, the first comes one period
            after the start.
        until: the last time at which it may repeat.
        when: a test, as a function of (t, y, p). The event comes each time that it turns true.
        change: `{compartment: what is added}`, each a name, a number or a function of (t, y, p).
        set: `{compartment: its new value}`, given in the same way.
        table: `{name: a number for each time in at}`, for those functions to find in `p`.
        over: groups whose labels each have a test of their own.
    """

    at: Setting = None
    every: Setting = None
    until: Setting = None
    when: Setting = None
    change: Mapping[str, Setting] | None = None
    set: Mapping[str, Setting] | None = None
    table: Mapping[str, Numeric] | None = None
    over: GivenOver = ()

    def __post_init__(self) -> None:
        parts = self.change or {}, self.set or {}
        if not (all(isinstance(x, Mapping) for x in parts) and any(parts)):
            raise InputError('an event needs change = { I = "1" } or set = { closed = 1 }')
        for name in parts[0].keys() & parts[1].keys():
            raise InputError(f"{name} is both changed and set; remove one")
        is_timed = self.at is not None or self.every is not None
        if is_timed == (self.when is not None):
            raise InputError(
                "an event needs its times, as at = [30, 60] or every = 365, or else a test, as "
                'when = "I > 100"; for both, put the time in the test'
            )
        if self.until is not None and self.every is None:
            raise InputError("until ends a repetition; add every, or remove it")
        if self.over and is_timed:
            raise InputError("over gives each label a test; for given times, remove it")

    @property
    def changed(self) -> list[str]:
        return [*(self.change or ()), *(self.set or ())]


@dataclass(frozen=True)
class Action:
    """What an event does. Its functions find the `columns` of its row in `p`."""

    change: tuple[tuple[str, Quantity], ...]
    set: tuple[tuple[str, Quantity], ...]
    columns: tuple[str, ...] = ()

    @property
    def changed(self) -> list[str]:
        return [name for name, _ in (*self.change, *self.set)]

    def values(self, t: Numeric, y: Namespace, p: Namespace) -> Values:
        """What is added to each compartment, or what it is set to."""
        row = {name: p[ROW][place] for place, name in enumerate(self.columns)}
        named = Namespace("parameter", {**p, **row})
        return {name: each(t, y, named) for name, each in (*self.change, *self.set)}

    def moves(self, t: Numeric, y: Namespace, p: Namespace) -> Values:
        """What is added to each compartment."""
        found = self.values(t, y, p)
        return found | {name: found[name] - y[name] for name, _ in self.set}


class Trigger(NamedTuple):
    """An action, and the `test` that sets it off. Its hidden `state` is 1 while the test holds."""

    test: Quantity
    action: Action
    over: Over
    state: str
    number: int


class Entry(NamedTuple):
    """One time of an event, with any repetitions. A time is a number, an ISO date or a formula."""

    action: int
    at: PyTree
    every: PyTree = np.inf
    until: PyTree = np.inf
    row: tuple[float, ...] = ()

    @property
    def repeats(self) -> bool:
        return self.every != np.inf

    @property
    def recurs(self) -> bool:
        """Whether it goes on for ever."""
        return self.repeats and self.until == np.inf


@dataclass(frozen=True)
class Timetable:
    """All timed events, as rows of numbers, so that their count does not change the compiled code.

    Attributes:
        parameters: those that set any time.
        calendar: the start's date, its time and the time unit, once any dates have been placed.
        has_no_start: whether each entry also repeats before its first time, as in the long run.
    """

    actions: tuple[Action, ...]
    entries: tuple[Entry, ...]
    parameters: frozenset[str] = frozenset()
    calendar: tuple[str, float, str] | None = None
    has_no_start: bool = False

    def __hash__(self) -> int:
        return hash((self.actions, len(self.entries), self.calendar))

    @property
    def dates(self) -> list[str]:
        return [x for each in self.entries for x in (each.at, each.until) if isinstance(x, str)]

    def on(self, calendar: Calendar) -> Timetable:
        """The same events, with any dates on that calendar."""
        placed = printed_time(calendar.date), calendar.t, calendar.time_unit
        return dataclasses.replace(self, calendar=placed) if self.dates else self

    def check_placed(self) -> None:
        if self.dates and not self.calendar:
            raise InputError(
                "the events have dates, so say when the model starts, as in --t-start "
                f"{min(self.dates)}, or with t_start in [run]"
            )

    def in_the_long_run(self) -> Timetable | None:
        """Only the events that recur, as if they always had."""
        kept = [each for each in self.entries if each.recurs]
        used = list(dict.fromkeys(each.action for each in kept))
        entries = tuple(each._replace(action=used.index(each.action)) for each in kept)
        own = {"actions": tuple(self.actions[k] for k in used), "entries": entries}
        return dataclasses.replace(self, **own, has_no_start=True) if kept else None

    @property
    def rows(self) -> np.ndarray:
        width = max(1, *(len(action.columns) for action in self.actions))
        return np.array([each.row + (0.0,) * (width - len(each.row)) for each in self.entries])

    @functools.cached_property
    def most_at_once(self) -> int:
        """How many entries can come at one time."""
        single = [x.at for x in self.entries if not (x.repeats or callable(x.at))]
        times = np.sort(self._numbers(single))
        together = np.searchsorted(times, times + 1e-5 * abs(times), "right") - np.arange(
            len(times)
        )
        return len(self.entries) - len(times) + int(together.max(initial=0))

    def times(self, p: Values, like: Numeric) -> tuple[Array, Array, Array]:
        """For each entry its first time, its period and its last time, in the type of `like`."""
        dtype, named = jnp.result_type(like, 0.0), Namespace("parameter", p)

        def column(given: Sequence[PyTree]) -> Array:
            found = jnp.asarray(self._numbers(given), dtype)
            if not (formulas := {k: x for k, x in enumerate(given) if callable(x)}):
                return found
            values = jnp.stack([jnp.asarray(x(named), dtype) for x in formulas.values()])
            return found.at[np.array(list(formulas))].set(values)

        _, at, every, until, _ = zip(*self.entries, strict=True)
        return column(at), column(every), column(until)

    def counts(self, t: Numeric, p: Values) -> Array:
        """How often each entry has come by the time t, itself included."""
        at, every, until = self.times(p, t)
        repeats = np.array([each.repeats for each in self.entries])
        end = jnp.minimum(t, until)
        since = end - at + rounding_at(abs(end) + abs(at) * repeats)
        turns = jnp.floor(since / jnp.where(repeats, every, 1)) + 1
        found = (
            turns if self.has_no_start else jnp.where(repeats, jnp.maximum(turns, 0), since >= 0)
        )
        return found.astype(at.dtype)

    def next_time(self, t: Numeric, p: Values) -> Array:
        """Of the first event after the time t."""
        (at, every, until), counts = self.times(p, t), self.counts(t, p)
        repeats = np.array([each.repeats for each in self.entries])
        times = at + counts * jnp.where(repeats, every, 0)
        comes = jnp.where(repeats, times <= until + rounding_at(times), counts == 0)
        return jnp.where(comes, times, jnp.inf).min()

    def phases(self, t: Numeric, p: Values) -> list[Array]:
        """Values that jump just when an event comes."""
        at, every, _ = self.times(p, t)
        repeats = np.array([each.repeats for each in self.entries])
        found = [] if repeats.all() else [t >= at[~repeats]]
        return [*found, jnp.floor((t - at[repeats]) / every[repeats])] if repeats.any() else found

    def cycles(self, t: Numeric, p: Values) -> list[Array]:
        """For the events that recur, the time since each last came."""
        at, every, _ = self.times(p, t)
        recurs = np.array([each.recurs for each in self.entries])
        return [jnp.fmod(t - at[recurs], every[recurs])] if recurs.any() else []

    def _numbers(self, given: Iterable[PyTree]) -> np.ndarray:
        """With each date as model time, which until it is placed counts from the first one."""
        start, t, unit = self.calendar or (min(self.dates, default="2000"), 0.0, "day")
        calendar = Calendar(np.datetime64(start, "s"), t, unit)
        plain = (
            calendar.time_of(np.datetime64(x, "s")) if isinstance(x, str) else x for x in given
        )
        return np.array([0.0 if callable(x) else x for x in plain], float)


def rounding_at(t: Numeric) -> Numeric:
    kind = jnp.finfo(jnp.result_type(t, 0.0))
    return _ROUNDINGS * kind.eps * abs(t) + kind.eps**2


def time_of(given: object, names: Iterable[str], otherwise: Callable[[object], PyTree]) -> PyTree:
    """An ISO date for a date, which no parameter's name is."""
    is_name = isinstance(given, str) and (given in names or given.isidentifier())
    return (
        printed_time(date_in(given, "a time"))
        if is_dated(given) and not is_name
        else otherwise(given)
    )
