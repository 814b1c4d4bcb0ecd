"""Find the best policy on a small sample, and correct its limits on a large one, in rounds."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.estimate import Estimate
from ..._base.types import PyTree
from ..._runtime.resuming import digest_of
from ..experiment import Experiment
from ..findings import run_experiment
from ..gradient import is_continuous, obstacle_to_paths
from ..pilot import Pilot, run_pilot
from .goal import Goal
from .response import Response
from .search import (
    Reached,
    Scaled,
    best_of,
    candidates,
    check_some_work,
    descend,
    polish,
    polish_without_gradients,
)

# The batch of a search, and its fixed sample with gradients and without.
_BATCH, _SAMPLE, _SAMPLE_WITHOUT_GRADIENTS = 256, 1024, 2048
# The stand-ins sharpen round by round: the widths of peaks and of tests, as shares.
_WIDTHS = ((0.02, 0.3), (0.005, 0.15), (0.0015, 0.1))
_MOST_ROUNDS = 8
# A limit is kept so many standard errors away, which covers this check's error and the last one's.
_MARGIN = 2.5 * 2**0.5
# The search and its checks have seeds of their own, so that the user's seed stays fresh.
_SEARCH, _CHECK = 0x5EA2C4 << 32, 0xC4EC5 << 32
_SPACING = 2e-3


class Searched(NamedTuple):
    """The best point, the `method`, any `reason` against gradients, and the runs that it took."""

    x: np.ndarray
    settled: bool
    method: str
    reason: str
    evaluations: int


class Search:
    """A search among the policies of an experiment, or of a `guide` that stands in for it."""

    def __init__(self, experiment: Experiment, goal: Goal, guide: Experiment | None = None) -> None:
        self.goal, self.runner = goal, experiment.plan.runner
        self.start = goal.point_of(experiment.plan.model)
        own = (guide or experiment).but(
            seed=experiment.plan.seed ^ _SEARCH, paths=_BATCH, runner=self.runner.quietly()
        )
        # The step must do both for the mildest policy and for the strongest.
        grids = [self._piloted(own, x) for x in (self.start, 0 * self.start, 0 * self.start + 1)]
        used, pilot = max(grids, key=lambda each: each[0].plan.grid.steps)
        self.is_certain = all(each.is_certain for _, each in grids)
        size = 1 if self.is_certain else len(pilot.coarse.paths)
        own = own.but(grid=used.plan.grid, float64=used.plan.float64 is not False, batch_size=size)
        self.response = Response(own.but(paths=2**17).with_points(), goal)
        self.batch, self.done = range(size), 0
        self.whole = experiment if guide else experiment.but(grid=used.plan.grid)

    def run(self) -> Searched:
        x = self._screen()
        reason = self._obstacle() or self._disagreement(x)
        reached = self._without_gradients(x) if reason else self._with_gradients(x)
        method = "COBYQA" if reason else "Adam and SLSQP"
        return Searched(*reached, method, reason, self.response.evaluations)

    def check(self, x: np.ndarray) -> Estimate:
        """Each outcome's mean at a point, on as many paths as the last evaluation will have."""
        own = self.whole.but(seed=self.whole.plan.seed ^ _CHECK)
        own = dataclasses.replace(own.but(runner=self.runner.quietly()), label=f"{digest_of(x)} ")
        means = run_experiment(*self._piloted(own, x)).means()
        return Estimate(*(getattr(means, name)[0] for name in vars(means)))

    def _piloted(self, experiment: Experiment, x: np.ndarray) -> tuple[Experiment, Pilot]:
        at = experiment.at(self.goal.model_at(experiment.plan.model, x))
        return run_pilot(at.with_points(), float64=True, checks_starts=x is self.start)

    def _screen(self) -> np.ndarray:
        points = candidates(self.start, self.response.plan.seed)
        seen = self._stage(
            "candidates", 0, lambda: np.array([self.response.means(x, self.batch) for x in points])
        )
        check_some_work(seen, self.goal.outcomes)
        self.seen = seen[np.isfinite(seen).all(axis=1)]
        self.scaled = Scaled.of(self.response, self.seen)
        return best_of(points, self.scaled(seen, 0.5 / len(self.batch)))

    def _obstacle(self) -> str:
        experiment = self.response.experiment
        if reason := obstacle_to_paths(experiment, self.goal.keys):
            return reason
        for name, formula in experiment.outcomes.items():
            if not is_continuous(experiment, formula) or (formula.tests and self.is_certain):
                return f"{name} does not move smoothly with the path"
        return ""

    def _disagreement(self, x: np.ndarray) -> str:
        """Check the slopes against differences, along a line through a point near this one."""
        line = np.random.default_rng(0).uniform(0.5, 1, len(x)) * _SPACING
        x = x.clip(2 * _SPACING, 1 - 2 * _SPACING)
        widths = self.response.widths(x, self.batch, *_WIDTHS[0])
        before, here, after = (
            self.response.smooth(x + k * line, widths, self.batch) for k in (-1, 0, 1)
        )
        sides = np.array([here.smooth - before.smooth, after.smooth - here.smooth])
        slack = (
            0.1 * abs(sides).max(axis=0)
            + 0.05 * _SPACING * self.seen.std(axis=0)
            + 1e-9 * abs(here.smooth)
        )
        along = here.slopes @ line
        agrees = (sides.min(axis=0) - slack <= along) & (along <= sides.max(axis=0) + slack)
        return (
            "" if agrees.all() else "the derivatives along the paths do not agree with differences"
        )

    def _with_gradients(self, x: np.ndarray) -> Reached:
        response, scaled, size = self.response, self.scaled, len(self.batch)
        sample = self.batch if self.is_certain else range(_SAMPLE)

        def descent() -> np.ndarray:
            widths = response.widths(x, self.batch, *_WIDTHS[0])

            def at(x: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
                first = (_SAMPLE + step * size) * (not self.is_certain)
                found = response.smooth(x, widths, range(first, first + size))
                means = np.where(self._is_chance, found.smooth, found.sharp)
                return scaled(means), scaled.slopes(found.smooth, found.slopes)

            ends = np.array([descend(at, x), x])
            values = scaled(
                np.array([response.means(end, sample) for end in ends]), 0.5 / len(sample)
            )
            # A descent ends near its limits, on either side.
            values[:, 1:] -= 0.15
            return best_of(ends, values)

        def solve(x: np.ndarray, count: int, truth: np.ndarray) -> Reached:
            widths = response.widths(x, sample, *_WIDTHS[min(count, len(_WIDTHS) - 1)])
            offsets = self._offsets(truth, scaled(response.smooth(x, widths, sample).smooth))

            def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                found = response.smooth(x, widths, sample)
                return scaled(found.smooth) + offsets, scaled.slopes(found.smooth, found.slopes)

            return polish(at, x, 1e-9 if self.is_certain else 1e-6)

        return self._rounds(
            self._stage("descent", 0, descent), solve, len(_WIDTHS) if len(response.is_test) else 1
        )

    def _without_gradients(self, x: np.ndarray) -> Reached:
        sample = self.batch if self.is_certain else range(_SAMPLE_WITHOUT_GRADIENTS)

        def plain(x: np.ndarray) -> np.ndarray:
            return self.scaled(self.response.means(x, sample), 0.5 / len(sample))

        def solve(x: np.ndarray, count: int, truth: np.ndarray) -> Reached:
            offsets = self._offsets(truth, plain(x)) if count else 0
            radii = 0.03 if count else 0.15, 1e-5 if self.is_certain else 2e-3
            return polish_without_gradients(lambda x: plain(x) + offsets, x, radii)

        return self._rounds(x, solve, 1)

    def _rounds(
        self, x: np.ndarray, solve: Callable[[np.ndarray, int, np.ndarray], Reached], fewest: int
    ) -> Reached:
        """Solve, until the large sample finds each limit met, and met closely if it binds."""
        reached, (truth, _), is_met = Reached(x, False), self._truth(x), False
        for count in range(_MOST_ROUNDS):
            x, before = reached.x, truth
            reached = self._stage(
                f"round {count}",
                reached,
                lambda x=x, count=count, truth=truth: solve(x, count, truth),
            )
            truth, slack = self._truth(reached.x)
            is_met = (truth[1:] <= slack).all()
            is_close = (abs(truth[1:]) <= slack) | (abs(truth - before)[1:] <= slack)
            is_stuck = np.array_equal(x, reached.x)
            if count + 1 >= fewest and (is_stuck or (is_met and is_close.all())):
                return reached
        return Reached(reached.x, reached.settled and bool(is_met))

    def _truth(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled outcomes with their margins, and how much of each margin may be spent."""
        scaled = self.scaled
        if not self.goal.limits:
            return np.zeros(1), np.zeros(0)
        found = self.check(x)
        value, stderr, low, high = (
            getattr(found, k)[scaled.rows] for k in ("value", "stderr", "low", "high")
        )
        side = np.where(scaled.signs > 0, high - value, value - low)
        margin = np.maximum(_MARGIN * np.nan_to_num(stderr), np.nan_to_num(side))
        least = 0.5 / self.whole.plan.paths
        plain, safe = (scaled.of_rows(value + k * scaled.signs * margin, least) for k in (0, 1))
        extra = 1e-6 if self.is_certain else 0
        return safe + extra, ((safe - plain) / 4 + extra / 2 + 1e-12)[1:]

    def _offsets(self, truth: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """What makes the small sample agree with the large one. Far out, a logit tells nothing."""
        is_far = self.scaled.is_logit & (abs(truth) > 0.7)
        return np.where(is_far, 0, truth - seen) * (np.arange(len(seen)) > 0)

    @property
    def _is_chance(self) -> np.ndarray:
        return np.array([bool(x.tests) for x in self.response.experiment.outcomes.values()])

    def _stage(self, name: str, like: PyTree, compute: Callable[[], PyTree]) -> PyTree:
        self.runner.progress(self.done, self.done + 3)
        self.done += 1
        return self.runner.checkpoint.remember(f"optimize {name}", like, compute)
