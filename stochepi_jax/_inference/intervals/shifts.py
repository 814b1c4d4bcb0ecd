"""How far the time step has moved a fit, from the gap to twin runs at half the step."""

from collections.abc import Mapping

import numpy as np

from ..._base.estimate import Estimate
from ..._base.types import Numeric
from ..._montecarlo.diagnostics import CERTAIN
from ..._montecarlo.measurement import StepError
from ..._runtime.resuming import digest_of
from ..optimise.objective import Objective, can_start
from ..optimise.quadratic import firm
from ..problem import Problem
from .step_error import gaps_to_twins

# In standard errors of a parameter. A 95% interval that is off by this much still covers 92%.
_TOLERATED_SHIFT = 0.5
_TWINS_IN_ALL = 16
# On the unconstrained scale, beyond which the gap is no longer near a straight line.
_WIDEST = 0.3
_FIRST_REPLICATE = 2 * 10**6


def shift_warnings(
    problem: Problem, shifts: StepError, estimates: Mapping[str, Estimate]
) -> list[str]:
    rows = zip(estimates.items(), shifts.value, shifts.least(CERTAIN), strict=True)
    moved = [
        f"{name} by about {shift:+.2g} ({abs(shift) / estimate.stderr:.2g} standard errors)"
        for (name, estimate), shift, least in rows
        if least > _TOLERATED_SHIFT * estimate.stderr
    ]
    return [f"the step error moves {', '.join(moved)}; try dt {problem.dt / 4:.2g}"] * bool(moved)


def shifts_of(
    objective: Objective, z: np.ndarray, information: np.ndarray, settled: np.ndarray
) -> StepError:
    """Estimate each free parameter's step error, which is NaN for those that are not `settled`.

    It is one Newton step on the gap, whose slope comes from differences and so needs no gradient.
    """
    gap, stderr = np.full((2, len(z)), np.nan)
    if objective.problem.is_exact:
        return StepError(np.zeros(len(z)), np.zeros(len(z)))
    if not settled.size:
        return StepError(gap, stderr)
    curvatures, axes = np.linalg.eigh(firm(information[np.ix_(settled, settled)], 1e-6))
    root = axes / np.sqrt(curvatures)
    # In standard errors. Wide differences see past a filter's noise.
    reach = np.minimum(2.0 if objective.noisy else 0.5, _WIDEST / abs(root).max(axis=0))
    offsets = np.zeros((len(settled), len(z)))
    offsets[:, settled] = (root * reach).T
    exact = objective.problem.program.paths == 1
    twins = 1 if exact else max(_TWINS_IN_ALL // len(settled), 2)
    rises = np.array([_rises(objective, z, each, k, twins) for k, each in enumerate(offsets)])
    with np.errstate(invalid="ignore"):
        # Every axis has about the same noise, so they pool their few samples.
        noise = 0.0 if exact else np.sqrt(rises.var(axis=1, ddof=1).mean() / twins)
        weights = objective.transform.slopes(z)[settled, None] * root / (2 * reach)
        gap[settled] = weights @ rises.mean(axis=1)
        stderr[settled] = noise * np.linalg.norm(weights, axis=1)
    return StepError.of_gap(gap, stderr)


def _rises(
    objective: Objective, z: np.ndarray, offset: np.ndarray, axis: int, twins: int
) -> Numeric:
    """For each pair of twins, their gap at `z + offset` less their gap at `z - offset`."""
    problem, first = objective.problem, _FIRST_REPLICATE + axis * twins

    def compute() -> np.ndarray:
        ends = [objective.transform.model_at(z + side * offset) for side in (1, -1)]
        if not all(map(can_start, ends)):
            return np.full(twins, np.nan)
        batch = [x for x in ends for _ in range(twins)], 2 * list(range(first, first + twins))
        with np.errstate(invalid="ignore"):
            return np.subtract(*gaps_to_twins(problem, *batch).reshape(2, twins))

    return objective.problem.runner.checkpoint.remember(
        f"step error {digest_of(z, offset)}", 0, compute
    )
