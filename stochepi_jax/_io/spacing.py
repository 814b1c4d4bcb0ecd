"""How far apart a series' times usually are, in numbers, seconds or calendar months."""

from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import DATE, DAY, SECOND, has_dates

_MONTH = "datetime64[M]"
# Times in years are printed with few digits, and months differ in length.
_SLACK = 0.12


class Spacing(NamedTuple):
    """One step of a series.

    Attributes:
        size: in months if `monthly`; else in seconds for dates, or in model time.
        even: whether each gap in the series is a whole number of steps.
    """

    size: float
    monthly: bool = False
    even: bool = True

    @staticmethod
    def of(time: np.ndarray) -> "Spacing":
        """Find the step of distinct times in order. A single one has a step of a day, or of 1."""
        if len(time) < 2:
            return PERIODS["day"] if has_dates(time) else Spacing(1.0)
        monthly = has_dates(time) and any(map(_on_one_day_of_the_month, (time, time + DAY)))
        gaps = Spacing(1.0, monthly).steps_between(time[:-1], time[1:])
        least = gaps <= gaps.min() * (1 + _SLACK)
        usual = float(np.quantile(gaps, 0.5, method="lower"))
        # Where rows are absent, the step may be rarer than its multiples.
        for size in (usual, *[float(np.median(gaps[least]))] * bool(least.mean() >= 0.25)):
            steps = gaps / size
            if (abs(steps - np.maximum(steps.round(), 1)) <= _SLACK).all():
                return Spacing(float(np.median(gaps[steps.round() == 1])), monthly)
        return Spacing(usual if monthly else float(np.median(gaps)), monthly, even=False)

    def steps_between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        if self.monthly:
            return (later.astype(_MONTH) - earlier.astype(_MONTH)).astype(float) / self.size
        return (later - earlier) / (SECOND if has_dates(later) else 1) / self.size

    def after(self, time: np.ndarray, steps: int | np.ndarray = 1) -> np.ndarray:
        """The times so many steps later. The last days of months stay last days."""
        if not has_dates(time):
            return time + self.size * steps
        count = np.round(self.size * steps).astype(np.int64)
        if not self.monthly:
            return time + count * SECOND
        lead = DAY * bool(((time + DAY).astype(_MONTH) != time.astype(_MONTH)).all())
        month = (time + lead).astype(_MONTH)
        return (month + count).astype(DATE) + (time - month.astype(DATE))


PERIODS = {
    "day": Spacing(86_400.0),
    "week": Spacing(7 * 86_400.0),
    "month": Spacing(1.0, monthly=True),
    "quarter": Spacing(3.0, monthly=True),
}


def _on_one_day_of_the_month(dates: np.ndarray) -> bool:
    return not np.ptp(dates - dates.astype(_MONTH))


def fullness(dates: np.ndarray) -> float:
    """The share that these dates take of the days, weeks, months or years that they span.

    Of two readings of a column, the wrong one scatters the dates, and so is far less full.
    """
    days = np.unique(dates[~np.isnat(dates)].astype("datetime64[D]")).astype(DATE)
    if len(days) < 2:
        return float(len(days))
    monthly = Spacing.of(days).monthly
    unit = PERIODS["month" if monthly else "day"]
    steps = unit.steps_between(days[:1], days)
    size = next(size for size in ((12, 3, 1) if monthly else (7, 1)) if not (steps % size).any())
    return len(days) / (steps[-1] / size + 1)
