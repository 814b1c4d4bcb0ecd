"""`lyapunov`: the rate at which a trace of infection grows in the long run."""

from collections.abc import Iterator
from typing import Any, Unpack

from .._base.estimate import Estimate
from .._model.model import Model
from .._montecarlo.derivatives.transformable import Numbers, stand_in, transformable
from .._montecarlo.plan import Options, Plan
from .._montecarlo.prepare import prepare
from .long_run.invasion import invasion, invasion_doubts
from .long_run.measure import long_run_doubts, measure


class Exponent(Estimate):
    """The Lyapunov exponent of the infection."""

    @property
    def verdict(self) -> str:
        """Either "dies out" or "persists", or "undecided" while the interval holds zero."""
        return "dies out" if self.high < 0 else "persists" if self.low > 0 else "undecided"


def lyapunov(
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> Exponent:
    """The growth rate of ln(infected) near the disease-free process. Below zero it dies out.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        tolerance: the half-width of the 95% interval to aim for, in place of a number of paths.
        t_end: the end of the run. By default it is long enough to forget the start.
        options: as for `simulate`.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves=2).with_tolerance(tolerance)
    return Exponent.among(exponent_numbers(plan))


def exponent_numbers(plan: Plan) -> Numbers:
    task = invasion(plan, stand_in(plan.model))

    def estimator(model: Model, seed: Any, wrt: tuple[int, ...]) -> Numbers:
        return only_row(measure(plan.but(model=model, seed=seed), task, wrt))

    return transformable(estimator, lambda n: exponent_doubts(n, plan), plan.model, plan.seed)


def exponent_doubts(numbers: Numbers, plan: Plan) -> Iterator[str]:
    yield from long_run_doubts(numbers, "the exponent", plan.tolerance)
    yield from invasion_doubts(plan.equations)


def only_row(numbers: Numbers) -> Numbers:
    by_row = ("value", "stderr", "samples", "step_error", "low", "high", "wanted", "unsettled")
    starts = (*by_row, "trend", "slope")
    return {name: x[..., 0] if name.startswith(starts) else x for name, x in numbers.items()}
