"""Time averages and rates of decay along the model's own paths."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.groups.layout import total
from ..._model.model import Model
from ..._model.quantities import Hidden
from ..._model.starting import start_of
from ..._montecarlo.derivatives.derived import equations_of
from ..._montecarlo.estimates.growth import Growth
from ..._montecarlo.plan import Plan
from ..._solve.grid import Inputs, Segments
from .measure import LongRun
from .schedule import Scales

Integrand = Callable[[Numeric, Values, Values], Numeric]
# So near zero the equations are linear, and what is faint can be scaled up together.
_FADED, _FAINT, _LIFT = 1e-150, 1e-100, 1e30


@dataclass(frozen=True)
class Total:
    names: tuple[str, ...]

    def __call__(self, t: Numeric, y: Values, p: Values) -> Numeric:
        return total(y[name] for name in self.names)


def along_paths(
    plan: Plan, averaged: tuple[Integrand, ...], growing: tuple[Total, ...] = ()
) -> LongRun:
    """A row for the mean of each hashable function, and then for the growth of each ln(total)."""
    base, span = plan.equations, plan.grid.span
    integrals = {Hidden("total", k): each for k, each in enumerate(averaged)}
    logs = _Logarithms(base.compartments, growing)
    held = (*logs.gains, *logs.last)
    system = Integrating(base, tuple(integrals.items()), held)
    equations = equations_of(system, base, (*base.states, *integrals, *held), base.domain)

    def scales(model: Model) -> Scales:
        start, p = start_of(plan.equations, model), dict(model.parameters)
        sizes = [0.1 * abs(each(plan.grid.t_start, start, p)) for each in averaged]
        sizes = jnp.nan_to_num(jnp.array([*sizes, *[50 / span] * len(growing)]), posinf=0)
        return Scales(span + 0 * sizes[0], sizes)

    def inputs(model: Model, segments: Segments) -> Inputs:
        y = start_of(plan.equations, model)
        last = {name: jnp.maximum(x, -700) for name, x in logs.of(y).items()}
        start = {**y, **dict.fromkeys((*integrals, *logs.gains), 0.0), **last}
        return Inputs(dict(model.parameters), start, segments)

    growth = Growth((*integrals, *logs.gains), logs if growing else None)
    return LongRun(equations, growth, inputs, scales, precision=5e-3)


@dataclass(frozen=True)
class Integrating:
    """The model, the integrals over time of some functions, and states that a step leaves alone."""

    base: Equations
    integrals: tuple[tuple[str, Integrand], ...]
    held: tuple[str, ...]

    def drift(self, t: Numeric, y: Values, p: Values) -> Values:
        integrands = {name: each(t, y, p) for name, each in self.integrals}
        return {
            **self.base.drift_between_events(t, y, p),
            **integrands,
            **dict.fromkeys(self.held, 0.0),
        }

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        return self.base.diffusion(t, y, p)


@dataclass(frozen=True)
class _Logarithms:
    """Adds up the changes in each ln(total), and lifts what fades before it can underflow."""

    compartments: tuple[str, ...]
    totals: tuple[Total, ...]

    @property
    def gains(self) -> list[str]:
        return [Hidden("gain", k) for k in range(len(self.totals))]

    @property
    def last(self) -> list[str]:
        return [Hidden("last", k) for k in range(len(self.totals))]

    def of(self, y: Values) -> Values:
        logs = (jnp.log(abs(each(None, y, {}))) for each in self.totals)
        return dict(zip(self.last, logs, strict=True))

    def __call__(self, y: Values, past: Values) -> tuple[Values, Values]:
        now = self.of(y)
        gains = {k: y[k] + now[last] - y[last] for k, last in zip(self.gains, now, strict=True)}
        lift = jnp.where(jnp.stack(list(now.values())).min() < jnp.log(_FADED), _LIFT, 1)
        own = {name: y[name] for name in self.compartments}, past
        lifted, past = jax.tree.map(lambda x: jnp.where(abs(x) < _FAINT, lift * x, x), own)
        return y | lifted | gains | self.of(lifted), past
