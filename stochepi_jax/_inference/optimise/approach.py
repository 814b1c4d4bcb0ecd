"""Get from a poor start to near the top of a noisy log-likelihood."""

import cmaes
import numpy as np
import optax

from ..._base.types import Numeric
from .judging import Climb, judge
from .objective import Objective, Probes, Search, is_possible

# On the unconstrained scale: the first generation's spread, and the width for a first round of
# Newton's method where nothing better is known.
_SPREAD, NARROW = 0.5, 0.05
_MOST_GENERATIONS = 200
# A parameter that the data leave free is drawn back from beyond this far from the user's start.
_LEASH = 4.0
_ADAM_STEPS, _ADAM_RATE, _ADAM_PATIENCE = 30, 0.2, 6


def by_evolution(
    objective: Objective, z: np.ndarray, seed: int, held: np.ndarray | None = None
) -> Search[Climb]:
    """CMA-ES, which needs only the ranks of values, and learns the ridges' shape.

    Each generation has common random numbers. It ends where its members are about as good as each
    other, or no longer improve.

    Args:
        held: a mask of the parameters that stay as they are.
    """
    moving = np.ones(len(z), bool) if held is None else ~held
    size, start = int(moving.sum()), objective.transform.start
    count, spread = 8 + 2 * size, _SPREAD if held is None else _SPREAD / 3
    # The library needs two dimensions at least.
    centre = np.resize(z[moving], max(size, 2))
    strategy = cmaes.CMA(centre, spread, seed=seed, population_size=count)
    medians, recent, points = [], [], np.tile(z, (count, 1))
    for _ in range(_MOST_GENERATIONS):
        members = np.array([strategy.ask() for _ in range(count)])
        points[:, moving] = members[:, :size]
        values = (yield Probes(points, objective.fresh(1).repeat(count), rough=True)).values
        pull = (np.maximum(abs(points - start) - _LEASH, 0) ** 2).sum(axis=1) / 2
        strategy.tell(list(zip(members, np.minimum(pull - values, 1e300), strict=True)))
        medians.append(float(np.median(values)))
        recent = [*recent[-2:], points - points.mean(axis=0)]
        is_even = len(medians) > 5 and values.max() < min(medians[-3:]) + 1 + size / 2
        if is_even or max(medians) < max(medians[: -max(2 * size, 4)], default=-np.inf) + 1:
            break
    offsets, z = np.concatenate(recent), z.copy()
    covariance = offsets.T @ offsets / len(offsets) + np.diag(np.where(moving, 1e-8, _SPREAD**2))
    z[moving] = strategy.mean[:size]
    return Climb(z, np.linalg.cholesky(covariance), tuple(medians))


def by_adam(objective: Objective, z: np.ndarray) -> Search[Climb]:
    """Gradient steps on one set of random numbers. One that loses ground is taken back, and halves
    the reach of those after it."""
    rate = optax.cosine_decay_schedule(_ADAM_RATE / max(len(z) / 3, 1) ** 0.75, _ADAM_STEPS, 0.1)
    adam, replicate = optax.adam(rate, b1=0.6, b2=0.8), objective.fresh(1)
    state: Numeric = adam.init(z.astype(np.float32))
    slack = 1 + 3 * min((yield from judge(objective, [z], 2)).scatter, 2)
    climb, trial, slope, reach = Climb(z, NARROW * np.eye(len(z))), z, 0 * z, 1.0
    for _ in range(_ADAM_STEPS):
        (value,), slopes = yield Probes(trial[None], replicate, gradient=True)
        if not climb.trace or value > max(climb.trace) - slack:
            climb, slope, reach = climb.moved(trial, value), slopes[0], min(1.3 * reach, 1)
        else:
            climb, reach = climb.moved(climb.z, climb.trace[-1]), reach / 2
        earlier = max(climb.trace[:-_ADAM_PATIENCE], default=-np.inf)
        if max(climb.trace) < earlier + slack / 2 or not is_possible(climb.trace[-1]):
            break
        move, state = adam.update(-np.clip(slope, -1e15, 1e15).astype(np.float32), state)
        trial = climb.z + reach * np.asarray(move)
    return climb


def no_lower_than(objective: Objective, origin: np.ndarray, climb: Climb) -> Search[Climb]:
    """The climb, or its origin if that proves the better."""
    z = objective.transform.snapped(climb.z)
    verdict = yield from judge(objective, [z, origin], 2)
    if verdict.choice():
        return Climb(origin, NARROW * np.eye(len(z)), (float(verdict.values[1]),))
    return climb.moved(z, verdict.values[0])
