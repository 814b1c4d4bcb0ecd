"""Find the top of a noisy log-likelihood from near it, and measure its curvature."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Numeric
from .judging import Climb, gradient_agrees, judge
from .objective import Found, Objective, Probes, Search, is_possible

_MOST_ROUNDS, _MOST_POOLED, _AT_THE_CENTRE = 20, 3, 4
# On the unconstrained scale, a direction that is less sure than this is probed no more widely.
_WIDEST = 0.6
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


def firm(information: np.ndarray, least: float = 1 / _WIDEST**2) -> np.ndarray:
    """With no direction flatter than `least`."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes * np.maximum(curvatures, least)) @ axes.T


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
    earlier: list[_Round] = []
    scatter, judged, probe, narrowing = np.inf, 0.0, 1.0, 1.0
    for _ in range(_MOST_ROUNDS):
        z, shape = climb.z, climb.shape
        pairs = max(6, size + 4) if sloped else max(8, (size + 1) * (size + 2) * 3 // 4)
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
        latest = _Round(z, narrowing, sloped, variance, points[usable], *(x[usable] for x in found))
        earlier = [*(x for x in earlier[-_MOST_POOLED:] if x.adds_to(latest, shape)), latest]
        scatter = float(np.sqrt(np.mean([each.variance for each in earlier])))
        above, below = (Found(*(x[k * pairs :][:pairs] for x in found)) for k in (0, 1))
        at_centre = float(np.median(centre)), max(scatter, judged)
        # Probes that are still far too wide say little of the gradient between them.
        is_near = at_centre[0] - np.median(found.values) < 1.5 * size * probe**2 + scatter
        if sloped and is_near and not gradient_agrees(offsets, above, below, *at_centre):
            sloped, calm = False, 0
            continue
        step = _newton_step(objective, z, shape, earlier, sloped)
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
        # A ridge that bends within the probes' reach looks shorter and flatter than it is.
        bends = step.misfit > 2 * noise + 0.02 and step.gain < size and narrowing > 0.3
        narrowing *= 0.7 if bends else 1.15 if step.misfit < 1.2 * noise and not calm else 1
        narrowing = min(narrowing, 1)
        wanted = probe_for(noise) * narrowing
        if sloped:
            # Gradients show the curvature from far nearer than values do.
            wobble = (found.slopes[-_AT_THE_CENTRE:] @ step.shape).var(axis=0, ddof=1).mean()
            wanted = float(np.clip(2.5 * np.sqrt(wobble), 0.2, 1.2))
        calm = calm + 1 if step.is_calm and wanted >= probe / 2 and not bends else 0
        probe = wanted
        if calm == 2 or climb.trace[-1] >= goal:
            break
    return Summit(climb, information, jitter, calm == 2, scatter, sloped)


class _Round(NamedTuple):
    centre: np.ndarray
    narrowing: float
    sloped: bool
    variance: float
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    def adds_to(self, latest: "_Round", shape: Numeric) -> bool:
        """Whether its points lie where a later round's quadratic should hold."""
        offsets = (np.linalg.solve(shape, (x.points - latest.centre).T) for x in (self, latest))
        mine, theirs = (np.mean(x**2) for x in offsets)
        alike = self.sloped == latest.sloped and self.narrowing <= latest.narrowing
        return alike and mine <= 2 * theirs


class _Step(NamedTuple):
    """`gain` is what the move promises, `shape` is a root of the covariance, and `misfit` is the
    scatter of the values about their quadratic."""

    move: Numeric
    gain: float
    shape: Numeric
    information: Numeric
    jitter: Numeric
    is_calm: bool
    misfit: float


def _newton_step(
    objective: Objective,
    z: Numeric,
    shape: Numeric,
    seen: list[_Round],
    sloped: bool,
) -> _Step:
    points, values, slopes = map(np.concatenate, zip(*(x[-3:] for x in seen), strict=True))
    back: Numeric = np.linalg.inv(shape)
    offsets = (points - z) @ back.T
    gradient, curvature, noise, misfit = (
        _from_gradients(offsets, slopes @ shape) if sloped else _from_values(offsets, values)
    )
    # One round may change the scale only so much, since its curvature is itself noisy.
    trusted: Numeric = firm(back.T @ firm(curvature, 0.3) @ back)
    inverse: Numeric = np.linalg.inv(trusted)
    move, jitter = inverse @ back.T @ gradient, inverse @ back.T @ noise @ back @ inverse
    move = to_whole_numbers(objective, z, move, trusted)
    gain, chance = (
        gradient @ back @ move - move @ trusted @ move / 2,
        np.trace(trusted @ jitter) / 2,
    )
    stretch = np.linalg.svd(back @ np.linalg.cholesky(inverse), compute_uv=False)
    # Once several rounds have seen the same place, what still moves the scale is their noise.
    is_settled = len(seen) > 2 or (stretch.min() > 0.4 and stretch.max() < 1.8)
    is_calm = gain < 0.02 * len(z) + 2 * chance and is_settled
    new = np.linalg.cholesky(inverse)
    information = back.T @ curvature @ back
    return _Step(move, max(float(gain), 0), new, information, jitter, bool(is_calm), misfit)


def to_whole_numbers(
    objective: Objective, z: np.ndarray, move: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """The move with any counts rounded, and the other parameters at their best for that."""
    whole = objective.transform.whole
    change = objective.transform.snapped(z + move) - z - move
    others = information[np.ix_(~whole, ~whole)]
    change[~whole] = -np.linalg.solve(others, information[np.ix_(~whole, whole)] @ change[whole])
    return move + change


def _from_gradients(offsets: np.ndarray, slopes: np.ndarray) -> tuple[Numeric, ...]:
    """The slope at the centre, minus the Hessian, that slope's covariance, and the misfit."""
    design = np.c_[np.ones(len(offsets)), offsets]
    fitted = np.linalg.lstsq(design, slopes)[0]
    noise = np.atleast_2d(np.cov((slopes - design @ fitted).T)) / (len(design) - len(fitted))
    return fitted[0], -(fitted[1:] + fitted[1:].T) / 2, noise, 0.0


def _from_values(offsets: np.ndarray, values: Numeric) -> tuple[Numeric, ...]:
    size = offsets.shape[1]
    i, j = np.triu_indices(size)
    design = np.c_[offsets, offsets[:, i] * offsets[:, j], np.ones(len(offsets))]
    # A point that has fallen off a cliff is noisier, and far from any quadratic.
    drops = values.max() - values
    weights = 1 / np.maximum(drops / (2 * np.median(drops) + 1), 1)
    design, values = design * weights[:, None], -drops * weights
    fitted = np.linalg.lstsq(design, values, rcond=1e-9)[0]
    variance = ((values - design @ fitted) ** 2).sum() / max(len(design) - len(fitted), 1)
    upper = np.zeros((size, size))
    upper[i, j] = fitted[size:-1]
    noise = variance * np.linalg.pinv(design.T @ design)[:size, :size]
    return fitted[:size], -(upper + upper.T), noise, variance**0.5


def _design(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points whose coordinates are uncorrelated, each with a spread of 1."""
    return np.linalg.qr(random.normal(size=(count, size)))[0] * count**0.5
