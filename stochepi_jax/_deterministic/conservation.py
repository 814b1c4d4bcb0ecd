"""The weighted totals of compartments that neither the drift nor the noise can change."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._base.types import Numeric
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.quantities import vector


def conserved_totals(model: Model) -> list[dict[str, float]]:
    """The totals that stay constant at the present parameters, as `{compartment: weight}`."""
    return [
        {name: weight for name, weight in zip(model.compartments, row, strict=True) if weight}
        for row in conserved_weights(model).tolist()
    ]


def conserved_weights(model: Model) -> np.ndarray:
    """The weights of each constant total, as a row: the directions that no sampled move has."""
    size, random = len(model.compartments), np.random.default_rng(0)
    samples = 2 * size + 256
    scale = sum(map(abs, model.initial.values())) or 1.0
    # Both alike and far apart, so that neither a small rate nor a threshold is missed.
    decades = random.uniform(-6, 1, (samples, size)) * random.uniform(0, 1, (samples, 1)) ** 2
    times = random.uniform(model.run.t_start, model.run.t_end, samples)
    with jax.enable_x64():
        moves = np.asarray(
            _moves(model.equations, times, scale * 10**decades, dict(model.parameters))
        ).reshape(-1, size)
    lengths = abs(moves).max(axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    if not usable.any():
        return np.eye(size) if np.isfinite(lengths).any() else np.empty((0, size))
    moves = np.linalg.qr(moves[usable] / lengths[usable, None], mode="r")
    return _simplest(scipy.linalg.null_space(moves, rcond=1e-13).T)


@jax.jit(static_argnums=0)
def _moves(equations: Equations, times: np.ndarray, states: np.ndarray, p: Values) -> Array:
    def at(t: Numeric, state: Numeric) -> Array:
        y = dict(zip(equations.compartments, state, strict=True))
        # What is on its way through a delay is in no compartment.
        hidden = (*equations.delays, *(rate.state for rate in equations.reverting))
        y |= {name: jnp.cos(1e3 * (k + 1) * t) ** 2 for k, name in enumerate(hidden)}
        # Random states make the noises' sum as telling as the noises one by one.
        shake: Values = {}
        for index, column in enumerate(equations.diffusion(t, y, p).values()):
            for name, value in column.items():
                shake[name] = shake.get(name, 0.0) + value * jnp.cos(1e3 * (index + 1) * t)
        fields = [equations.drift(t, y, p, equations.calculus), shake]
        named = equations.namespaces(t, y, p)
        fields += [{k: each(t, *named) for k, each in jump.change} for jump in equations.jumps]
        return jnp.array([vector(field, equations.compartments) for field in fields])

    return jax.vmap(at)(times, states)


def _simplest(basis: np.ndarray) -> np.ndarray:
    """The reduced row echelon form, in which separate populations come apart."""
    rows, done = basis.copy(), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        pivot = done + abs(rows[done:, column]).argmax()
        if abs(rows[pivot, column]) > 1e-6:
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    whole = rows.round()
    return np.where(abs(rows - whole) < 1e-6, whole, rows) + 0.0
