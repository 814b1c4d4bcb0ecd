"""The leading eigenvalue of a matrix with no negative entry off its diagonal, and its vectors."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

_MOST_SQUARED, _INVERSE_STEPS = 64, 12


def top_eigenvalue(matrix: Array) -> Array:
    """The greatest real part of an eigenvalue.

    The derivative comes from the projection on that eigenvector, which repeated squaring gives
    even where other eigenvalues coincide.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = lax.stop_gradient(matrix)
    value = jnp.linalg.eigvals(jnp.nan_to_num(fixed)).real.max() + 0 * fixed.sum()
    if len(matrix) > _MOST_SQUARED:
        right, left = leading_vectors(fixed, value)
        weights = jnp.nan_to_num(jnp.outer(left, right) / (left @ right), posinf=0, neginf=0)
        return value + ((matrix - fixed) * weights).sum()
    shift = 2 * abs(jnp.diag(fixed)).max() + abs(value) + jnp.finfo(fixed.dtype).tiny

    def square(_: int, power: Array) -> Array:
        power /= abs(power).max()
        return power @ power

    projection = lax.fori_loop(0, 24, square, fixed + shift * jnp.eye(len(matrix)))
    return value + jnp.trace((matrix - fixed) @ jnp.nan_to_num(projection / jnp.trace(projection)))


def leading_vectors(matrix: Array, value: Array) -> tuple[Array, Array]:
    """The right and the left eigenvector of the top eigenvalue, each with a sum of 1.

    Inverse iteration from an even start shares them evenly among parts that tie.
    """
    matrix, value = lax.stop_gradient((matrix, value))
    scale = abs(value) + abs(jnp.diag(matrix)).max()
    gap = jnp.finfo(matrix.dtype).eps ** 0.6 * jnp.where(scale > 0, scale, 1)
    factors = lu_factor((value + gap) * jnp.eye(len(matrix)) - matrix)

    def step(_: int, both: tuple[Array, Array]) -> tuple[Array, Array]:
        right, left = (abs(lu_solve(factors, x, trans=k)) for k, x in enumerate(both))
        return right / right.sum(), left / left.sum()

    even = jnp.ones(len(matrix), matrix.dtype)
    return lax.fori_loop(0, _INVERSE_STEPS, step, (even, even))
