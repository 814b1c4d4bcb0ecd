"""`lyapunov`: the rate at which a trace of infection grows in the long run."""

from collections.abc import Iterator
from typing import Unpack

from .._base.estimate import Estimate
from .._base.types import Numeric
from .._model.model import Model
from .._montecarlo.derivatives.transformable import stand_in, transformable
from .._montecarlo.measurement import Measurement
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .long_run.invasion import invasion, invasion_warnings
from .long_run.measure import Trend, long_run_warnings, measure


class Exponent(Estimate):
    """The Lyapunov exponent of the infection."""

    @property
    def verdict(self) -> str:
        """Either "dies out" or "persists", or "undecided" while the interval holds zero."""
        return "dies out" if self.high < 0 else "persists" if self.low > 0 else "undecided"


@lists_options
def lyapunov(
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> Exponent:
    """Estimate the growth rate of ln(infected) near the disease-free process.

    Below zero the infection dies out. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: one that says which compartments are infected.
        tolerance: the half-width of the 95% interval to aim for, in place of a number of paths.
        t_end: the end of the run. By default it is long enough to forget the start.

    Returns:
        The exponent as an `Estimate`, with its `verdict`.
    """
    model, options = prepare(model, options)
    return measure_exponent(Plan.of(model, options, 2, tolerance)).estimate(Exponent)


def measure_exponent(plan: Plan) -> Measurement[Trend]:
    task = invasion(plan, stand_in(plan.model))

    def at(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[Trend]:
        return measure(plan.but(model=model, seed=seed), task, wrt, rows=0)

    return transformable(at, lambda found: exponent_warnings(found, plan), plan.model, plan.seed)


def exponent_warnings(found: Measurement[Trend], plan: Plan) -> Iterator[str]:
    yield from long_run_warnings(found, plan, "the exponent")
    yield from invasion_warnings(plan.equations)
