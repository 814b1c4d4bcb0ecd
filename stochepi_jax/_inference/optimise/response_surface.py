"""Find the top of a noisy log-likelihood from near it, and measure its curvature."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Numeric
from .objective import Objective

_MOST_ROUNDS, _MOST_POLISHES, _AT_THE_CENTRE = 12, 4, 4
# On the unconstrained scale, a direction that is less sure than this is probed no more widely.
_WIDEST = 0.6
# Probes reach this many standard errors, and less far the surer each gradient is.
_NEAREST_PROBE, _FARTHEST_PROBE = 0.2, 1.2


class Optimum(NamedTuple):
    """`information` is minus the Hessian. `jitter` is the Monte Carlo covariance of `z`, and each
    trace lists the values along one climb."""

    z: np.ndarray
    information: np.ndarray
    jitter: np.ndarray
    converged: bool
    traces: list[list[float]]


def firm(information: np.ndarray, least: float = 1 / _WIDEST**2) -> np.ndarray:
    """With no direction flatter than `least`."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes * np.maximum(curvatures, least)) @ axes.T


def maximize_by_response_surface(
    objective: Objective, z: Numeric, traces: list[list[float]], random: np.random.Generator
) -> Optimum:
    """Newton's method, with the slope and curvature from a regression on scattered points.

    It stops once two rounds in a row promise a gain that is small, or lost in their own noise.
    """
    size, has_gradient = len(z), objective.has_gradient
    count = max(20, 4 * size) if has_gradient else max(40, 3 * size * (size + 1))
    needed = size + 4 if has_gradient else count // 2
    shape: Numeric = 0.05 * np.eye(size)
    probe, calm = _FARTHEST_PROBE, 0
    information = jitter = np.zeros((size, size))
    earlier: list[tuple[Numeric, ...]] = []
    for round_ in range(_MOST_ROUNDS):
        objective.problem.runner.progress(_MOST_ROUNDS + round_, 2 * _MOST_ROUNDS)
        points = _scattered(z, probe * shape, count, random)
        values, slopes = objective.at_each(points, has_gradient)
        usable = np.isfinite(values)
        if usable.sum() < needed:
            shape, calm = shape / 3, 0
            continue
        seen = points[usable], (slopes if has_gradient else values)[usable]
        earlier = [*earlier[len(earlier) - calm :], seen]
        step = _newton_step(z, shape, earlier, has_gradient)
        z, information, jitter = z + step.move, step.information, step.jitter
        traces[0].append(objective.loglik(z, 2)[0])
        # Wide probes see past the noise, but find the top of a smoothed surface.
        wanted = _probe_for(slopes[-_AT_THE_CENTRE:], step.shape) if has_gradient else probe
        calm = calm + 1 if step.is_calm and wanted >= probe / 2 else 0
        shape, probe = step.shape, wanted
        if calm == 2:
            break
    return Optimum(_to_bounds(objective, z, information), information, jitter, calm == 2, traces)


class _Step(NamedTuple):
    """`shape` is a root of the covariance."""

    move: Numeric
    shape: Numeric
    information: Numeric
    jitter: Numeric
    is_calm: bool


def _newton_step(
    z: Numeric, shape: Numeric, seen: list[tuple[Numeric, ...]], has_gradient: bool
) -> _Step:
    points, found = (np.concatenate(part) for part in zip(*seen, strict=True))
    back: Numeric = np.linalg.inv(shape)
    offsets = (points - z) @ back.T
    gradient, curvature, noise = (
        _from_gradients(offsets, found @ shape) if has_gradient else _from_values(offsets, found)
    )
    # One round may change the scale only so much, since its curvature is itself noisy.
    trusted: Numeric = firm(back.T @ firm(curvature, 0.3) @ back)
    inverse: Numeric = np.linalg.inv(trusted)
    move, jitter = inverse @ back.T @ gradient, inverse @ back.T @ noise @ back @ inverse
    gain, chance = move @ trusted @ move / 2, np.trace(trusted @ jitter) / 2
    move = move * min(1, 0.7 / abs(move).max(), (8 * len(z) / max(gain, 1e-9)) ** 0.5)
    new = np.linalg.cholesky(inverse)
    stretch = np.linalg.svd(back @ new, compute_uv=False)
    is_calm = gain < 0.05 * len(z) + 2 * chance and stretch.min() > 0.4 and stretch.max() < 1.8
    return _Step(move, new, back.T @ curvature @ back, jitter, bool(is_calm))


def _from_gradients(offsets: np.ndarray, slopes: np.ndarray) -> tuple[Numeric, Numeric, Numeric]:
    """The slope at the centre, minus the Hessian, and that slope's covariance."""
    design = np.c_[np.ones(len(offsets)), offsets]
    fitted = np.linalg.lstsq(design, slopes)[0]
    noise = np.atleast_2d(np.cov((slopes - design @ fitted).T)) / (len(design) - len(fitted))
    return fitted[0], -(fitted[1:] + fitted[1:].T) / 2, noise


def _from_values(offsets: np.ndarray, values: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    size = offsets.shape[1]
    i, j = np.triu_indices(size)
    design = np.c_[offsets, offsets[:, i] * offsets[:, j], np.ones(len(offsets))]
    fitted = np.linalg.lstsq(design, values)[0]
    variance = ((values - design @ fitted) ** 2).sum() / (len(design) - len(fitted))
    upper = np.zeros((size, size))
    upper[i, j] = fitted[size:-1]
    noise = variance * np.linalg.pinv(design.T @ design)[:size, :size]
    return fitted[:size], -(upper + upper.T), noise


def _probe_for(gradients_at_the_centre: np.ndarray, shape: Numeric) -> float:
    scatter = np.sqrt((gradients_at_the_centre @ shape).var(axis=0, ddof=1).mean())
    return float(np.clip(2.5 * scatter, _NEAREST_PROBE, _FARTHEST_PROBE))


def _scattered(z: Numeric, shape: Numeric, count: int, random: np.random.Generator) -> Numeric:
    offsets = _design(random, count // 2, len(z)) @ shape.T
    return z + np.r_[offsets, -offsets, np.zeros((_AT_THE_CENTRE, len(z)))]


def _to_bounds(objective: Objective, z: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Newton's method only creeps towards a bound, so try the leap."""
    flat, transform = np.flatnonzero(np.diag(information) < 1), objective.transform
    top = objective.loglik(z)[0] if flat.size else 0
    for i in flat:
        for side, bound in ((-1, transform.low[i]), (1, transform.high[i])):
            leap = z + 6 * side * (np.arange(len(z)) == i)
            if np.isfinite(bound) and (loglik := objective.loglik(leap)[0]) > top:
                z, top = leap, loglik
    rest = np.setdiff1d(np.arange(len(z)), flat)
    return _polished(objective, z, information, rest) if flat.size and rest.size else z


def _polished(
    objective: Objective, z: np.ndarray, information: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """Beside a bound, the `rest` have another best. Only a step that is surely better is taken."""
    firmed = firm(information)
    top, error = objective.loglik(z)
    for _ in range(_MOST_POLISHES):
        gradient, move = objective.typical_gradient(z, np.diag(firmed) ** -0.5), np.zeros(len(z))
        move[rest] = np.linalg.solve(firmed[np.ix_(rest, rest)], gradient[rest])
        # The curvature was measured away from the bound, so a whole step may overshoot.
        loglik, share = max((objective.loglik(z + share * move)[0], share) for share in (0.5, 1))
        if loglik < top + 3 * error + 1e-3:
            break
        z, top = z + share * move, loglik
    return z


def _design(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points whose coordinates are uncorrelated, each with a spread of 1."""
    return np.linalg.qr(random.normal(size=(count, size)))[0] * count**0.5
