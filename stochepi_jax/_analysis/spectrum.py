"""All the Lyapunov exponents, along the model's own paths."""

from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError
from .._base.estimate import Estimate
from .._base.types import Numeric
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.quantities import Hidden
from .._montecarlo.derivatives.derived import equations_of
from .._montecarlo.derivatives.transformable import transformable
from .._montecarlo.estimates.growth import Growth
from .._montecarlo.plan import Plan
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .._solve.grid import Inputs
from .long_run.measure import LongRun, long_run_warnings, measure
from .long_run.schedule import Scales

MOST_COMPARTMENTS = 10


@lists_options
def spectrum(
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> list[Estimate]:
    """Estimate the rates at which nearby paths part or converge. A conserved total gives a zero.

    Args:
        model: one of up to ten compartments or cells, with smooth paths.
        tolerance: the half-width of each 95% interval to aim for, in place of a number of paths.

    Returns:
        One exponent a compartment, or with groups one a cell, from the greatest down.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, 2, tolerance, counting_events=False)
    plan.require_known("spectrum")
    base, layout = model.equations, model.equations.layout
    size, kind = layout.size(model.compartments), "cells" if layout else "compartments"
    if size > MOST_COMPARTMENTS:
        raise InputError(
            f"the spectrum takes up to {MOST_COMPARTMENTS} {kind}, and {model.name} has "
            f"{size}; the exponent of the infection has no such limit"
        )
    if base.demographic or base.jumps or base.delays or base.gammas or base.has_events:
        raise InputError(
            f"the spectrum needs smooth paths with no past, and {model.name} has "
            f"{', '.join(base.features)}; ask for the exponent of the infection alone"
        )
    frame = _Frame(base)
    # A frame along the axes could stay in a subspace, and give the exponents out of order.
    tilted = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    start, over = {}, {}
    for column, cells in zip(frame.columns, tilted, strict=True):
        start |= {column[k]: x for k, x in layout.split(cells, column).items()}
        over |= {entry: layout.over(name) for name, entry in column.items()}
    start |= dict.fromkeys(frame.logs, 0.0)
    span = plan.grid.span
    task = LongRun(
        equations_of(frame, base, (*base.states, *start), base.domain, over=over),
        Growth(frame.logs, frame),
        lambda model, segments: Inputs(
            dict(model.parameters), {**model.start(), **base.hidden, **start}, segments
        ),
        lambda model: Scales(
            span,
            _typical_rate(base, plan.grid.t_start, model.start(), dict(model.parameters)),
        ),
        precision=2e-3,
    )

    found = transformable(
        lambda *_: measure(plan, task),
        lambda found: long_run_warnings(found, plan, "the spectrum"),
        plan,
    )
    order = np.argsort(-found.value)
    value, stderr, step_error = (x[order] for x in (*found[:2], found.step_error.value))
    # Over a finite time equal exponents push each other apart, by about one path's scatter.
    gaps = np.minimum(-np.diff(value, prepend=np.inf), -np.diff(value, append=-np.inf))
    tied = gaps < 2 * stderr * np.sqrt(found.diagnostics.paths)
    stderr = np.hypot(stderr, np.where(tied, gaps / 2, 0))
    return [
        Estimate.normal(*map(float, row)) for row in zip(value, stderr, step_error, strict=True)
    ]


@jax.jit(static_argnums=0)
def _typical_rate(equations: Equations, t: Numeric, y: Values, p: Values) -> Numeric:
    slopes = jax.jacfwd(lambda y: equations.drift(t, y, p))(y)
    return jnp.nanmax(
        abs(jnp.concatenate([jnp.ravel(x) for x in (1e-3, *jax.tree.leaves(slopes))]))
    )


@dataclass(frozen=True)
class _Frame:
    """The model, a tangent vector for each compartment, and the logarithm of each one's growth."""

    base: Equations

    @property
    def columns(self) -> list[dict[str, str]]:
        names = self.base.compartments
        return [{name: Hidden(k, name) for name in names} for k in range(len(self.logs))]

    @property
    def logs(self) -> tuple[str, ...]:
        return tuple(Hidden("log", k) for k in range(self.base.layout.size(self.base.compartments)))

    def _along_each(self, field: Numeric, y: Values) -> tuple[Numeric, list[Numeric]]:
        value, slope = jax.linearize(
            lambda own: field(y | own), {k: y[k] for k in self.base.compartments}
        )
        return value, [slope({n: y[entry] for n, entry in c.items()}) for c in self.columns]

    def _joined(self, own: Values, tangents: list[Values]) -> Values:
        pairs = zip(self.columns, tangents, strict=True)
        return {**own, **{c[k]: x for c, each in pairs for k, x in each.items() if k in c}}

    def drift(self, t: Numeric, y: Values, p: Values) -> Values:
        own, tangents = self._along_each(lambda y: self.base.drift(t, y, p), y)
        return {**self._joined(own, tangents), **dict.fromkeys(self.logs, 0.0)}

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        own, tangents = self._along_each(lambda y: self.base.diffusion(t, y, p), y)
        return {noise: self._joined(own[noise], [g[noise] for g in tangents]) for noise in own}

    def __call__(self, y: Values, past: Values) -> tuple[Values, Values]:
        """Renormalize the frame by Gram-Schmidt (Benettin et al. 1980)."""
        y, done = dict(y), []
        for column, log in zip(self.columns, self.logs, strict=True):
            vector = self.base.layout.vector({k: y[entry] for k, entry in column.items()}, column)
            for earlier in done:
                vector -= (vector * earlier).sum() * earlier
            length = jnp.sqrt((vector * vector).sum())
            done.append(vector / length)
            y |= {
                **{column[k]: x for k, x in self.base.layout.split(done[-1], column).items()},
                log: y[log] + jnp.log(length),
            }
        return y, past
