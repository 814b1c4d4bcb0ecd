"""Search for the best point: among candidates, by optax's descent, and then on a fixed sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import optax

from ..._base.errors import InputError
from ..._base.types import PyTree
from .response import Response

_FEWEST_CANDIDATES, _MOST_CANDIDATES = 32, 64
_DESCENT_STEPS, _FIRST_RATE, _PENALTY = 100, 0.04, 3.0
_MOST_ITERATIONS, _MOST_WITHOUT_GRADIENTS = 150, 600
# In place of a value, where there is none.
_WORST = 1e6
_LEAST_CHANCE = 1e-12


class Reached(NamedTuple):
    x: np.ndarray
    settled: bool


@dataclass(frozen=True)
class Scaled:
    """Outcomes as the search sees them: the objective, and then each limit's excess.

    A probability that is limited is taken by its logit, which keeps a slope where it is near 0.

    Attributes:
        rows, signs, is_logit, centre, scale: one entry for the objective, and one for each limit.
    """

    rows: np.ndarray
    signs: np.ndarray
    is_logit: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(response: Response, seen: np.ndarray) -> "Scaled":
        """From the outcomes of some candidates, which have a row each."""
        limits, rows = response.goal.limits, np.r_[0, response.goal.rows]
        is_chance = np.array([x.is_probability for x in response.experiment.outcomes.values()])
        is_logit = is_chance[rows] & (np.arange(len(rows)) > 0)
        signs, seen = np.array([1, *(limit.sign for limit in limits)]), seen[:, rows]
        levels = np.array([seen[:, 0].min(), *(limit.level for limit in limits)])
        scale = np.where(is_logit, 3, seen.std(axis=0))
        scale[1:] = np.where((levels != 0) & ~is_logit, abs(levels), scale)[1:]
        plain = Scaled(rows, signs, is_logit, 0 * levels, np.where(scale > 0, scale, 1))
        return Scaled(rows, signs, is_logit, plain._linked(levels), plain.scale)

    def __call__(self, means: np.ndarray, least: float = _LEAST_CHANCE) -> np.ndarray:
        return self.of_rows(means[..., self.rows], least)

    def of_rows(self, values: np.ndarray, least: float = _LEAST_CHANCE) -> np.ndarray:
        """Of one value for each row. A probability is kept the `least` from 0 and from 1."""
        found = self.signs * (self._linked(values, least) - self.centre) / self.scale
        return np.where(np.isfinite(found), found, _WORST)

    def slopes(self, means: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        chance = np.clip(means[self.rows], _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        factor = self.signs / self.scale / np.where(self.is_logit, chance * (1 - chance), 1)
        return np.nan_to_num(factor[:, None] * slopes[self.rows], posinf=0, neginf=0)

    def _linked(self, values: np.ndarray, least: float = _LEAST_CHANCE) -> np.ndarray:
        chance = np.clip(values, least, 1 - least)
        return np.where(self.is_logit, np.log(chance / (1 - chance)), values)


def candidates(start: np.ndarray, seed: int) -> np.ndarray:
    """The start, points with all entries alike, and points spread over the whole box."""
    from scipy.stats import qmc

    count = _FEWEST_CANDIDATES if len(start) == 1 else _MOST_CANDIDATES
    spread = qmc.Sobol(len(start), rng=np.random.default_rng(seed)).random(count)
    return np.vstack([start, np.linspace(0, 1, 11)[:, None] + 0 * start, spread])


def best_of(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The point with the least objective among those that meet the limits, or come nearest."""
    excess = np.maximum(values[:, 1:], 0).sum(axis=1) + _WORST * (values[:, 0] >= _WORST)
    return points[np.lexsort((values[:, 0], excess))[0]]


def check_some_work(seen: np.ndarray, names: list[str]) -> None:
    if not np.isfinite(seen).all(axis=1).any():
        name = names[int(np.isfinite(seen).sum(axis=0).argmin())]
        raise InputError(
            f"{name} has no value on some paths, for every policy that was tried; `study` shows "
            "why. A time that may never come needs a bound, as in min(first_time(...), 100)"
        )


def descend(
    at: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]], start: np.ndarray
) -> np.ndarray:
    """Adam on an augmented Lagrangian, kept within the box.

    Args:
        at: from a point and the step's number, the scaled outcomes and their slopes on new paths.
    """
    adam = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, _DESCENT_STEPS, 0.05), 0.8, 0.95)
    update = jax.jit(adam.update)
    x, state, multipliers = start, adam.init(start.astype(np.float32)), 0.0
    last_sound = start
    for step in range(_DESCENT_STEPS):
        values, slopes = at(x, step)
        if values.max() >= _WORST:
            x = (x + last_sound) / 2
            continue
        pull = np.maximum(multipliers + _PENALTY * values[1:], 0)
        multipliers, last_sound = multipliers + 0.1 * (pull - multipliers), x
        change, state = update((slopes[0] + pull @ slopes[1:]).astype(np.float32), state)
        x = np.clip(x + np.asarray(change), 0, 1)
    return last_sound


def polish(
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray, tolerance: float
) -> Reached:
    """Sequential quadratic programming, on scaled outcomes and their slopes."""
    from scipy import optimize

    at, seen = _remembering(at)
    limits = {"type": "ineq", "fun": lambda x: -at(x)[0][1:], "jac": lambda x: -at(x)[1][1:]}
    found = optimize.minimize(
        lambda x: at(x)[0][0],
        start,
        jac=lambda x: at(x)[1][0].copy(),
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[limits] if len(at(start)[0]) > 1 else [],
        options={"maxiter": _MOST_ITERATIONS, "ftol": tolerance},
    )
    if found.success:
        return Reached(found.x.clip(0, 1), True)
    # Noise makes the function a little rough, and a line search then fails at the best point.
    points, values = (
        np.array([x for x, _ in seen.values()]),
        np.array([y[0] for _, y in seen.values()]),
    )
    values[:, 1:] -= 1e-4
    best = best_of(points, values)
    return Reached(best, _is_stationary(best, *at(best)))


def polish_without_gradients(
    at: Callable[[np.ndarray], np.ndarray], start: np.ndarray, radii: tuple[float, float]
) -> Reached:
    """COBYQA, which fits quadratics to the values in a region that shrinks between two radii."""
    from scipy import optimize

    at, _ = _remembering(at)
    limits = optimize.NonlinearConstraint(lambda x: at(x)[1:], -np.inf, 0)
    found = optimize.minimize(
        lambda x: at(x)[0],
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        constraints=[limits] if len(at(start)) > 1 else [],
        options={
            "maxfev": max(_MOST_WITHOUT_GRADIENTS, 4 * len(start)),
            "initial_tr_radius": radii[0],
            "final_tr_radius": radii[1],
            "feasibility_tol": 1e-3,
        },
    )
    return Reached(found.x.clip(0, 1), found.status == 0)


def _is_stationary(x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> bool:
    """Whether no short move within the limits would gain much, to first order."""
    from scipy import optimize

    reach = np.transpose([np.maximum(-x, -0.01), np.minimum(1 - x, 0.01)])
    limits = (slopes[1:], np.maximum(-values[1:], 0)) if len(values) > 1 else (None, None)
    return bool(optimize.linprog(slopes[0], *limits, bounds=reach).fun > -1e-3 * len(x) ** 0.5)


def _remembering(
    function: Callable[[np.ndarray], PyTree],
) -> tuple[Callable[[np.ndarray], PyTree], dict[bytes, PyTree]]:
    """SciPy asks for the objective and the limits apart, and one run gives both."""
    seen = {}

    def remembered(x: np.ndarray) -> PyTree:
        if (key := x.tobytes()) not in seen:
            seen[key] = x.clip(0, 1), function(x.clip(0, 1))
        return seen[key][1]

    return remembered, seen
