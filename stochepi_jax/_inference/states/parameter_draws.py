"""Parameters that the data allow, so that the bands of the states hold their uncertainty too."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm, qmc

from ..intervals.uncertainty import Uncertainty
from ..optimise.approach import by_evolution
from ..optimise.judging import Climb
from ..optimise.objective import Objective, Probes, Search
from ..problem import FILTER
from .sampling import hidden_states
from .summary import HiddenEpidemic

# A filter runs at each draw: as many as these seconds allow, within limits.
_SECONDS, _LEAST_DRAWS, _MOST_DRAWS = 1.0, 8, 128
# On the unconstrained scale. Beyond the first standard error the normal approximation is poor.
# The second is the spread of the prior, which only keeps a free parameter from drifting away.
_UNSURE, _PRIOR_SPREAD = 0.3, 1.5
# Chains run where a filter takes less than so many seconds.
_CHAINS, _SWEEPS, _SECONDS_IN_A_CHAIN = 32, 16, 0.15


def states_of_fit(objective: Objective, climbs: list[Climb], sure: Uncertainty) -> HiddenEpidemic:
    """The hidden states, pooled over draws of the parameters.

    Args:
        climbs: the best one's end, and then other places where a climb has stood.
    """
    problem, transform, z = objective.problem, objective.transform, climbs[0].z
    random = np.random.default_rng(problem.seed)
    left_out = [name for name, status in zip(transform.names, sure.status, strict=True) if status]
    is_unsure = left_out or np.diag(sure.covariance).max() > _UNSURE**2
    if problem.kind == FILTER and is_unsure and problem.seconds < _SECONDS_IN_A_CHAIN:
        climbs = [*climbs, *_with_more_noise(objective, z, sure, random)]
        points = objective.run(_by_chains(objective, climbs, random))
        found = hidden_states(problem, objective.models_at(points))
        quiet = [k for k, x in zip(transform.names, objective.intensities, strict=True) if x]
        note = (
            f"the data do not pin down the noise {', '.join(k for k in quiet if k in left_out)}, "
            "so the bands of the states may be far too narrow; fix it at a value that you believe"
        )
        return _noted(found, note) if set(quiet) & set(left_out) else found
    count = 2 ** int(np.log2(np.clip(_SECONDS / problem.seconds, _LEAST_DRAWS, _MOST_DRAWS)))
    # Evenly spread draws give steadier quantiles than random ones.
    normals = norm.ppf(qmc.Sobol(len(z), rng=random).random(count))
    variances, axes = np.linalg.eigh(sure.covariance)
    offsets = normals @ (axes * np.sqrt(np.maximum(variances, 0))).T[::-1]
    models = objective.models_at(np.r_[[z], z + offsets])
    found = hidden_states(problem, models, len(sure.settled))
    note = f"the bands of the states leave out the uncertainty in {', '.join(left_out)}"
    return _noted(found, note) if left_out else found


def _noted(found: HiddenEpidemic, note: str) -> HiddenEpidemic:
    return found._replace(notes=[*found.notes, note]) if found.states else found


def _with_more_noise(
    objective: Objective, z: np.ndarray, sure: Uncertainty, random: np.random.Generator
) -> list[Climb]:
    """Climbs with those intensities held higher that cannot be told from zero.

    The top near zero is narrow, and a lower but far wider hill may hold most of the weight.
    """
    highs = np.array([each.high for each in sure.estimates])
    held = objective.intensities & np.array([bool(x) for x in sure.status]) & np.isfinite(highs)
    if not held.any() or held.all():
        return []
    transform, searches = objective.transform, []
    for factor, others in itertools.product((3, 12), (z, transform.start)):
        raised = np.where(
            held, np.minimum(factor * highs, transform.high / 2), transform.values(others)
        )
        seed = int(random.integers(2**31))
        searches.append(by_evolution(objective, transform.scaled(raised), seed, held))
    return objective.run_together(searches)


def _by_chains(
    objective: Objective, climbs: list[Climb], random: np.random.Generator
) -> Search[np.ndarray]:
    """The ends of short Metropolis chains, whose steps are differences between others.

    The prior is flat in each noise intensity itself, and wide in the other logarithms."""
    z, noises, start = climbs[0].z, objective.intensities, objective.transform.start

    def log_prior(points: np.ndarray) -> np.ndarray:
        others = ((points - (z + start) / 2) / (_PRIOR_SPREAD + abs(z - start) / 4))[:, ~noises]
        return points[:, noises].sum(axis=1) - (others**2).sum(axis=1) / 2

    def evaluated(points: np.ndarray) -> Search[np.ndarray]:
        found = yield Probes(points, objective.fresh(len(points)))
        return found.values + log_prior(points)

    points = np.array([x.z + x.shape @ random.normal(size=len(z)) for x in climbs * _CHAINS])
    values = yield from evaluated(points)
    # A top that is high but narrow holds little, so starts are chosen by their importance weights.
    proposed = logsumexp([_log_normal(points, x) for x in climbs], axis=0)
    best = np.argsort(proposed - values - random.gumbel(size=len(points)))[:_CHAINS]
    points, values = points[best], values[best]
    for sweep in range(_SWEEPS):
        first, second = (points[random.permutation(_CHAINS)] for _ in range(2))
        lengths = random.uniform(0.2, 1, (_CHAINS, 1)) * min(2.4 / len(z) ** 0.5, 1.5)
        trials = points + lengths * (first - second) + 1e-3 * random.normal(size=points.shape)
        tried = yield from evaluated(trials)
        with np.errstate(invalid="ignore"):
            taken = np.log(random.uniform(size=_CHAINS)) < tried - values
        points[taken], values[taken] = trials[taken], tried[taken]
        if sweep % 4 == 0 and sweep <= _SWEEPS // 2:
            # Chains that started on a far lower hill would never leave it.
            stuck = values < np.median(values) - 5 - len(z)
            others = random.choice(np.flatnonzero(~stuck), stuck.sum())
            points[stuck], values[stuck] = points[others], values[others]
    return points


def _log_normal(points: np.ndarray, climb: Climb) -> np.ndarray:
    offsets = np.linalg.solve(climb.shape, (points - climb.z).T)
    return -(offsets**2).sum(axis=0) / 2 - np.linalg.slogdet(climb.shape)[1]
