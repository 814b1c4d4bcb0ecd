"""Find the top of a noisy log-likelihood from near it, and measure its curvature."""

from typing import NamedTuple

import numpy as np

from .judging import Climb, gradient_agrees, judge
from .objective import Found, Objective, Probes, Search, is_possible
from .quadratic import Round, firm, newton_step

_MOST_ROUNDS, _MOST_POOLED, _AT_THE_CENTRE = 20, 3, 4
QUICK_FILTER = 0.005
# The trust region: at first so many standard errors for each parameter, and never more than
# the second on the unconstrained scale.
_FIRST_RADIUS, _LONGEST_MOVE = 3.0, 0.8


class Summit(NamedTuple):
    """The end of a climb by Newton's method.

    Attributes:
        information: minus the Hessian.
        jitter: the Monte Carlo covariance of the climb's place.
        level: whether fresh random numbers found no more to gain.
        scatter: the standard deviation of a single filter there.
        trusts_gradient: whether the gradient agreed with the values all along.
    """

    climb: Climb
    information: np.ndarray
    jitter: np.ndarray
    level: bool
    scatter: float = 0.0
    trusts_gradient: bool = False

    @property
    def z(self) -> np.ndarray:
        return self.climb.z

    @property
    def loss(self) -> float:
        """How far below the top its own Monte Carlo error is expected to leave it."""
        return float(np.trace(firm(self.information) @ self.jitter)) / 2


def probe_for(scatter: float) -> float:
    """In standard errors. Wide probes see past the noise, but find a smoothed surface's top."""
    return float(np.clip(2 * np.sqrt(scatter), 0.15, 1.6))


def by_response_surface(
    objective: Objective, climb: Climb, random: np.random.Generator, goal: float = np.inf
) -> Search[Summit]:
    """Newton's method, with the slope and curvature from a regression on scattered points.

    Each move is judged beside a shorter one, a longer one and none. It stops once two rounds in a
    row promise a gain that is small or lost in their own noise, or once it has reached `goal`.
    """
    size, snapped = len(climb.z), objective.transform.snapped
    sloped, radius, calm = objective.trusts_gradient, _FIRST_RADIUS * size**0.5, 0
    information = jitter = np.zeros((size, size))
    earlier: list[Round] = []
    scatter, judged, probe, narrowing = np.inf, 0.0, 1.0, 1.0
    # Where a filter costs next to nothing, more and nearer probes find the top more closely.
    is_quick = objective.problem.seconds < QUICK_FILTER
    fewest = 40 if is_quick else 8
    for _ in range(_MOST_ROUNDS):
        z, shape = climb.z, climb.shape
        pairs = max(6, size + 4) if sloped else max(fewest, (size + 1) * (size + 2) * 3 // 4)
        offsets = _design(random, pairs, size) @ (probe * shape).T
        points = snapped(z + np.r_[offsets, -offsets, np.zeros((_AT_THE_CENTRE, size))])
        shared = np.r_[np.tile(objective.fresh(pairs), 2), objective.fresh(_AT_THE_CENTRE)]
        found = yield Probes(points, shared, gradient=sloped)
        usable, centre = is_possible(found.values), found.values[-_AT_THE_CENTRE:]
        if not is_possible(centre).any():
            break
        if usable.mean() < 0.8:
            climb, calm = climb._replace(shape=shape / 3), 0
            continue
        variance = (
            float(np.var(centre, where=is_possible(centre))) * len(centre) / (len(centre) - 1)
        )
        latest = Round(z, narrowing, sloped, variance, points[usable], *(x[usable] for x in found))
        earlier = [*(x for x in earlier[-_MOST_POOLED:] if x.adds_to(latest, shape)), latest]
        scatter = float(np.sqrt(np.mean([each.variance for each in earlier])))
        above, below = (Found(*(x[k * pairs :][:pairs] for x in found)) for k in (0, 1))
        at_centre = float(np.median(centre)), max(scatter, judged)
        # Probes that are still far too wide say little of the gradient between them.
        is_near = at_centre[0] - np.median(found.values) < 1.5 * size * probe**2 + scatter
        if sloped and is_near and not gradient_agrees(offsets, above, below, *at_centre):
            sloped, calm = False, 0
            continue
        step = newton_step(objective, z, shape, earlier, sloped)
        information, jitter = step.information, step.jitter

        length = min(1, radius / max(np.sqrt(2 * step.gain), 1e-9))
        move = step.move * min(length, _LONGEST_MOVE / max(abs(step.move).max(), 1e-9))
        rivals = (
            [] if step.is_calm else [z + move / 3, z + 2.5 * move, points[found.values.argmax()]]
        )
        trials = snapped(np.array([z + move, z, *rivals]))
        verdict = yield from judge(objective, list(trials), 2 if step.gain > 3 * scatter else 3)
        chosen = verdict.choice(2.5 if step.is_calm else 1.5)
        radius = max(radius * (1.5, 0.3, 0.5, 2.5, 1)[chosen], 0.5)
        climb = climb.moved(trials[chosen], verdict.values[chosen])._replace(shape=step.shape)
        judged = verdict.scatter
        noise = max(scatter, judged)
        # A ridge that bends within the probes' reach looks shorter than it is.
        bends = step.misfit > 2 * noise + 0.02 and step.gain < size and narrowing > 0.3
        narrowing *= 0.7 if bends else 1.15 if step.misfit < 1.2 * noise and not calm else 1
        narrowing = min(narrowing, 1)
        wanted = probe_for(noise) * narrowing * (0.6 if is_quick and size > 1 else 1)
        if sloped:
            # Gradients show the curvature from far nearer than values do.
            wobble = (found.slopes[-_AT_THE_CENTRE:] @ step.shape).var(axis=0, ddof=1).mean()
            wanted = float(np.clip(2.5 * np.sqrt(wobble), 0.2, 1.2))
        calm = calm + 1 if step.is_calm and wanted >= probe / 2 and not bends else 0
        probe = wanted
        if calm == 2 or climb.trace[-1] >= goal:
            break
    return Summit(climb, information, jitter, calm == 2, scatter, sloped)


def _design(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points whose coordinates are uncorrelated, each with a spread of 1."""
    return np.linalg.qr(random.normal(size=(count, size)))[0] * count**0.5
