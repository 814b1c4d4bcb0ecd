"""From the times of the data to model time, and to the steps between observations."""

from typing import Any, NamedTuple

import numpy as np

from .._core.about import DAYS_IN
from .._core.errors import InputError
from .._core.model import Model
from .._core.numbers import finite
from .._engine.grid import NOT_SAVED, Segments
from .._io.observations import printed_times
from .._io.tables.dates import date_of

_SECONDS_A_DAY = 86_400
_LONGEST_SEGMENT = 20
_MOST_STEPS = 20_000_000


class Timeline(NamedTuple):
    """`times` are in model time, which begins at `start`."""

    start: float
    times: np.ndarray

    @staticmethod
    def of(model: Model, time: np.ndarray, t_start: Any, is_state: bool) -> "Timeline":
        if time.dtype.kind != "M":
            start = time[0] if is_state else model.run.t_start if t_start is None else t_start
            timeline = Timeline(finite(start, "t_start, for numeric times,"), time.astype(float))
        else:
            start = model.run.t_start
            unit = _SECONDS_A_DAY * DAYS_IN[model.run.time_unit or "day"]
            seconds = time.astype("datetime64[s]").astype(float)
            if t_start is None or is_date(t_start):
                before = 0 if is_state else usual_gap(seconds, unit)
                origin = seconds[0] - before if t_start is None else _seconds_of(t_start)
            else:
                raise InputError(
                    "the data have dates, so give t_start as a date, such as 2020-03-01"
                )
            timeline = Timeline(start, start + (seconds - origin) / unit)
        lead, first = timeline.times[0] - timeline.start, printed_times(time[:1])[0]
        if lead < 0:
            raise InputError(f"the data begin at {first}, before the model does; set --t-start")
        if t_start is None and lead > 1000 * usual_gap(timeline.times, np.inf):
            raise InputError(
                f"the data begin at {first}, long after the model's start at {timeline.start:g}; "
                "say when it starts with --t-start"
            )
        return timeline

    def segments(self, dt: float) -> Segments:
        """Each interval has equal steps of at most `dt`, in segments short enough to retrace."""
        edges = np.r_[self.start, self.times]
        lengths = np.diff(edges)
        if lengths.sum() / dt > _MOST_STEPS:
            raise InputError(f"dt {dt:g} needs more than {_MOST_STEPS:,} steps; use a larger one")
        totals = np.maximum(np.ceil(lengths / dt - 1e-4), lengths > 0).astype(int)
        rows = [(self.start, self.start, dt, 0, NOT_SAVED)]
        for slot, (begin, end, total) in enumerate(zip(edges, edges[1:], totals, strict=False)):
            step = (end - begin) / total if total else dt
            for done in range(0, max(total, 1), _LONGEST_SEGMENT):
                count = min(_LONGEST_SEGMENT, total - done)
                last = done + count == total
                until = end if last else begin + (done + count) * step
                rows.append((begin + done * step, until, step, count, slot if last else NOT_SAVED))
        starts, ends, sizes, steps, slots = map(np.array, zip(*rows, strict=True))
        # Each segment starts a fresh pair of steps.
        taken = (steps + steps % 2).astype(np.int32)
        first = taken.cumsum(dtype=np.int32) - taken
        return Segments(starts, ends, sizes, first, steps.astype(np.int32), slots.astype(np.int32))


def usual_gap(times: np.ndarray, otherwise: float) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else otherwise


def is_date(value: Any) -> bool:
    return isinstance(value, str | np.datetime64) or hasattr(value, "isoformat")


def _seconds_of(date: Any) -> float:
    text = date.isoformat() if hasattr(date, "isoformat") else str(date)
    found = date_of(text) if text[:4].isdigit() else None
    if found is None:
        raise InputError(f"t_start is '{text}'; write a date as 2020-03-01")
    return np.datetime64(found, "s").astype(float).item()


def continued(time: np.ndarray, count: int) -> np.ndarray:
    """The times, and `count` more at their usual spacing. Months stay calendar months."""
    steps = np.arange(1, count + 1)
    if time.dtype.kind != "M":
        return np.r_[time, time[-1] + usual_gap(time, 1.0) * steps]
    months = time.astype("datetime64[M]")
    if len(time) > 1 and (months == time).all():
        later = months[-1] + round(usual_gap(months.astype(float), 1)) * steps
    else:
        seconds = time.astype("datetime64[s]")
        later = seconds[-1] + round(usual_gap(seconds.astype(float), _SECONDS_A_DAY)) * steps
    return np.concatenate([time, later.astype(time.dtype)])
