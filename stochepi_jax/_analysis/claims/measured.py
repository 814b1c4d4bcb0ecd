"""The quantities of some claims that need paths, with as few runs as can give them all."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.graphs import eagerly
from ..._base.types import Numeric, PyTree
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
from ..._montecarlo.diagnostics import estimate_warnings
from ..._montecarlo.estimates.estimator import estimate_statistics
from ..._montecarlo.measurement import TOLERATED_LOSS, Measurement
from ..._montecarlo.plan import Plan
from ..._montecarlo.statistics.ever import Ever
from ..long_run.along_paths import Total, along_paths
from ..long_run.invasion import invasion, invasion_warnings
from ..long_run.measure import LongRun, Trend, long_run_warnings, measure
from .exact import Exact

ROUNDING = 1e-9
_BATCH_SIZE, _SEARCH_BATCH_SIZE = 256, 16


class Measured(NamedTuple):
    """Arrays over the points. `bias` bounds the step error, and `size` is a typical value.

    Where it is not `sound`, paths failed or were held back, and it can refute nothing.
    """

    value: Numeric
    stderr: Numeric
    step_error: Numeric
    bias: Numeric
    size: Numeric
    settled: Numeric
    sound: Numeric


class Measurements(NamedTuple):
    """`found` holds, for each statement, its quantities by name."""

    found: list[dict[str, Measured]]
    warnings: list[str]
    dt: float


@dataclass(frozen=True)
class _OnPath:
    equations: Equations
    expression: Expressions

    def __call__(self, t: Numeric, y: Values, p: Values) -> Numeric:
        # Adding zero gives a constant the type of the state.
        return self.expression(t, *self.equations.namespaces(t, y, p)) + 0.0 * t


def stationary_parts(statement: Statement) -> list[str]:
    """The names under which each compartment's average is found, if a law is claimed."""
    return [Hidden("mean", name) for name in statement.equations.compartments]


def measure_claims(plan: Plan, exact: Exact, statements: Iterable[Statement]) -> Measurements:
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
    warnings, steps = [], [plan.grid.dt]

    def long_run(wanted: list[Call], task: LongRun, what: str) -> None:
        found = measure(plan, task)
        results.update({x: _of_long_run(found, row, task) for row, x in enumerate(wanted)})
        warnings.extend(long_run_warnings(found, plan, what))
        steps.append(float(found.diagnostics.dt))

    averages, growths, invariants = map(among, ("average", "growth", "always"))
    with eagerly(), np.errstate(all="ignore"):
        if among("lyapunov"):
            long_run(among("lyapunov"), invasion(plan, model), "the exponent")
            warnings.extend(invasion_warnings(model.equations))
        if averages or growths:
            task = along_paths(
                plan,
                tuple(on_path(call.arguments[0]) for call in averages),
                tuple(Total(tuple(names_in(call))) for call in growths),
            )
            long_run(averages + growths, task, "an average or a rate of growth")
        if invariants:
            tests = tuple(Ever(on_path(_broken(call.arguments[0]))) for call in invariants)
            size = _SEARCH_BATCH_SIZE if plan.points else _BATCH_SIZE
            shares = estimate_statistics(plan, tests, size)
            results |= {call: _of_share(shares, row) for row, call in enumerate(invariants)}
            warnings.extend(estimate_warnings(shares, plan, "a share of paths"))
    found = [{name: results[call] for name, call in own.items()} for own in calls]
    return Measurements(found, warnings, min(steps))


def _wanted(
    plan: Plan, exact: Exact, statements: list[Statement]
) -> tuple[list[dict[str, Call]], dict[str, np.ndarray]]:
    """What each must have measured. What is constant along a path becomes a parameter."""
    constants: dict[str, np.ndarray] = {}
    calls: list[dict[str, Call]] = []
    for place, statement in enumerate(statements):
        value = exact.evaluator(statement)

        def lifted(
            node: Node, own: Statement = statement, value: Numeric = value, k: int = place
        ) -> Node:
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


def _of_share(found: Measurement[PyTree], row: int) -> Measured:
    columns = found.value, found.stderr, *found.step_error
    value, stderr, step_error, unsure = (np.atleast_1d(x[..., row]) for x in columns)
    run, health = found.diagnostics, found.diagnostics.health
    trouble = health.failed + health.left_domain + health.rebounded
    sound = np.atleast_1d((trouble == 0) & ~run.overdraws(2 * TOLERATED_LOSS))
    bias = abs(step_error) + 2 * np.nan_to_num(unsure)
    return Measured(
        np.where(health.failed, np.nan, value), stderr, step_error, bias, 1.0, True, sound
    )


def _of_long_run(found: Measurement[Trend], row: int, task: LongRun) -> Measured:
    """Whatever trend is certain adds to the standard error, since the limit lies beyond it."""
    share = _of_share(found, row)
    trend, unsure, unsettled, wanted = (np.atleast_1d(x[..., row]) for x in found.details[:4])
    stderr = np.hypot(share.stderr, np.maximum(abs(trend) - 2 * unsure, 0))
    return share._replace(stderr=stderr, size=wanted / task.precision, settled=~unsettled)
