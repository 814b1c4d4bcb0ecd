"""Cheap judged steps near a top whose curvature is known: for other starts, bounds and profiles."""

import numpy as np

from .judging import Climb, judge
from .objective import Objective, Probes, Search, is_possible
from .quadratic import firm, to_whole_numbers
from .response_surface import QUICK_FILTER, Summit, probe_for

# On the unconstrained scale.
_LONGEST_MOVE, _STRIDE, _LEAPS = 0.8, 0.5, (-6, -3, -1.5, 1.5, 3, 6)
_MOST_STRIDES = 4


def ascend(
    objective: Objective,
    climb: Climb,
    summit: Summit,
    moving: np.ndarray | None = None,
    goal: float = np.inf,
    steps: int = 8,
) -> Search[Climb]:
    """Newton steps with the summit's curvature, until they gain nothing or reach `goal`.

    Args:
        moving: a mask of the parameters that may change. The default is all.
    """
    moving = np.ones(len(climb.z), bool) if moving is None else moving
    information, size = firm(summit.information), int(moving.sum())
    axes = np.zeros((size, len(moving)))
    axes[:, moving] = np.linalg.cholesky(np.linalg.inv(information[np.ix_(moving, moving)])).T
    scatter, reach, refused = summit.scatter, 1.0, 0
    for _ in range(steps if size else 0):
        z = climb.z
        if objective.trusts_gradient:
            found = yield Probes(np.array([z, z]), objective.fresh(2), gradient=True)
            slope = axes @ found.slopes.mean(axis=0)
        else:
            width, shared = probe_for(scatter), np.tile(objective.fresh(2 * size), 2)
            offsets = width * np.r_[axes, axes]
            values = (yield Probes(z + np.r_[offsets, -offsets], shared)).values
            values = np.where(is_possible(values), values, values.max() - 100).clip(-1e30)
            slope = np.subtract(*values.reshape(2, 2, size).mean(axis=1)) / (2 * width)
        move = slope @ axes
        move *= reach * min(1, _LONGEST_MOVE / max(abs(move).max(), 1e-9))
        move = to_whole_numbers(objective, z, move, information) * moving
        trials = objective.transform.snapped(z + np.outer([1, 0, 0.35, 2.2], move))
        verdict = yield from judge(objective, list(trials), 2)
        chosen, scatter = verdict.choice(1), verdict.scatter
        climb = climb.moved(trials[chosen], verdict.values[chosen])
        reach = min(reach * (1, 0.2, 0.6, 1.5)[chosen], 2)
        gained = verdict.values[chosen] - verdict.values[1] > verdict.error + 1e-3
        refused = 0 if gained else refused + 1
        if refused == 2 or climb.trace[-1] >= goal:
            break
    return climb


def leap(objective: Objective, summit: Summit) -> Search[tuple[Climb, float]]:
    """Try long moves along each flat axis, and give the climb and its gain beyond their error.

    Newton's method only creeps towards a bound, and out of the plain that lies before one.
    """
    climb, transform, gain = summit.climb, objective.transform, 0.0
    for i in np.flatnonzero(np.diag(summit.information) < 1):
        z, axis = climb.z, np.arange(len(climb.z)) == i
        lengths = (*_LEAPS, transform.start[i] - z[i])
        trials = transform.snapped(z + np.outer(lengths, axis))
        found = yield Probes(trials, objective.fresh(1).repeat(len(trials)))
        best = trials[found.values.argmax()]
        if found.values.max() < climb.trace[-1] - 3 * summit.scatter:
            continue
        verdict = yield from judge(objective, [z, best], 4)
        if verdict.choice(0):
            climb = climb.moved(best, verdict.values[1])
            gain += max(verdict.values[1] - verdict.values[0] - 2 * verdict.error, 0)
    return climb, gain


def walk_ridge(objective: Objective, summit: Summit) -> tuple[Summit, float]:
    """Stride each way in the least sure parameter with the rest refitted, and give the best place
    and its gain. The curvature is lowered if the ridge proves longer than it implies.

    Newton's straight probes and moves cannot follow a ridge that is both flat and bent.
    """
    i = int(np.diag(np.linalg.inv(firm(summit.information))).argmax())
    sides = objective.run_together([_strides(objective, summit, i, side) for side in (-1, 1)])
    best = max((*sides[0], *sides[1]), key=lambda climb: climb.trace[-1])
    replicates = 96 if objective.problem.seconds < QUICK_FILTER else 12
    verdict = objective.run(judge(objective, [summit.z, best.z], replicates))
    gain = float(verdict.values[1] - verdict.values[0]) if verdict.choice(1) else 0.0
    climb = summit.climb.moved(best.z, verdict.values[1]) if gain else summit.climb
    drops = [max(verdict.values.max() - side[-1].trace[-1], 0.5) for side in sides]
    lengths = [abs(side[-1].z[i] - climb.z[i]) for side in sides]
    spread = float(np.mean(np.divide(lengths, np.sqrt(2 * np.array(drops)))))
    expected = np.linalg.inv(firm(summit.information, 1e-6))[i, i]
    if spread**2 > expected:
        information = firm(summit.information, 1e-6)
        information[i, i] -= 1 / expected - 1 / spread**2
        summit = summit._replace(information=information)
    return summit._replace(climb=climb), gain


def _strides(objective: Objective, summit: Summit, i: int, side: int) -> Search[list[Climb]]:
    covariance, rest = np.linalg.inv(firm(summit.information)), np.arange(len(summit.z)) != i
    stride, climb, visited = side * _STRIDE * covariance[i] / covariance[i, i], summit.climb, []
    for _ in range(_MOST_STRIDES):
        guess = climb._replace(z=objective.transform.snapped(climb.z + stride))
        reached = yield from ascend(objective, guess, summit, rest, steps=2)
        value = (yield from judge(objective, [reached.z], 4)).values[0]
        stride, climb = reached.z - climb.z, summit.climb.moved(reached.z, value)
        visited.append(climb)
        if value < max(x.trace[-1] for x in (summit.climb, *visited)) - 0.8:
            break
    return visited
