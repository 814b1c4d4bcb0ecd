"""The linear equations of a trace of infection, with their delays and their fixed stays.

Where an outflow repeats the inflow of a fixed time before, the compartment is an integral over that
stay. As a differential equation it has one more mode, which only a start that contradicts its own
history could excite, and which is no growth of the infection.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.graphs import Graph
from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.components.inventory import NewInfections
from .._model.components.regimes import REGIME
from .._model.equations import Equations, Values
from .._solve.history import Delayed
from .disease_free import DiseaseFree
from .new_infections import gains

# A survival factor that was typed with four digits still makes a fixed stay.
_SLACK = 1e-3
_MOST_WRITTEN_OUT = 8


class Stays(NamedTuple):
    """For each infected cell, whether it `holds` people for a fixed `length` of time.

    Attributes:
        loss: the rate at which they are lost meanwhile, as by death.
        outflow: by compartment and delayed value, whether the one loses by the other.
        passive: whether nothing follows from how many it holds.
    """

    holds: Array
    length: Array
    loss: Array
    outflow: Array
    passive: Array

    @property
    def leaving(self) -> Array:
        """Which entries of the infected's slopes are the ends of stays."""
        return jnp.c_[jnp.zeros((len(self.holds),) * 2, bool), self.outflow & self.holds[:, None]]


def slopes(free: DiseaseFree, t: Numeric, y: Values, p: Values) -> Array:
    """At a state without infection, the Jacobian of the infected's mean drift and of what the
    delays take in, in the infected and in the delayed values."""
    equations, state = free.equations, free.with_trace(t, y, p)

    def fields(trace: Array) -> Array:
        y = state(trace)
        found = equations.mean_drift(t, y, p) | Delayed(equations).sources(t, y, p)
        return free.layout.vector(found, free.traced)

    return jax.jacfwd(fields)(jnp.zeros(free.layout.size(free.traced)))


def passed_on(whole: Array, new: Array, stays: Stays) -> Array:
    """F, where a stay's outflow is as new as its inflow, both as it leaves and where it arrives.

    Args:
        whole: what `slopes` gives.
    """
    size = len(new)
    if len(whole) == size:
        return new
    rows, leaving = whole[:size], stays.leaving
    inflow = jnp.where(leaving, 0, rows).at[:, :size].add(jnp.diag(stays.loss))
    typical = abs(jnp.r_[jnp.eye(size), _delayed_by_infected(whole, size)]).sum(axis=1)
    arriving = jnp.where(leaving.any(axis=0) & (rows > 0), rows, 0)
    new = jnp.where(leaving, 0, new)

    def share(new: Array) -> Array:
        total = inflow @ typical
        return jnp.where(total > 0, new @ typical / jnp.where(total > 0, total, 1), 0)[:, None]

    def pass_on(_: int, new: Array) -> Array:
        passed = (share(new) * leaving).max(axis=0) * arriving
        return jnp.where(passed > new, jnp.where(arriving > 0, passed, new), new)

    longest_chain = min(size, len(whole) - size)
    new = lax.fori_loop(0, longest_chain, pass_on, new, unroll=longest_chain <= _MOST_WRITTEN_OUT)
    return jnp.where(leaving, share(new) * rows, new)


def at_rate(
    whole: Array, new: Array, stays: Stays, lags: Array, rate: Numeric = 0.0
) -> tuple[Array, Array]:
    """F and V on the infected alone, for a trace that grows at a constant rate."""
    size = len(new)
    if len(whole) == size:
        return new, new - whole
    columns = jnp.r_[jnp.eye(size), _delayed_by_infected(whole, size, jnp.exp(-rate * lags))]
    new, rows = (jnp.where(stays.leaving, 0, x) @ columns for x in (new, whole[:size]))
    decay = (stays.loss + rate) * stays.length
    slight = abs(decay) < 1e-4
    wide = jnp.where(slight, 1, decay)
    mean_stay = stays.length * jnp.where(slight, 1 - decay / 2, -jnp.expm1(-wide) / wide)
    left = 1 / jnp.where(stays.holds, mean_stay, 1) - stays.loss - rate
    return new, new - rows + jnp.diag(jnp.where(stays.holds, left, 0))


def _delayed_by_infected(whole: Array, size: int, kept: Numeric = 1.0) -> Array:
    taken = (whole[size:].T * kept).T
    return jnp.linalg.solve(jnp.eye(len(taken)) - taken[:, size:], taken[:, :size])


def lags_of(equations: Equations, p: Values) -> Array:
    return jnp.array(list(Delayed(equations).lags(p).values()), float)


def lags_by_cell(equations: Equations, p: Values) -> Array:
    lags = lags_of(equations, p)
    return lags[equations.layout.owners(equations.delays)] if equations.groups else lags


@compiled_quickly(static=2)
def fixed_stays(
    free: DiseaseFree, stated: NewInfections, p: Values, others: Array, moves: Array
) -> Stays:
    """Find them by trying whether each outflow repeats its inflow, on made-up paths.

    Args:
        moves: whether the others, or random rates, change with time.
    """
    size, lags = free.size, lags_of(free.equations, p)
    if not lags.size:
        no = jnp.zeros(size, bool)
        return Stays(no, 1.0 * no, 1.0 * no, jnp.zeros((size, 0), bool), no)
    pace = 1 / jnp.maximum(lax.stop_gradient(lags.max()), 1e-20)
    # Late enough for any test such as t > tau to have passed.
    late = free.t_start + jnp.array([1.37, 2.71, 5.3]) * (lags.size + 1) / pace
    lengths = (lags[:, None] - jnp.r_[0, lags]).ravel()

    def terms(t: Array, wobble: Array) -> tuple[Array, Array, Array]:
        def state(size: Array) -> Values:
            return _made_up(free, p, others, pace, wobble, size, t, tuple(free.equations.delays))

        y, change = jax.jvp(state, (0 * t,), (1 + 0 * t,))
        whole = slopes(free, t, y, p)
        loss = jnp.diag(gains(free, stated, t, y, p) - whole[:size])
        return whole, loss, free.layout.vector(change, free.traced)

    times = late - jnp.r_[0, lengths][:, None]
    each = jax.vmap(jax.vmap(jax.vmap(terms, (0, None)), (0, None)), (None, 0))
    whole, loss, trace = each(times, jnp.array([0.0, 1.0]))
    outflow, loss = (whole[0, 0, :, :size, size:] < 0).any(axis=0), loss[0, 0].mean(axis=0)
    leaving = jnp.c_[jnp.zeros((size, size), bool), outflow]
    parts = whole[..., :size, :] * trace[..., None, :]
    out, into = -(parts * leaving).sum(-1), (parts * ~leaving).sum(-1) + loss * trace[..., :size]
    expected = jnp.exp(-loss * lengths[:, None, None]) * into[:, 1:]
    repeats = (abs(out[:, :1] - expected) <= _SLACK * out[:, :1]).all(axis=2)
    repeats = repeats[0] & (repeats[1] | ~moves) & (lengths[:, None] > 0)
    apart = ~np.eye(whole.shape[-1], size, dtype=bool)
    passive = ~((whole[0, 0, :, :, :size] != 0) & apart).any(axis=(0, 1))
    found = repeats.any(axis=0)
    longest = (outflow * lags_by_cell(free.equations, p)).max(axis=1)
    length = jnp.where(found, lengths[repeats.argmax(axis=0)], longest)
    holds = outflow.any(axis=1) & (found | passive) & (length > 0)
    return Stays(holds, jnp.where(holds, length, 0), jnp.where(holds, loss, 0), outflow, passive)


def _made_up(
    free: DiseaseFree,
    p: Values,
    others: Array,
    pace: Array,
    wobble: Array,
    size: Array,
    t: Array,
    delays: tuple[str, ...],
) -> Values:
    """A state at time t on a path of no special form, with the exact values of some `delays`."""
    equations, layout = free.equations, free.layout
    numbers = iter(range(len(equations.states)))

    def wave(name: str) -> Array:
        k, shape = next(numbers), layout.shape(name)
        phases = 0.61 * np.arange(layout.size([name])).reshape(shape) if shape else 0
        return jnp.sin((1 + 0.37 * k) * pace * t + (k + phases))

    y = {name: size * (2 + wave(name)) + free.faint(t.dtype) for name in free.infected}
    y |= {k: x * (1 + 0.1 * wobble * wave(k)) for k, x in layout.split(others, free.others).items()}
    y |= {rate.state: 0.1 * wobble * wave(rate.state) for rate in equations.reverting}
    y |= {REGIME: 1.0 * (wobble * wave(REGIME) > 0)} if equations.regimes else {}
    memory, past = Delayed(equations), {}
    for name in delays:
        then = t - memory.lags(p)[name]
        state = _made_up(free, p, others, pace, wobble, size, then, _inner(equations)[name])
        past[name] = memory.sources(then, state, p)[name]
    return y | past


@functools.lru_cache(maxsize=64)
def _inner(equations: Equations) -> dict[str, tuple[str, ...]]:
    """For each delayed value, those that it is made of."""
    y, p = equations.blank()
    graph = Graph(Delayed(equations).sources, 0.0, y, p)
    marks = graph.dependence("", {name: name for name in y}, "").by_output
    return {k: tuple(x for x in equations.delays if x in marks[k,]) for k in equations.delays}
