"""From the intervals of the data to model time, and to the steps between observations."""

from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import Calendar, date_in, has_dates, is_dated, printed_time
from .._base.errors import InputError
from .._base.numbers import finite
from .._base.types import Numeric
from .._io.observations import Data
from .._io.spacing import Spacing
from .._model.model import Model
from .._model.starting import starting_at
from .._solve.grid import NOT_SAVED, Segments

# The slot of a segment at whose end the first row's interval begins.
COUNTING_STARTS = -2
_LONGEST_SEGMENT = 20
_MOST_STEPS = 20_000_000
# Starts that differ by less than this share of an interval are the same, but for rounding.
_ROUNDING, _UNEVEN_MONTHS = 1e-6, 0.12


class Timeline(NamedTuple):
    """When the model starts and when each row is seen, in model time.

    Attributes:
        times: the end of each row's interval.
        counted_from: the start of the first row's interval, if the model starts before it.
        skips_first: whether the first row's counts cannot be compared with the model's.
    """

    start: float
    times: np.ndarray
    calendar: Calendar | None = None
    counted_from: float | None = None
    skips_first: bool = False

    @staticmethod
    def of(
        model: Model, data: Data, t_start: Numeric, is_state: bool, has_counts: bool
    ) -> "Timeline":
        """Put the data on the model's time.

        Args:
            t_start: the user's, as a number or a date, or None.
            is_state: whether the rows are the state itself, from the first of which paths start.
            has_counts: whether the first row holds a total over its interval.
        """
        calendar, edges = _calendar(model, data, t_start, is_state), np.r_[data.start[:1], data.end]
        numbered = not has_dates(edges)
        edges = edges if numbered or calendar is None else calendar.time_of(edges)
        stated = t_start is not None
        start = model.run.t_start if not stated or is_dated(t_start) else finite(t_start, "t_start")
        start = float(edges[1]) if is_state and numbered else start
        opening, times = float(edges[0]), edges[1:]
        length, first = times[0] - opening, printed_time(data.time[0])
        if times[0] < start:
            raise InputError(
                f"the data begin at {first}, before the model does; set --t-start, or leave the "
                "early rows out with --since"
            )
        if not (stated or calendar) and len(times) > 1 and times[0] - start > 1000 * length:
            raise InputError(
                f"the data begin at {first}, long after the model's start at {start:g}; "
                "say when it starts with --t-start"
            )
        timeline = Timeline(start, times, calendar)
        if not has_counts or _starts_with_first_row(start, opening, data, times):
            return timeline
        if start < opening:
            return timeline._replace(counted_from=opening, skips_first=data.opens_with_total)
        tables = model.equations.covariates
        is_free = not (stated or start or calendar or (tables and tables.times[0] > opening))
        return timeline._replace(start=opening) if is_free else timeline._replace(skips_first=True)

    def applied_to(self, model: Model) -> Model:
        """The model, with this start and calendar as its own."""
        return starting_at(model, self.start, self.calendar)

    def in_words(self, data: Data, is_state: bool) -> str:
        """The first interval, and where model time begins."""
        start = f"the model starts at t = {self.start:.10g}"
        if self.calendar:
            here = Calendar(self.calendar.date_of(self.start), self.start, self.calendar.time_unit)
            start = str(here if self.start == self.calendar.t else f"{start}; {self.calendar}")
        return start if is_state else f"the first row covers {data.first_interval()}; {start}"

    def segments(self, dt: float) -> Segments:
        """Each interval has equal steps of at most `dt`, in segments short enough to retrace."""
        lead_in = [] if self.counted_from is None else [self.counted_from]
        edges = np.r_[self.start, lead_in, self.times]
        lengths = np.diff(edges)
        if lengths.sum() / dt > _MOST_STEPS:
            raise InputError(f"dt {dt:g} needs more than {_MOST_STEPS:,} steps; use a larger one")
        totals = np.maximum(np.ceil(lengths / dt - 1e-4), lengths > 0).astype(int)
        closing = [COUNTING_STARTS] * len(lead_in) + list(range(len(self.times)))
        rows = [(self.start, self.start, dt, 0, NOT_SAVED)]
        for slot, begin, end, total in zip(closing, edges, edges[1:], totals, strict=False):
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


def _calendar(model: Model, data: Data, t_start: Numeric, is_state: bool) -> Calendar | None:
    """From `t_start`, or else the model's own, or else one that starts with the first row."""
    tables, dated = model.equations.covariates, has_dates(data.end)
    if is_dated(t_start):
        if not (dated or (tables and tables.dates is not None)):
            raise InputError(
                "the data's times are numbers, so give t_start as one, or name a column of dates "
                "with --time"
            )
        origin = date_in(t_start, "t_start")
    elif model.calendar or not dated:
        return model.calendar
    elif t_start is None:
        origin = (data.end if is_state else data.start)[0]
    else:
        raise InputError("the data have dates, so give t_start as a date, such as 2020-03-01")
    return Calendar(origin, model.run.t_start, model.run.time_unit or "day")


def _starts_with_first_row(start: float, opening: float, data: Data, times: np.ndarray) -> bool:
    """Whether the model's start will do as the start of the first row's interval."""
    lead, length = times[0] - start, times[0] - opening
    if has_dates(data.end) and (data.end != data.time).any():
        return abs(start - opening) <= _ROUNDING * length
    # Where rows end at their times, the first one's length is only what the others suggest.
    gaps = np.diff(np.unique(times))
    if not gaps.size or not Spacing.of(np.unique(data.end)).even:
        return 0 < lead <= gaps.max(initial=0) or (lead > 0 and not gaps.size)
    single = gaps[abs(gaps / length - 1) <= _UNEVEN_MONTHS]
    spread = np.ptp(single) if single.size and not has_dates(data.end) else 0.0
    return abs(start - opening) <= spread + (_ROUNDING if has_dates(data.end) else 1e-3) * length
