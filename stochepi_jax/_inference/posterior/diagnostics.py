"""R-hat, effective sizes and Monte Carlo errors, as Vehtari et al. (2021) define them.

Each takes one parameter's draws, of shape (chains, draws).
"""

import numpy as np
from scipy import fft, stats

from ..._base.types import Record

MOST_RHAT, LEAST_ESS = 1.01, 400
LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def summary_of(draws: np.ndarray) -> Record:
    sd, quantiles = draws.std(ddof=1), np.quantile(draws, LEVELS)
    ranked, folded = _as_normal(draws), _as_normal(abs(draws - np.median(draws)))
    tails = draws <= np.quantile(draws, 0.05), draws < np.quantile(draws, 0.95)
    return {
        "mean": float(draws.mean()),
        "sd": float(sd),
        "mcse": float(sd / np.sqrt(effective_size(draws))),
        "rhat": max(rhat(ranked), rhat(folded)),
        "ess": effective_size(ranked),
        "ess_tail": min(effective_size(1.0 * each) for each in tails),
        "quantiles": dict(zip(map(str, LEVELS), quantiles.tolist(), strict=True)),
    }


def shortfalls(summaries: dict[str, Record], least: float = LEAST_ESS) -> list[str]:
    """What keeps the chains from counting as converged. Enough draws bound the mean's error."""
    found = []
    for name, each in summaries.items():
        effective = min(each["ess"], (each["sd"] / each["mcse"]) ** 2 if each["sd"] else 0)
        if each["rhat"] > MOST_RHAT:
            found.append(f"R-hat of {name} is {each['rhat']:.3f}")
        elif effective < least or each["ess_tail"] < LEAST_ESS:
            found.append(f"{name} has {min(effective, each['ess_tail']):.0f} effective draws")
    return found


def rhat(draws: np.ndarray) -> float:
    halves = _halves(draws)
    within, count = halves.var(axis=1, ddof=1).mean(), halves.shape[1]
    if not within:
        return np.inf if np.ptp(halves) else 1.0
    return float(np.sqrt((count - 1) / count + halves.mean(axis=1).var(ddof=1) / within))


def effective_size(draws: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of the autocorrelations."""
    halves = _halves(draws)
    count, centred = halves.shape[1], halves - halves.mean(axis=1, keepdims=True)
    power = abs(np.asarray(fft.rfft(centred, 2 * count))) ** 2
    covariances = np.asarray(fft.irfft(power))[:, :count].mean(axis=0) / count
    pooled = covariances[0] + halves.mean(axis=1).var(ddof=1)
    if not pooled:
        return float(halves.size)
    correlations = np.r_[1, 1 - (covariances[0] * count / (count - 1) - covariances[1:]) / pooled]
    pairs = correlations[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _as_normal(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return stats.norm.ppf((ranks - 3 / 8) / (draws.size + 1 / 4))
