"""The quantities of some claims that need paths, with as few runs as can give them all."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.graphs import eagerly
from ..._deterministic.disease_free import infected_of
from ..._model.claim import MEASURED, Statement
from ..._model.equations import Equations, Values
from ..._model.model import with_constants
from ..._model.quantities import Hidden
from ..._model.syntax.evaluate import Expressions
from ..._model.syntax.tree import (
    COMPARISONS,
    Call,
    Name,
    Node,
    Number,
    Product,
    Sum,
    names_in,
    rewritten,
)
from ..._montecarlo.derivatives.transformable import Numbers
from ..._montecarlo.doubts import doubts_about
from ..._montecarlo.ensemble.pilot import TOLERATED_LOSS
from ..._montecarlo.estimates.estimator import Job
from ..._montecarlo.estimates.samplers import Ever
from ..._montecarlo.plan import Plan
from ..long_run.along_paths import Total, along_paths
from ..long_run.invasion import invasion, invasion_doubts
from ..long_run.measure import LongRun, long_run_doubts, measure
from .exact import Exact

ROUNDING = 1e-9
_LANES, _SEARCH_LANES = 256, 16


class Measured(NamedTuple):
    """Arrays over the points. `bias` bounds the step error, and `size` is a typical value.

    Where it is not `sound`, paths failed or were held back, and it can refute nothing.
    """

    value: Any
    stderr: Any
    step_error: Any
    bias: Any
    size: Any
    settled: Any
    sound: Any


class Measurements(NamedTuple):
    """`found` holds, for each statement, its quantities by name."""

    found: list[dict[str, Measured]]
    doubts: list[str]
    dt: float


@dataclass(frozen=True)
class _OnPath:
    equations: Equations
    expression: Expressions

    def __call__(self, t: Any, y: Values, p: Values) -> Any:
        # Adding zero gives a constant the type of the state.
        return self.expression(t, *self.equations.namespaces(t, y, p)) + 0.0 * t


def stationary_parts(statement: Statement) -> list[str]:
    """The names under which each compartment's average is found, if a law is claimed."""
    return [Hidden("mean", name) for name in statement.equations.compartments]


def measured(plan: Plan, exact: Exact, statements: Iterable[Statement]) -> Measurements:
    statements = list(statements)
    calls, constants = _wanted(plan, exact, statements)
    model = with_constants(plan.model, {name: x[0] for name, x in constants.items()})
    points = {**exact.points, **constants} if exact.points else None
    if points:
        # Questions of form are put where no term is switched off.
        model = model.with_parameters({k: x[abs(x).argmax()] for k, x in exact.points.items()})
    plan = plan.but(model=model, equations=model.equations, points=points, float64=True)

    def among(function: str) -> list[Call]:
        every = (call for own in calls for call in own.values())
        return list(dict.fromkeys(call for call in every if call.function == function))

    def on_path(node: Node) -> _OnPath:
        return _OnPath(model.equations, Expressions(node))

    results: dict[Call, Measured] = {}
    doubts, steps = [], [plan.grid.dt]

    def long_run(wanted: list[Call], task: LongRun, what: str) -> None:
        numbers = measure(plan, task)
        results.update({x: _of_long_run(numbers, row, task) for row, x in enumerate(wanted)})
        doubts.extend(long_run_doubts(numbers, what, None))
        steps.append(float(numbers["dt"]))

    averages, growths, invariants = map(among, ("average", "growth", "always"))
    with eagerly(), np.errstate(all="ignore"):
        if among("lyapunov"):
            long_run(among("lyapunov"), invasion(plan, model), "the exponent")
            doubts.extend(invasion_doubts(model.equations))
        if averages or growths:
            task = along_paths(
                plan,
                tuple(on_path(call.arguments[0]) for call in averages),
                tuple(Total(tuple(names_in(call))) for call in growths),
            )
            long_run(averages + growths, task, "an average or a rate of growth")
        if invariants:
            tests = tuple(on_path(_broken(call.arguments[0])) for call in invariants)
            numbers = _shares(plan, Ever(tests))
            results |= {call: _of_share(numbers, row) for row, call in enumerate(invariants)}
            doubts.extend(doubts_about(numbers, "a share of paths"))
    found = [{name: results[call] for name, call in own.items()} for own in calls]
    return Measurements(found, doubts, min(steps))


def _wanted(
    plan: Plan, exact: Exact, statements: list[Statement]
) -> tuple[list[dict[str, Call]], dict[str, np.ndarray]]:
    """What each must have measured. What is constant along a path becomes a parameter."""
    constants: dict[str, np.ndarray] = {}
    calls: list[dict[str, Call]] = []
    for place, statement in enumerate(statements):
        value = exact.evaluator(statement)

        def lifted(node: Node, own: Any = statement, value: Any = value, k: int = place) -> Node:
            if isinstance(node, Name) and node.name in {**own.lets, **own.quantities}:
                constants[Hidden(k, node.name)] = value(node)
                return Name(Hidden(k, node.name))
            return node

        calls.append({})
        for name in statement.needs([*statement.conditions, *statement.conclusions], *MEASURED):
            function, arguments = statement.kind(name), statement.quantities[name].arguments
            if function != "stationary":
                calls[-1][name] = Call(function, tuple(rewritten(x, lifted) for x in arguments))
                continue
            if plan.equations.demographic:
                raise InputError(
                    "`stationary` rests on the exponent, and with demographic noise an infection "
                    "that grows still ends by chance; claim something of average(...) instead"
                )
            infected = Sum(tuple(("+", Name(each)) for each in infected_of(plan.model)))
            calls[-1] |= {
                Hidden("exponent"): Call("lyapunov", ()),
                Hidden("infected"): Call("average", (infected,)),
                Hidden("decay"): Call("growth", (infected,)),
                **{Hidden("mean", x): Call("average", (Name(x),)) for x in plan.model.compartments},
            }
    return calls, constants


def _broken(test: Node) -> Node:
    """The opposite of a test, with each comparison given the benefit of rounding."""

    def lenient(node: Node) -> Node:
        if not (isinstance(node, Call) and node.function in COMPARISONS) or node.function == "!=":
            return node
        a, b = node.arguments[::-1] if ">" in node.function else node.arguments
        gap: Node = Sum((("+", a), ("-", b)))
        sizes = Sum((("+", Call("abs", (a,))), ("+", Call("abs", (b,)))))
        slack = Product((("*", Number(ROUNDING)), ("*", sizes)))
        return Call("<=", (Call("abs", (gap,)) if node.function == "==" else gap, slack))

    return Call("not", (rewritten(test, lenient),))


def _shares(plan: Plan, sampler: Ever) -> Numbers:
    kernel = plan.kernel(plan.equations, sampler, _SEARCH_LANES if plan.points else _LANES)
    job, sums = Job.of(plan, kernel, plan.inputs_of, ()).first_look(plan.paths)
    numbers = job.numbers(sums, plan.paths, slice(None))
    half = 2 * numbers["stderr"]
    return numbers | {"low": numbers["value"] - half, "high": numbers["value"] + half}


def _of_share(numbers: Mapping[str, Any], row: int) -> Measured:
    value, stderr, step_error, unsure = (
        np.atleast_1d(numbers[name][..., row])
        for name in ("value", "stderr", "step_error", "step_error_stderr")
    )
    trouble = numbers["failed_paths"] + numbers["out_of_domain_paths"] + numbers["rebounded_paths"]
    sound = np.atleast_1d((trouble == 0) & (numbers["lost_share"] <= 2 * TOLERATED_LOSS))
    value = np.where(numbers["failed_paths"], math.nan, value)
    bias = abs(step_error) + 2 * np.nan_to_num(unsure)
    return Measured(value, stderr, step_error, bias, 1.0, True, sound)


def _of_long_run(numbers: Mapping[str, Any], row: int, task: LongRun) -> Measured:
    """Whatever trend is certain adds to the standard error, since the limit lies beyond it."""
    found = _of_share(numbers, row)
    trend, unsure, wanted, unsettled = (
        np.atleast_1d(numbers[name][..., row])
        for name in ("trend", "trend_stderr", "wanted", "unsettled")
    )
    stderr = np.hypot(found.stderr, np.maximum(abs(trend) - 2 * unsure, 0))
    return found._replace(stderr=stderr, size=wanted / task.precision, settled=~unsettled)
