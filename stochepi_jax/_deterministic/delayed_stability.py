"""The eigenvalues of an equation with delays, about a state at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._base.graphs import eagerly
from .._model.equations import Equations, Values
from .._model.quantities import vector
from .._solve.history import Delayed
from .seasons import typical_times

_NODES = 40


def delayed_eigenvalues(
    equations: Equations, t: float, state: Values, p: Values, directions: np.ndarray
) -> np.ndarray:
    """The eigenvalues of the delay equations, linearised about an equilibrium `state`.

    Each past becomes its values at Chebyshev's nodes (Breda, Maset and Vermiglio 2005).
    `directions` holds, as orthonormal columns, the changes of the compartments that are allowed.
    """
    with eagerly():
        slopes, lags = jax.device_get(_slopes(equations, t, state, p))
    basis = scipy.linalg.block_diag(directions, np.eye(len(lags)))
    slopes, size = basis.T @ np.nan_to_num(slopes) @ basis, directions.shape[1]
    nodes = np.cos(np.pi * np.arange(_NODES + 1) / _NODES)
    weights = np.r_[2, np.ones(_NODES - 1), 2] * (-1) ** np.arange(_NODES + 1)
    derivative = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(len(nodes)))
    derivative -= np.diag(derivative.sum(axis=1))
    # The present and the oldest value of each past are all that the equations see.
    seen = np.r_[:size, size - 1 + _NODES * np.arange(1, len(lags) + 1)]
    matrix = np.zeros((seen[-1] + 1,) * 2)
    matrix[:size, seen] = slopes[:size]
    for k, lag in enumerate(lags):
        rows = slice(size + k * _NODES, size + (k + 1) * _NODES)
        scaled = 2 * derivative[1:] / max(lag, 1e-4 / max(abs(slopes).max(), 1e-9))
        matrix[rows, rows] += scaled[:, 1:]
        matrix[rows, seen] += np.outer(scaled[:, 0], slopes[size + k])
    return np.linalg.eigvals(matrix)


@jax.jit(static_argnums=0)
def _slopes(equations: Equations, t: float, state: Values, p: Values) -> tuple[Array, Array]:
    """The Jacobian of drift and delayed expressions, in state and delayed values, and the lags."""
    memory, names = Delayed(equations), (*equations.compartments, *equations.delays)

    def at(t: Array) -> Array:
        def fields(values: Array) -> Array:
            y = dict(zip(names, values, strict=True))
            drift = equations.drift(t, y, p, equations.calculus)
            return vector(drift | memory.sources(t, y, p), names)

        return jax.jacfwd(fields)(vector(state | memory.sources(t, state, p), names))

    slopes = jax.vmap(at)(typical_times(equations, p, t)).mean(axis=0)
    return slopes, jnp.array(list(memory.lags(p).values()))
