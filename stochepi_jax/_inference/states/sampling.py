"""Run the filters that the hidden states are drawn from."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2

from ..._model.model import Model
from ..filtering import Pass
from ..problem import TRANSITION, Problem
from .smoother import Draws, draws_from
from .summary import HiddenEpidemic, summarise

_FIRST_REPLICATE = 3 * 10**6
# Draws of each row's state over all filters, and of all rows' states.
_MOST_DRAWS, _LEAST_DRAWS, _DRAWS_IN_ALL = 8192, 1024, 2**18
_CELLS_IN_ALL, _FEWEST_WITH_CELLS = 2**22, 128


def draws_of(problem: Problem, found: Pass, replicate: int, filters: int) -> Draws | None:
    """One filter's share of the draws, if it kept its paths."""
    if found.genealogy is None or found.genealogy.states is None:
        return None
    count = int(np.clip(_DRAWS_IN_ALL // len(problem.values), _LEAST_DRAWS, _MOST_DRAWS))
    if problem.program.original.groups:
        most = _CELLS_IN_ALL // (len(problem.values) * problem.cells)
        count = min(count, max(most, _FEWEST_WITH_CELLS))
    random = np.random.default_rng([problem.seed, replicate])
    return draws_from(found.genealogy, -(-count // filters), random)


def pool(
    problem: Problem,
    models: Sequence[Model],
    values: np.ndarray,
    draws: Sequence[Draws],
    usable: np.ndarray | bool = True,
) -> HiddenEpidemic:
    """Summarise the `usable` filters that kept some paths to the end, as their `values` show."""
    kept = np.flatnonzero(np.isfinite(values) & usable).tolist()
    if not kept:
        return HiddenEpidemic(notes=["there are no states, since the likelihood is zero"])
    return summarise(problem, [models[k] for k in kept], [draws[k] for k in kept])


def hidden_states(problem: Problem, models: Sequence[Model], varied: int = 0) -> HiddenEpidemic:
    """The states from one filter of each model.

    Args:
        varied: how many parameters were drawn afresh for each model after the first.
    """
    if problem.kind == TRANSITION:
        return HiddenEpidemic()
    paths = min(problem.program.paths, problem.most_paths_kept)
    if paths < min(problem.program.paths, 32):
        return HiddenEpidemic(notes=["there are no states, since they would take too much memory"])
    problem = problem.with_paths(paths).but(recording=True)

    def reduce(found: Pass, replicate: int) -> tuple[float, Draws | None]:
        return found.value, draws_of(problem, found, replicate, len(models))

    replicates = range(_FIRST_REPLICATE, _FIRST_REPLICATE + len(models))
    values, draws = zip(*problem.run_all(models, replicates, reduce), strict=True)
    values = np.array(values)
    # Beside a curved ridge, a draw from the normal approximation may be one that the data rule out.
    least = values[0] - chi2.ppf(0.999, varied) / 2 - 3 * (paths > 1) if varied else -np.inf
    return pool(problem, models, values, draws, values >= least)
