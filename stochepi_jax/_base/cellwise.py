"""Run a function of one path's arrays in other ways than JAX offers."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .graphs import Graph, Operation, interpret
from .types import Numeric, PyTree
from .xla import fuse

ELEMENTWISE = frozenset(
    {
        *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min"),
        *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
        *("log1p", "sin", "cos", "tan", "tanh", "logistic", "erf", "erfc", "lgamma", "digamma"),
        *("floor", "ceil", "round", "clamp", "select_n", "is_finite", "copy", "stop_gradient"),
        *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "not", "complex", "real", "imag"),
        *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
        *("convert_element_type", "bitcast_convert_type"),
    }
)
_REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "transpose")
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_or", "reduce_and", "reduce_prod")


class _Value(NamedTuple):
    """An array, which has one more axis at its end if it differs `by_path`."""

    array: Numeric
    by_path: bool


def map_paths(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.vmap` over the last axis of every argument and result, which stays last throughout.

    `vmap` moves the mapped axis to the front wherever an array meets a parameter. With the paths
    last, each kernel's inner loop is long whatever the groups, and `C @ I` is one matrix product.
    """

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        graph, batching = Graph(function, *one), _PathsLast(leaves[0].shape[-1])
        results = batching.run(graph.closed, [_Value(x, True) for x in leaves])
        return jax.tree.unflatten(graph.structure, list(map(batching.filled, results)))

    return mapped


class _PathsLast:
    def __init__(self, paths: int) -> None:
        self.paths = paths

    def run(self, function: PyTree, values: Sequence[_Value]) -> list[_Value]:
        return interpret(function, values, self._apply, lambda x: _Value(x, False))

    def filled(self, value: _Value) -> Array:
        if value.by_path:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.paths), range(len(shape)))

    def _apply(self, operation: Operation, values: list[_Value]) -> list[_Value]:
        arrays = [x.array for x in values]
        if not any(x.by_path for x in values):
            return [_Value(x, False) for x in operation.apply(arrays)]
        if operation.name == "unvmap_any":
            return [_Value(arrays[0].any(), False)]
        if operation.name == "stochepi_fuse":
            own = fuse({k: x.array for k, x in enumerate(values) if x.by_path})
            return [x._replace(array=own.get(k, x.array)) for k, x in enumerate(values)]
        found = self._by_rule(operation, values)
        if found is None:
            axes = [-1 if x.by_path else None for x in values]
            found = jax.vmap(operation.apply, (axes,), -1)(arrays)
        return [_Value(x, True) for x in found]

    def _by_rule(self, operation: Operation, values: list[_Value]) -> Sequence[Array] | None:
        name, settings, first = operation.name, operation.settings, values[0].array
        shape = (*operation.shapes[0], self.paths) if operation.outputs else ()
        rank = jnp.ndim(first) - 1
        if name in ELEMENTWISE and operation.keeps_width:
            # Only `select_n` does not take a single number for an array.
            return operation.apply([_widened(x, shape, name != "select_n") for x in values])
        if name == "stochepi_as_one_vector":
            return operation.apply(list(map(self.filled, values)))
        if name in _REDUCTIONS or name in ("squeeze", "rev", "cumsum"):
            return operation.apply([first])
        if name == "broadcast_in_dim":
            axes = (*settings["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        if name == "reshape" and settings["dimensions"] is None:
            return [first.reshape(shape)]
        if name == "transpose":
            return [first.transpose((*settings["permutation"], rank))]
        if name == "concatenate":
            return operation.apply(list(map(self.filled, values)))
        if name == "dot_general":
            return _product(operation, *values)
        if name == "cond" and not values[0].by_path:
            return lax.switch(
                first, [functools.partial(self._all, x, values[1:]) for x in settings["branches"]]
            )
        return self._loop(operation, values) if name == "while" else None

    def _all(self, function: PyTree, values: Sequence[_Value]) -> list[Array]:
        return list(map(self.filled, self.run(function, values)))

    def _loop(self, operation: Operation, values: list[_Value]) -> list[Array]:
        """A `while_loop`, in which a path that has finished waits for the others."""
        settings = operation.settings
        first, second = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )

        def with_test(carry: list[Array]) -> tuple[Array, list[Array]]:
            given = [*values[:first], *(_Value(x, True) for x in carry)]
            return self._all(settings["cond_jaxpr"], given)[0], carry

        def body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            given = [*values[first:second], *(_Value(x, True) for x in state[1])]
            after = self._all(settings["body_jaxpr"], given)
            return with_test(list(map(functools.partial(jnp.where, state[0]), after, state[1])))

        start = with_test(list(map(self.filled, values[second:])))
        return lax.while_loop(lambda state: state[0].any(), body, start)[1]


def _widened(value: _Value, shape: tuple[int, ...], keeps_scalars: bool) -> Numeric:
    own = jnp.shape(value.array)
    if own == shape or (keeps_scalars and not own):
        return value.array
    axes = [*range(len(own) - 1), len(shape) - 1] if value.by_path else range(len(own))
    return lax.broadcast_in_dim(value.array, shape, axes)


def _product(operation: Operation, left: _Value, right: _Value) -> list[Array] | None:
    """Where one side is the same on all paths, it goes first, so that the paths come out last."""
    (summed, shared), settings = operation.settings["dimension_numbers"], operation.settings
    if shared[0] or left.by_path == right.by_path:
        return None
    options = {"preferred_element_type": settings["preferred_element_type"], "precision": "highest"}
    if right.by_path:
        return [lax.dot_general(left.array, right.array, (summed, shared), **options)]
    found = lax.dot_general(right.array, left.array, (summed[::-1], shared), **options)
    moved = np.arange(jnp.ndim(right.array) - len(summed[1]))
    return [jnp.moveaxis(found, moved.tolist(), (moved - len(moved) - 1).tolist())]


class _Pair(NamedTuple):
    """A value, and what each cell's would be were that cell alone changed, if that differs."""

    value: Numeric
    changed: Numeric = None

    @property
    def own(self) -> Numeric:
        return self.value if self.changed is None else self.changed


def cell_by_cell(graph: Graph, wanted: Callable[..., bool], y: PyTree, changed: PyTree) -> PyTree:
    """As `graph.part` at the `changed` state, but each cell sees the others as they are in `y`.

    So one pass tells what each cell's rate would be if that cell alone were empty. A cell's own
    share in a matrix product changes with it, and any other mixture of cells stays as it is.
    """
    leaves = list(zip(jax.tree.leaves(y), jax.tree.leaves(changed), strict=True))
    cells = max((jnp.shape(a) for a, b in leaves if a is not b), key=len, default=())
    if not cells:
        return graph.part(wanted, changed)

    def keeps_cells(operation: Operation) -> bool:
        """A sum along other groups than the changed value's leaves its axes standing."""
        axes = iter(operation.shapes[0])
        return operation.name == "reduce_sum" and all(length in axes for length in cells)

    def apply(operation: Operation, pairs: list[_Pair]) -> list[_Pair]:
        values = operation.apply([x.value for x in pairs])
        name = operation.name
        if all(x.changed is None for x in pairs):
            return list(map(_Pair, values))
        if not mixes_cells(operation) or keeps_cells(operation):
            return list(map(_Pair, values, operation.apply([x.own for x in pairs])))
        if name == "dot_general" and (change := _by_diagonal(operation, *pairs)) is not None:
            return [_Pair(values[0], values[0] + change)]
        return list(map(_Pair, values))

    given = [_Pair(a, None if a is b else b) for a, b in leaves]
    keys, function = graph.cut_down(wanted)
    found = interpret(function, given, apply, _Pair, with_custom_rules=False)
    return {key: x.own for key, x in zip(keys, found, strict=True)}


def _by_diagonal(operation: Operation, left: _Pair, right: _Pair) -> Array | None:
    summed, shared = operation.settings["dimension_numbers"]
    is_left = left.changed is None
    matrix, other = (left, right) if is_left else (right, left)
    shape = jnp.shape(matrix.value)
    if shared[0] or matrix.changed is not None or len(summed[0]) != 1 or shape != 2 * shape[:1]:
        return None
    change = jnp.moveaxis(other.changed - other.value, summed[is_left][0], -1)
    change *= jnp.diagonal(matrix.value)
    return jnp.moveaxis(change, -1, 0) if is_left else change


def mixes_cells(operation: Operation) -> bool:
    """Whether a cell of its result may depend on other cells of its operands."""
    return operation.name not in (*ELEMENTWISE, *_REARRANGING, "stochepi_fuse", "custom_jvp_call")
