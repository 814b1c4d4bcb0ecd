"""`lyapunov`: the rate at which a trace of infection grows in the long run."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.estimate import Estimate
from .._base.graphs import is_traced
from .._base.types import Numeric
from .._deterministic.disease_free import DiseaseFree
from .._deterministic.seasons import Season
from .._model.entries import entries_of, parameters_named
from .._model.model import Model
from .._montecarlo.derivatives.transformable import stand_in, transformable
from .._montecarlo.measurement import Measurement
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .long_run.invasion import invasion, invasion_warnings, stay_warnings
from .long_run.measure import Trend, long_run_warnings, measure


class Exponent(Estimate):
    """The Lyapunov exponent of the infection.

    Attributes:
        gradient: `{parameter or entry: Estimate}` of the derivatives that were asked for.
    """

    gradient: dict[str, Estimate] = dataclasses.field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """Either "dies out" or "persists", or "undecided" while the interval holds zero."""
        return "dies out" if self.high < 0 else "persists" if self.low > 0 else "undecided"


@lists_options
def lyapunov(
    model: Model,
    *,
    gradient: Sequence[str] = (),
    tolerance: float | None = None,
    **options: Unpack[Options],
) -> Exponent:
    """Estimate the growth rate of ln(infected) near the disease-free process.

    Below zero the infection dies out. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: one that says which compartments are infected.
        gradient: parameters, or entries such as "C[0-4,5-9]", in which to give the derivative
            too, with its error bar. An array gives one for each entry.
        tolerance: the half-width of the 95% interval to aim for, in place of a number of paths.
        t_end: the end of the run. By default it is long enough to forget the start.

    Returns:
        The exponent as an `Estimate`, with its `verdict` and any `gradient`.
    """
    model, options = prepare(model, options)
    plan, names = (
        Plan.of(model, options, 2, tolerance, counting_events=False),
        parameters_named(model, gradient),
    )
    if not names:
        return measure_exponent(plan).estimate(Exponent)
    plan.require_known("gradient=")
    found = measure_exponent(plan, gradient=names)
    rows = np.transpose(found.gradient[:3] if found.gradient else ()).tolist()
    entries = zip(entries_of(model, names), rows, strict=True)
    slopes = {name: Estimate.normal(*row) for name, row in entries}
    return dataclasses.replace(found.estimate(Exponent), gradient=slopes)


def measure_exponent(
    plan: Plan, absent: tuple[str, ...] = (), gradient: tuple[str, ...] = ()
) -> Measurement[Trend]:
    """Of the plan's model, where the `absent` compartments are known to stay empty."""

    def at(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[Trend]:
        own, free = (
            plan.but(model=model, seed=seed, differentiated=bool(wrt)),
            DiseaseFree.of(model, plan.grid.t_start, absent),
        )

        def by(free: DiseaseFree) -> Measurement[Trend]:
            return measure(own, invasion(own, stand_in(model), free), wrt or gradient, rows=0)

        if not is_traced(model):
            return by(free)
        # Which compartments count as infected may hang on the numbers.
        suits = jnp.array([each.suits(dict(model.parameters)) for each in free.splits])
        found = lax.switch(suits.argmax(), [functools.partial(by, each) for each in free.splits])
        usable = suits.any() & _places_pulses(free.season(model), found.details.window[1])
        spoilt = {
            k: jnp.where(usable, getattr(found, k), jnp.nan) for k in ("value", "low", "high")
        }
        slope = found.gradient and found.gradient._replace(
            value=found.gradient.value + 0 * spoilt["value"]
        )
        return found._replace(**spoilt, gradient=slope)

    doubts = stay_warnings(plan, absent)
    return transformable(at, lambda x: exponent_warnings(x, plan, doubts), plan)


def _places_pulses(season: Season, end: Numeric) -> Numeric:
    """Whether the precision tells the edges of each pulse well apart, until the end of the run."""
    return season.briefest > 300 * jnp.finfo(season.edges.dtype).eps * abs(end)


def exponent_warnings(
    found: Measurement[Trend], plan: Plan, of_stays: Iterable[str]
) -> Iterator[str]:
    if np.isnan(found.value).any() and not np.any(found.diagnostics.health.failed):
        yield (
            "under jit, vmap or grad there is no exponent for these numbers: infection arises even "
            "where there is none, or float32 cannot place so brief a pulse; call it plainly"
        )
        return
    yield from long_run_warnings(found, plan, "the exponent")
    yield from invasion_warnings(plan.equations)
    yield from of_stays
