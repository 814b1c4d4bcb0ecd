"""The long run whose growth is the Lyapunov exponent of the infection."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.errors import InputError
from ..._base.graphs import Graph, eagerly, is_traced
from ..._base.kernels import compiled_quickly
from ..._base.types import Numeric
from ..._deterministic.attractor import Attractor, Kind, attractor_of
from ..._deterministic.disease_free import DiseaseFree
from ..._deterministic.leading import leading_vectors, top_eigenvalue
from ..._deterministic.linear import Stays, lags_of, slopes
from ..._deterministic.reproduction import stays_at
from ..._deterministic.seasons import time_dependence
from ..._deterministic.sizes import has_many_cells
from ..._model.components.inventory import NewInfections
from ..._model.components.regimes import REGIME
from ..._model.equations import Equations, Values
from ..._model.groups.layout import total
from ..._model.model import Model
from ..._montecarlo.derivatives.transformable import stand_in
from ..._montecarlo.plan import Plan
from ..._solve.discontinuities import has_discontinuities
from ..._solve.grid import Inputs, Segments
from .measure import LongRun
from .schedule import Scales, paced
from .trace import Trace

# The burn-in, in units of the slowest time of relaxation.
_FORGETTING = 12
# A rate of so much, over the time of a wandering turn, of a smooth change and of a lag.
_IN_A_TURN, _IN_A_CHANGE, _IN_A_LAG = 600, 1, 2


def invasion_warnings(equations: Equations) -> list[str]:
    message = (
        "the exponent is that of a large population; demographic noise can end even an infection "
        "that grows, and `extinction` gives the chance of that"
    )
    return [message] * bool(equations.demographic)


def invasion(plan: Plan, known: Model, free: DiseaseFree | None = None) -> LongRun:
    """What to measure for the exponent.

    Args:
        known: the plan's model, with numbers to put questions of form with.
        free: its split, if not the one that those numbers give.
    """
    free = free or DiseaseFree.of(known, plan.grid.t_start)
    _check_large_limit(known.equations, free.infected)
    with eagerly():
        attractor = attractor_of(free, known)
        free.check_smooth(known.name, attractor.state, dict(known.parameters))
        stays = jax.device_get(stays_at(free, known.new_infections, known, attractor))
    staying = stays.outflow.any(axis=1) & (stays.passive | ~_shaken(free))
    _check_stays(free, stays)
    is_fixed = plan.may_refine and not (plan.points or is_traced(plan.model))
    kind = Kind(int(attractor.kind)) if is_fixed else None
    trace = Trace(free, free.with_any(staying), kind)
    return long_run_of(plan, trace, known.new_infections)


def long_run_of(plan: Plan, trace: Trace, stated: NewInfections) -> LongRun:
    free, equations = trace.free, trace.equations

    def inputs(model: Model, segments: Segments) -> Inputs:
        p, attractor = dict(model.parameters), attractor_of(free, model)
        stays = stays_at(free, stated, model, attractor)
        segments = with_pulses(plan, free, p, attractor, segments)
        # Among many cells the slowest mode may outlast any burn-in that can be afforded.
        steady = alike and time_dependence(free.equations) == "none" and not free.equations.delays
        if steady and has_many_cells(free.equations) and not trace.may_wander:
            leading = _leading_direction(free, *lax.stop_gradient((p, attractor.state)))
            return trace.inputs(p, attractor, stays, segments, leading)
        return trace.inputs(p, attractor, stays, segments)

    def scales(model: Model) -> Scales:
        given = dict(model.parameters), attractor_of(free, model)
        return scales_of(free, *lax.stop_gradient(given))

    random = equations.noises or free.equations.jumps or free.equations.regimes
    alike = not (random or free.equations.gammas)
    # For any other model, a checkpoint of format 1 may hold work that began at an unstable root.
    plain = free.form.linear and not (free.form.forced or free.form.kinked or free.equations.delays)
    own = {"paths_are_alike": alike, "refines": True, "label": "" if plain else ", attractor"}
    return LongRun(equations, trace.growth, inputs, scales, **own)


@compiled_quickly(static=1)
def _leading_direction(free: DiseaseFree, p: Values, others: Array) -> Array:
    growth = slopes(free, jnp.asarray(free.t_start, float), free.whole(others), p)
    return jnp.nan_to_num(leading_vectors(growth, top_eigenvalue(growth))[0], nan=1)


def _check_stays(free: DiseaseFree, stays: Stays) -> None:
    """A compartment's past is kept for one length of time."""
    for name, lengths in free.layout.split(stays.length, free.infected).items():
        held = np.extract(lengths > 0, lengths)
        if held.size and np.ptp(held) > 1e-6 * held.max():
            raise InputError(
                f"{name} is a fixed stay whose length differs among its labels, which gives no "
                "exponent here; write a compartment for each length"
            )


def with_pulses(
    plan: Plan, free: DiseaseFree, p: Values, attractor: Attractor, segments: Segments
) -> Segments:
    """With enough steps in each pulse."""
    if plan.may_refine and has_discontinuities(plan.equations) and not plan.equations.covariates:
        return _paced(free, *lax.stop_gradient((p, attractor.state)), segments)
    return segments


@compiled_quickly(static=1)
def _paced(free: DiseaseFree, p: Values, others: Array, segments: Segments) -> Segments:
    return paced(segments, lambda t: _rates_at(free, p, t, others)[0])


def stay_warnings(plan: Plan, absent: tuple[str, ...] = ()) -> list[str]:
    """Of compartments whose delayed losses leave the equation with modes that no people carry."""
    if not plan.equations.delays:
        return []
    free, known = DiseaseFree.of(plan.model, plan.grid.t_start, absent), stand_in(plan.model)
    with eagerly():
        stays = stays_at(free, known.new_infections, known, attractor_of(free, known))
    stays = jax.device_get(stays)
    loses = stays.outflow.any(axis=1) & ~stays.passive
    reasons = [
        (loses & ~stays.holds, "a delayed loss that does not repeat its inflow"),
        (loses & stays.holds & _shaken(free), "noise that its delayed outflow does not repeat"),
    ]
    return [
        f"{name} has {reason}, so it can go negative or strand people, and the exponent may be the "
        "rate of that; to be safe, write the stay as a chain of compartments"
        for mask, reason in reasons
        for name in free.with_any(mask)
    ]


def _shaken(free: DiseaseFree) -> np.ndarray:
    """For each infected cell, whether white noise or a jump acts on it."""
    equations = free.equations
    y, p = equations.blank()
    columns = jax.eval_shape(equations.diffusion, 0.0, y, p).values()
    moved = [*columns, *(dict(jump.change) for jump in equations.jumps)]
    shaken = [k for k in free.infected if any(k in x for x in moved) or equations.gammas]
    return free.layout.mask(free.infected, shaken)


def _check_large_limit(equations: Equations, infected: tuple[str, ...]) -> None:
    """A large step of gamma noise cannot take the same person twice, so its limit is not Itô's."""
    if not (equations.counts and equations.gammas):
        return
    y, p = equations.blank()
    graph, noisy = Graph(equations.rates, 0.0, y, p), [x.state for x in equations.gammas]
    marks = graph.dependence("", {name: "gamma" * (name in noisy) for name in y}, "").by_output
    for name, flow in equations.flows.items():
        if flow.source in infected and marks[name,]:
            raise InputError(
                f"with counts, gamma noise on {name}, which leaves the infected, gives no exponent "
                "here; use `extinction`, or log-ou noise"
            )


def _largest_rate(free: DiseaseFree, matrix: Array) -> Array:
    """Of a compartment, or of a pair that act on each other. Their units do not change it.

    With groups a rate is spread over many pairs, so a cell's are added up.
    """
    pairs = jnp.sqrt(abs(jnp.nan_to_num(matrix * matrix.T)))
    own = jnp.diag(pairs)
    return (jnp.maximum(own, pairs.sum(axis=1) - own) if free.layout else pairs).max(initial=0)


def _rates_at(
    free: DiseaseFree, p: Values, t: Array, others: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The fastest rate; the trace's own; its growth matrix; how fast noise parts its compartments;
    and the noise on the others."""

    def column(v: Array) -> tuple[Array, Array]:
        (_, columns), (growth, shocks) = free.linearised(t, free.whole(others, v), p)
        rows = [free.layout.vector(g, free.infected, float) for g in (growth, *shocks.values())]
        noise = total(abs(g.get(n, 0.0)) for g in columns.values() for n in free.others)
        return jnp.array(rows), jnp.asarray(noise, float)

    size = free.size
    both, noise = jax.vmap(column, out_axes=(2, 0))(jnp.eye(size))
    parting = (jnp.ptp(jnp.diagonal(both[1:], axis1=1, axis2=2), axis=1) ** 2).sum()
    if free.equations.noises_by_label:
        # Labels with noises of their own part however alike those are.
        parting += 2 * (jnp.diagonal(both[1:], axis1=1, axis2=2) ** 2).sum(axis=0).max()
    squares = jnp.einsum("kij,kjl->il", both[1:], both[1:])
    own = _largest_rate(free, both[0] - squares / 2)
    if free.equations.delays:
        whole = abs(slopes(free, t, free.whole(others), p))
        own = _largest_rate(free, whole[:size, :size] + whole[:size, size:] @ whole[size:, :size])
    fastest = jnp.maximum(own, _largest_rate(free, squares))
    if free.others:
        slope = jax.jacfwd(lambda x: free.rates(t, x, p))(others)
        fastest = jnp.maximum(fastest, _largest_rate(free, slope))
    return fastest, own, both[0] - squares / 2, parting, noise.max()


@compiled_quickly(static=1)
def scales_of(free: DiseaseFree, p: Values, attractor: Attractor) -> Scales:
    """From the eigenvalues at the mean rates. Pulses get steps of their own, and do not count."""
    equations, season, others = free.equations, attractor.season, attractor.mean
    at = jax.vmap(jax.vmap(functools.partial(_rates_at, free, p), (None, 0)), (0, None))
    states = [others] if has_many_cells(equations) else [others, attractor.state]
    fastest, own, growth, parting, noise = at(season.times, jnp.stack(states))
    rates = jnp.linalg.eigvals(jnp.nan_to_num(season.mean(growth[:, 0])))
    size = jnp.maximum(season.mean(own[:, 0]), abs(rates).max())
    rates, parting = jnp.sort(rates.real), season.mean(parting[:, 0])
    gap = rates[-1] - rates[-2] if len(rates) > 1 else jnp.inf
    if equations.delays:
        # With its delays at rest a fixed stay seems never to empty.
        gap = jnp.maximum(gap, size / 2)
    # Noise that drives strains apart delays the better one's lead. Identical ones never part.
    memory = _FORGETTING * (1 + parting / gap) / gap
    memory = jnp.where(gap > 1e-6 * size, memory, jnp.where(parting > 0, jnp.inf, 0))
    if free.others:
        slope = jax.jacfwd(lambda x: free.mean_rates(season, x, p))(others)
        shaken = bool(equations.jumps or equations.regimes or equations.random_rates)
        restless = (noise.max() > 0) | (shaken and free.form.random)
        restless |= free.form.remembers and free.form.forced
        restless |= free.form.forced and time_dependence(equations) == "other"
        decay = abs(jnp.linalg.eigvals(jnp.nan_to_num(slope)).real)
        slowest = jnp.where(decay > 1e-6 * decay.max(), decay, jnp.inf).min()
        memory = jnp.maximum(memory, jnp.where(restless, _FORGETTING / 2 / slowest, 0))
        size = jnp.maximum(size, decay.max() / 10)
    memory = jnp.array([memory, attractor.memory, _hidden_memory(free, p, others)]).max()
    pulsed = has_discontinuities(equations)
    fastest = jnp.maximum(season.mean(fastest.max(axis=1)) if pulsed else fastest.max(), size)
    more = [_IN_A_CHANGE / season.finest, jnp.nan_to_num(_IN_A_TURN / attractor.memory, posinf=0)]
    more += _random_rates(free, p, others)
    more += list(jnp.minimum(_IN_A_LAG / lags_of(equations, p), 10 * fastest))
    return Scales(memory, jnp.where(size > 0, size, 1e-3), jnp.array([fastest, *more]).max())


def _random_rates(free: DiseaseFree, p: Values, others: Array) -> list[Numeric]:
    """Those of jumps, switches and reversions, and the growth that each may bring for a while."""
    equations, t, y = free.equations, jnp.asarray(free.t_start, float), free.whole(others)
    named = equations.namespaces(t, y, p)
    found, states = [jnp.max(jump.rate(t, *named)) for jump in equations.jumps], []
    for rate in equations.reverting:
        pace = abs(rate.reversion(t, *named)) if rate.reversion else 0.0
        spread = jnp.nan_to_num(rate.intensity(t, *named) / jnp.sqrt(2 * pace), posinf=0, neginf=0)
        found, states = (
            [*found, jnp.max(pace)],
            [*states, equations.like(y, {rate.state: 2 * abs(spread)})],
        )
    if equations.regimes:
        found.append(abs(equations.regimes.generator(p)).max())
        states += [
            free.layout.filled([REGIME], k + 0 * t) for k in range(len(equations.regimes.switching))
        ]
    size = free.size
    found += [_largest_rate(free, slopes(free, t, y | x, p)[:size, :size]) for x in states]
    # Events are first order in the step, so it must be shorter for them.
    return [2 * jnp.nan_to_num(x) for x in found]


def _hidden_memory(free: DiseaseFree, p: Values, others: Array) -> Numeric:
    equations = free.equations
    named = equations.namespaces(free.t_start, free.whole(others), p)
    times = [0.0, *lags_of(equations, p)]
    times += [
        0.5 / jnp.abs(x.reversion(free.t_start, *named)).min()
        for x in equations.reverting
        if x.reversion
    ]
    if equations.regimes:
        decay = abs(jnp.linalg.eigvals(equations.regimes.generator(p)).real)
        times.append(1 / jnp.where(decay > 1e-6 * decay.max(), decay, jnp.inf).min())
    return _FORGETTING * jnp.array(times).max()
