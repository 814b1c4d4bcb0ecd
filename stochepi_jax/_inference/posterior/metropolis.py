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


@np.errstate(invalid="ignore")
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
    points, (count, size) = walkers.points, walkers.points.shape
    normals = random.normal(size=points.shape) @ proposal.root.T
    is_independent = random.uniform(size=count) < proposal.share
    spread = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
    lengths = 2.4 / size**0.5 * np.exp(random.uniform(-1.2, 0.1, (count, 1)))
    trials = np.where(
        is_independent[:, None], proposal.centre + spread * normals, points + lengths * normals
    )
    tried, prior = target.log_likelihoods(trials, random, miss), target.unknowns.log_prior
    ratio = power * (tried - walkers.logliks) + prior(trials) - prior(points)
    ratio += is_independent * (proposal.log_density(points) - proposal.log_density(trials))
    taken = np.log(random.uniform(size=count)) < ratio
    moved = np.where(taken[:, None], trials, points), np.where(taken, tried, walkers.logliks)
    return Walkers(*moved), taken[is_independent]
