"""Have XLA compute several arrays in one kernel.

On the CPU it makes a kernel for each array, and each reads the state again and repeats the shared
arithmetic. Only a variadic reduction has several outputs, so we sum each array with a zero. That is
a JAX primitive of our own, so that derivatives, in either mode, are fused as well.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A kernel with more outputs than this is no longer vectorised.
_MOST_FUSED = 8
_FOLDS = 4
_fuse = Primitive("stochepi_fuse")
_fuse.multiple_results = True


def fused(arrays: Any) -> Any:
    """The identity, on a pytree of float arrays of one shape."""
    leaves, structure = jax.tree.flatten(arrays)
    return jax.tree.unflatten(structure, _fuse.bind(*leaves)) if len(leaves) > 1 else arrays


def summed(arrays: list[Any]) -> list[Any]:
    """Each array summed over its first axis, which is of one length in all."""
    if any(x.ndim > 1 or len(x) % _FOLDS for x in arrays):
        return [x.sum(axis=0) for x in arrays]
    # XLA does not vectorise a long variadic reduction, so a short one only folds the arrays.
    rows = [x.reshape(_FOLDS, -1) for x in arrays]
    return [x.sum() for group in _groups(rows) for x in _reduced(group, 0)]


def _in_kernels(*leaves: Any) -> list[Any]:
    return [array for group in _groups(leaves) for array in _in_one_kernel(group)]


def _groups(leaves: Sequence[Any]) -> list[Sequence[Any]]:
    count = -(-len(leaves) // _MOST_FUSED)
    ends = [0, *(len(leaves) * (part + 1) // count for part in range(count))]
    return [leaves[a:b] for a, b in itertools.pairwise(ends)]


def _in_one_kernel(leaves: Sequence[Any]) -> Any:
    axis = jnp.ndim(leaves[0])
    padding = [(0, 0, 0)] * axis + [(1, 0, 0)]
    return _reduced([lax.pad(x[..., None], _zero_for(x), padding) for x in leaves], axis)


def _reduced(leaves: Sequence[Any], axis: int) -> Any:
    zeros = tuple(map(_zero_for, leaves))
    return lax.reduce(tuple(leaves), zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


def _zero_for(leaf: Any) -> Any:
    # Adding minus zero changes no bit, so the compiler drops the addition.
    return jnp.asarray(-0.0, leaf.dtype)


def _fused_but_for_zeros(arrays: Any) -> list[Any]:
    done = fused({place: x for place, x in enumerate(arrays) if type(x) is not ad.Zero})
    return [done.get(place, x) for place, x in enumerate(arrays)]


def _batched(arrays: Any, axes: Any) -> tuple[list[Any], list[Any]]:
    pairs = list(enumerate(zip(arrays, axes, strict=True)))
    done = fused({i: jnp.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None})
    done |= fused({i: x for i, (x, axis) in pairs if axis is None})
    return [done[i] for i, _ in pairs], [axis if axis is None else 0 for axis in axes]


_fuse.def_impl(lambda *leaves: leaves)
_fuse.def_abstract_eval(lambda *types: types)
# For a GPU, XLA merges such kernels by itself.
mlir.register_lowering(_fuse, lambda context, *leaves: leaves)
mlir.register_lowering(_fuse, mlir.lower_fun(_in_kernels, multiple_results=True), "cpu")
ad.primitive_jvps[_fuse] = lambda x, tangents: (_fuse.bind(*x), _fused_but_for_zeros(tangents))
ad.primitive_transposes[_fuse] = lambda cotangents, *_: _fused_but_for_zeros(cotangents)
batching.primitive_batchers[_fuse] = _batched
