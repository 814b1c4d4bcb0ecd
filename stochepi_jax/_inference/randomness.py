"""Whether a model is random, or may become so in a fit, and which compartments its noise drives."""

import functools
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._base.graphs import Graph, eagerly
from .._base.types import Numeric, PyTree
from .._model.components.random_rates import RandomRate
from .._model.entries import owners_of
from .._model.equations import Equations, Values
from .._model.model import Model
from .schedule import Timeline


def has_random_parts(known: Model, free: Iterable[str]) -> bool:
    """Whether anything but normal white noise is random, or may become so in a fit."""
    equations = known.equations
    p = _with_free_on(known, free)

    def is_off(rate: RandomRate) -> bool:
        def intensity(t: Numeric, y: Values) -> Numeric:
            return rate.intensity(t, *equations.namespaces(t, y, p))

        # One that follows the time or the state may come on later.
        graph = Graph(intensity, 0.0, equations.blank()[0])
        return not (graph.dependence("t", "y").overall or np.any(intensity(0.0, known.start())))

    with eagerly(float64=False):
        always = equations.demographic or equations.regimes or equations.jumps
        return bool(always) or not all(map(is_off, equations.random_rates))


def _with_free_on(known: Model, free: Iterable[str]) -> Values:
    """The parameters, with none at zero that a fit may change."""
    free = owners_of(free)
    return {k: np.where(x == 0, 0.37 * (k in free), x)[()] for k, x in known.parameters.items()}


@functools.lru_cache(maxsize=64)
def noise_intensities(equations: Equations) -> frozenset[str]:
    """The parameters that set the size of some noise, and play no part in the rates."""

    def parts(t: Numeric, y: Values, p: Values) -> dict[str, PyTree]:
        given = t, *equations.namespaces(t, y, p)
        noises = (*equations.parameter_noises, *equations.random_rates)
        sizes = [noise.intensity(*given) for noise in noises], equations.own_diffusion(t, y, p)
        return {"rates": equations.rates(t, y, p), "sizes": sizes}

    y, p = equations.blank()

    def used_by(part: str) -> frozenset[str]:
        graph = Graph(lambda *given: parts(*given)[part], 0.0, y, p)
        return frozenset(map(str, graph.dependence("", "", {name: name for name in p}).overall))

    return used_by("sizes") - used_by("rates")


def noisy_compartments(known: Model, free: Iterable[str], timeline: Timeline) -> tuple[str, ...]:
    """As many compartments as there are independent noises, and which those noises drive.

    With groups, where only the filter applies, these are all that some noise drives.
    """
    if not known.noises:
        return ()
    p = _with_free_on(known, free)
    if known.groups:
        start = {name: np.asarray(x, float) for name, x in known.initial.items()}
        times = np.linspace(timeline.start, timeline.times[-1], 512)
        with eagerly():
            driven = np.asarray(_driven(known.equations, times, start, p))
        return tuple(itertools.compress(known.compartments, driven))
    random, size = np.random.default_rng(0), len(known.compartments)
    scale = sum(map(abs, known.initial.values())) or 1.0
    states = scale / size * random.uniform(0.2, 0.9, (512, size))
    times = np.linspace(timeline.start, timeline.times[-1], 512)
    with eagerly():
        matrices = np.nan_to_num(_noise_matrices(known.equations, times, states, p))
    ranks = np.linalg.matrix_rank(matrices, rtol=1e-9)
    best = matrices[ranks.argmax()]
    # The infected are usually the smallest, and so the best measured.
    preference = 1 + np.isin(known.compartments, known.infected)
    best = best / np.maximum(np.linalg.norm(best, axis=0), 1e-300) * preference
    order: Numeric = scipy.linalg.qr(best, pivoting=True)[-1]
    return tuple(known.compartments[place] for place in sorted(order[: ranks.max()]))


@jax.jit(static_argnums=0)
def _driven(equations: Equations, times: Numeric, start: Values, p: Values) -> Numeric:
    """Which compartments have some noise, at a random state for each of the times."""
    layout, names = equations.layout, equations.compartments
    typical = abs(layout.vector(start, names)).mean()

    def at(t: Numeric, key: Array) -> Array:
        shares = jax.random.uniform(key, (layout.size(names),), minval=0.2, maxval=0.9)
        y = layout.split(jnp.where(typical > 0, typical, 1) * shares, names)
        columns = equations.diffusion(t, y, p).values()
        sizes = [sum(jnp.nansum(jnp.abs(x.get(name, 0.0))) for x in columns) for name in names]
        return jnp.array(sizes) > 0

    # Many cells try many states at each time.
    times = times[:: int(np.clip(layout.size(names) // 1024, 1, 16))]
    keys = jax.random.split(jax.random.key(0), len(times))
    return jax.lax.map(lambda each: at(*each), (times, keys)).any(axis=0)


@jax.jit(static_argnums=0)
def _noise_matrices(equations: Equations, times: Numeric, states: Numeric, p: Values) -> Numeric:
    def at(t: Numeric, state: Array) -> Numeric:
        y = dict(zip(equations.compartments, state, strict=True))
        return jnp.array(
            [[g.get(n, 0.0) for n in y] for g in equations.diffusion(t, y, p).values()]
        )

    return jax.vmap(at)(times, states)
