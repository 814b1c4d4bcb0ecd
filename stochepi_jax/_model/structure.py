"""Questions about the form of a model's rates, answered from their graph with no numbers."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.cellwise import mixes_cells
from .._base.elementary import ONE_AT_A_TIME
from .._base.errors import InputError
from .._base.graphs import Graph, Marks, Operation, is_float, union
from .._base.types import Numeric, PyTree
from .components import covariates
from .components.bounds import Bound
from .equations import Equations, constant_of
from .groups.directions import direction_of
from .quantities import Values

_STEPPED = ("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "min", "max")
_SHARP = (*_STEPPED, "clamp", "tanh", "logistic", "custom_jvp_call")


def _graph_of(function: Callable[..., PyTree], equations: Equations) -> Graph:
    return Graph.flat(function, 0.0, *equations.blank())


def _states_in(function: Callable[..., PyTree], equations: Equations) -> dict[str, Marks]:
    """For each named output of a function of (t, y, p), the states that it depends on."""
    names = {name: name for name in equations.states}
    found = _graph_of(function, equations).dependence("", names, "").by_output
    return {name: marks for (name,), marks in found.items()}


def fixed_outflows(equations: Equations) -> tuple[str, ...]:
    """The flows out of a compartment of people whose rate follows no compartment at all."""
    leaving = [k for k, x in equations.flows.items() if Bound(x.source or "") in equations.domain]
    uses = _states_in(equations.as_written().rates, equations) if leaving else {}
    people = {*equations.compartments, *equations.delays}
    return tuple(name for name in leaving if people.isdisjoint(uses[name]))


@functools.lru_cache(maxsize=64)
def capped_bounds(equations: Equations) -> tuple[Bound, ...]:
    """The bounds at which an outflow may stop abruptly, as `min(I, cap)` or `S/(S + tiny)` does."""
    if equations.counts:
        return ()
    graph = _graph_of(equations.without_demography().rates, equations)
    labels = "", {name: name for name in equations.states}, ""
    plain = graph.dependence(*labels).of

    def saturates(division: Operation) -> bool:
        total = graph.maker_of(division.inputs[1])
        if total is None or total.name != "add" or len(plain(division.inputs[1])) != 1:
            return False
        return any(plain(x) and graph.maker_of(x) is None for x in total.inputs)

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        marks = union(operation, operands)
        if operation.name == "div" and saturates(operation):
            return marks | {("sharp", name) for name in plain(operation.inputs[1])}
        sharp = plain(operation.outputs[0]) if operation.name in _SHARP else ()
        return marks | {("sharp", name) for name in sharp}

    found = graph.dependence(*labels, rule=rule).by_output
    return tuple(x for x in equations.domain if ("sharp", x.compartment) in found[x.compartment,])


@functools.lru_cache(maxsize=64)
def local_noises(equations: Equations) -> tuple[str, ...]:
    """The noises drawn for each label, of which each cell feels that of its own labels alone."""
    layout, keys = equations.layout, {direction_of(x): x for x in equations.noises_by_label}
    if not keys:
        return ()

    def columns(directions: Values, t: Numeric, y: Values, p: Values) -> PyTree:
        return equations.diffusion(t, y, p | directions)

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        marks = union(operation, operands)
        return marks | {"mixed"} if marks and mixes_cells(operation) else marks

    graph = Graph.flat(columns, layout.filled(keys), 0.0, *equations.blank())
    spoilt = {
        noise
        for (noise, name), marks in graph.dependence("own", "", "", "", rule=rule).by_output.items()
        if "mixed" in marks or not set(layout.over(direction_of(noise))) <= set(layout.over(name))
    }
    return tuple(noise for noise in keys.values() if noise not in spoilt)


def has_slow_functions(equations: Equations, p: Values) -> bool:
    """Whether a rate takes a power or a logarithm of the state, which XLA would not vectorise.

    Args:
        p: a run's parameters, since derived equations may read some that they do not list.
    """
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), p)
    return _has_slow_functions(equations.underlying or equations, tuple(types.items()))


@functools.lru_cache(maxsize=64)
def _has_slow_functions(equations: Equations, types: tuple[tuple[str, PyTree], ...]) -> bool:
    y, p = equations.blank()
    graph = Graph.flat(equations.coefficients, 0.0, y, dict(types) | p)
    marks = graph.dependence("", "y", "").of
    return any(x.name in ONE_AT_A_TIME and marks(x.outputs[0]) for x in graph.operations)


def with_constants_worked_out(equations: Equations, p: Values) -> Values:
    """The parameters, with the definitions that stay as they are for a whole run.

    XLA would work out a matrix's spectral radius, say, afresh at every step.
    """
    own = equations.underlying or equations
    if not (names := _constant_definitions(own) if own.groups else ()):
        return p
    zero = jnp.zeros((), jnp.result_type(*p.values(), 0.0))
    named = own.namespaces(zero, own.blank(zero)[0], p)[1]
    return p | {constant_of(name): named[name] for name in names}


@functools.lru_cache(maxsize=64)
def _constant_definitions(equations: Equations) -> tuple[str, ...]:
    def named(shifts: Values, t: Numeric, y: Values, p: Values) -> Values:
        return dict(equations.namespaces(t, y, p, shifts, with_gamma=True)[1])

    shifts = equations.layout.filled(noise.on for noise in equations.parameter_noises)
    found = Graph(named, shifts, 0.0, *equations.blank()).dependence("y", "y", "y", "").by_output
    return tuple(name for name, _ in equations.definitions if not found[name,])


@functools.lru_cache(maxsize=64)
def check_can_run(equations: Equations) -> None:
    """Refuse what paths would get wrong in silence."""
    if _acts_in_an_instant(equations):
        raise InputError(
            "a rate tests whether t equals a number, but a rate cannot act in an instant, so it "
            "would move nobody. To add a to I at t = 2, write an [[event]] with at = 2 and "
            'change = { I = "a" }'
        )
    if flow := _delayed_outflow(equations):
        source = equations.flows[flow].source
        raise InputError(
            f"flow '{flow}' takes out of {source} those who came in some time before, but with "
            f"demographic noise it would be drawn afresh, and strand people in {source}. Write the "
            f"stay as a chain of n compartments, each left at the rate n/lag, or remove demographic"
        )


def _acts_in_an_instant(equations: Equations) -> bool:
    graph = _graph_of(equations.coefficients, equations)

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        """The mark "t" follows what changes continuously with time."""
        held = operation.name == "select_n" and not all(operands[1:])
        held |= operation.name in _STEPPED or not is_float(operation.outputs[0])
        held |= covariates.SCOPE in str(operation.scope)
        return union(operation, operands) - ({"t"} if held else set())

    marks = graph.dependence("t", "y", "", rule=rule).of

    def is_the_users(test: Operation) -> bool:
        """JAX's own mod, isnan, isinf and searchsorted make such tests too."""
        makers = {x.name for x in map(graph.maker_of, test.inputs) if x}
        choices = [x.inputs for x in graph.operations if x.name == "select_n"]
        tidies = any(x[0] is test.outputs[0] and x[1] is test.inputs[0] for x in choices)
        inner = ("rem" if test.name == "ne" else "abs") in makers
        return not (inner or tidies or test.inputs[0] is test.inputs[1])

    tests = (x for x in graph.operations if x.name in ("eq", "ne"))
    of_time = (x for x in tests if frozenset().union(*map(marks, x.inputs)) == {"t"})
    # Beside a division by time, such a test only mends 0/0.
    mends = any(x.name == "div" and "t" in marks(x.inputs[1]) for x in graph.operations)
    return not mends and any(
        is_the_users(x) for x in of_time if covariates.SCOPE not in str(x.scope)
    )


def _delayed_outflow(equations: Equations) -> str | None:
    """A flow that repeats, after a lag, the inflow of its source."""
    if not (equations.demographic and equations.delays):
        return None
    flows, uses = equations.flows, _states_in(equations.as_written().rates, equations)
    delayed = _states_in(
        lambda *at: {
            k: x.of(at[0], *equations.namespaces(*at)) for k, x in equations.delays.items()
        },
        equations,
    )
    for name, flow in flows.items():
        inflows = [uses[k] for k, x in flows.items() if flow.source and x.target == flow.source]
        repeats = [x for k, x in delayed.items() if k in uses[name]]
        # An inflow may itself be delayed, as in a chain of fixed stays.
        inflows += [delayed[k] for each in inflows for k in delayed if k in each]
        same = any(x and x in (*inflows, frozenset().union(*inflows)) for x in repeats)
        if same and flow.source not in uses[name]:
            return name
    return None
