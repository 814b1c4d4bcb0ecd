"""Parameters that the data allow, so that the bands of the states hold their uncertainty too."""

import numpy as np
from scipy.stats import norm, qmc

from ..intervals.uncertainty import Uncertainty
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
        climbs: where each start ended, the best first.
    """
    problem, transform, z = objective.problem, objective.transform, climbs[0].z
    random = np.random.default_rng(problem.seed)
    left_out = [name for name, status in zip(transform.names, sure.status, strict=True) if status]
    is_unsure = left_out or np.diag(sure.covariance).max() > _UNSURE**2
    if problem.kind == FILTER and is_unsure and problem.seconds < _SECONDS_IN_A_CHAIN:
        points = objective.run(_by_chains(objective, climbs, random))
        return hidden_states(problem, objective.models_at(points))
    count = 2 ** int(np.log2(np.clip(_SECONDS / problem.seconds, _LEAST_DRAWS, _MOST_DRAWS)))
    # Evenly spread draws give steadier quantiles than random ones.
    normals = norm.ppf(qmc.Sobol(len(z), rng=random).random(count))
    variances, axes = np.linalg.eigh(sure.covariance)
    offsets = normals @ (axes * np.sqrt(np.maximum(variances, 0))).T[::-1]
    models = objective.models_at(np.r_[[z], z + offsets])
    found = hidden_states(problem, models, len(sure.settled))
    note = f"the bands of the states leave out the uncertainty in {', '.join(left_out)}"
    return found._replace(notes=[*found.notes, *[note] * bool(left_out and found.states)])


def _by_chains(
    objective: Objective, climbs: list[Climb], random: np.random.Generator
) -> Search[np.ndarray]:
    """The ends of short Metropolis chains, whose steps are differences between others.

    The prior is flat in each noise intensity itself, and wide in the other logarithms."""
    z, noises = climbs[0].z, objective.intensities

    def log_prior(points: np.ndarray) -> np.ndarray:
        others = (points - z)[:, ~noises] / _PRIOR_SPREAD
        return points[:, noises].sum(axis=1) - (others**2).sum(axis=1) / 2

    def evaluated(points: np.ndarray) -> Search[np.ndarray]:
        found = yield Probes(points, objective.fresh(len(points)))
        return found.values + log_prior(points)

    homes = [climbs[k % len(climbs)] for k in range(3 * _CHAINS)]
    points = np.array([x.z + x.shape @ random.normal(size=len(z)) for x in homes])
    values = yield from evaluated(points)
    best = np.argsort(-values)[:_CHAINS]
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
            # Chains that started on a lower hill would never leave it.
            stuck = values < np.quantile(values, 0.75) - 3 - len(z)
            others = random.choice(np.flatnonzero(~stuck), stuck.sum())
            points[stuck], values[stuck] = points[others], values[others]
    return points
