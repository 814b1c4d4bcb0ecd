"""Climb a log-likelihood from several starts, until they agree."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..review import MOST_SCATTER
from .approach import NARROW, by_adam, by_evolution, no_lower_than
from .ascent import ascend, leap, walk_ridge
from .iterated import maximize_by_iterated_filtering
from .judging import Climb, check_gradient, judge
from .objective import Objective, Search, is_possible
from .quadratic import firm
from .response_surface import Summit, by_response_surface
from .smooth import smooth_climbs, smooth_summit

_SCREENED = 8
# Where the starts disagree, so many more pairs of them are tried.
_MOST_RETRIES = 2
_MOST_WALKS, _WORTH_ANOTHER_CLIMB = 2, 0.25
# A search by values alone takes about 100 filters for the square of its parameters. Up to the first
# of these seconds it needs no gradient. Beyond the second, nothing is tried again.
_CHEAP, _DEAR = 250, 6000
_MOST_FOR_VALUES = 12
# Particles grow fourfold while filters scatter by more than this, and take at most so many seconds.
# Where the fit cannot converge without them, a filter may take longer.
_PRECISE, _CHEAP_FILTER, _LARGEST_FILTER, _MOST_PARTICLES = 0.8, 0.25, 5.0, 2**17
_SMOOTH_AGREEMENT = 0.1
# On the unconstrained scale.
_UNSURE, _FAR_LOWER = 0.2, 3.5


class Optimum(NamedTuple):
    """The best summit, and the objective as the search left it.

    Attributes:
        others: where the other climbs ended.
        runner_up: how far below it the next best climb ended, or NaN if there was only one.
        agreed: whether that is near enough, or there was only one.
        approaches: where the first climbs stood before Newton's method, on the widest hills.
    """

    objective: Objective
    summit: Summit
    others: list[Climb]
    runner_up: float
    agreed: bool
    approaches: Sequence[Climb] = ()

    @property
    def precise(self) -> bool:
        return _is_precise(self.summit)

    @property
    def traces(self) -> list[list[float]]:
        """The values along each climb, the best first."""
        climbs = self.summit.climb, *self.others
        return [[x if is_possible(x) else -np.inf for x in climb.trace] for climb in climbs]


def maximize(objective: Objective, starts: int, random: np.random.Generator) -> Optimum:
    points = _screened(objective, objective.transform.start, starts, random)
    if objective.has_gradient and not (objective.noisy and _is_cheap(objective)):
        objective = objective.trusting(objective.run(check_gradient(objective, points[0], random)))
    if objective.smooth:
        found = _of_smooth(objective, points, starts > 1, random)
        # Far from the top, a steep slope in one parameter can hide a missing one in another.
        if objective.run(check_gradient(objective, found.summit.z, random)):
            return found
        objective, points = objective.trusting(False), np.r_[[found.summit.z], points[1:]]
    return _of_noisy(objective, points, starts > 1, random)


def _cost(objective: Objective) -> float:
    return 100 * objective.problem.seconds * len(objective.transform.names) ** 2


def _is_cheap(objective: Objective) -> bool:
    return _cost(objective) < _CHEAP and len(objective.transform.names) <= _MOST_FOR_VALUES


def _screened(
    objective: Objective, centre: np.ndarray, starts: int, random: np.random.Generator
) -> np.ndarray:
    """The global stage: `centre`, and the best of many points that are scattered about it."""
    count = _SCREENED * (starts - 1)
    spread = random.uniform(0.2, 1.5, (count, 1)) * random.normal(size=(count, len(centre)))
    points = objective.transform.snapped(centre + np.r_[np.zeros((1, len(centre))), spread])
    values = objective.values_at(points).values
    order = [0, *(1 + np.argsort(-values[1:]))]
    # Only a search by values can leave a place where the likelihood is zero.
    usable = np.isfinite(values) if objective.noisy else is_possible(values)
    if not usable.any():
        raise InputError(
            "the likelihood is zero at the start and all around it; `likelihood` says at which "
            "observation, so mend that or start elsewhere with --set"
        )
    return points[[place for place in order if usable[place]][:starts]]


def _of_smooth(
    objective: Objective, points: np.ndarray, compare: bool, random: np.random.Generator
) -> Optimum:
    climbs, gap = [], np.nan
    for retry in range(1 + _MOST_RETRIES * compare):
        points = _screened(objective, climbs[0].z, 3, random)[1:] if retry else points
        climbs = sorted([*climbs, *smooth_climbs(objective, points)], key=lambda x: -x.trace[-1])
        gap = climbs[0].trace[-1] - climbs[1].trace[-1] if climbs[1:] else np.nan
        if gap <= _SMOOTH_AGREEMENT:
            break
    agreed = not compare or gap <= _SMOOTH_AGREEMENT
    return Optimum(objective, smooth_summit(objective, climbs[0]), climbs[1:], gap, agreed)


def _of_noisy(
    objective: Objective, points: np.ndarray, compare: bool, random: np.random.Generator
) -> Optimum:
    climbs = _approached(objective, points, random, _is_cheap(objective) or not objective.noisy)
    best, *waiting = sorted(climbs, key=lambda climb: -climb.trace[-1])
    if not is_possible(best.trace[-1]) and not _may_grow(objective, _CHEAP_FILTER):
        return Optimum(objective, _nowhere(best), waiting, np.nan, False)
    objective, summit = _to_the_top(objective, best, random)
    ended, gap = _with_little_noise(objective, summit, climbs, random), np.nan
    retries = _MOST_RETRIES * compare * (_cost(objective) < _DEAR)
    # Near enough to be on the same hill. The summit's own rounds say whether it is that hill's top.
    agreement = max(1, len(best.z) / 4)
    for _ in range(2 * retries + 3):
        goal = summit.climb.trace[-1] - (agreement + summit.scatter) / 2
        if not is_possible(goal):
            break
        followers = [_follow(objective, climb, summit, goal, random) for climb in waiting]
        if not (ended := ended + objective.run_together(followers)):
            break
        verdict = objective.run(judge(objective, [summit.z, *(x.z for x in ended)], 4))
        rival = int(verdict.values[1:].argmax())
        gap, waiting = verdict.values[0] - verdict.values[1 + rival], []
        if -gap > agreement / 5 + 2 * verdict.error:
            climb = ended.pop(rival)
            # The others on that hill may not have reached its top yet.
            near = np.delete(verdict.values[1:], rival) > verdict.values[1 + rival] - 3
            waiting = list(itertools.compress(ended, near))
            ended = [*itertools.compress(ended, ~near), summit.climb]
            objective, summit = _to_the_top(objective, climb, random)
        elif gap <= agreement + 2 * verdict.error:
            return Optimum(objective, summit, ended, gap, True, climbs)
        elif retries:
            retries, points = retries - 1, _screened(objective, summit.z, 3, random)[1:]
            waiting = _approached(objective, points, random, True)
        else:
            break
    return Optimum(objective, summit, ended + waiting, gap, not compare, climbs)


def _with_little_noise(
    objective: Objective, summit: Summit, climbs: list[Climb], random: np.random.Generator
) -> list[Climb]:
    """Those that rival the summit, of climbs with the unsure noise intensities held far lower.

    A smooth series often has a second top there, which is too narrow to be found from above.
    """
    held = objective.intensities & _are_unsure(summit) & objective.noisy
    if not (held.any() and _is_cheap(objective)) or held.all() or summit.scatter < 0.01:
        return []

    def search(z: np.ndarray, seed: int) -> Search[Climb]:
        lowered = np.where(held, summit.z - _FAR_LOWER, z)
        climb = yield from by_evolution(objective, lowered, seed, held)
        return (yield from no_lower_than(objective, lowered, climb))

    found = objective.run_together([search(x.z, int(random.integers(2**31))) for x in climbs[:2]])
    return [climb for climb in found if climb.trace[-1] > summit.climb.trace[-1] - 1]


def _approached(
    objective: Objective, points: np.ndarray, random: np.random.Generator, by_values: bool
) -> list[Climb]:
    """A climb from each point to near a top, by the cheapest means that can be trusted."""
    if by_values:
        seeds = random.integers(2**31, size=len(points)).tolist()
        searches = [by_evolution(objective, *each) for each in zip(points, seeds, strict=True)]
        climbs = objective.run_together(searches)
    elif objective.trusts_gradient:
        climbs = objective.run_together([by_adam(objective, z) for z in points])
    else:
        ends = zip(*maximize_by_iterated_filtering(objective, points), strict=True)
        climbs = [Climb(z, NARROW * np.eye(len(z)), tuple(trace)) for z, trace in ends]
    pairs = zip(points, climbs, strict=True)
    return objective.run_together([no_lower_than(objective, *pair) for pair in pairs])


def _to_the_top(
    objective: Objective, climb: Climb, random: np.random.Generator
) -> tuple[Objective, Summit]:
    """Finish a climb, with as many particles as that needs."""
    while _may_grow(objective, _CHEAP_FILTER):
        if objective.run(judge(objective, [climb.z], 12)).scatter <= _PRECISE:
            break
        objective = objective.with_paths(4 * objective.problem.program.paths)
    summit, walks = _nowhere(climb), _MOST_WALKS * _is_cheap(objective)
    for _ in range(5 + walks):
        summit = objective.run(by_response_surface(objective, climb, random))
        objective, climb = objective.trusting(summit.trusts_gradient), summit.climb
        if (
            not _is_precise(summit)
            and objective.trusts_gradient
            and len(climb.z) <= _MOST_FOR_VALUES
        ):
            objective = objective.trusting(False)
            continue
        if not _is_precise(summit) and _may_grow(objective, _LARGEST_FILTER):
            objective = objective.with_paths(4 * objective.problem.program.paths)
            continue
        if not is_possible(climb.trace[-1]):
            break
        climb, gain = objective.run(leap(objective, summit))
        if climb is summit.climb and walks and len(climb.z) > 1 and _are_unsure(summit).any():
            summit, gain = walk_ridge(objective, summit)
            climb, walks = summit.climb, walks - 1
        elif climb is not summit.climb and gain < _WORTH_ANOTHER_CLIMB:
            # Beside a bound, the other parameters have another best.
            climb = objective.run(ascend(objective, climb, summit, climb.z == summit.z, steps=4))
        if gain < _WORTH_ANOTHER_CLIMB:
            return objective, summit._replace(climb=climb)
    return objective, summit._replace(climb=climb, level=False)


def _are_unsure(summit: Summit) -> np.ndarray:
    return np.diag(np.linalg.inv(firm(summit.information))) > _UNSURE**2


def _follow(
    objective: Objective, climb: Climb, summit: Summit, goal: float, random: np.random.Generator
) -> Search[Climb]:
    """Take another start as high as the summit, or else to its own top."""
    if climb.trace[-1] < goal and is_possible(goal):
        climb = yield from ascend(objective, climb, summit, goal=goal)
    if climb.trace[-1] < goal - 2 * summit.scatter and _cost(objective) < _DEAR:
        climb = (yield from by_response_surface(objective, climb, random, goal)).climb
    return climb


def _is_precise(summit: Summit) -> bool:
    return summit.scatter <= MOST_SCATTER and summit.loss <= 0.2 + 0.05 * len(summit.z)


def _may_grow(objective: Objective, seconds: float) -> bool:
    """Particles that the user chose stay as they are."""
    problem = objective.problem
    has_room = 4 * problem.seconds <= seconds and 4 * problem.program.paths <= _MOST_PARTICLES
    return objective.noisy and has_room and "particles" not in problem.given


def _nowhere(climb: Climb) -> Summit:
    nothing = np.zeros((len(climb.z), len(climb.z)))
    return Summit(climb, nothing, nothing, False, np.inf)
