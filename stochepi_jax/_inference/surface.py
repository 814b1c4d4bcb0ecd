"""The log-likelihood as a function of the free parameters, on their open scale."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._analysis.gradients import obstacle
from .._analysis.resuming import digest_of
from .._core.errors import InputError
from .._engine.checkpoint import Checkpoint
from .likelihood import evaluated
from .problem import FILTER, Problem
from .space import Space

# A long series forgets: discounting old weights takes most of the noise out of the gradient.
_LONG_SERIES, _MEMORY = 100, 0.97


@dataclass(frozen=True)
class Surface:
    """A filter's surface is `noisy`: each look takes fresh random numbers, in a fixed order.

    Any other keeps one set of them, and so is smooth.
    """

    problem: Problem
    space: Space
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    _replicates: Iterator[int] = field(default_factory=lambda: itertools.count(1000))

    @property
    def noisy(self) -> bool:
        return self.problem.kind == FILTER

    @property
    def has_slope(self) -> bool:
        return not obstacle(self.space.model, self.space.places)

    def at(self, z: np.ndarray, replicate: int = 0, slope: bool = True) -> tuple[float, np.ndarray]:
        """Minus infinity, with no slope, where the model cannot start or the paths fail."""
        model, nothing = self.space.model_at(z), (-np.inf, np.zeros(len(z)))
        try:
            model.start()
        except InputError:
            return nothing
        memory = _MEMORY if len(self.problem.values) > _LONG_SERIES else 1.0
        found = self.problem.run(model, replicate, self.space.places if slope else (), memory)
        if not (np.isfinite(found.value) and np.isfinite(found.slope).all()):
            return nothing
        return float(found.value), found.slope * self.space.slopes(z) if slope else nothing[1]

    def smooth_at(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.checkpoint.remembered(f"point {digest_of(z)}", (0, 0), lambda: self.at(z))

    def at_each(
        self, points: Iterable[np.ndarray], slope: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        jobs = [(z, next(self._replicates) if self.noisy else 0) for z in points]

        def compute() -> tuple[np.ndarray, ...]:
            found = self.problem.in_parallel(lambda job: self.at(job[0], job[1], slope), jobs)
            return tuple(map(np.array, zip(*found, strict=True)))

        key = f"points {digest_of(*(np.r_[job] for job in jobs))}, slope {slope}"
        return self.checkpoint.remembered(key, (0, 0), compute)

    def typical_slope(self, z: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Of a noisy surface. Without a gradient it is from differences, over these widths."""
        if self.has_slope:
            return np.median(self.at_each([z] * 4)[1], axis=0)
        steps = np.diag(widths)
        values = self.at_each([*(z + steps), *(z - steps)] * 2, slope=False)[0]
        with np.errstate(invalid="ignore"):
            above, below = values.reshape(2, 2, -1).mean(axis=0)
            return np.nan_to_num((above - below) / (2 * widths), posinf=0, neginf=0)

    def height(self, z: np.ndarray, replicates: int = 8) -> tuple[float, float]:
        """The value, and its Monte Carlo error."""
        if not self.noisy:
            return self.at(z, slope=False)[0], 0.0
        first = min(next(self._replicates) for _ in range(replicates))

        def compute() -> tuple[float, float]:
            chosen = range(first, first + replicates)
            numbers = evaluated(self.problem, self.space.model_at(z), chosen)
            value = np.nan_to_num(numbers["value"], nan=-np.inf, neginf=-np.inf)
            return float(value), float(np.nan_to_num(numbers["stderr"]))

        return self.checkpoint.remembered(f"height {digest_of(z)}, {first}", (0, 0), compute)
