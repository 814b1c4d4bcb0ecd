"""Whether an ensemble has settled into a stationary law."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Each path is sampled so many times in the second half of a run.
SAMPLES = 64
# The share of dead paths that moves a law by more than its usual error bar.
_MIXED = 5e-4
STATUS_MESSAGES = {
    "dies out": "the infection dies out, so there is no endemic law; the figures are those of what "
    "is left at the end of the run",
    "periodic": "the law changes periodically, so it is not stationary; the figures are averages "
    "over the cycle",
    "mixed": "the infection has died out on some paths and lives on others, so these figures mix "
    "the two, and will drift as more die; --given-survival gives the law of the living",
    "not settled": "the law has not settled: it still moves, or each path keeps to its own level; "
    "try a later t_end",
}


class PathAverages(NamedTuple):
    """The first five have a last axis of paths. The rest are sums over them.

    Attributes:
        means, squares: each row's mean over the window, and its variance about that.
        quarters: the means over the run's last three quarters, of each row and of ln(infected).
            The window is the last two.
        spreads: the variances over those quarters.
        by_time, products: sums of each row at each time, and of the products about `means`.
        gone: the paths on which the infection has fallen to a billionth of its peak.
        dead, revived: those on which it ends at zero, and those on which it came back from zero.
    """

    paths: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    quarters: np.ndarray
    spreads: np.ndarray
    by_time: np.ndarray
    products: np.ndarray
    gone: int
    dead: int
    revived: int

    @staticmethod
    def of(saved: np.ndarray, infected: np.ndarray, paths: np.ndarray) -> "PathAverages":
        """`saved` has shape (times, rows, paths), and ends with the window."""
        total = saved[:, infected].sum(axis=1, keepdims=True)
        window, logs = saved[-SAMPLES:], np.log(np.maximum(total, 1e-280))
        both = np.concatenate([saved, logs], axis=1)[-3 * SAMPLES // 2 :]
        both = both.reshape(3, SAMPLES // 2, *both.shape[1:])
        centred = window - window.mean(axis=0)
        gone = infected.any() & (total[-SAMPLES // 2 :].max(axis=0) <= 1e-9 * total.max(axis=0))
        return PathAverages(
            paths,
            window.mean(axis=0),
            window.var(axis=0),
            both.mean(axis=1),
            both.var(axis=1)[:, :-1],
            window.sum(axis=-1),
            np.einsum("tip,tjp->ij", centred, centred, optimize=True) / SAMPLES,
            int(gone.sum()),
            int((infected.any() & (total[-1] <= 0)).sum()),
            int(((total[1:-1] <= 0) & (total[2:] > 0)).any(axis=0).sum()),
        )

    @staticmethod
    def join(parts: Sequence["PathAverages"]) -> "PathAverages":
        columns = list(zip(*parts, strict=True))
        by_path = [np.concatenate(column, axis=-1) for column in columns[:5]]
        return PathAverages._make([*by_path, *map(sum, columns[5:])])

    def covariance(self) -> np.ndarray:
        count = np.float64(len(self.paths))
        centred = self.means - self.means.sum(axis=-1, keepdims=True) / count
        return (self.products + centred @ centred.T) / count


def status_of(averages: PathAverages, seasonal: bool, tests: float = 1) -> str:
    """One of "converged" and the keys of `STATUS_MESSAGES`.

    With `seasonal` rates each quarter is a whole number of periods, so they must agree closely.
    Where the rows are so many times as many `tests` as usual, chance may move one further.
    """
    count = len(averages.paths)
    if count < 2:
        return "not settled"
    sd = np.sqrt(np.diag(averages.covariance()))
    mean = averages.means.mean(axis=-1)
    errors = np.sqrt(16 + 2 * np.log(tests))
    # What moves by less than this is as good as constant.
    slight = 1e-3 * sd + 1e-5 * abs(mean) + 1e-12 * abs(mean).max()

    def moves(quarters: np.ndarray, slight: np.ndarray | float) -> bool:
        # If even the quarter before the window agrees, little of the start is left within it.
        change = quarters[-1] - quarters[:-1]
        return np.any(
            abs(change.mean(axis=-1)) > errors * change.std(axis=-1) / count**0.5 + slight
        ).item()

    logs = averages.quarters[:, -1]
    falling = moves(logs, 1e-3) and logs[-1].mean() < logs[0].mean()
    if averages.gone > count / 2 and (falling or np.median(logs[-1]) < -600):
        return "dies out"
    if _MIXED * count < averages.dead < count and not averages.revived:
        # While many still die, a later end may show that all do.
        early = averages.quarters[0, -1] < -600
        return (
            "not settled" if averages.dead - early.sum() > 0.1 * (count - early.sum()) else "mixed"
        )
    if falling and np.median(logs[-1]) < np.median(logs[0]) - 1:
        return "not settled"
    centred = averages.quarters[:, :-1] - mean[:, None]
    # Paths that keep their own levels, as after a single outbreak, share no one law.
    apart = (centred[1] * centred[2]).mean(axis=-1) > (0.3 + 4 / count**0.5) * sd**2 + slight**2
    course = (averages.by_time / count).reshape(2, SAMPLES // 2, -1)
    swing, shift = course.std(axis=1), abs(np.diff(course.mean(axis=1), axis=0))[0]
    swinging = swing.min(axis=0) > 3 * sd / count**0.5 + 10 * slight
    if swinging.any():
        # A cycle keeps its size and its centre, where a transient fades or drifts.
        steady = (abs(swing[1] - swing[0]) < 0.1 * swing[0]) & (shift < 0.3 * swing[0])
        loose = slight + swing[0] * (0.0 if seasonal else 0.3)
        cycling = steady[swinging].all() and not moves(centred, loose + 0.02 * swing[0])
        return "periodic" if cycling else "not settled"
    if moves(centred, slight) or moves(averages.spreads + centred**2, 4 * sd * slight):
        return "not settled"
    return "not settled" if apart.any() else "converged"
