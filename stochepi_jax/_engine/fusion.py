"""Have XLA compute several arrays in one kernel.

On the CPU it makes a kernel for each array, and each reads the state again and repeats the shared
arithmetic. Only a variadic reduction has several outputs, so we sum each array with a zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


@jax.custom_jvp
def fused(arrays: Any) -> Any:
    """The identity, on a pytree of float arrays of one shape."""
    leaves, structure = jax.tree.flatten(arrays)
    if len(leaves) < 2:
        return arrays
    axis = jnp.ndim(leaves[0])
    # Adding minus zero changes no bit, so the compiler drops the addition.
    zeros = tuple(jnp.asarray(-0.0, leaf.dtype) for leaf in leaves)
    padding = [(0, 0, 0)] * axis + [(1, 0, 0)]
    padded = tuple(lax.pad(x[..., None], z, padding) for x, z in zip(leaves, zeros, strict=True))
    sums = lax.reduce(padded, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))
    return jax.tree.unflatten(structure, sums)


@fused.defjvp
def _fused_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return fused(*primals), tangents[0]
