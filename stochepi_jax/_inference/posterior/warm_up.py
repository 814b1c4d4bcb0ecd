"""Bring a population from the priors to the posterior, and tune the particles on the way."""

import functools

import numpy as np
from scipy.optimize import brentq

from ..._base.errors import InputError
from .metropolis import Proposal, Walkers, swept
from .target import Target

# While the likelihood is tempered, a row that no path can give counts so much, so that points
# which miss fewer rows lead the way out.
_MISS = -30.0
_MOST_STAGES = 200
# One filter's log-likelihood should scatter by about 1 (Doucet et al. 2015).
_LEAST_SCATTER, _MOST_SCATTER = 0.4, 1.3
_FIRST_PATHS, _FIRST_IF_SEEN_EXACTLY, _FEWEST_PATHS, _MOST_PATHS = 512, 4096, 128, 2**17
# In seconds a filter. Below it, fewer particles do not repay their compiling.
_CHEAP = 0.005


def warmed_up(target: Target, most_seconds: float = 0.1) -> tuple[Target, Walkers]:
    """The target with the particles to use, and walkers that lie about where its mass does.

    Args:
        most_seconds: beyond four times the first particles, a filter may not take longer.
    """
    problem, unknowns = target.problem, target.unknowns
    tunes = target.noisy and "particles" not in problem.given
    first = _FIRST_IF_SEEN_EXACTLY if problem.has_exact_law else _FIRST_PATHS
    target = target.with_paths(first if tunes else problem.program.paths)
    count = max(256 if problem.program.paths == 1 else 128, 16 * len(unknowns.priors))

    def scatter(random: np.random.Generator) -> Walkers:
        points = unknowns.drawn(count, random)
        near = unknowns.transform.start + 0.2 * random.normal(size=points[::8].shape)
        points[::8] = near
        return Walkers(points, target.log_likelihoods(points, random, _MISS))

    walkers, power = Walkers(*target.remember("start", (), scatter, 2)), 0.0
    for stage in range(_MOST_STAGES):
        problem.runner.progress(int(30 * power**0.2), 100)
        if power >= 1:
            break
        rise = _rise(walkers.logliks, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        work = functools.partial(_tempered, target, walkers, rise, power)
        walkers = Walkers(*target.remember(f"stage {stage}", walkers, work, 2))
    most = min(first * max(most_seconds / target.problem.seconds, 4), _MOST_PATHS)
    target = _with_enough_paths(target, walkers, int(most)) if tunes else target
    return target, followed(target, walkers, "end", 4, reweighs=False)


def followed(
    target: Target, walkers: Walkers, stage: str, sweeps: int, reweighs: bool = True
) -> Walkers:
    """Move walkers on to a target that is near their own, as one with another row of data is."""

    def work(random: np.random.Generator) -> Walkers:
        now = Walkers(walkers.points, target.log_likelihoods(walkers.points, random))
        gains = now.logliks - walkers.logliks if reweighs else 0 * walkers.logliks
        gains = np.where(np.isfinite(now.logliks), gains, -np.inf)
        now = _resampled(now, _rise(gains, 1.0) * gains, random)
        for _ in range(sweeps):
            now = swept(target, now, Proposal.like(now.points), random)[0]
        return now

    return Walkers(*target.remember(stage, walkers, work, 2))


def _tempered(
    target: Target, walkers: Walkers, rise: float, power: float, random: np.random.Generator
) -> Walkers:
    walkers = _resampled(walkers, rise * walkers.logliks, random)
    for _ in range(2 + walkers.points.shape[1] // 3 + 2 * (target.problem.program.paths == 1)):
        walkers = swept(target, walkers, Proposal.like(walkers.points), random, power, _MISS)[0]
    return walkers


def _rise(logliks: np.ndarray, most: float) -> float:
    """The power of the likelihood whose weights keep half of the walkers in effect."""
    gaps = logliks[np.isfinite(logliks)]
    if not gaps.size:
        raise InputError(
            "the likelihood is zero wherever the priors lead; `stochepi likelihood` names the "
            "row at fault, so try it, and then wider priors, more particles or a wider law"
        )

    def spare(log_power: float) -> float:
        weights = np.exp(np.exp(log_power) * (gaps - gaps.max()))
        return weights.sum() ** 2 / (weights**2).sum() - len(gaps) / 2

    if spare(np.log(most)) >= 0:
        return most
    return float(np.exp(np.asarray(brentq(spare, -740, np.log(most), xtol=1e-2))))


def _resampled(walkers: Walkers, logs: np.ndarray, random: np.random.Generator) -> Walkers:
    edges = np.cumsum(np.exp(logs - logs.max()))
    levels = (np.arange(len(logs)) + random.uniform()) / len(logs) * edges[-1]
    return walkers.at(random.permutation(np.searchsorted(edges, levels)))


def scatter_of(target: Target, walkers: Walkers) -> float:
    """The standard deviation of one filter's log-likelihood, at a typical walker."""
    typical = walkers.points[Proposal.like(walkers.points).log_density(walkers.points).argmax()]
    points = np.tile(typical, (48, 1))
    (found,) = target.remember(
        "scatter", [points], lambda x: [target.log_likelihoods(points, x)], 1
    )
    kept = found[np.isfinite(found)]
    return float(kept.std(ddof=1)) if len(kept) > 0.8 * len(found) else np.inf


def _with_enough_paths(target: Target, walkers: Walkers, most: int) -> Target:
    for attempt in range(3):
        paths, scatter = target.problem.program.paths, scatter_of(target, walkers)
        is_wasteful = not attempt and scatter < _LEAST_SCATTER and target.problem.seconds > _CHEAP
        if scatter <= _MOST_SCATTER and not is_wasteful:
            break
        wanted = paths * 2.0 ** np.ceil(np.log2(np.clip(scatter**2 / 1.2, 1 / 8, 16)))
        target = target.with_paths(int(np.clip(wanted, _FEWEST_PATHS, most)))
    return target
