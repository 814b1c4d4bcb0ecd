"""Try an optimum on fresh random numbers, and say why a fit has not converged."""

from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._montecarlo.measurement import Measurement
from ..likelihood import REPLICATES, evaluate
from ..problem import TRANSITION
from ..review import MOST_SCATTER, Replicates, misfit, too_many_series
from .maximize import Optimum
from .objective import Objective
from .response_surface import Summit

# Where guards slow the paths for this share of the time, the surface is theirs.
_SLOWED = 0.01
# A cheap filter runs for about so long, which makes the maximum's value surer.
_SECONDS, _MOST_REPLICATES = 1.0, 192


class Failure(NamedTuple):
    """The `cause` is "optimiser", "particles" or "model". The `text` says what to try."""

    cause: str
    text: str


class Confirmed(NamedTuple):
    """A summit, with the log-likelihood there and at the user's start."""

    objective: Objective
    summit: Summit
    loglik: Measurement[Replicates]
    at_start: Measurement[Replicates]
    failure: Failure | None


def confirm(optimum: Optimum) -> Confirmed:
    """Fresh random numbers keep the climb's luck from flattering it. A start that proves the
    better is returned in its place."""
    objective, summit = optimum.objective, optimum.summit
    problem, transform = objective.problem, objective.transform
    count = 2 * REPLICATES
    if objective.noisy:
        count = int(np.clip(_SECONDS / problem.seconds, count, _MOST_REPLICATES))

    def afresh(z: np.ndarray) -> Measurement[Replicates]:
        return evaluate(problem, transform.model_at(z), range(1, 1 + count), REPLICATES)

    loglik = afresh(summit.z)
    at_start = evaluate(problem, transform.model, range(1, 1 + REPLICATES))
    lost = (
        at_start.value
        > loglik.value + 3 * np.nan_to_num(np.hypot(at_start.stderr, loglik.stderr)) + 1e-6
    )
    # Transitions are climbed on one set of random numbers, whose top is another set's slope.
    if lost and problem.kind != TRANSITION:
        summit = summit._replace(climb=summit.climb._replace(z=transform.start), level=False)
        loglik = afresh(summit.z)
    if not np.isfinite(loglik.value):
        raise InputError(
            f"no parameters were found that can give these data: {misfit(problem, loglik)}"
        )
    failure = _failure(optimum._replace(summit=summit), loglik)
    return Confirmed(objective, summit, loglik, at_start, failure)


def _failure(optimum: Optimum, loglik: Measurement[Replicates]) -> Failure | None:
    problem, summit, scatter = optimum.objective.problem, optimum.summit, loglik.details.scatter
    precise = optimum.precise and scatter <= MOST_SCATTER and not loglik.details.lost.any()
    # The climb's own last value is the mean of a few filters, and was chosen for being high.
    fell = optimum.objective.noisy and loglik.value < summit.climb.trace[-1] - 0.5 - 3 * scatter
    if precise and summit.level and optimum.agreed and not fell:
        return None
    if misfit(problem, loglik):
        return Failure(
            "model",
            "the cause is the model, which cannot explain some rows at the best parameters found; "
            "look at the rows fitted worst, and widen the law or add noise",
        )
    if loglik.diagnostics.overdraws(_SLOWED):
        return Failure(
            "model",
            "the cause is the model, whose step is too long for its rates at the best parameters "
            f"found; bound those rates, or try --dt {problem.dt / 10:.2g}",
        )
    if not precise and optimum.objective.noisy:
        paths = problem.program.paths
        fewer = ", or observe fewer series" * bool(too_many_series(problem, loglik))
        return Failure(
            "particles",
            f"the cause is the particles: with {paths:,}, single filters scatter by {scatter:.2g}, "
            f"which hides the top; try --particles {4 * paths}{fewer}",
        )
    if not optimum.agreed and np.isfinite(optimum.runner_up):
        reason = (
            f"only one start reached this top, and the next ended {optimum.runner_up:.3g} lower"
        )
    else:
        reason = (
            "fresh random numbers do not confirm the top"
            if fell
            else "the climb found no level top"
        )
    return Failure(
        "optimiser",
        f"the cause is the optimiser: {reason}; fit again from this result, with more --starts, "
        "or free fewer parameters",
    )
