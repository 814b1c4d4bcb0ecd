"""The state without infection, and the equations for a trace of infection near it."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.errors import InputError
from .._base.graphs import eagerly
from .._base.types import Numeric, PyTree
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.quantities import vector
from .conservation import conserved_weights
from .roots import find_root
from .seasons import typical_times

_RELAXATION_STEPS = 150
TRACE = "'"
Result = TypeVar("Result")


@dataclass(frozen=True)
class DiseaseFree:
    """A model's equations, split into those of the `infected` and those of the others.

    `conserved` holds the weights of the totals that the infected are part of.
    """

    equations: Equations
    infected: tuple[str, ...]
    t_start: float
    conserved: tuple[tuple[float, ...], ...] = ()

    @staticmethod
    def of(known: Model, t_start: float) -> "DiseaseFree":
        """Split a model. A compartment from which infection returns joins the infected."""
        free = DiseaseFree(known.equations.without_demography(), infected_of(known), t_start)
        with eagerly():
            for _ in range(len(free.others) + 1):
                arises, feeders = jax.device_get(_sources(free, dict(known.parameters)))
                if not arises:
                    weights = conserved_weights(known)
                    shared = weights[weights[:, free.places(free.infected)].any(axis=1)]
                    return dataclasses.replace(free, conserved=tuple(map(tuple, shared.tolist())))
                more = tuple(itertools.compress(free.others, feeders))
                if not more:
                    break
                free = dataclasses.replace(free, infected=free.infected + more)
        raise InputError(
            f"infection arises in {known.name} even when {' and '.join(known.infected)} = 0, so it "
            "has no disease-free state; set any imported infections to 0, also those of jumps"
        )

    @property
    def others(self) -> tuple[str, ...]:
        return tuple(name for name in self.equations.compartments if name not in self.infected)

    def places(self, names: tuple[str, ...]) -> np.ndarray:
        return np.array([self.equations.compartments.index(name) for name in names], int)

    def whole(self, others: Array, infected: Array | None = None) -> Values:
        infected = jnp.zeros(len(self.infected), others.dtype) if infected is None else infected
        return dict(zip(self.others + self.infected, [*others, *infected], strict=True))

    def rates(self, t: Numeric, others: Array, infected: Array, p: Values) -> tuple[Array, Array]:
        """The drift as written, of the others and of the infected."""
        drift = self.equations.drift(t, self.whole(others, infected), p, self.equations.calculus)
        return vector(drift, self.others, others.dtype), vector(drift, self.infected, others.dtype)

    def mean_rates(self, others: Array, infected: Array, p: Values) -> tuple[Array, Array]:
        times = typical_times(self.equations, p, self.t_start)
        rates = jax.vmap(self.rates, in_axes=(0, None, None, None))(times, others, infected, p)
        return rates[0].mean(axis=0), rates[1].mean(axis=0)

    def linearised(self, t: Numeric, y: Values, p: Values) -> tuple[PyTree, PyTree]:
        """Itô drift and diffusion without infection, and their change along the infected in `y`."""
        drift, diffusion = self.equations.drift, self.equations.diffusion
        return self.along(lambda state: (drift(t, state, p), diffusion(t, state, p)), y)

    def along(self, function: Callable[[Values], Result], y: Values) -> tuple[Result, Result]:
        """A function without infection, and its change along the trace of infection in `y`.

        The trace's share of each delayed value is under that value's name with `TRACE` added.
        """
        direction = {name: y[name] for name in self.infected}
        at = jax.tree.map(jnp.zeros_like, direction)
        for name in self.equations.delays:
            if name in y:
                at[name], direction[name] = y[name], y[name + TRACE]
        return jax.jvp(lambda part: function(y | part), (at,), (direction,))

    def state(self, model: Model) -> Array:
        """The equilibrium of the others, at the mean rates, that the model's start leads to."""
        return _state(self, dict(model.parameters), model.start())

    def check_smooth(self, known: Model) -> None:
        with eagerly():
            if _is_smooth(self, dict(known.parameters), self.state(known)):
                return
        raise InputError(
            f"the rates of {known.name} have no finite slope at the disease-free state, as with "
            "sqrt(I) or a population of zero, so there is no exponent; use `extinction`"
        )


def infected_of(model: Model) -> tuple[str, ...]:
    if not model.infected:
        raise InputError(
            f"{model.name} does not say which compartments carry the infection; "
            'add infected = ["I"], at the top of a model file'
        )
    return model.infected


@jax.jit(static_argnums=0)
def _sources(free: DiseaseFree, p: Values) -> tuple[Array, Array]:
    """Whether infection arises from nothing, and which of the others it could come from."""
    some, few = 0.3 + 0.01 * jnp.arange(len(free.others)), jnp.full(len(free.infected), 0.1)

    def arising(others: Array) -> Array:
        def at(t: Numeric) -> Array:
            y = free.whole(others)
            fields = [free.equations.rates(t, y, p), *free.equations.diffusion(t, y, p).values()]
            named = free.equations.namespaces(t, y, p)
            # A jump that needs the infected in order to happen still brings in a fixed number.
            busy = free.equations.namespaces(t, free.whole(others, few), p)
            for jump in free.equations.jumps:
                happens = jump.rate(t, *busy) != 0
                fields.append({name: happens * each(t, *named) for name, each in jump.change})
            return abs(jnp.stack([vector(field, free.infected, float) for field in fields])).sum()

        return jax.vmap(at)(free.t_start + jnp.array([0, 0.37, 11.3, 1e3])).sum()

    def inflow(size: float, infected: Array) -> Array:
        return free.mean_rates(size * some, infected, p)[0]

    # A stage of the infection fills from the infected alone, where S is born or left empty.
    is_stage = (inflow(1e-9, few) > 1e-6) & (inflow(1e-9, 0 * few) < 1e-6)
    drawn_on = inflow(1e9, few) < inflow(1e9, 0 * few)
    return arising(some) > 0, (jax.grad(arising)(some) != 0) & is_stage & ~drawn_on


@jax.jit(static_argnums=0)
def _is_smooth(free: DiseaseFree, p: Values, others: Array) -> Array:
    y = free.whole(others, jnp.ones(len(free.infected)))
    found = free.linearised(jnp.asarray(free.t_start, float), y, p)
    return jnp.isfinite(jnp.stack(jax.tree.leaves(found))).all()


@eqx.filter_jit
def _state(free: DiseaseFree, p: Values, start: Values) -> Array:
    others, infected = (vector(start, names, float) for names in (free.others, free.infected))
    if not free.others:
        return others
    none = jnp.zeros_like(infected)

    def rates(others: Array) -> Array:
        return free.mean_rates(others, none, p)[0]

    if free.conserved:
        # In a closed population the infected go back to those whom the infection draws on.
        trace = none + 1e-3 * (others.sum() + infected.sum())
        drawn = jax.jvp(lambda v: free.mean_rates(others, v, p)[0], (trace,), (trace,))[1]
        shares = jnp.maximum(-drawn, 0)
        shares = shares / jnp.where(shares.any(), shares.sum(), 1)
        shares = lax.stop_gradient(jnp.where(shares.any(), shares, jnp.eye(len(others))[0]))
        totals = np.array(free.conserved)
        own, theirs = totals[:, free.places(free.others)], totals[:, free.places(free.infected)]
        shares = _shares_in_each_total(shares, own)
        spread = jnp.linalg.pinv(jnp.asarray(own * shares @ own.T, others.dtype))
        others += shares * (own.T @ (spread @ (theirs @ infected)))
    x = find_root(rates, others, _RELAXATION_STEPS, follow_flow=True)
    return x - lax.stop_gradient(jnp.where(abs(x) < 1e-13 * abs(x).max(), x, 0))


def _shares_in_each_total(shares: Array, weights: np.ndarray) -> Array:
    """Give a share to the first compartment of each total that the infection does not draw on."""
    for row in weights:
        if row.any():
            first = np.flatnonzero(row)[0]
            shares = shares.at[first].add(jnp.where((shares * abs(row)).sum() > 0, 0, 1))
    return shares
