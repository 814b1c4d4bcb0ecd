"""Standard errors at a maximum, and the parameters for which they mean nothing."""

from typing import NamedTuple

import numpy as np

from ..._base.estimate import Z95, Estimate
from ..optimise.objective import Objective
from ..optimise.quadratic import firm
from ..optimise.response_surface import Summit
from ..problem import TRANSITION

DROP = Z95**2 / 2
# On the unconstrained scale, a standard error above this spans orders of magnitude.
_UNSURE = 2.5
_TO_A_BOUND = 12.0


class Uncertainty(NamedTuple):
    """`covariance` is on the unconstrained scale, and zero for parameters with a `status`."""

    estimates: list[Estimate]
    covariance: np.ndarray
    status: list[str]

    @property
    def settled(self) -> np.ndarray:
        return np.flatnonzero([not each for each in self.status])


def uncertainty(objective: Objective, optimum: Summit, top: float, error: float) -> Uncertainty:
    """`top` is the log-likelihood at the optimum, and `error` its Monte Carlo error."""
    transform, z = objective.transform, optimum.z
    rough = np.sqrt(np.diag(np.linalg.inv(firm(optimum.information, 1e-6))))
    sides = [
        _open_sides(objective, z, i, top, error) if rough[i] > 0.35 else (False, False)
        for i in range(len(z))
    ]
    kept = np.flatnonzero([not any(side) for side in sides])
    block = np.ix_(kept, kept)
    covariance = np.zeros_like(optimum.information)
    covariance[block] = np.linalg.inv(firm(optimum.information[block], 1e-6))
    if objective.problem.kind == TRANSITION:
        covariance = _robust(objective, z, covariance)
    covariance[block] += optimum.jitter[block]

    spread, values = np.sqrt(np.diag(covariance)), transform.values(z)
    ends = [transform.values(z + side * Z95 * spread) for side in (-1, 1)]
    stderr, status = spread * transform.slopes(z), [""] * len(z)
    for i, (below, above) in enumerate(sides):
        if (below and above) or spread[i] > _UNSURE:
            status[i], stderr[i] = "not identified", np.nan
            ends[0][i], ends[1][i] = transform.low[i], transform.high[i]
        elif below or above:
            bound = (transform.low if below else transform.high)[i]
            status[i] = (
                f"cannot be told from its bound, {bound:g}" if np.isfinite(bound) else "unbounded"
            )
            other = _where_it_drops(objective, z, i, 1 if below else -1, top)
            ends[0][i], ends[1][i] = (bound, other) if below else (other, bound)
            stderr[i] = abs(other - values[i]) / Z95
    settled = np.array([not each for each in status])
    estimates = [
        Estimate(*map(float, (*row, np.nan))) for row in zip(values, stderr, *ends, strict=True)
    ]
    return Uncertainty(estimates, covariance * np.outer(settled, settled), status)


def _open_sides(
    objective: Objective, z: np.ndarray, i: int, top: float, error: float
) -> tuple[bool, bool]:
    """Whether the likelihood stays within the 95% drop all the way down, and all the way up."""
    reach = abs(z[i] - objective.transform.start[i])

    def is_open(side: int) -> bool:
        far = z.copy()
        # A climb that ran off towards a bound must look back past where it started.
        far[i] += side * (_TO_A_BOUND + reach * (side * (z[i] - objective.transform.start[i]) < 0))
        return objective.loglik(far, 4)[0] > top - DROP - error

    return is_open(-1), is_open(1)


def _where_it_drops(objective: Objective, z: np.ndarray, i: int, side: int, top: float) -> float:
    """By bisection along one parameter, with the others held."""
    near, far = z.copy(), z.copy()
    far[i] += side * (_TO_A_BOUND + abs(z[i] - objective.transform.start[i]))
    for _ in range(11):
        middle = (near + far) / 2
        near, far = (middle, far) if objective.loglik(middle, 4)[0] > top - DROP else (near, middle)
    return float(objective.transform.values((near + far) / 2)[i])


def _robust(objective: Objective, z: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Transitions are not exactly normal, so take the sandwich where it is the wider."""
    problem, unit = objective.problem, 1e-5 * np.eye(len(z))
    points = [*(z + unit), *(z - unit)]
    models = list(map(objective.transform.model_at, points))
    terms = np.array(problem.run_all(models, [0] * len(models), lambda x, _: x.observed.terms))
    scores = (terms[: len(z)] - terms[len(z) :]) / 2e-5
    sandwich = covariance @ scores @ scores.T @ covariance
    ratio = np.sqrt(np.maximum(np.diag(sandwich) / np.maximum(np.diag(covariance), 1e-300), 1))
    # The simulated moments add an error of their own.
    return covariance * np.outer(ratio, ratio) * (1 + 1 / problem.program.paths)
