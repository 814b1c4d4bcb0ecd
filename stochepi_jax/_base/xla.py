"""The tricks and options that make XLA's code fast.

`fuse` has several arrays computed in one kernel. On the CPU, XLA makes a kernel for each array, and
each reads the state again and repeats the shared arithmetic. Only a variadic reduction has several
outputs, so we sum each array with a zero. That is a JAX primitive of our own, so that derivatives,
in either mode, are fused as well.
"""

import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax._src import compiler, config
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib import xla_client

from .graphs import Graph, Operation, interpret, is_float, without_repeats
from .types import Numeric, PyTree

_ALIGNMENT = 64
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a batch already, so XLA's sharing of work among threads only costs time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# LLVM's options are a map among XLA's, which `jax.jit` has no way to fill. These are the numbers of
# the fields that lead to it, in XLA's `CompileOptionsProto`.
_LLVM_OPTIONS, _WAY_TO_LLVM_OPTIONS = "stochepi_llvm_options", (3, 3, 500)
# Threefry is one long chain of dependent operations. Two vectors at once hide its latency.
_INTERLEAVED = "-force-vector-interleave=2"
# By itself LLVM gives up vectorising a fused kernel at about 300 operations, or at 128 pairs of an
# output and another array. A step of eight compartments would then run ten times slower.
_WIDE = "-unroll-threshold=1500 -unroll-full-max-count=32 -vectorize-memory-check-threshold=100000"
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters"
_MOST_FUSED = 16
_FOLDS = 4
# A larger value that all paths share is worth a kernel of its own.
_MOST_PACKED = 256
_COSTLY = ("div", "sqrt", "rsqrt", "exp", "log", "log1p", "expm1", "tanh", "logistic")
Result = TypeVar("Result")
# Tells whether what a thread is about to compile has a `fuse` in it.
_lowering = threading.local()
_fuse = Primitive("stochepi_fuse")
_fuse.multiple_results = True
_as_one_vector = Primitive("stochepi_as_one_vector")
_packed = Primitive("stochepi_packed")
_packed.multiple_results = True


def compiler_target() -> str:
    """Tells apart the compilers, and the processors with their instruction sets."""
    topology = xla_client.get_topology_for_devices(jax.devices())
    return f"{jaxlib.version.__version__} {topology.fingerprint()}"


def outside_jax_cache() -> AbstractContextManager[None]:
    """Keeps what is compiled out of JAX's persistent cache."""
    return config.persistent_cache_min_compile_time_secs(math.inf)


def usual_options() -> dict[str, PyTree]:
    """The compiler's options for a kernel that runs long."""
    return _CPU_OPTIONS | ({_LLVM_OPTIONS: f"{_INTERLEAVED} {_WIDE}"} if _reach_llvm() else {})


@functools.cache
def quick_options(level: int) -> dict[str, PyTree]:
    """Those that compile soonest: XLA's older emitters, for as long as it has them."""
    options = {_OLDER_EMITTERS: False, "xla_backend_optimization_level": level}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


@functools.cache
def _reach_llvm() -> bool:
    """Teach JAX to pass our options on to LLVM, and say whether it could be.

    `XLA_FLAGS` could pass them too, but would change how all of the user's own code is compiled.
    """
    plain = getattr(compiler, "get_compile_options", None)
    if plain is None or not hasattr(xla_client.CompileOptions, "ParseFromString"):
        return False

    @functools.wraps(plain)
    def get_compile_options(*arguments: PyTree, **named: PyTree) -> PyTree:
        options, was_fused = plain(*arguments, **named), vars(_lowering).pop("fused", False)
        overrides = dict(options.env_option_overrides)
        # A user's `jit` around one of our kernels has no options of ours, but needs these.
        wanted = overrides.pop(_LLVM_OPTIONS, _WIDE * was_fused)
        if not wanted:
            return options
        options.env_option_overrides = list(overrides.items())
        # With XLA's older emitters, they can keep LLVM busy for many minutes.
        is_older = f"{_OLDER_EMITTERS}=false" in os.environ.get("XLA_FLAGS", "")
        is_cpu = getattr(named.get("backend"), "platform", "cpu") == "cpu"
        if not (is_cpu and overrides.get(_OLDER_EMITTERS, not is_older)):
            return options
        # Protocol buffers merge when they are joined.
        entries = b"".join(map(_llvm_entry, wanted.split()))
        return type(options).ParseFromString(options.SerializeAsString() + entries)

    compiler.get_compile_options = get_compile_options
    return True


def _llvm_entry(option: str) -> bytes:
    key, value = option.encode().split(b"=")
    entry = _field(1, key) + _field(2, value)
    for number in reversed(_WAY_TO_LLVM_OPTIONS):
        entry = _field(number, entry)
    return entry


def _field(number: int, content: bytes) -> bytes:
    """A field of a protocol buffer, with a number below 2,048 and under 128 bytes."""
    tag = number << 3 | 2
    return bytes([*([tag] if tag < 128 else [tag & 127 | 128, tag >> 7]), len(content)]) + content


def either(test: Numeric, yes: Callable[[], Result], no: Callable[[], Result]) -> Result:
    """`lax.cond`, but with no branch in the compiled code if the test is a plain bool."""
    return (yes if test else no)() if isinstance(test, bool) else lax.cond(test, yes, no)


def any_of(mask: Array) -> Array:
    """Whether it holds anywhere. It may be of floats that are zero or else positive.

    XLA sums floats faster than it reduces booleans or maxima.
    """
    return (jnp.where(mask, np.float32(1), 0) if mask.dtype == bool else mask).sum() != 0


def if_any(wanted: Array, compute: Callable[[], Array]) -> Array:
    """What `compute` gives, or zeros if no value in the whole batch is `wanted`.

    A GPU always computes it, since it would have to wait for the host to branch.
    """
    # Stored kernels start to load before equinox is imported, and they need this file.
    from equinox.internal import unvmap_any

    def unless_none() -> Array:
        some = unvmap_any(any_of(wanted))
        return lax.cond(some, compute, lambda: jnp.zeros(like.shape, like.dtype))

    like = jax.eval_shape(compute)
    return lax.platform_dependent(cpu=unless_none, default=compute)


def repeat_while(
    test: Callable[[Result], Array], body: Callable[[Result], Result], state: Result, most: int
) -> Result:
    """`lax.while_loop`, for a body that is needed at `most` so often, and is harmless after that.

    A GPU has them all written out, since it would have to wait for the host at each test.
    """
    return lax.platform_dependent(
        cpu=lambda: lax.while_loop(test, body, state),
        default=lambda: lax.fori_loop(0, most, lambda _, x: body(x), state, unroll=True),
    )


def shared(value: Array) -> Array:
    """The identity, for a quotient, root or exponential that is used more than once.

    XLA gives such a value a kernel of its own, unless a cheap operation is its only user.
    """
    kind = jnp.finfo(value.dtype)
    return lax.reduce_precision(value, kind.nexp, kind.nmant)


def least(*values: Array) -> Array:
    """A minimum that need not propagate NaN, and so is one instruction."""
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), values)


def in_few_kernels(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, with each quotient, root or exponential in it `shared`."""

    def apply(operation: Operation, operands: list[Numeric]) -> list[Numeric]:
        results = operation.apply(operands)
        is_costly = operation.name in _COSTLY and is_float(operation.outputs[0])
        return list(map(shared, results)) if is_costly else results

    return functools.partial(rewritten, function, apply)


def written_out(
    body: Callable[[Array, Result], Result], count: int, paths: int, first: Array, batch: Result
) -> Result:
    """So many passes of a loop over a batch, with all that its paths share made first, in a kernel.

    A GPU would launch a tiny kernel for each such value, like the time of each step. A CPU may work
    one out again for each path, and not vectorise the rest.
    """
    graph = Graph(functools.partial(rewritten, body, without_repeats()), first, batch)
    border = graph.shared_by(paths, _MOST_PACKED)

    def one_pass(batch: Result, given: tuple[Array, list[Array]]) -> tuple[Result, None]:
        known = dict(zip(border, given[1], strict=True))
        found = graph.evaluate(graph.results, given[0], batch, known=known)
        return jax.tree.unflatten(graph.structure, found), None

    numbers = first + jnp.arange(count, dtype=first.dtype)
    common = _packed.bind(*jax.vmap(lambda k: graph.evaluate(border, k, batch))(numbers))
    return lax.scan(one_pass, batch, (numbers, common), unroll=True)[0]


def rewritten(
    function: Callable[..., Result], apply: Callable[..., list[Numeric]], *arguments: PyTree
) -> Result:
    """Call a function, with `apply` in the place of each of its operations."""
    graph = Graph(function, *arguments)
    found = interpret(graph.closed, jax.tree.leaves(arguments), apply, lambda constant: constant)
    return jax.tree.unflatten(graph.structure, found)


def unfused(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function without any `fuse`, so that a later one can make it all one kernel."""

    def apply(operation: Operation, operands: list[Numeric]) -> list[Numeric]:
        return operands if operation.name == _fuse.name else operation.apply(operands)

    return functools.partial(rewritten, function, apply)


def fuse(arrays: PyTree, most: int = _MOST_FUSED) -> PyTree:
    """The identity, on a pytree of float arrays. Up to `most` of one shape share a kernel."""
    leaves, structure = jax.tree.flatten(arrays)
    shapes = list(map(jnp.shape, leaves))
    for shape in dict.fromkeys(shapes):
        places = [place for place, own in enumerate(shapes) if own == shape]
        if len(places) > 1:
            fused = _fuse.bind(*(leaves[k] for k in places), most=most)
            for place, leaf in zip(places, fused, strict=True):
                leaves[place] = leaf
    return jax.tree.unflatten(structure, leaves)


def worked_out_once(array: Array) -> Array:
    """The identity, for integers whose arithmetic XLA would repeat in each kernel that reads them.

    For a lone array of floats it makes a slow reduction, so `fuse` that with another.
    """
    return fuse([array, array])[0]


def untouched(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """An array of anything, which costs a kernel on the CPU nothing: XLA copies none so aligned."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def as_one_vector(function: Callable[..., Array], like: Array, *others: Numeric) -> Array:
    """Apply an elementwise step function to all the cells and paths of a batch at once.

    Under `vmap` it still sees one flat vector for each argument, so a loop or a branch of its own
    is decided once for the batch. Its result has the type of `like`, and no slope.
    """
    arrays = jnp.broadcast_arrays(*map(lax.stop_gradient, (like, *others)))
    return _as_one_vector.bind(*arrays, function=function)


def sum_together(arrays: list[Array]) -> list[Array]:
    """Each array summed over its first axis, which is of one length in all."""
    if any(x.ndim > 1 or len(x) % _FOLDS for x in arrays):
        return [x.sum(axis=0) for x in arrays]
    # XLA does not vectorise a long variadic reduction, so a short one only folds the arrays.
    rows = [x.reshape(_FOLDS, -1) for x in arrays]
    return [x.sum() for group in _groups(rows) for x in _reduce(group, 0)]


def _in_kernels(*leaves: Array, most: int) -> list[Array]:
    _lowering.fused = _reach_llvm()
    return [array for group in _groups(leaves, most) for array in _in_one_kernel(group)]


def _groups(leaves: Sequence[Array], most: int = _MOST_FUSED) -> list[Sequence[Array]]:
    count = -(-len(leaves) // most)
    ends = [0, *(len(leaves) * (part + 1) // count for part in range(count))]
    return [leaves[a:b] for a, b in itertools.pairwise(ends)]


def _in_one_kernel(leaves: Sequence[Array]) -> Sequence[Array]:
    axis = jnp.ndim(leaves[0])
    padding = [(0, 0, 0)] * axis + [(1, 0, 0)]
    return _reduce([lax.pad(x[..., None], _zero_for(x), padding) for x in leaves], axis)


def _in_own_kernel(array: Array) -> Array:
    return _in_one_kernel([array, array])[0]


def _reduce(leaves: Sequence[Array], axis: int) -> Sequence[Array]:
    zeros = tuple(map(_zero_for, leaves))
    return lax.reduce(tuple(leaves), zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


def _zero_for(leaf: Array) -> Array:
    # Adding minus zero changes no bit, so the compiler drops the addition.
    return jnp.asarray(-0.0, leaf.dtype)


def _fuse_but_for_zeros(arrays: Sequence[Numeric], most: int) -> list[Array]:
    done = fuse({place: x for place, x in enumerate(arrays) if type(x) is not ad.Zero}, most)
    return [done.get(place, x) for place, x in enumerate(arrays)]


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], most: int
) -> tuple[list[Array], list[int | None]]:
    pairs = list(enumerate(zip(arrays, axes, strict=True)))
    done = fuse({i: jnp.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None}, most)
    done |= fuse({i: x for i, (x, axis) in pairs if axis is None}, most)
    return [done[i] for i, _ in pairs], [axis if axis is None else 0 for axis in axes]


def _through_one_array(apart: Callable[[Array], Array], *arrays: Array) -> list[Array]:
    """The identity, by way of one array for all booleans and 32-bit numbers."""

    def stored(x: Array) -> Array:
        x = x.astype(jnp.uint32) if x.dtype == bool else x
        return lax.bitcast_convert_type(x, jnp.uint32) if x.dtype.itemsize == 4 else x

    def restored(x: Array, like: Array) -> Array:
        return x != 0 if like.dtype == bool else lax.bitcast_convert_type(x, like.dtype)

    flat, found = [stored(x).ravel() for x in arrays], list(arrays)
    for dtype in dict.fromkeys(x.dtype for x in flat):
        places = [place for place, x in enumerate(flat) if x.dtype == dtype]
        whole, start = apart(jnp.concatenate([flat[k] for k in places])), 0
        for like, place in ((arrays[k], k) for k in places):
            found[place] = restored(whole[start : start + like.size].reshape(like.shape), like)
            start += like.size
    return found


def _packed_but_for_zeros(arrays: Sequence[Numeric]) -> list[Numeric]:
    done = iter(_packed.bind(*(x for x in arrays if type(x) is not ad.Zero)))
    return [x if type(x) is ad.Zero else next(done) for x in arrays]


def _flattened(*arrays: Array, function: Callable[..., Array]) -> Array:
    return function(*map(jnp.ravel, arrays)).reshape(arrays[0].shape)


def _batch_as_one_vector(
    arrays: Sequence[Array], axes: Sequence[int | None], function: Callable[..., Array]
) -> tuple[Array, int]:
    pairs = zip(arrays, axes, strict=True)
    first = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return as_one_vector(function, *first), 0


_as_one_vector.def_impl(_flattened)
_as_one_vector.def_abstract_eval(lambda like, *_, function: like.update(weak_type=False))
mlir.register_lowering(_as_one_vector, mlir.lower_fun(_flattened, multiple_results=False))
batching.primitive_batchers[_as_one_vector] = _batch_as_one_vector
_fuse.def_impl(lambda *leaves, most: leaves)
_fuse.def_abstract_eval(lambda *types, most: types)
# For a GPU, XLA merges such kernels by itself.
mlir.register_lowering(_fuse, lambda context, *leaves, most: leaves)
mlir.register_lowering(_fuse, mlir.lower_fun(_in_kernels, multiple_results=True), "cpu")
ad.primitive_jvps[_fuse] = lambda x, tangents, most: (
    _fuse.bind(*x, most=most),
    _fuse_but_for_zeros(tangents, most),
)
ad.primitive_transposes[_fuse] = lambda cotangents, *_, most: _fuse_but_for_zeros(cotangents, most)
batching.primitive_batchers[_fuse] = _batch
_packed.def_impl(lambda *leaves: leaves)
_packed.def_abstract_eval(lambda *types: types)
# For a CPU, XLA drops a barrier before it makes kernels.
for _platform, _apart in {None: lax.optimization_barrier, "cpu": _in_own_kernel}.items():
    _lowered = mlir.lower_fun(functools.partial(_through_one_array, _apart), multiple_results=True)
    mlir.register_lowering(_packed, _lowered, _platform)
ad.primitive_jvps[_packed] = lambda x, slopes: (_packed.bind(*x), _packed_but_for_zeros(slopes))
ad.primitive_transposes[_packed] = lambda cotangents, *_: cotangents
batching.primitive_batchers[_packed] = lambda arrays, axes: (_packed.bind(*arrays), axes)
