"""One fingerprint of all that decides an answer, for checkpoints and every cache.

Data is taken field by field, so a new field is covered as soon as it exists. A function is traced,
so it counts for what it computes, with whatever globals, arrays and other functions it reaches.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping

import jax
import numpy as np

from .._base.graphs import Graph, OpaqueError, convert_arrays_afresh, describe_array
from .._base.labels import Labels
from .._base.namespace import Namespace
from .._base.types import Json, Numeric, PyTree
from .components.covariates import Covariates
from .components.laws import WEEKDAY, Law
from .components.sizes import SIZE
from .equations import Equations
from .groups.layout import Layout
from .model import Model, changed
from .quantities import Quantity

# Packages whose objects are no more than their fields.
_OWN = ("stochepi_jax",)
_SOLVERS = ("diffrax", "optimistix", "lineax")
_PLAIN = (type(None), bool, int, float, str, bytes)
# Stored fingerprints hold the names of classes, so a renamed one keeps its first.
_FIRST_NAMES = {"Derived": "_Derived"}
Call = tuple[Callable[..., PyTree], tuple[PyTree, ...]]


def fingerprint(thing: object, equations: Equations) -> str:
    """A digest that is the same in every process, for the same content.

    Args:
        equations: those that give any function in it its `y` and `p`.

    Raises:
        OpaqueError: if some part could change without its digest changing.
    """
    return _digest(_describe(thing, equations, equations.visible))


def fingerprint_of_function(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """A digest of what a function computes from such arguments, and of derivatives it defines."""

    def trace(transform: Callable[..., PyTree]) -> Graph:
        # A new function each time, or JAX would answer from its own cache.
        return Graph(lambda *given: transform(lambda *x: as_tree(function(*x)), given), *arguments)

    convert_arrays_afresh()
    with jax.enable_x64():
        graph = trace(lambda f, given: f(*given))
        found = [graph.outputs, graph.description()]
        derivatives = (
            lambda f, x: jax.jvp(f, x, x)[1],
            lambda f, x: jax.jacrev(lambda x: f(*x))(x),
        )
        for derivative in derivatives if graph.defines_derivatives() else ():
            # A mode that the function does not allow decides no answer.
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                found.append(trace(derivative).description())
    return _digest(found)


def or_unique(compute: Callable[[], str]) -> str:
    """A fingerprint, or where there is none a key that matches no other."""
    try:
        return compute()
    except OpaqueError:
        return secrets.token_hex(16)


def up_to_date(model: Model, *more: object) -> Model:
    """The model, marked with what the user's functions in it, and in `more`, compute now.

    Compiled code is found by the equations, and a function stays the same object when a global or
    an array that it uses changes. The mark keeps the old code from being found.
    """
    functions = list(user_code_in((model, more)))
    mark = or_unique(lambda: fingerprint(functions, model.equations)) if functions else ""
    if mark == model.equations.mark:
        return model
    return changed(model, equations=dataclasses.replace(model.equations, mark=mark))


def user_code_in(thing: object) -> Iterator[object]:
    """The functions that are not this package's. A law that holds one comes whole."""
    parts = parts_of(thing)
    if isinstance(thing, Law):
        yield from [thing] * any(True for _ in user_code_in(parts))
    elif parts is not None:
        for part in parts.values():
            yield from user_code_in(part)
    elif callable(thing) and _package_of(thing) not in (*_OWN, *_SOLVERS):
        yield thing


def calls_in(thing: object, equations: Equations) -> Iterator[Call]:
    """Each of the user's functions but a law's sampler, with made-up arguments for it."""
    for found in user_code_in(thing):
        functions, states = [found], equations.visible
        if isinstance(found, Law):
            states = (*states, *equations.written_flows)
            density = _as_quantities(found).get("density")
            functions = [*user_code_in((found.arguments, found.zero)), density]
        for function in filter(callable, functions):
            with contextlib.suppress(ValueError):  # Not every callable has a signature.
                yield _call_of(function, states, equations)


def parts_of(thing: object) -> dict[PyTree, PyTree] | None:
    """The parts of a thing, by name or place, or None if it has none.

    A field at its default is left out, so that adding one spoils no stored fingerprint.
    """
    if isinstance(thing, Mapping):
        return dict(thing)
    if isinstance(thing, tuple | list):
        return dict(enumerate(thing))
    if isinstance(thing, frozenset):
        return dict(enumerate(sorted(thing)))
    if isinstance(thing, Covariates):
        return vars(thing)
    if isinstance(thing, Labels):
        return {"labels": repr(thing)}
    if not dataclasses.is_dataclass(thing) or _package_of(type(thing)) not in (*_OWN, *_SOLVERS):
        return None
    found = {}
    for field in dataclasses.fields(thing):
        value, usual = getattr(thing, field.name), field.default
        is_usual = type(value) is type(usual) and isinstance(usual, (*_PLAIN, tuple))
        counts = field.compare and not field.metadata.get("derived")
        if counts and not (is_usual and value == usual):
            found[field.name] = value
    return found


def _describe(thing: PyTree, equations: Equations, states: tuple[str, ...]) -> Json:
    if isinstance(thing, _PLAIN) and not isinstance(thing, np.generic):
        return thing
    if isinstance(thing, np.ndarray | np.generic | jax.Array):
        return describe_array(thing)
    if (parts := parts_of(thing)) is not None:
        if isinstance(thing, Law):
            states, parts = (*states, *equations.written_flows), parts | _as_quantities(thing)
        kind = type(thing).__name__ if dataclasses.is_dataclass(thing) else ""
        kind = _FIRST_NAMES.get(kind, kind)
        return kind, [(key, _describe(part, equations, states)) for key, part in parts.items()]
    if isinstance(thing, type) or _package_of(thing) in _SOLVERS:
        if _package_of(thing) in _SOLVERS and "<" not in getattr(thing, "__qualname__", "<"):
            return thing.__qualname__
    elif callable(thing):
        return _of_quantity(thing, states, equations)
    raise OpaqueError(f"it holds a {type(thing).__name__} whose behaviour cannot be looked into")


def _as_quantities(law: Law) -> dict[str, Quantity]:
    """A law's own density and sampler, with a made-up observation and key."""
    density, sampler, found = law.density, law.sampler, {}
    if density:
        found["density"] = lambda t, y, p: density(jax.numpy.cbrt(t), t, y, p)
    if sampler:
        found["sampler"] = lambda t, y, p: sampler(jax.random.key(0), t, y, p)
    return found


def _of_quantity(
    function: Callable[..., PyTree], states: tuple[str, ...], equations: Equations
) -> str:
    """The fingerprint of a function of (t, y, p), or of the parameters alone."""
    try:
        of_arrays, arguments = _call_of(function, states, equations)
        return fingerprint_of_function(of_arrays, *arguments)
    except OpaqueError:
        raise
    except Exception as error:
        name = getattr(function, "__name__", type(function).__name__)
        raise OpaqueError(
            f"JAX cannot trace its function {name} ({type(error).__name__})"
        ) from error


def _call_of(
    function: Callable[..., PyTree], states: tuple[str, ...], equations: Equations
) -> Call:
    """Such a function as one of plain arrays, with zeros for them."""

    def of_state(t: Numeric, y: list[Numeric], p: list[Numeric]) -> PyTree:
        given = dict(zip(equations.named, p, strict=True))
        named = Namespace("parameter", {WEEKDAY: np.float64(3.7)} | own | given)
        return function(t, Namespace("compartment", dict(zip(states, y, strict=True))), named)

    def of_parameters(p: list[Numeric]) -> PyTree:
        # The table has a fingerprint of its own, so its columns need only differ here.
        columns = enumerate(equations.covariates.names if equations.covariates else ())
        given = {name: layout.given.fitted(name, np.float64(1234.567 + k)) for k, name in columns}
        given |= dict(zip(equations.parameters, p, strict=True))
        return function(Namespace("parameter", given))

    zero, layout = np.float64(0), equations.layout
    # The numbers of events and the laws of sizes have fingerprints of their own.
    drawn = [SIZE, *dict.fromkeys(x for action in equations.actions for x in action.columns)]
    own = {name: np.float64(2345.678 + k) for k, name in enumerate(drawn)}

    def zeros(layout: Layout, names: Iterable[str]) -> list[Numeric]:
        return [layout.fitted(name, zero) for name in names]

    if _takes(function, 3):
        return of_state, (zero, zeros(layout, states), zeros(layout, equations.named))
    return of_parameters, (zeros(layout.given, equations.parameters),)


def _takes(function: Callable[..., PyTree], count: int) -> bool:
    """Whether it needs so many arguments. `lambda p, a=1, b=2` needs one."""
    parameters = inspect.signature(function).parameters.values()
    needed = [x for x in parameters if x.default is x.empty and x.kind <= x.VAR_POSITIONAL]
    return (
        len(needed) == count or any(x.kind is x.VAR_POSITIONAL for x in needed) or len(needed) > 1
    )


def as_tree(value: PyTree) -> PyTree:
    """What a user's function gave, with each mapping as a plain dictionary."""
    return {key: as_tree(x) for key, x in value.items()} if isinstance(value, Mapping) else value


def _package_of(thing: object) -> str:
    module = thing.__module__ if inspect.isfunction(thing) or isinstance(thing, type) else None
    return (module or type(thing).__module__).partition(".")[0]


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()
