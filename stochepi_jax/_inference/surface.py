"""The log-likelihood as a function of the free parameters, on their open scale."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._core.errors import InputError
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
    _replicates: Iterator[int] = field(default_factory=lambda: itertools.count(1000))

    @property
    def noisy(self) -> bool:
        return self.problem.kind == FILTER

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

    def at_each(
        self, points: Iterable[np.ndarray], slope: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        jobs = [(z, next(self._replicates) if self.noisy else 0) for z in points]
        found = self.problem.in_parallel(lambda job: self.at(job[0], job[1], slope), jobs)
        return np.array([value for value, _ in found]), np.array([each for _, each in found])

    def height(self, z: np.ndarray, replicates: int = 8) -> tuple[float, float]:
        """The value, and its Monte Carlo error."""
        if not self.noisy:
            return self.at(z, slope=False)[0], 0.0
        first = min(next(self._replicates) for _ in range(replicates))
        numbers = evaluated(self.problem, self.space.model_at(z), range(first, first + replicates))
        return float(np.nan_to_num(numbers["value"], nan=-np.inf, neginf=-np.inf)), float(
            np.nan_to_num(numbers["stderr"])
        )
