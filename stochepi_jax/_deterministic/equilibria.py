"""`equilibria`: the states at which the drift vanishes."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._base.calendar import Time
from .._base.errors import InputError
from .._base.graphs import eagerly, is_traced
from .._base.numbers import finite
from .._model.equations import Equations, Values
from .._model.model import Model
from .._montecarlo.prepare import start_time
from .conservation import conserved_weights
from .delayed_stability import delayed_eigenvalues
from .disease_free import DiseaseFree
from .roots import find_root
from .seasons import typical_times

_NEWTON_STEPS = 80


class Equilibrium(NamedTuple):
    """A `state` at which the drift vanishes, and whether it is `stable` and `disease_free`.

    `growth_rate` is the greatest real part of an eigenvalue, leaving out conserved totals.
    """

    state: dict[str, float]
    stable: bool
    disease_free: bool
    growth_rate: float


def equilibria(model: Model, *, t_start: Time | None = None) -> list[Equilibrium]:
    """The isolated zeros of the drift as written, disease-free first, without the noise.

    They lie in the domain and share the start's conserved totals. Periodic rates are averaged, and
    rates that change in another way are taken at `t_start`. The search is by Newton's method from
    many states, so it may miss one. Of a continuum, only the disease-free state of R0 is listed.

    Args:
        model: its numbers must be known, not traced.
        t_start: a time or a date. By default the model's own start.
    """
    model, t_start = start_time(model, t_start)
    if is_traced(model):
        raise InputError("equilibria does not run under jit, vmap or grad; r0 does")
    t_start = finite(t_start, "t_start")
    names, p = model.compartments, dict(model.parameters)
    start, weights = np.array(list(model.start().values())), conserved_weights(model)
    infected, equations = np.isin(names, model.infected), model.equations.without_demography()
    with eagerly():
        reference = _reference(model, t_start)
        guesses = _guesses(start if reference is None else reference, start, infected)
        roots, errors, slopes = jax.device_get(
            _find_roots(equations, t_start, p, guesses, weights, weights @ start)
        )
    inside = scipy.linalg.null_space(weights) if len(weights) else np.eye(len(names))
    found: list[np.ndarray] = []
    listed = []
    for place, (root, slope) in enumerate(zip(roots, slopes, strict=True)):
        if not errors[place] < 1e-9 or not _in_domain(model, root):
            continue
        if any(np.allclose(root, other, 1e-5, 1e-9 * abs(other).max()) for other in found):
            continue
        rates = np.linalg.eigvals(inside.T @ np.nan_to_num(slope) @ inside)
        zero = 1e-10 * abs(rates).max(initial=0)
        state = dict(zip(names, root.tolist(), strict=True))
        if (abs(rates) <= zero).any() and (place or reference is None):
            continue
        found.append(root)
        if equations.delays:
            rates, zero = delayed_eigenvalues(equations, t_start, state, p, inside), 100 * zero
        growth = float(np.real(rates).max(initial=-np.inf))
        free = bool(infected.any() and not root[infected].any())
        listed.append(Equilibrium(state, bool(growth <= zero), free, growth))
    return sorted(listed, key=lambda each: (not each.disease_free, not each.stable))


def _reference(model: Model, t_start: float) -> np.ndarray | None:
    with contextlib.suppress(InputError):
        free = DiseaseFree.of(model, t_start)
        state = free.whole(free.state(model))
        reference = np.array([state[name] for name in model.compartments])
        return reference if np.isfinite(reference).all() else None
    return None


def _guesses(first: np.ndarray, start: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """States of every size, many with some of the infected absent."""
    random, size = np.random.default_rng(0), len(start)
    count = 512 if size <= 30 else 32
    scale = max(abs(first).sum(), abs(start).sum()) or 1.0
    decades = random.uniform(-5, 0, (count, size)) * random.uniform(0, 1, (count, 1))
    absent = infected & (random.uniform(size=(count, size)) < random.uniform(-1, 1, (count, 1)))
    return np.r_[[first, start], np.where(absent, 0, scale * 10**decades)]


def _in_domain(model: Model, root: np.ndarray) -> bool:
    y, p = dict(zip(model.compartments, root, strict=True)), dict(model.parameters)
    return all(bound.distance(y, p) >= -1e-9 * abs(root).max() for bound in model.equations.domain)


@jax.jit(static_argnums=0)
def _find_roots(
    equations: Equations, t: float, p: Values, guesses: Array, weights: Array, totals: Array
) -> tuple[Array, Array, Array]:
    """Each root, its error as a share of the flows through it, and the Jacobian there."""
    times = typical_times(equations, p, t)

    def drift(state: Array) -> Array:
        y = dict(zip(equations.compartments, state, strict=True))
        rates = jax.vmap(lambda t: equations.drift(t, y, p, equations.calculus))(times)
        return jnp.stack([rates[name].mean() for name in equations.compartments])

    def keep_totals(y: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        slope = jnp.nan_to_num(slope, posinf=0, neginf=0)
        rate = abs(slope).max() + 1e-300
        # The drift has no part along a conserved total, so that direction is free for its equation.
        matrix = slope - rate * (weights.T @ weights + 1e-13 * jnp.eye(len(y)))
        return value - rate * weights.T @ (weights @ y - totals), matrix

    def floor(y: Array) -> Array:
        return jnp.where(np.isin(equations.compartments, equations.signed), -jnp.inf, y / 5)

    def solve(guess: Array) -> tuple[Array, Array, Array]:
        y = find_root(drift, guess, _NEWTON_STEPS, regularize=keep_totals, floor=floor)
        y = jnp.where(abs(y) < 1e-13 * jnp.maximum(abs(y).max(), abs(guess).max()), 0, y)
        slope = jax.jacfwd(drift)(y)
        flows = abs(jnp.nan_to_num(slope, posinf=0, neginf=0)) @ abs(y)
        error = abs(drift(y)) / (flows + 1e-4 * flows.max() + 1e-300)
        off = abs(weights @ y - totals) / (abs(weights) @ abs(y) + 1e-300)
        return y, jnp.concatenate([error, off]).max(), slope

    return jax.vmap(solve)(guesses)
