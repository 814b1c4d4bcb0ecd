"""The log-likelihood as a function of the free parameters, on their unconstrained scale."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._base.errors import InputError
from ..._montecarlo.derivatives.obstacles import obstacle
from ..._runtime.resuming import digest_of
from ..likelihood import evaluate
from ..problem import FILTER, Problem
from .transform import Transform

# A long series forgets: discounting old weights takes most of the noise out of the gradient.
_LONG_SERIES, _MEMORY = 100, 0.97


@dataclass(frozen=True)
class Objective:
    """A filter's surface is `noisy`: each look takes fresh random numbers, in a fixed order.

    Any other keeps one set of them, and so is smooth.
    """

    problem: Problem
    transform: Transform
    _replicates: Iterator[int] = field(default_factory=lambda: itertools.count(1000))

    @property
    def noisy(self) -> bool:
        return self.problem.kind == FILTER

    @property
    def has_gradient(self) -> bool:
        return not obstacle(self.transform.model, self.transform.keys)

    def at(
        self, z: np.ndarray, replicate: int = 0, gradient: bool = True
    ) -> tuple[float, np.ndarray]:
        """Minus infinity, with no slope, where the model cannot start or the paths fail."""
        model, nothing = self.transform.model_at(z), (-np.inf, np.zeros(len(z)))
        try:
            model.start()
        except InputError:
            return nothing
        memory = _MEMORY if len(self.problem.values) > _LONG_SERIES else 1.0
        found = self.problem.run(model, replicate, self.transform.keys if gradient else (), memory)
        if not (np.isfinite(found.value) and np.isfinite(found.gradient).all()):
            return nothing
        return float(found.value), found.gradient * self.transform.slopes(
            z
        ) if gradient else nothing[1]

    def smooth_at(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        return self.problem.runner.checkpoint.remember(
            f"point {digest_of(z)}", (0, 0), lambda: self.at(z)
        )

    def at_each(
        self, points: Iterable[np.ndarray], gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        jobs = [(z, next(self._replicates) if self.noisy else 0) for z in points]

        def compute() -> tuple[np.ndarray, ...]:
            found = self.problem.runner.map(lambda job: self.at(job[0], job[1], gradient), jobs)
            return tuple(map(np.array, zip(*found, strict=True)))

        key = f"points {digest_of(*(np.r_[job] for job in jobs))}, slope {gradient}"
        return self.problem.runner.checkpoint.remember(key, (0, 0), compute)

    def typical_gradient(self, z: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Of a noisy surface. Without a gradient it is from differences, over these widths."""
        if self.has_gradient:
            return np.median(self.at_each([z] * 4)[1], axis=0)
        steps = np.diag(widths)
        values = self.at_each([*(z + steps), *(z - steps)] * 2, gradient=False)[0]
        with np.errstate(invalid="ignore"):
            above, below = values.reshape(2, 2, -1).mean(axis=0)
            return np.nan_to_num((above - below) / (2 * widths), posinf=0, neginf=0)

    def loglik(self, z: np.ndarray, replicates: int = 8) -> tuple[float, float]:
        """The value, and its Monte Carlo error."""
        if not self.noisy:
            return self.at(z, gradient=False)[0], 0.0
        first = min(next(self._replicates) for _ in range(replicates))

        def compute() -> tuple[float, float]:
            chosen = range(first, first + replicates)
            found = evaluate(self.problem, self.transform.model_at(z), chosen)
            value = np.nan_to_num(found.value, nan=-np.inf, neginf=-np.inf)
            return float(value), float(np.nan_to_num(found.stderr))

        return self.problem.runner.checkpoint.remember(
            f"height {digest_of(z)}, {first}", (0, 0), compute
        )
