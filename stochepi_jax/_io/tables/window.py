"""The rows between `--since` and `--until`."""

import datetime
from typing import NamedTuple

import numpy as np

from ..._base.dating.calendar import DAY, SECOND, date_in, has_dates, printed_time
from ..._base.dating.dates import written
from ..._base.errors import InputError
from ..._base.types import Numeric
from ..spacing import PERIODS
from .date_column import Times, read_dates
from .options import Spelling

Moment = float | str | datetime.date | np.datetime64


class Window(NamedTuple):
    """A span of time, with both its ends. With `look_back`, the time before it is needed too."""

    since: Moment | None = None
    until: Moment | None = None
    look_back: bool = False

    def keeps(self, times: Times) -> np.ndarray:
        """Which rows lie in it."""
        at, kept = times.at, np.ones(len(times.at), bool)
        if self.since is not None:
            kept &= at >= _span(self.since, "--since", times)[0]
        if self.until is not None:
            kept &= at <= _span(self.until, "--until", times)[1]
        if not kept.any():
            raise InputError(
                f"its times run from {printed_time(at.min())} to {printed_time(at.max())}, and "
                "none is within --since and --until; change those"
            )
        return kept

    def needs(self, times: Times) -> np.ndarray:
        """Which rows must be read."""
        kept = self.keeps(times)
        earlier = times.at[times.at < times.at[kept].min()]
        return kept | (times.at == earlier.max()) if self.look_back and earlier.size else kept


def _span(value: Numeric, flag: str, times: Times) -> tuple[Numeric, Numeric]:
    """The first and the last moment of a day, a week or a month; or a number, twice."""
    if not has_dates(times.at):
        try:
            return float(value), float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"the times are numbers, so give {flag} as one, not '{value}'"
            ) from None
    text = str(value).strip()
    if len(text) == 4 and text.isdecimal():
        return np.datetime64(text, "s"), np.datetime64(text) + 1 - SECOND
    if times.numbered and len(text) == 6 and text.isdecimal():
        text = f"{text[:4]}-{text[4:]}"
    form = written(text)
    if form and form.kind not in ("day", "month and number"):
        spelling = Spelling(weeks=times.weeks, period=times.period if times.numbered else None)
        found = read_dates([text], flag, spelling, [])
        if found.known.all():
            return found.at[0], PERIODS[found.period or "day"].after(found.at)[0] - SECOND
    first = date_in(value, flag)
    return first, first + DAY - SECOND if first == first.astype("datetime64[D]") else first
