"""Look inside a JAX function: what depends on what, and how to compute only a part of it.

This is the one file that knows JAX's tracers, jaxprs and evaluation contexts.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import xla

from .types import Json, Numeric, PyTree

Variable: TypeAlias = Var | Literal
Marks: TypeAlias = frozenset[Hashable]
Keys: TypeAlias = tuple[PyTree, ...]
Value = TypeVar("Value")
# Whether an operation gives zero, from which of its operands are zero.
_VANISHES: dict[str, Callable[[list[bool]], bool]] = {
    **dict.fromkeys(("mul", "neg", "sqrt", "convert_element_type"), any),
    **dict.fromkeys(("dot_general", "reduce_sum", "broadcast_in_dim", "transpose", "reshape"), any),
    **dict.fromkeys(("add", "add_any", "sub"), all),
    "div": lambda zeros: zeros[0] and not zeros[1],
}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "reduce_sum", "cumsum", "stack", "concatenate"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "split", "unstack"),
    *("pad", "rev"),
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


def is_traced(tree: PyTree) -> bool:
    """Whether any value is unknown for now, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether JAX is recording what is done now, even to values that are known."""
    return is_traced(jax.device_put(0))


@contextlib.contextmanager
def eagerly(float64: bool = True) -> Iterator[None]:
    """Compute at once, also inside a user's `jit`. `float64` turns 64-bit numbers on."""
    with jax.core.eval_context(), jax.enable_x64(float64 or jax.enable_x64.value):
        yield


class Operation(NamedTuple):
    """One primitive of a traced function, such as "mul"."""

    name: str
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]
    settings: Mapping[str, PyTree]
    scope: object
    equation: JaxprEqn

    @staticmethod
    def of(equation: JaxprEqn) -> "Operation":
        own = equation.invars, equation.outvars, equation.params
        return Operation(equation.primitive.name, *own, equation.source_info.name_stack, equation)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of its results."""
        return list(map(_shape, self.outputs))

    @property
    def keeps_width(self) -> bool:
        """Whether its result has the rank of its operands, which a cast of bits need not."""
        return len(self.shapes[0]) == max(len(_shape(x)) for x in self.inputs)

    def apply(self, operands: Sequence[Numeric]) -> list[Numeric]:
        primitive = self.equation.primitive
        found = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))
        return list(found) if primitive.multiple_results else [found]


class Nonlinear(NamedTuple):
    """The mark of a value that is not linear in these marks."""

    names: tuple[str, ...]


class Dependence(NamedTuple):
    """The marks that reach any variable, each output by its keys, and the outputs together."""

    of: Callable[[Variable], Marks]
    by_output: dict[Keys, Marks]
    overall: Marks


def interpret(
    function: ClosedJaxpr,
    inputs: Sequence[Value],
    apply: Callable[[Operation, list[Value]], list[Value]],
    constant: Callable[[Numeric], Value],
    with_custom_rules: bool = True,
) -> list[Value]:
    """Run a traced function on values of the caller's own, with inner functions written out.

    Args:
        apply: gives an operation's results from its operands.
        constant: makes such a value of a plain array.
        with_custom_rules: whether a function with its own derivative stays one operation.
    """
    jaxpr = function.jaxpr
    given = [*map(constant, function.consts), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Variable) -> Value:
        return constant(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        if name == "jit" or (name == "custom_jvp_call" and not with_custom_rules):
            inner = equation.params["jaxpr" if name == "jit" else "call_jaxpr"]
            results = interpret(inner, operands, apply, constant, with_custom_rules)
        else:
            results = apply(Operation.of(equation), operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_repeats() -> Callable[[Operation, list[Numeric]], list[Numeric]]:
    """Applies operations for `interpret`, but gives the earlier results of one that is repeated."""
    done: dict[Hashable, tuple[list[Numeric], list[Numeric]]] = {}

    def apply(operation: Operation, operands: list[Numeric]) -> list[Numeric]:
        names = [id(x) if is_traced(x) or np.ndim(x) else describe_array(x) for x in operands]
        key = operation.name, *operation.settings.items(), *names
        if key not in done:
            # The operands are kept, so that no other value gets the `id` of one.
            done[key] = operation.apply(operands), operands
        return done[key][0]

    return apply


def union(operation: Operation, operands: list[Marks]) -> Marks:
    """The rule that marks a result with all that it depends on."""
    return frozenset().union(*operands)


def linearity(operation: Operation, operands: list[Marks]) -> Marks:
    """Like `union`, but what is not linear in the marked inputs is also marked `Nonlinear`."""
    marks, kind = union(operation, operands), operation.name
    linear = (
        kind in _LINEAR
        or (kind in ("mul", "dot_general") and not all(operands))
        or (kind == "div" and not operands[1])
        or (kind == "select_n" and not operands[0])
        or (kind == "integer_pow" and operation.settings["y"] == 1)
        or (kind == "convert_element_type" and is_float(operation.outputs[0]))
    )
    if linear or not marks or any(isinstance(mark, Nonlinear) for mark in marks):
        return marks
    return marks | {Nonlinear(tuple(sorted(map(str, marks))))}


def vanishes(operation: Operation, zeros: list[bool]) -> bool:
    """Whether an operation gives zero, from which of its operands are zero."""
    return _VANISHES.get(operation.name, lambda _: False)(zeros)


def is_linear(
    function: Callable[[Numeric], PyTree], x: Numeric, proportional: bool = False
) -> bool:
    """Whether a function is linear in its argument or, if `proportional`, also zero at zero."""
    graph = Graph.flat(function, x)
    if any(isinstance(x, Nonlinear) for x in graph.dependence("x", rule=linearity).overall):
        return False

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        return frozenset(["zero"] * vanishes(operation, list(map(bool, operands))))

    return not proportional or all(map(graph.dependence("zero", rule=rule).of, graph.results))


def _shape(variable: Variable) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def is_float(variable: Variable) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)


def magnitude_if_negative(variable: Variable) -> Variable | None:
    """2 for the constant -2, and None for anything but a negative constant."""
    is_negative = isinstance(variable, Literal) and np.all(variable.val < 0)
    return Literal(-variable.val, variable.aval) if is_negative else None  # pyright: ignore


class Graph:
    """A function, traced once.

    Attributes:
        inputs: a variable for each leaf of the arguments.
        results, outputs: the variable of each result, and the dictionary keys that lead to it.
    """

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._jaxpr, self.constants = closed.jaxpr, closed.consts
        self.structure = jax.tree.structure(shapes)
        self._leaves = [len(jax.tree.leaves(argument)) for argument in arguments]
        self.inputs, self.results = self._jaxpr.invars, self._jaxpr.outvars
        self.operations = list(map(Operation.of, self._jaxpr.eqns))
        self._made_at = {x: k for k, each in enumerate(self.operations) for x in each.outputs}
        self.outputs: list[Keys] = [
            tuple(getattr(step, "key", None) for step in path)
            for path, _ in jax.tree.leaves_with_path(shapes)
        ]

    @staticmethod
    def flat(function: Callable[..., PyTree], *arguments: PyTree) -> "Graph":
        """Trace with each call to a `jax.numpy` function replaced by its primitive operations."""
        with jax.disable_jit():
            return Graph(function, *arguments)

    def evaluate(
        self,
        variables: Sequence[Variable],
        *arguments: PyTree,
        zero: Variable | None = None,
        known: Mapping[Variable, Numeric] | None = None,
    ) -> list[Numeric]:
        """Compute some of the graph's variables, with no work spent on the others.

        Nor is any spent on those that are `known`, or on multiples of the input `zero`, which the
        caller has set to 0.
        """
        known, vanishing = dict(known or {}), {zero}
        for operation in self.leading_to(variables, known) if zero is not None else ():
            found = [not isinstance(v, Literal) and v in vanishing for v in operation.inputs]
            if vanishes(operation, found):
                vanishing.update(operation.outputs)
                types: PyTree = {v: v.aval for v in operation.outputs}
                known |= {v: np.zeros(x.shape, x.dtype) for v, x in types.items()}
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        values = dict(zip([*self._jaxpr.constvars, *self.inputs], inputs, strict=True)) | known
        part = self._jaxpr.replace(
            constvars=list(values),
            invars=[],
            eqns=[self._jaxpr.eqns[place] for place in self._needed(variables, known)],
            outvars=list(variables),
            debug_info=self._jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(part, list(values.values()))

    def part(
        self, wanted: Callable[..., bool], *arguments: PyTree, zero: Variable | None = None
    ) -> dict[Keys, Numeric]:
        """Compute the outputs whose keys are wanted."""
        pairs = zip(self.outputs, self.results, strict=True)
        chosen = {keys: variable for keys, variable in pairs if wanted(*keys)}
        values = self.evaluate(list(chosen.values()), *arguments, zero=zero)
        return dict(zip(chosen, values, strict=True))

    @property
    def closed(self) -> ClosedJaxpr:
        """The whole function, for `interpret`."""
        return ClosedJaxpr(self._jaxpr, self.constants)

    def cut_down(self, wanted: Callable[..., bool]) -> tuple[list[Keys], ClosedJaxpr]:
        """The keys of the wanted outputs, and for `interpret` the function that gives them."""
        pairs = zip(self.outputs, self.results, strict=True)
        chosen = {keys: variable for keys, variable in pairs if wanted(*keys)}
        part = self._jaxpr.replace(
            eqns=[self._jaxpr.eqns[place] for place in self._needed(list(chosen.values()), ())],
            outvars=list(chosen.values()),
            debug_info=self._jaxpr.debug_info.with_unknown_names(),
        )
        return list(chosen), ClosedJaxpr(part, self.constants)

    def description(self) -> Json:
        """Plain data that holds each operation and constant, in inner functions too."""
        return _describe(self.closed)

    def defines_derivatives(self) -> bool:
        """Whether it calls a `custom_jvp` or a `custom_vjp`, whose rule is not in the graph."""
        return any(x.primitive.name in _WITH_OWN_DERIVATIVE for x in _equations_in(self._jaxpr))

    def maker_of(self, variable: Variable) -> Operation | None:
        """The operation that gives a variable, or None for an input or a constant."""
        place = None if isinstance(variable, Literal) else self._made_at.get(variable)
        return None if place is None else self.operations[place]

    def leading_to(
        self, variables: Sequence[Variable], given: Container[Variable] = ()
    ) -> list[Operation]:
        """The operations that these variables need, in order."""
        return [self.operations[place] for place in self._needed(variables, given)]

    def shared_by(self, paths: int, most: int) -> list[Variable]:
        """The computed values, of at `most` so many numbers, that go into arrays over the paths.

        They follow from the first argument and from constants. An array over the paths has them as
        its last axis, or follows from another argument.
        """
        wide: set[Variable] = set(self.inputs[self._leaves[0] :])
        found: dict[Variable, None] = {}
        for operation in self.leading_to(self.results):
            inputs = [x for x in operation.inputs if not isinstance(x, Literal)]
            wide.update(x for x in (*inputs, *operation.outputs) if _shape(x)[-1:] == (paths,))
            if wide.isdisjoint([*inputs, *operation.outputs]):
                continue
            wide.update(operation.outputs)
            # These take each operand as an array of its own.
            if operation.name not in ("while", "scan", "cond", "dot_general"):
                found |= dict.fromkeys(x for x in inputs if x not in wide and self.maker_of(x))
        return [x for x in found if 0 < math.prod(_shape(x)) <= most]

    def _needed(self, variables: Sequence[Variable], given: Container[Variable]) -> list[int]:
        needed, waiting = set(), list(variables)
        while waiting:
            variable = waiting.pop()
            operation = self.maker_of(variable)
            if operation and variable not in given and self._made_at[variable] not in needed:
                needed.add(self._made_at[variable])
                waiting += operation.inputs
        return sorted(needed)

    def dependence(
        self,
        *labels: str | Mapping[str, str],
        rule: Callable[[Operation, list[Marks]], Marks] = union,
    ) -> Dependence:
        """Carry marks from the inputs through each operation.

        Args:
            labels: one an argument: its mark, "" for none, or for a dictionary one mark a key.
            rule: gives an operation's marks from those of its operands.
        """
        by_leaf = [
            mark
            for label, count in zip(labels, self._leaves, strict=True)
            for mark in ([label] * count if isinstance(label, str) else jax.tree.leaves(label))
        ]
        marks: dict[Variable, Marks] = {
            x: frozenset([mark]) for x, mark in zip(self.inputs, by_leaf, strict=True) if mark
        }

        def of(x: Variable) -> Marks:
            return frozenset() if isinstance(x, Literal) else marks.get(x, frozenset())

        for operation in self.operations:
            result = rule(operation, list(map(of, operation.inputs)))
            marks.update(dict.fromkeys(operation.outputs, result))
        found = list(map(of, self.results))
        return Dependence(
            of, dict(zip(self.outputs, found, strict=True)), frozenset().union(*found)
        )


@dataclass(frozen=True)
class Form:
    """A traced function without its own numbers. Equal forms compute alike from the same numbers.

    Derivative rules are not compared, so a form is for evaluating and not for differentiating.
    """

    key: Hashable
    jaxpr: Jaxpr = field(compare=False)

    @staticmethod
    def of(graph: Graph) -> tuple["Form", list[Numeric]]:
        """The form, and the numbers to call it with. Raises `OpaqueError` if it has none."""
        jaxpr = graph.closed.jaxpr
        numbers = dict(zip(jaxpr.constvars, graph.constants, strict=True))

        def opened(variable: Variable) -> Var:
            if not isinstance(variable, Literal):
                return variable
            like: PyTree = variable.aval
            numbers[own := Var(like)] = np.asarray(variable.val, like.dtype)
            return own

        equations = [x.replace(invars=list(map(opened, x.invars))) for x in jaxpr.eqns]
        results = list(map(opened, jaxpr.outvars))
        jaxpr = jaxpr.replace(constvars=list(numbers), eqns=equations, outvars=results)
        # JAX traces a jitted function once, so that one is known by its identity.
        inner = tuple(x.params["jaxpr"] for x in equations if x.primitive.name == "jit")
        bare = [x.replace(params={}) if x.primitive.name == "jit" else x for x in equations]
        key = repr(_describe(jaxpr.replace(eqns=bare))), inner
        return Form(key, jaxpr), list(numbers.values())

    def __call__(self, numbers: list[Numeric], leaves: list[Numeric]) -> list[Numeric]:
        return jax.core.eval_jaxpr(self.jaxpr, numbers, *leaves)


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


def _equations_in(thing: object) -> Iterator[JaxprEqn]:
    if isinstance(thing, tuple | list):
        for each in thing:
            yield from _equations_in(each)
    for equation in thing.eqns if isinstance(thing, Jaxpr | ClosedJaxpr) else ():
        yield equation
        yield from _equations_in(list(equation.params.values()))


def _describe(thing: object) -> Json:
    match thing:
        case ClosedJaxpr():
            return [_describe(thing.jaxpr), list(map(describe_array, thing.consts))]
        case Jaxpr():
            return _describe_operations(thing)
        case tuple() if type(thing).__name__ == "PRNGImpl":
            return str(thing)
        case tuple() | list():
            return list(map(_describe, thing))
        case np.ndarray() | jax.Array():
            return describe_array(thing)
    if (callable(thing) and not isinstance(thing, type)) or " at 0x" in repr(thing):
        raise OpaqueError("a function calls back to Python, or to code that JAX does not show")
    return repr(thing)


def _describe_operations(jaxpr: Jaxpr) -> Json:
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(variable: Variable) -> Json:
        return describe_array(variable.val) if isinstance(variable, Literal) else numbers[variable]

    found: list[Json] = [len(jaxpr.constvars)]
    # An operation without results, such as a debugging print, changes no number.
    for equation in (each for each in jaxpr.eqns if each.outvars):
        name, settings = equation.primitive.name, equation.params
        keys = ["call_jaxpr"] if name in _WITH_OWN_DERIVATIVE else sorted(settings)
        kept = [key for key in keys if key not in _INCIDENTAL and settings.get(key) is not None]
        described = [(key, _describe(settings[key])) for key in kept]
        found.append((name, list(map(operand, equation.invars)), described))
        numbers |= {variable: len(numbers) + k for k, variable in enumerate(equation.outvars)}
    return [*found, list(map(operand, jaxpr.outvars))]


def describe_array(value: Numeric) -> tuple[str, tuple[int, ...], str]:
    """Its type, its shape and a digest of its numbers."""
    if is_traced(value):
        raise OpaqueError("a function uses a traced value")
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with eagerly():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind == "O":
        raise OpaqueError("a function uses an array that can change")
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
