"""Judge moves, and the gradient, by the likelihood's own value on common random numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Numeric
from .objective import Found, Objective, Probes, Search, is_possible

# On the unconstrained scale: near enough for a difference to match the slopes at its ends.
_NEAR = 0.02


class Climb(NamedTuple):
    """Where one climb stands. `shape` is a root of the covariance that it expects there, and
    `trace` lists the values along the way."""

    z: np.ndarray
    shape: Numeric
    trace: tuple[float, ...] = ()

    def moved(self, z: np.ndarray, value: float) -> "Climb":
        return self._replace(z=z, trace=(*self.trace, float(value)))


class Verdict(NamedTuple):
    """The mean `values` of some points, the standard `error` of a difference between two, and the
    `scatter` of single filters at the best."""

    values: np.ndarray
    error: float
    scatter: float

    def choice(self, errors: float = 2) -> int:
        """The first point, unless another is better by so many errors."""
        best = int(self.values.argmax())
        return best if self.values[best] > self.values[0] + errors * self.error else 0


def judge(objective: Objective, points: Sequence[np.ndarray], replicates: int) -> Search[Verdict]:
    """Evaluate each point on the same fresh random numbers."""
    count = replicates if objective.noisy else 1
    shared = np.tile(objective.fresh(count), len(points))
    found = yield Probes(np.repeat(points, count, axis=0), shared)
    table = found.values.reshape(-1, count)
    values = table.mean(axis=1)
    if count == 1 or not is_possible(values.max()):
        return Verdict(values, 0.0, 0.0 if is_possible(values.max()) else np.inf)
    # Points far below the best are noisier, and are no contest anyway.
    near = table[values >= values.max() - 5 - 3 * np.ptp(table[values.argmax()])]
    scatter = float(np.sqrt(near.var(axis=1, ddof=1).mean()))
    apart = near.var(axis=1, ddof=1).sum() - near.mean(axis=0).var(ddof=1) * len(near)
    paired = np.sqrt(max(apart, 0) / (len(near) - 1)) if len(near) > 1 else scatter
    # So few runs may agree by chance.
    error = max(float(paired), scatter / 2) * (2 / count) ** 0.5
    return Verdict(values, error, scatter)


def gradient_agrees(
    offsets: np.ndarray, above: Found, below: Found, centre: float, scatter: float
) -> bool:
    """Whether the slopes at `z + offsets` and `z - offsets` predict the rise between them.

    Args:
        centre, scatter: the mean and the standard deviation of a value at `z`.
    """
    usable = is_possible(above.values) & is_possible(below.values)
    if not usable.any():
        return False
    high, low = above.values[usable], below.values[usable]
    miss = ((above.slopes + below.slopes) * offsets).sum(axis=1)[usable] - (high - low)
    rise = abs(high - low)
    if not scatter:
        return bool((abs(miss) <= 0.1 * rise + 1e-3 * rise.max() + 0.01).all())
    # The offsets' length in standard errors. Many slopes that are each off by one will do.
    length = np.sqrt(max(2 * centre - np.mean(high + low), 0))
    allowed = 0.4 * np.sqrt(np.mean(rise**2)) + 2.5 * scatter + 3 * length + 0.02
    return bool(np.sqrt(np.mean(miss**2)) <= allowed)


def check_gradient(
    objective: Objective, z: np.ndarray, random: np.random.Generator
) -> Search[bool]:
    """Compare the gradient with differences: along each axis or, for a filter, a few lines."""
    size = len(z)
    offsets = _NEAR * (random.normal(size=(3, size)) if objective.noisy else np.eye(size) / 2)
    shared = np.tile(objective.fresh(len(offsets)), 2)
    found = yield Probes(z + np.r_[offsets, -offsets], shared, gradient=True)
    above, below = map(Found, *(np.split(x, 2) for x in found))
    if not objective.noisy:
        # With the slope at the centre it is Simpson's rule, which holds on a steep bend too.
        middle = (yield Probes(z[None], objective.fresh(1), gradient=True)).slopes
        above, below = (x._replace(slopes=(x.slopes + 2 * middle) / 3) for x in (above, below))
        return gradient_agrees(offsets, above, below, 0.0, 0.0)
    centre = yield from judge(objective, [z], 4)
    return gradient_agrees(offsets, above, below, centre.values[0], centre.scatter)
