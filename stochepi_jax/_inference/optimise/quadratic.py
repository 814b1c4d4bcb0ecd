"""Regress a quadratic on scattered values or gradients, and step to its top."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Numeric
from .objective import Objective

# On the unconstrained scale, a direction that is less sure than this is probed no more widely.
_WIDEST = 0.6


def firm(information: np.ndarray, least: float = 1 / _WIDEST**2) -> np.ndarray:
    """With no direction flatter than `least`."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes * np.maximum(curvatures, least)) @ axes.T


class Round(NamedTuple):
    """Points scattered about a `centre`, where single filters have that `variance`."""

    centre: np.ndarray
    narrowing: float
    sloped: bool
    variance: float
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    def adds_to(self, latest: "Round", shape: Numeric) -> bool:
        """Whether its points lie where a later round's quadratic should hold."""
        offsets = (np.linalg.solve(shape, (x.points - latest.centre).T) for x in (self, latest))
        mine, theirs = (np.mean(x**2) for x in offsets)
        alike = self.sloped == latest.sloped and self.narrowing <= latest.narrowing
        return alike and mine <= 2 * theirs


class Step(NamedTuple):
    """`gain` is what the move promises, `shape` is a root of the covariance, and `misfit` is the
    scatter of the values about their quadratic."""

    move: Numeric
    gain: float
    shape: Numeric
    information: Numeric
    jitter: Numeric
    is_calm: bool
    misfit: float


def newton_step(
    objective: Objective, z: Numeric, shape: Numeric, seen: list[Round], sloped: bool
) -> Step:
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
    return Step(move, max(float(gain), 0), new, information, jitter, bool(is_calm), misfit)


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
