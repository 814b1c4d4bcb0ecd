"""The log-likelihood as a function of the free parameters, on their unconstrained scale."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Numeric
from ..._model.groups.layout import name_and_labels
from ..._model.model import Model
from ..._montecarlo.derivatives.obstacles import obstacle
from ..._runtime.resuming import digest_of
from ..filtering import Pass
from ..likelihood import evaluate
from ..problem import FILTER, Problem
from ..randomness import noise_intensities
from .transform import Transform

Result = TypeVar("Result")
# A long series forgets: discounting old weights takes most of the noise out of the gradient.
_LONG_SERIES, _MEMORY = 100, 0.97
# A search counts this for each row that no path can give, and so can work its way out from zero.
IMPOSSIBLE = -1e10
# Fewer particles need their own compiled code, which pays once a filter takes so many seconds.
_WORTH_FEWER, _FEWEST_PARTICLES = 0.025, 500
_USUAL_BATCHES = 120


class Probes(NamedTuple):
    """Points to evaluate. Those with the same one of `replicates` have common random numbers.

    `rough` allows fewer particles.
    """

    points: np.ndarray
    replicates: np.ndarray
    gradient: bool = False
    rough: bool = False


class Found(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray


# A search hands out its probes and waits for their values, so that many can share one batch.
Search = Generator[Probes, Found, Result]


def is_possible(values: Numeric) -> Numeric:
    return values > IMPOSSIBLE / 2


@dataclass(frozen=True)
class Objective:
    """A filter's surface is `noisy`. Any other has one set of random numbers, or none.

    Attributes:
        trusts_gradient: whether the gradient has been seen to agree with differences.
    """

    problem: Problem
    transform: Transform
    trusts_gradient: bool = False
    _replicates: Iterator[int] = field(default_factory=lambda: itertools.count(1000))
    _batches: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    @property
    def noisy(self) -> bool:
        return self.problem.kind == FILTER

    @property
    def smooth(self) -> bool:
        return self.trusts_gradient and not self.noisy

    @property
    def has_gradient(self) -> bool:
        transform = self.transform
        stepped = transform.whole.any() or self.problem.has_exact_law
        return not (stepped or obstacle(transform.model, transform.keys))

    @property
    def intensities(self) -> np.ndarray:
        """A mask of the free parameters that only set the size of some noise."""
        names = noise_intensities(self.problem.model.equations)
        transform = self.transform
        owners = [name_and_labels(name)[0] for name in transform.names]
        return np.isin(owners, list(names)) & (transform.low == 0)

    def models_at(self, points: np.ndarray) -> list[Model]:
        """Those that can start."""
        return list(filter(can_start, map(self.transform.model_at, points)))

    def trusting(self, gradient: bool) -> "Objective":
        return dataclasses.replace(self, trusts_gradient=gradient)

    def with_paths(self, paths: int) -> "Objective":
        return dataclasses.replace(self, problem=self.problem.with_paths(paths))

    def fresh(self, count: int) -> np.ndarray:
        """Replicates that have not been used, in a fixed order."""
        return np.array([next(self._replicates) * self.noisy for _ in range(count)], int)

    def report_batch(self) -> None:
        """Tell the user of progress. How many batches a search will take is only a guess."""
        done = next(self._batches)
        self.problem.runner.progress(done, max(_USUAL_BATCHES, done + done // 4))

    def run(self, search: Search[Result]) -> Result:
        return self.run_together([search])[0]

    def run_together(self, searches: Sequence[Search[Result]]) -> list[Result]:
        """Take the searches forward side by side, with the probes of all as one batch."""
        results: dict[int, Result] = {}
        answers: dict[int, Numeric] = dict.fromkeys(range(len(searches)))
        while answers:
            waiting: dict[tuple[bool, bool], dict[int, Probes]] = {}
            for place, answer in sorted(answers.items()):
                try:
                    probes = searches[place].send(answer)
                    waiting.setdefault(probes[2:], {})[place] = probes
                except StopIteration as end:
                    results[place] = end.value
            answers = {}
            for kind, group in waiting.items():
                points, replicates, *_ = zip(*group.values(), strict=True)
                found = self.at_each(
                    Probes(np.concatenate(points), np.concatenate(replicates), *kind)
                )
                cuts = np.cumsum(list(map(len, points)))[:-1]
                parts = map(Found, *(np.split(x, cuts) for x in found))
                answers |= dict(zip(group, parts, strict=True))
        return [results[place] for place in range(len(searches))]

    def at_each(self, probes: Probes) -> Found:
        """The values and slopes of one batch, which the checkpoint keeps."""
        self.report_batch()
        problem, paths = self.problem, self.problem.program.paths
        if probes.rough and problem.seconds > _WORTH_FEWER and paths >= 2 * _FEWEST_PARTICLES:
            problem = problem.with_paths(max(paths // 4, _FEWEST_PARTICLES), keep=False)
        jobs = [np.r_[job] for job in zip(probes.points, probes.replicates, strict=True)]
        key = f"points {digest_of(*jobs)}, slope {probes.gradient}"
        return Found(
            *problem.runner.checkpoint.remember(
                key + f", {problem.program.paths} paths" * probes.rough,
                (0, 0),
                lambda: tuple(self._compute(problem, probes)),
            )
        )

    def _compute(self, problem: Problem, probes: Probes) -> Found:
        """Minus infinity, with no slope, where the model cannot start or the paths fail."""
        values, slopes = np.full(len(probes.points), -np.inf), np.zeros(probes.points.shape)
        models = list(map(self.transform.model_at, probes.points))
        places = np.flatnonzero(list(map(can_start, models)))
        passes = problem.run_all(
            [models[k] for k in places],
            probes.replicates[places].tolist(),
            lambda found, _: (_penalised(found), found.gradient),
            self.transform.keys if probes.gradient else (),
            _MEMORY if len(problem.values) > _LONG_SERIES else 1.0,
        )
        for place, (value, gradient) in zip(places, passes, strict=True):
            if np.isfinite(value) and not (probes.gradient and not np.isfinite(gradient).all()):
                values[place] = value
                if probes.gradient:
                    slopes[place] = gradient * self.transform.slopes(probes.points[place])
        return Found(values, slopes)

    def values_at(self, points: Iterable[np.ndarray], gradient: bool = False) -> Found:
        """Each point with random numbers of its own."""
        points = np.array(list(points))
        return self.at_each(Probes(points, self.fresh(len(points)), gradient))

    def smooth_at(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the slope of a surface that is not noisy."""

        def compute() -> tuple[float, np.ndarray]:
            model, nothing = self.transform.model_at(z), (-np.inf, np.zeros(len(z)))
            if not can_start(model):
                return nothing
            found = self.problem.run(model, 0, self.transform.keys)
            if not (np.isfinite(found.value) and np.isfinite(found.gradient).all()):
                return nothing
            return float(found.value), found.gradient * self.transform.slopes(z)

        return self.problem.runner.checkpoint.remember(f"point {digest_of(z)}", (0, 0), compute)

    def loglik(self, z: np.ndarray, replicates: int = 8) -> tuple[float, float]:
        """The value, and its Monte Carlo error."""
        first, model = int(self.fresh(replicates)[0]), self.transform.model_at(z)

        def compute() -> tuple[float, float]:
            if not can_start(model):
                return -np.inf, 0.0
            chosen = range(first, first + (replicates if self.noisy else 1))
            found = evaluate(self.problem, model, chosen)
            value = np.nan_to_num(found.value, nan=-np.inf, neginf=-np.inf)
            return float(value), float(np.nan_to_num(found.stderr)) * self.noisy

        key = f"height {digest_of(z)}, {first}"
        return self.problem.runner.checkpoint.remember(key, (0, 0), compute)


def _penalised(found: Pass) -> np.float64:
    terms = found.observed.terms
    return np.where(terms == -np.inf, IMPOSSIBLE, np.maximum(terms, IMPOSSIBLE / 1e4)).sum()


def can_start(model: Model) -> bool:
    with contextlib.suppress(InputError):
        return bool(model.start())
    return False
