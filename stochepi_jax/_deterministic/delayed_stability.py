"""The eigenvalues of an equation with delays, about a state at rest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from .._base.kernels import compiled_quickly
from .._model.equations import Equations, Values
from .._solve.history import Delayed
from .linear import lags_by_cell
from .seasons import Season

_NODES = 40


@compiled_quickly(static=1)
def delayed_eigenvalues(
    equations: Equations, season: Season, state: Values, p: Values, directions: Array
) -> Array:
    """The eigenvalues of the delay equations, linearised about an equilibrium `state`.

    Each past becomes its values at Chebyshev's nodes (Breda, Maset and Vermiglio 2005).
    `directions` holds, as orthonormal columns, the changes of the compartments that are allowed.
    """
    memory, names = Delayed(equations), (*equations.compartments, *equations.delays)
    layout, vector = equations.layout, equations.layout.vector

    def slopes_at(t: Array) -> Array:
        def fields(values: Array) -> Array:
            y = layout.split(values, names)
            return vector(equations.mean_drift(t, y, p) | memory.sources(t, y, p), names)

        return jax.jacfwd(fields)(vector(state | memory.sources(t, state, p), names))

    lags, size = lags_by_cell(equations, p), directions.shape[1]
    basis = block_diag(directions, jnp.eye(len(lags)))
    slopes = basis.T @ jnp.nan_to_num(season.mean(jax.vmap(slopes_at)(season.times))) @ basis
    nodes = np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
    weights = np.r_[2, np.ones(_NODES - 1), 2] * (-1) ** np.arange(_NODES + 1)
    derivative = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(len(nodes)))
    derivative -= np.diag(derivative.sum(axis=1))
    # The present and the oldest value of each past are all that the equations see.
    seen = np.r_[:size, size - 1 + _NODES * np.arange(1, len(lags) + 1)]
    matrix = jnp.zeros((seen[-1] + 1,) * 2).at[:size, seen].set(slopes[:size])
    shortest = 1e-4 / jnp.maximum(abs(slopes).max(), 1e-9)
    scaled = 2 * derivative[1:] / jnp.maximum(lags, shortest)[:, None, None]
    own = jnp.einsum("kij,kl->kilj", scaled[..., 1:], jnp.eye(len(lags)))
    matrix = matrix.at[size:, size:].add(own.reshape(len(lags) * _NODES, -1))
    taken = scaled[..., :1] * slopes[size:, None]
    matrix = matrix.at[size:, seen].add(taken.reshape(-1, len(seen)))
    return jnp.linalg.eigvals(matrix)
