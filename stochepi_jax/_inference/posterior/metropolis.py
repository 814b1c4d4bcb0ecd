"""Metropolis-Hastings moves, which stay exact when the likelihood is a filter's estimate."""

from typing import NamedTuple

import numpy as np

from .target import Target

# Degrees of freedom of the independent proposal, whose tails must cover the posterior's.
_FREEDOM = 5


class Walkers(NamedTuple):
    """Points on the unconstrained scale. Each keeps its estimate until it moves."""

    points: np.ndarray
    logliks: np.ndarray

    def at(self, places: np.ndarray) -> "Walkers":
        return Walkers(self.points[places], self.logliks[places])

    def replaced(self, taken: np.ndarray, by: "Walkers") -> "Walkers":
        points = np.where(taken[:, None], by.points, self.points)
        return Walkers(points, np.where(taken, by.logliks, self.logliks))


class Proposal(NamedTuple):
    """A draw from a t law in the shape of the posterior, or else a step of a random walk.

    Attributes:
        root: of the covariance.
        share: of the independent draws.
    """

    centre: np.ndarray
    root: np.ndarray
    share: float

    @staticmethod
    def like(points: np.ndarray, share: float = 0.5) -> "Proposal":
        covariance = np.atleast_2d(np.cov(points.T))
        # Points that have all but coincided must be able to spread again.
        covariance += np.diag(1e-3 * np.diag(covariance) / len(points) ** 0.5 + 1e-14)
        return Proposal(points.mean(axis=0), np.linalg.cholesky(covariance), share)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        squares = (np.linalg.solve(self.root, (points - self.centre).T) ** 2).sum(axis=0)
        return -(_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM)

    def independent(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        spread = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (*shape, 1)))
        return self.centre + spread * (random.normal(size=(*shape, len(self.root))) @ self.root.T)

    def near(self, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
        lengths = 2.4 / len(self.root) ** 0.5 * np.exp(random.uniform(-1.2, 0.1, (len(points), 1)))
        return points + lengths * (random.normal(size=points.shape) @ self.root.T)


def swept(
    target: Target,
    walkers: Walkers,
    proposal: Proposal,
    random: np.random.Generator,
    power: float = 1.0,
    miss: float = -np.inf,
) -> tuple[Walkers, np.ndarray]:
    """Try one move of each walker, with the likelihood to a `power`.

    Returns:
        The walkers, and for each that drew independently whether it moved.
    """
    count = len(walkers.points)
    is_independent = random.uniform(size=count) < proposal.share
    afar, near = proposal.independent((count,), random), proposal.near(walkers.points, random)
    points = np.where(is_independent[:, None], afar, near)
    trials = Walkers(points, target.log_likelihoods(points, random, miss))
    new, old = (_weights(target, x, proposal, is_independent, power) for x in (trials, walkers))
    taken = _taken(new, old, random)
    return walkers.replaced(taken, trials), taken[is_independent]


def walked(
    target: Target, walkers: Walkers, proposal: Proposal, steps: int, random: np.random.Generator
) -> tuple[list[Walkers], float]:
    """Try many moves of each walker. Independent draws wait for no other, so they are one batch.

    Returns:
        The walkers after each step, and the share of the independent draws that were taken.
    """
    count = len(walkers.points)
    is_independent = random.permutation(steps) < np.ceil(proposal.share * steps)
    points = proposal.independent((is_independent.sum() * count,), random)
    afar = Walkers(points, target.log_likelihoods(points, random))
    weights = _weights(target, afar, proposal, True)
    places = iter(np.arange(len(points)).reshape(-1, count))
    path, moves, own = [], 0, _weights(target, walkers, proposal, True)
    for independently in is_independent:
        if independently:
            at = next(places)
            taken = _taken(weights[at], own, random)
            walkers, own = walkers.replaced(taken, afar.at(at)), np.where(taken, weights[at], own)
            moves += taken.sum()
        else:
            walkers = swept(target, walkers, proposal._replace(share=0), random)[0]
            own = _weights(target, walkers, proposal, True)
        path.append(walkers)
    return path, moves / len(points)


def _weights(
    target: Target,
    walkers: Walkers,
    proposal: Proposal,
    is_independent: np.ndarray | bool,
    power: float = 1.0,
) -> np.ndarray:
    """The logarithms whose difference, from one point to the next, decides a move."""
    density = power * walkers.logliks + target.unknowns.log_prior(walkers.points)
    return density - is_independent * proposal.log_density(walkers.points)


@np.errstate(invalid="ignore")
def _taken(new: np.ndarray, old: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.log(random.uniform(size=len(new))) < new - old
