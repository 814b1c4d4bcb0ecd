"""Try a short run without guards first, since to compile them would take most of its time."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base.graphs import is_traced
from .._model.structure import capped_bounds
from .._runtime import hosts
from .plan import Plan
from .runner import GuardsNeededError

Result = TypeVar("Result")
# In path-steps. To repeat so many takes about as long as to compile the guards.
_MOST_WORK = 3e8


def with_guards_if_needed(run: Callable[[Plan], Result], plan: Plan) -> Result:
    """Run the plan, on the fast path alone if that looks likely to do and then proves to."""
    if _looks_safe(plan):
        with contextlib.suppress(GuardsNeededError):
            return run(plan.but(scheme=plan.scheme.without_guards()))
    return run(plan)


def _looks_safe(plan: Plan) -> bool:
    equations = plan.equations
    is_short = plan.paths * plan.grid.steps * equations.cells <= _MOST_WORK and not plan.tolerance
    # A checkpoint, or another host, would not know of the second attempt.
    is_alone = hosts.count() == 1 and not plan.runner.checkpoint.file
    is_known = not (plan.points or is_traced((plan.model, plan.seed)))
    is_smooth = not (equations.demographic or capped_bounds(equations) or equations.fixed_outflows)
    if not (plan.scheme.fast_path and is_short and is_alone and is_known and is_smooth):
        return False
    start = plan.model.start()
    shaken = {name for noise in equations.parameter_noises for name in noise.moves}
    return all(np.all(start[name]) for name in shaken.intersection(start))
