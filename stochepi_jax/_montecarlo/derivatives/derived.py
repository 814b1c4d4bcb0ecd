"""Equations that are built from a model's own, and run through the same engine."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._base.elementary import vectorised
from ..._base.graphs import Graph, Marks, Operation, eagerly, union
from ..._base.namespace import Namespace
from ..._base.types import Numeric, PyTree
from ..._model.components.bounds import Bound
from ..._model.equations import Equations, Values
from ..._model.groups.layout import Layout, Over
from ..._model.model import Model
from ..._model.structure import has_slow_functions
from ..._solve.extras import Extras, extras_of

_NUDGE = 1e-15
_JUMPS = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem")


class System(Protocol):
    """Itô coefficients on plain dictionaries. It must be hashable."""

    def drift(self, t: Numeric, y: Values, p: Values) -> Values: ...

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]: ...


@dataclass(frozen=True)
class _Part:
    system: System
    name: str

    def __call__(self, t: Numeric, y: Namespace, p: Namespace) -> PyTree:
        return getattr(self.system, self.name)(t, dict(y), dict(p))


def equations_of(
    system: System,
    base: Equations,
    states: Iterable[str],
    domain: Iterable[Bound],
    extras: Extras | None = None,
    over: Mapping[str, Over] | None = None,
) -> Equations:
    """Noises that reach none of the states are left out, and cost nothing.

    The events and delays are those of `base`, unless there are other `extras`. A state has the
    groups of its name in `base`, unless `over` gives it others.
    """
    states = tuple(states)
    layout = Layout(
        base.layout.groups, tuple({**dict(base.layout.given.names), **(over or {})}.items())
    )
    columns = jax.eval_shape(system.diffusion, 0.0, layout.filled(states), base.blank()[1])
    noises = tuple(noise for noise in base.noises if columns.get(noise))
    drift, diffusion = _Part(system, "drift"), _Part(system, "diffusion")
    own = {"own_noises": noises, "extras": extras or extras_of(base)}
    if base.groups:
        own |= {"groups": layout, "underlying": base.underlying or base}
    return Equations(drift, diffusion, states, base.parameters, tuple(domain), **own)


@dataclass(frozen=True)
class _Nudged:
    """The same values, with derivatives taken just above any compartment that is zero.

    The slope of sqrt(I) is infinite there, and infinity times a change of zero would be NaN.
    """

    base: Equations

    def drift(self, t: Numeric, y: Values, p: Values) -> Values:
        return _nudged(self._quick(self.base.drift_between_events, p))(t, y, p)

    def diffusion(self, t: Numeric, y: Values, p: Values) -> dict[str, Values]:
        return _nudged(self._quick(self.base.diffusion, p))(t, y, p)

    def _quick(self, function: Callable[..., PyTree], p: Values) -> Callable[..., PyTree]:
        """The loop cannot reach the powers in a function that has a derivative of its own."""
        return vectorised(function) if has_slow_functions(self.base, p) else function


def _nudged(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def slope(primals: PyTree, tangents: PyTree) -> PyTree:
        t, y, p = primals
        above = {name: jnp.where(value == 0, _NUDGE, value) for name, value in y.items()}
        values = function(*primals)
        nudged, by_state = jax.jvp(lambda y: function(t, y, p), (above,), (tangents[1],))
        _, direct = jax.jvp(lambda t, p: function(t, above, p), (t, p), tangents[::2])

        def total(value: Numeric, nudged: Numeric, by_state: Numeric, direct: Numeric) -> PyTree:
            # A rate that only the nudge switches on must not start a change, which would explode.
            return by_state + jnp.where((value == 0) & (nudged != 0), 0, direct)

        return values, jax.tree.map(total, values, nudged, by_state, direct)

    wrapped = jax.custom_jvp(lambda t, y, p: function(t, y, p))
    wrapped.defjvp(slope)
    return wrapped


def safe_to_differentiate(equations: Equations, known: Model) -> Equations:
    """The equations, nudged if their slope is infinite where some compartment is zero."""
    if equations.counts:
        return equations
    size = len(equations.states)
    infected = np.isin(equations.states, known.infected)
    states = np.where(np.r_[np.eye(size, dtype=bool), [infected]], 0.0, 0.4)
    with eagerly(float64=False):
        singular = bool(_is_singular(equations, states, dict(known.parameters)))
    if not singular:
        return equations
    return equations_of(_Nudged(equations), equations, equations.states, equations.domain)


def is_nudged(equations: Equations) -> bool:
    """Whether `safe_to_differentiate` found an infinite slope in them."""
    drift = equations.user_drift
    return isinstance(drift, _Part) and isinstance(drift.system, _Nudged)


@jax.jit(static_argnums=0)
def _is_singular(equations: Equations, states: Numeric, p: Values) -> PyTree:
    def fields(state: Array) -> PyTree:
        y = {k: equations.layout.fitted(k, x) for k, x in zip(equations.states, state, strict=True)}
        t = jnp.zeros((), state.dtype)
        return ravel_pytree([equations.drift(t, y, p), equations.diffusion(t, y, p)])[0]

    values, slopes = jax.vmap(lambda state: jax.jvp(fields, (state,), (0 * state,)))(states)
    return jnp.any(jnp.isfinite(values) & ~jnp.isfinite(slopes))


def jumps_with_state(function: Callable[..., PyTree], equations: Equations) -> bool:
    """Whether a function of (t, y, p) tests or rounds the state, and so may jump."""
    graph = Graph.flat(function, 0.0, *equations.blank())

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        marks = union(operation, operands)
        return marks | {"jump"} if "y" in marks and operation.name in _JUMPS else marks

    return "jump" in graph.dependence("", "y", "", rule=rule).overall


def jump_warnings(equations: Equations) -> list[str]:
    message = (
        "a rate tests the state, as where(I > c, a, b) does; if it jumps there the gradient "
        "misses that, so write a smooth switch such as tanh"
    )
    return [message] if jumps_with_state(equations.coefficients, equations) else []
