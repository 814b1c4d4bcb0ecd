"""Look inside a JAX function: what depends on what, and how to compute only a part of it."""

import functools
import hashlib
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters import xla

Marks = frozenset[Any]
# Whether an operation gives zero, from which of its operands are zero.
_VANISHES: dict[str, Callable[[list[bool]], bool]] = {
    **dict.fromkeys(("mul", "neg", "sqrt", "convert_element_type"), any),
    **dict.fromkeys(("add", "sub"), all),
    "div": lambda zeros: zeros[0] and not zeros[1],
}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "reduce_sum", "cumsum", "stack", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "split", "unstack"),
}
# Settings of an operation that do not change what it computes.
_INCIDENTAL = (
    *("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "compiler_options_kvs"),
    *("in_shardings", "out_shardings", "sharding", "out_sharding", "in_layouts", "out_layouts"),
    "policy",
)
_WITH_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call", "custom_lin")


class OpaqueError(Exception):
    """Something cannot be looked into, and so may change unseen."""


class Nonlinear(NamedTuple):
    """The mark of a value that is not linear in these marks."""

    names: tuple[str, ...]


class Graph:
    """A function, traced once. `outputs` holds the dictionary keys that lead to each result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.jaxpr, self.constants = closed.jaxpr, closed.consts
        self._made_at = {
            variable: place
            for place, operation in enumerate(self.jaxpr.eqns)
            for variable in operation.outvars
        }
        self.outputs: list[tuple[Any, ...]] = [
            tuple(getattr(step, "key", None) for step in path)
            for path, _ in jax.tree.leaves_with_path(shapes)
        ]

    @staticmethod
    def flat(function: Callable[..., Any], *arguments: Any) -> "Graph":
        """With each call to a `jax.numpy` function replaced by its primitive operations."""
        with jax.disable_jit():
            return Graph(function, *arguments)

    def evaluate(
        self,
        variables: Sequence[Any],
        *arguments: Any,
        zero: Any = None,
        known: Mapping[Any, Any] | None = None,
    ) -> list[Any]:
        """Any of the graph's variables, with no work spent on the others.

        Nor is any spent on those that are `known`, or on multiples of the input `zero`, which the
        caller has set to 0.
        """
        known = dict(known or {})
        operations = self.leading_to(variables, known)
        vanishing = {zero}
        for operation in operations if zero is not None else ():
            found = [not isinstance(v, Literal) and v in vanishing for v in operation.invars]
            if _VANISHES.get(operation.primitive.name, lambda _: False)(found):
                vanishing.update(operation.outvars)
                known |= {v: np.zeros(v.aval.shape, v.aval.dtype) for v in operation.outvars}
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        values = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], inputs, strict=True)) | known
        part = self.jaxpr.replace(
            constvars=list(values),
            invars=[],
            eqns=self.leading_to(variables, known) if zero is not None else operations,
            outvars=list(variables),
            debug_info=self.jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(part, list(values.values()))

    def part(
        self, wanted: Callable[..., bool], *arguments: Any, zero: Any = None
    ) -> dict[tuple[Any, ...], Any]:
        """The outputs whose keys are wanted."""
        pairs = zip(self.outputs, self.jaxpr.outvars, strict=True)
        chosen = {keys: variable for keys, variable in pairs if wanted(*keys)}
        values = self.evaluate(list(chosen.values()), *arguments, zero=zero)
        return dict(zip(chosen, values, strict=True))

    def description(self) -> list[Any]:
        """Plain data that holds each operation and constant, in inner functions too."""
        return _described(ClosedJaxpr(self.jaxpr, self.constants))

    def defines_derivatives(self) -> bool:
        """Whether it calls a `custom_jvp` or a `custom_vjp`, whose rule is not in the graph."""
        return any(x.primitive.name in _WITH_OWN_DERIVATIVE for x in _operations_in(self.jaxpr))

    def maker_of(self, variable: Any) -> Any:
        """The operation that gives a variable, or None for an input or a constant."""
        place = None if isinstance(variable, Literal) else self._made_at.get(variable)
        return None if place is None else self.jaxpr.eqns[place]

    def leading_to(self, variables: Sequence[Any], given: Container[Any] = ()) -> list[Any]:
        needed, waiting = {}, list(variables)
        while waiting:
            variable = waiting.pop()
            operation = self.maker_of(variable)
            if operation and variable not in given and self._made_at[variable] not in needed:
                needed[self._made_at[variable]] = operation
                waiting += operation.invars
        return [needed[place] for place in sorted(needed)]

    def spread(
        self, inputs: Sequence[Marks], rule: Callable[[Any, list[Marks]], Marks]
    ) -> Callable[[Any], Marks]:
        """Carry marks from the inputs through each operation; return a look-up by variable."""
        marks = dict(zip(self.jaxpr.invars, inputs, strict=True))

        def of(variable: Any) -> Marks:
            return (
                frozenset() if isinstance(variable, Literal) else marks.get(variable, frozenset())
            )

        for operation in self.jaxpr.eqns:
            result = rule(operation, [of(variable) for variable in operation.invars])
            marks.update(dict.fromkeys(operation.outvars, result))
        return of


@functools.cache
def convert_arrays_afresh() -> None:
    """Have JAX convert a NumPy array at each use, if it would otherwise keep the first conversion.

    JAX 0.10 keeps it while any trace holds it, whatever the 64-bit mode is and whatever the array
    holds by then. A user's function with such an array could then run in one precision only.
    """
    array = np.zeros(2)
    with jax.enable_x64():
        (wide,) = jax.make_jaxpr(lambda: jnp.sum(array))().consts
    with jax.enable_x64(False):
        (narrow,) = jax.make_jaxpr(lambda: jnp.sum(array))().consts
    if narrow is wide and type(wide) is not np.ndarray:
        xla.canonicalize_dtype_handlers[np.ndarray] = lambda x: type(wide)(
            np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
        )


def _operations_in(thing: Any) -> Iterator[Any]:
    if isinstance(thing, tuple | list):
        for each in thing:
            yield from _operations_in(each)
    for operation in thing.eqns if isinstance(thing, Jaxpr | ClosedJaxpr) else ():
        yield operation
        yield from _operations_in(list(operation.params.values()))


def _described(thing: Any) -> Any:
    match thing:
        case ClosedJaxpr():
            return [_described(thing.jaxpr), list(map(_described_array, thing.consts))]
        case Jaxpr():
            return _described_operations(thing)
        case tuple() if type(thing).__name__ == "PRNGImpl":
            return str(thing)
        case tuple() | list():
            return list(map(_described, thing))
        case np.ndarray() | jax.Array():
            return _described_array(thing)
    if (callable(thing) and not isinstance(thing, type)) or " at 0x" in repr(thing):
        raise OpaqueError("a function calls back to Python, or to code that JAX does not show")
    return repr(thing)


def _described_operations(jaxpr: Jaxpr) -> list[Any]:
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(variable: Any) -> Any:
        return (
            _described_array(variable.val) if isinstance(variable, Literal) else numbers[variable]
        )

    found: list[Any] = [len(jaxpr.constvars)]
    # An operation without results, such as a debugging print, changes no number.
    for operation in (each for each in jaxpr.eqns if each.outvars):
        name, settings = operation.primitive.name, operation.params
        keys = ["call_jaxpr"] if name in _WITH_OWN_DERIVATIVE else sorted(settings)
        kept = [key for key in keys if key not in _INCIDENTAL and settings.get(key) is not None]
        described = [(key, _described(settings[key])) for key in kept]
        found.append((name, list(map(operand, operation.invars)), described))
        numbers |= {variable: len(numbers) + k for k, variable in enumerate(operation.outvars)}
    return [*found, list(map(operand, jaxpr.outvars))]


def _described_array(value: Any) -> tuple[str, tuple[int, ...], str]:
    if isinstance(value, jax.core.Tracer):
        raise OpaqueError("a function uses a traced value")
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind == "O":
        raise OpaqueError("a function uses an array that can change")
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def union(operation: Any, operands: list[Marks]) -> Marks:
    """The rule that marks a result with all that it depends on."""
    return frozenset().union(*operands)


def linearity(operation: Any, operands: list[Marks]) -> Marks:
    """Like `union`, but what is not linear in the marked inputs is also marked `Nonlinear`."""
    marks, kind = union(operation, operands), operation.primitive.name
    linear = (
        kind in _LINEAR
        or (kind in ("mul", "dot_general") and not all(operands))
        or (kind == "div" and not operands[1])
        or (kind == "select_n" and not operands[0])
        or (kind == "integer_pow" and operation.params["y"] == 1)
        or (kind == "convert_element_type" and operation.params["new_dtype"].kind == "f")
    )
    if linear or not marks or any(isinstance(mark, Nonlinear) for mark in marks):
        return marks
    return marks | {Nonlinear(tuple(sorted(marks)))}
