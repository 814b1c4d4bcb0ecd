"""Climb a log-likelihood, and measure its curvature at the top."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
import scipy.optimize

from .._core.errors import InputError
from .space import FARTHEST
from .surface import Surface

_SCREENED = 8
_ADAM_STEPS, _ADAM_RATE = 30, 0.2
_MOST_ROUNDS, _AT_THE_CENTRE = 12, 4
# On the open scale, a direction that is less sure than this is probed no more widely.
_WIDEST = 0.6
# Probes reach this many standard errors, and less far the surer each gradient is.
_NEAREST_PROBE, _FARTHEST_PROBE = 0.2, 1.2


class Summit(NamedTuple):
    """`information` is minus the Hessian. `jitter` is the Monte Carlo covariance of `z`, and each
    trace lists the values along one climb."""

    z: np.ndarray
    information: np.ndarray
    jitter: np.ndarray
    converged: bool
    traces: list[list[float]]


def climb(surface: Surface, starts: int, random: np.random.Generator) -> Summit:
    points = _screened(surface, starts, random)
    if surface.noisy:
        points, traces = _by_adam(surface, points)
        best = int(np.argmax([surface.height(z, 2)[0] for z in points]))
        traces.insert(0, traces.pop(best))
        return _by_response_surface(surface, points[best], traces, random)
    climbs = surface.problem.in_parallel(lambda z: by_bfgs(surface.smooth_at, z), points)
    climbs.sort(key=lambda each: -each[1][-1])
    z, unit = climbs[0][0], 1e-4 * np.eye(len(points[0]))
    slopes = surface.at_each([z, *(z + unit), *(z - unit)])[1]
    information = (slopes[1 + len(z) :] - slopes[1 : 1 + len(z)]) / 2e-4
    information = (information + information.T) / 2
    gain = slopes[0] @ np.linalg.solve(firm(information), slopes[0]) / 2
    return Summit(
        z, information, 0 * information, bool(gain < 1e-3), [trace.tolist() for _, trace in climbs]
    )


def firm(information: np.ndarray, least: float = 1 / _WIDEST**2) -> np.ndarray:
    """With no direction flatter than `least`."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes * np.maximum(curvatures, least)) @ axes.T


def _screened(surface: Surface, starts: int, random: np.random.Generator) -> np.ndarray:
    """The global stage: the user's start, and the best of many that are scattered about it."""
    start = surface.space.start
    count = _SCREENED * (starts - 1)
    spread = random.uniform(0.2, 1.5, (count, 1)) * random.normal(size=(count, len(start)))
    points = start + np.r_[np.zeros((1, len(start))), spread]
    values = surface.at_each(points, slope=False)[0]
    order = [0, *(1 + np.argsort(-values[1:]))]
    usable = [place for place in order if np.isfinite(values[place])]
    if not usable:
        raise InputError(
            "the likelihood is zero at the start and all around it; `likelihood` says at which "
            "observation, so mend that or start elsewhere with --set"
        )
    return points[usable[:starts]]


def by_bfgs(at: Callable[[np.ndarray], Any], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    trace, best = [], [start]

    def depth(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = at(z)
        if value > max(trace, default=-np.inf):
            best[0] = z.copy()
        trace.append(max([value, *trace[-1:]]))
        # The line search needs a finite value to turn back from.
        return (-value if value > -np.inf else 2 * abs(trace[-1]) + 1e3), -slope

    if start.size:
        options = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-3, "maxcor": 30}
        # With bounds, the first step would be as long as the gradient, so `depth` holds them.
        scipy.optimize.minimize(
            lambda z: depth(np.clip(z, start - FARTHEST, start + FARTHEST)),
            start,
            jac=True,
            method="L-BFGS-B",
            options=options,
        )
    else:
        depth(start)
    return best[0], np.array(trace)


def _by_adam(surface: Surface, points: np.ndarray) -> tuple[np.ndarray, list[list[float]]]:
    """All starts together. The rate falls with the number of parameters, and over the steps."""
    rate = optax.cosine_decay_schedule(
        _ADAM_RATE / max(points.shape[1] / 3, 1) ** 0.75, _ADAM_STEPS, 0.1
    )
    adam = optax.adam(rate, b1=0.6, b2=0.8)
    state, history, safe = adam.init(points.astype(np.float32)), [], points
    for step in range(_ADAM_STEPS):
        values, slopes = surface.at_each(points)
        history.append(values)
        alive = np.isfinite(values)[:, None]
        safe = np.where(alive, points, safe)
        moves, state = adam.update(-np.clip(slopes, -1e15, 1e15).astype(np.float32), state)
        points = np.where(alive, points + np.asarray(moves), (points + 3 * safe) / 4)
        surface.problem.progress(step + 1, _ADAM_STEPS + 2 * _MOST_ROUNDS)
    return safe, np.transpose(history).tolist()


def _by_response_surface(
    surface: Surface, z: np.ndarray, traces: list[list[float]], random: np.random.Generator
) -> Summit:
    """Newton's method, with the slope and curvature from a regression on scattered gradients.

    It stops once two rounds in a row promise a gain that is small, or lost in their own noise.
    """
    size, count = len(z), max(20, 4 * len(z))
    shape, probe, calm = 0.05 * np.eye(size), _FARTHEST_PROBE, 0
    information, jitter = np.zeros((size, size)), np.zeros((size, size))
    earlier: list[tuple[np.ndarray, np.ndarray]] = []
    for round_ in range(_MOST_ROUNDS):
        surface.problem.progress(_ADAM_STEPS + 2 * round_, _ADAM_STEPS + 2 * _MOST_ROUNDS)
        offsets = probe * _design(random, count // 2, size) @ shape.T
        points = z + np.r_[offsets, -offsets, np.zeros((_AT_THE_CENTRE, size))]
        values, slopes = surface.at_each(points)
        centre = slopes[-_AT_THE_CENTRE:]
        usable = np.isfinite(values)
        if usable.sum() < size + 4:
            shape, calm = shape / 3, 0
            continue
        earlier = [*earlier[len(earlier) - calm :], (points[usable], slopes[usable])]
        points, slopes = (np.concatenate(part) for part in zip(*earlier, strict=True))
        design = np.c_[np.ones(len(points)), np.linalg.solve(shape, (points - z).T).T]
        fitted = np.linalg.lstsq(design, slopes @ shape)[0]
        noise = np.atleast_2d(np.cov((slopes @ shape - design @ fitted).T)) / (
            len(points) - size - 1
        )
        slope, curvature = fitted[0], -(fitted[1:] + fitted[1:].T) / 2
        back = np.linalg.inv(shape)
        information = back.T @ curvature @ back

        # One round may change the scale only so much, since its curvature is itself noisy.
        trusted = firm(back.T @ firm(curvature, 0.3) @ back)
        inverse = np.linalg.inv(trusted)
        move, jitter = inverse @ back.T @ slope, inverse @ back.T @ noise @ back @ inverse
        gain, chance = move @ trusted @ move / 2, np.trace(trusted @ jitter) / 2
        z = z + move * min(1, 0.7 / abs(move).max(), (8 * size / max(gain, 1e-9)) ** 0.5)
        traces[0].append(surface.height(z, 2)[0])
        new = np.linalg.cholesky(inverse)
        stretch = np.linalg.svd(np.linalg.solve(shape, new), compute_uv=False)
        # Wide probes see past the noise, but find the top of a smoothed surface.
        scatter = np.sqrt((centre @ new).var(axis=0, ddof=1).mean())
        wanted = float(np.clip(2.5 * scatter, _NEAREST_PROBE, _FARTHEST_PROBE))
        gain += np.inf if wanted < probe / 2 else 0
        shape, probe = new, wanted
        calm = (
            calm + 1
            if gain < 0.05 * size + 2 * chance and stretch.min() > 0.4 and stretch.max() < 1.8
            else 0
        )
        if calm == 2:
            break
    return Summit(_to_bounds(surface, z, information), information, jitter, calm == 2, traces)


def _to_bounds(surface: Surface, z: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Newton's method only creeps towards a bound, so try the leap."""
    flat, space = np.flatnonzero(np.diag(information) < 1), surface.space
    top = surface.height(z)[0] if flat.size else 0
    for i in flat:
        for side, bound in ((-1, space.low[i]), (1, space.high[i])):
            leap = z + 6 * side * (np.arange(len(z)) == i)
            if np.isfinite(bound) and (height := surface.height(leap)[0]) > top:
                z, top = leap, height
    return z


def _design(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points whose coordinates are uncorrelated, each with a spread of 1."""
    return np.linalg.qr(random.normal(size=(count, size)))[0] * count**0.5
