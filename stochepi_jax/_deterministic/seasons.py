"""How a model's rates depend on time: not at all, periodically, or in some other way."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from .._base.graphs import Graph, Marks, Nonlinear, Operation, linearity
from .._base.types import Numeric
from .._model.equations import Equations, Values

TimeDependence = Literal["none", "periodic", "other"]
_CYCLES = {"sin": 2 * jnp.pi, "cos": 2 * jnp.pi, "tan": jnp.pi, "rem": None}
_MOST_MULTIPLES = 60


def _trace(equations: Equations, zero: Numeric) -> tuple[Graph, Marks, list[Operation]]:
    """The graph, the marks on its outputs, and the operations that turn time into a cycle."""
    y, p = dict.fromkeys(equations.states, zero), dict.fromkeys(equations.parameters, zero)
    graph, cycles = Graph.flat(equations.coefficients, zero, y, p), []

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        if operation.name in _CYCLES and operands[0] == {"t"} and not any(operands[1:]):
            cycles.append(operation)
            return frozenset(["cycle"])
        marks = linearity(operation, operands)
        return frozenset(m for m in marks if "t" in marks or not isinstance(m, Nonlinear))

    return graph, graph.dependence("t", "y", "", rule=rule).overall, cycles


@functools.lru_cache(maxsize=64)
def time_dependence(equations: Equations) -> TimeDependence:
    """How t enters the rates: "periodic" if only in sin, cos, tan or mod of a linear function."""
    _, marks, _ = _trace(equations, 0.0)
    return "other" if "t" in marks else "periodic" if "cycle" in marks else "none"


@jax.jit(static_argnums=0)
def period(equations: Equations, p: Values) -> Array:
    """The least time after which all cycles repeat, or nearly so if they never do exactly."""
    zero = jnp.zeros(())
    graph, _, cycles = _trace(equations, zero)
    y = dict.fromkeys(equations.states, zero)
    p = {name: jnp.asarray(p[name], zero.dtype) for name in equations.parameters}

    def turns(t: Array) -> Array:
        def of(cycle: Operation) -> Array:
            angle, *divisor = graph.evaluate(cycle.inputs, t, y, p)
            return jnp.ravel(angle / (_CYCLES[cycle.name] or divisor[0]))

        return jnp.concatenate(list(map(of, cycles)))

    speeds = abs(jax.jvp(turns, (zero,), (zero + 1,))[1])
    slowest = jnp.where(speeds > 0, speeds, jnp.inf).min()
    slowest = jnp.where(jnp.isfinite(slowest), slowest, 1)
    multiples = jnp.arange(1, _MOST_MULTIPLES + 1)
    counts = multiples[:, None] * speeds / slowest
    misfit = abs(counts - counts.round()).max(axis=1)
    return multiples[jnp.maximum(misfit, 2e-3).argmin()] / slowest


def typical_times(equations: Equations, p: Values, t_start: Numeric) -> Array:
    """Times over which to average the rates: a period if there is one, and else the start."""
    if time_dependence(equations) != "periodic":
        return jnp.full(1, t_start, float)
    return t_start + period(equations, p) * (jnp.arange(256) + 0.5) / 256
