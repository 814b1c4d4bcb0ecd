"""`equilibria`: the states at which the drift vanishes."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from .._base.dating.calendar import Time
from .._base.errors import InputError
from .._base.graphs import eagerly, is_traced
from .._base.kernels import compiled_quickly
from .._base.numbers import finite
from .._model.equations import Equations, Values
from .._model.groups.layout import Layout
from .._model.model import Model, changed
from .._montecarlo.prepare import start_time
from .attractor import attractor_of
from .conservation import conserved_weights
from .delayed_stability import delayed_eigenvalues
from .disease_free import DiseaseFree
from .flow import follow
from .roots import find_root
from .seasons import Season, enough_cells, season_of, time_dependence

_NEWTON_STEPS, _SEASONAL_GUESSES = 80, 128
# With groups. Seasons make each cell cost hundreds of times as much, and so does a past.
_MOST_CELLS, _MOST_WITH_SEASONS_OR_DELAYS, _SEASONAL_GUESSES_OF_CELLS = 256, 80, 8


class Equilibrium(NamedTuple):
    """A `state` at which the drift vanishes, and whether it is `stable` and `disease_free`.

    `growth_rate` is the greatest real part of an eigenvalue, leaving out conserved totals. With
    groups, `state` has each compartment's total, and then its cells by names such as "I[0-4]".
    """

    state: dict[str, float]
    stable: bool
    disease_free: bool
    growth_rate: float


def equilibria(model: Model, *, t_start: Time | None = None) -> list[Equilibrium]:
    """The isolated zeros of the drift as written, disease-free first, without the noise.

    They lie in the domain and share the start's conserved totals. Periodic rates and jumps are
    averaged, and rates that change in another way are taken at `t_start`. The search is by Newton's
    method, from the start's own path and from states of every scale, so it may miss one. Of a
    continuum, only the disease-free state of R0 is listed.

    Args:
        model: its numbers must be known, not traced.
        t_start: a time or a date. By default the model's own start.
    """
    model, t_start = start_time(model, t_start)
    if is_traced(model):
        raise InputError("equilibria does not run under jit, vmap or grad; r0 does")
    t_start = finite(t_start, "t_start")
    if reason := why_not_listed(model.equations):
        raise InputError(f"{reason}; `stationary` gives the state that it settles into")
    names, p, layout = model.compartments, dict(model.parameters), model.equations.layout
    start = np.concatenate([np.ravel(x) for x in model.start().values()])
    weights = conserved_weights(changed(model, equations=model.equations.in_the_long_run()))
    infected, equations = layout.mask(names, model.infected), model.equations.in_the_long_run()
    with eagerly():
        y = model.start()
        season = season_of(equations, enough_cells(equations, t_start, p, y), t_start, p, y)
        reference = _reference(model, t_start)
        visited = np.nan_to_num(_visited(equations, season, p, start))
        guesses = _guesses(start if reference is None else reference, start, infected)
        # With seasons each guess costs hundreds of times as much.
        few = _SEASONAL_GUESSES_OF_CELLS if layout else _SEASONAL_GUESSES
        guesses = guesses[: few if len(season.times) > 1 else None]
        guesses = np.r_[guesses, _further_guesses(guesses, visited, p)]
        roots, errors, slopes = jax.device_get(
            _find_roots(equations, season, p, guesses, weights, weights @ start)
        )
    inside = scipy.linalg.null_space(weights) if len(weights) else np.eye(len(start))
    found: list[np.ndarray] = []
    listed = []
    for place, (root, slope) in enumerate(zip(roots, slopes, strict=True)):
        if not errors[place] < 1e-9 or not _in_domain(model, root):
            continue
        if any(np.allclose(root, other, 1e-5, 1e-9 * abs(other).max()) for other in found):
            continue
        rates = np.linalg.eigvals(inside.T @ np.nan_to_num(slope) @ inside)
        zero = 1e-10 * abs(rates).max(initial=0)
        if (abs(rates) <= zero).any() and (place or reference is None):
            continue
        found.append(root)
        if equations.delays:
            with eagerly():
                state = layout.split(root, names)
                rates = np.asarray(delayed_eigenvalues(equations, season, state, p, inside))
            zero *= 100
        growth = float(np.real(rates).max(initial=-np.inf))
        free = bool(infected.any() and not root[infected].any())
        listed.append(
            Equilibrium(named_cells(layout, root, names), bool(growth <= zero), free, growth)
        )
    return sorted(listed, key=lambda each: (not each.disease_free, not each.stable))


def why_not_listed(equations: Equations) -> str | None:
    """Why a model is too large for the search, if it is."""
    costly = time_dependence(equations) == "periodic" or equations.delays
    most = _MOST_WITH_SEASONS_OR_DELAYS if costly else _MOST_CELLS
    count = equations.layout.size(equations.compartments)
    if not equations.groups or count <= most:
        return None
    return (
        f"equilibria are sought for up to {most} cells{' with seasons or delays' * bool(costly)}, "
        f"and the model's compartments have {count:,}"
    )


def named_cells(layout: Layout, cells: np.ndarray, names: tuple[str, ...]) -> dict[str, float]:
    """From a vector, each name's total and then each cell."""
    totals = {name: float(x.sum()) for name, x in layout.split(cells, names).items()}
    every = (cell for name in names for cell in layout.cell_names(name))
    return totals | dict(zip(every, cells.tolist(), strict=True))


def _reference(model: Model, t_start: float) -> np.ndarray | None:
    with contextlib.suppress(InputError):
        free = DiseaseFree.of(model, t_start)
        reference = np.zeros(free.layout.size(model.compartments))
        reference[free.places(free.others)] = attractor_of(free, model).mean
        return reference if np.isfinite(reference).all() else None
    return None


def _mean_drift(equations: Equations, season: Season, p: Values, state: Array) -> Array:
    layout, names = equations.layout, equations.compartments
    y = layout.split(state, names)
    rates = jax.vmap(lambda t: layout.vector(equations.drift_with_pulses(t, y, p), names))(
        season.times
    )
    return season.mean(rates)


@compiled_quickly(static=1)
def _visited(equations: Equations, season: Season, p: Values, start: Array) -> Array:
    """The end, the mean and the peaks of the path from the start."""
    signed = equations.layout.mask(equations.compartments, equations.signed)
    course = follow(functools.partial(_mean_drift, equations, season, p), start, signed, 8)
    return jnp.stack([course.state, course.integral / course.elapsed, course.peak])


def _guesses(first: np.ndarray, start: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """States of every size, many with some of the infected absent."""
    random, size = np.random.default_rng(0), len(start)
    count = 384 if size <= 30 else 32
    scale = max(abs(first).sum(), abs(start).sum()) or 1.0
    decades = random.uniform(-5, 0, (count, size)) * random.uniform(0, 1, (count, 1))
    absent = infected & (random.uniform(size=(count, size)) < random.uniform(-1, 1, (count, 1)))
    return np.r_[[first, start], np.where(absent, 0, scale * 10**decades)]


def _further_guesses(guesses: np.ndarray, visited: np.ndarray, p: Values) -> np.ndarray:
    """Where the path goes, and on every scale up to those of the path and of the parameters."""
    sizes = abs(np.concatenate([np.ravel(x) for x in (*p.values(), 1.0)]))
    scale, some = abs(guesses).max() or 1.0, guesses[2::3]
    largest = max(abs(visited).max(), sizes.max(), 1 / sizes[sizes > 0].min(), scale)
    return np.r_[visited, some * np.geomspace(1, 3 * largest / scale, len(some))[:, None]]


def _in_domain(model: Model, root: np.ndarray) -> bool:
    y, p = model.equations.layout.split(root, model.compartments), dict(model.parameters)
    return all(np.all(x.distance(y, p) >= -1e-9 * abs(root).max()) for x in model.equations.domain)


@compiled_quickly(static=1, optimised=True)
def _find_roots(
    equations: Equations, season: Season, p: Values, guesses: Array, weights: Array, totals: Array
) -> tuple[Array, Array, Array]:
    """Each root, its error as a share of the flows through it, and the Jacobian there."""
    drift = functools.partial(_mean_drift, equations, season, p)

    def keep_totals(y: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        slope = jnp.nan_to_num(slope, posinf=0, neginf=0)
        rate = abs(slope).max() + 1e-300
        # The drift has no part along a conserved total, so that direction is free for its equation.
        matrix = slope - rate * (weights.T @ weights + 1e-13 * jnp.eye(len(y)))
        return value - rate * weights.T @ (weights @ y - totals), matrix

    def floor(y: Array) -> Array:
        return jnp.where(
            equations.layout.mask(equations.compartments, equations.signed), -jnp.inf, y / 5
        )

    def solve(guess: Array) -> tuple[Array, Array, Array]:
        y = find_root(drift, guess, _NEWTON_STEPS, regularize=keep_totals, floor=floor)
        y = jnp.where(abs(y) < 1e-13 * jnp.maximum(abs(y).max(), abs(guess).max()), 0, y)
        slope = jax.jacfwd(drift)(y)
        flows = abs(jnp.nan_to_num(slope, posinf=0, neginf=0)) @ abs(y)
        error = abs(drift(y)) / (flows + 1e-4 * flows.max() + 1e-300)
        off = abs(weights @ y - totals) / (abs(weights) @ abs(y) + 1e-300)
        return y, jnp.concatenate([error, off]).max(), slope

    # LAPACK's large batches deadlock between threads.
    return lax.map(solve, guesses) if equations.groups else jax.vmap(solve)(guesses)
