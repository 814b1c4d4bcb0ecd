"""Have XLA compute several arrays in one kernel.

On the CPU it makes a kernel for each array, and each reads the state again and repeats the shared
arithmetic. Only a variadic reduction has several outputs, so we sum each array with a zero.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# A kernel with more outputs than this is no longer vectorised.
_MOST_FUSED = 8


@jax.custom_jvp
def fused(arrays: Any) -> Any:
    """The identity, on a pytree of float arrays of one shape."""
    leaves, structure = jax.tree.flatten(arrays)
    if len(leaves) < 2:
        return arrays
    count = -(-len(leaves) // _MOST_FUSED)
    ends = [len(leaves) * part // count for part in range(count + 1)]
    groups = (_in_one_kernel(leaves[a:b]) for a, b in itertools.pairwise(ends))
    return jax.tree.unflatten(structure, [array for group in groups for array in group])


def _in_one_kernel(leaves: list[Any]) -> Any:
    axis = jnp.ndim(leaves[0])
    # Adding minus zero changes no bit, so the compiler drops the addition.
    zeros = tuple(jnp.asarray(-0.0, leaf.dtype) for leaf in leaves)
    padding = [(0, 0, 0)] * axis + [(1, 0, 0)]
    padded = tuple(lax.pad(x[..., None], z, padding) for x, z in zip(leaves, zeros, strict=True))
    return lax.reduce(padded, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


@fused.defjvp
def _fused_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return fused(*primals), tangents[0]
