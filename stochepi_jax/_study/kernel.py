"""The kernel of a study: one batch of paths, each with its own parameters, and their outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.kernels import compiled
from .._base.types import Numeric
from .._model.components.inventory import own_value
from .._model.entries import numbers_of, vector_of, with_numbers, with_vector
from .._model.equations import Equations, Values
from .._model.model import Model
from .._model.quantities import Hidden
from .._model.starting import start_of
from .._model.structure import with_constants_worked_out
from .._model.study.outcomes import Formula, Measure
from .._montecarlo.statistics.measures import KINDS, SoftPeak, names_on
from .._solve.discontinuities import split_at_discontinuities
from .._solve.exact import loop_for
from .._solve.grid import Inputs, Segments
from .._solve.history import with_history_times, with_longest_lags
from .._solve.loop import FixedStepLoop
from .._solve.propagator import Batch, PathHealth, PathStatistic, finalize, propagate
from .._solve.random.normals import Stream
from .._solve.reverse.adjoint import AdjointLoop, memory_for
from .._solve.schemes import Scheme


@dataclass(frozen=True)
class Program:
    """All that the compiled code depends on. Scenarios differ only in their numbers.

    Attributes:
        watched: compartments whose total is recorded after each segment.
        wrt: the keys of the numbers that derivatives are taken in.
        switching, capacity: if those numbers set the time of a jump in the rates, the equations
            that show it, and the most jumps that there can be.
    """

    equations: Equations
    scheme: Scheme
    formulas: tuple[Formula, ...]
    paths: int
    watched: tuple[str, ...] = ()
    wrt: tuple[str, ...] = ()
    switching: Equations | None = None
    capacity: int = 0

    @property
    def measures(self) -> dict[str, Measure]:
        return {key: each for formula in self.formulas for key, each in formula.measures}

    @property
    def smoothed(self) -> list[str]:
        """The keys of the peaks and the tests, which have smooth stand-ins."""
        peaks = [key for key, each in self.measures.items() if each.kind == "peak"]
        return [*peaks, *dict.fromkeys(key for each in self.formulas for key, _ in each.tests)]


class Case(NamedTuple):
    """What one run is given. `own` holds the numbers that differ by path, with the paths last."""

    model: Model
    own: Values
    segments: Segments
    stream: Stream


class Ran(NamedTuple):
    """What one run gives, with the paths last.

    Attributes:
        values: a row for each outcome.
        impossible: the paths that start outside the domain.
        ends: a number that tells two last states apart.
        redone: the share of the steps that needed guards.
        smooth, scales: with widths, the outcomes' stand-ins, and for each of `Program.smoothed`
            the height of the peak or the margin of the test.
    """

    values: Numeric
    health: PathHealth
    impossible: Numeric
    ends: Numeric
    redone: Numeric
    watched: Numeric
    smooth: Numeric = None
    scales: Numeric = None


@compiled(static=1)
def run_case(program: Program, case: Case) -> Ran:
    return run_paths(program, case)


@compiled(static=1)
def slopes_of_case(program: Program, case: Case, direction: Array) -> Array:
    """The derivative of each path's outcomes, along a direction in the program's `wrt`."""

    def values(shift: Array) -> Array:
        return run_paths(program, shifted(program, case, shift)).values

    return jax.jvp(values, (0 * direction,), (direction,))[1]


def shifted(program: Program, case: Case, shift: Array) -> Case:
    """The case with the program's `wrt` moved, on every path alike."""
    model = with_vector(case.model, program.wrt, vector_of(case.model, program.wrt) + shift)
    before, after, segments = numbers_of(case.model), numbers_of(model), case.segments
    own = {
        key: x if after[key] is before[key] else x + (after[key] - before[key])[..., None]
        for key, x in case.own.items()
    }
    if program.switching:
        p = dict(model.parameters)
        segments = split_at_discontinuities(program.switching, p, segments, program.capacity)
    return Case(model, own, segments, case.stream)


def run_paths(
    program: Program, case: Case, widths: Array | None = None, reverse: frozenset[str] | None = None
) -> Ran:
    """Run a case, while JAX traces.

    Args:
        widths: one for each of `Program.smoothed`.
        reverse: the parameters for which the loop is one that reverse mode can differentiate.
    """
    equations, dtype = program.equations, case.segments.dt.dtype
    inputs = Inputs(dict(case.model.parameters), _start(equations, case), case.segments)
    given, y0, segments = inputs.astype(dtype)
    given = with_longest_lags(with_history_times(given, segments), equations, y0)
    if widths is not None:
        given |= {_width(key): x for key, x in zip(program.smoothed, widths, strict=True)}
    statistics = tuple(
        _statistic(equations, key, each, widths is not None)
        for key, each in program.measures.items()
    )

    def make(p: Values, stream: Stream) -> FixedStepLoop:
        return loop_for(equations, program.scheme, p, stream, program.paths, statistics)

    def watch(batch: Batch, carry: None, _: Segments) -> tuple[Batch, None, Numeric]:
        return batch, None, equations.layout.total(batch.y, program.watched)

    p = with_constants_worked_out(equations, given)
    loop = make(given, case.stream)
    if reverse is not None:
        wrt, memory = {*reverse, *(p.keys() - given.keys())}, memory_for(segments)
        loop = AdjointLoop(make, memory, p, case.stream, wrt, program.switching is not None)
    first = loop.start(y0, segments.t_start[0], segments.dt[0])
    first = first._replace(redone=jnp.zeros_like(first.underflow))
    last, _, watched = propagate(loop, first, segments, watch)
    end, health = segments.t_end[-1], loop.health(last)
    measured = (jnp.moveaxis(x, 0, -1) for x in finalize(equations, statistics, last, end, p))

    def of_path(measures: Values, y: Values) -> tuple[Array, ...]:
        named = names_on(equations, end, y, p)[1]
        sharp = {key: x[0] if x.ndim else x for key, x in measures.items()}
        values = _outcomes(program, sharp, end, named)[0]
        if widths is None:
            return (values,)
        soft = {key: x[1] if x.ndim else x for key, x in measures.items()}
        smooth, margins = _outcomes(program, soft, end, named, p)
        scales = {key: x[2] for key, x in measures.items() if x.ndim} | margins
        return values, smooth, jnp.array([scales[key] for key in program.smoothed], dtype)

    measures = dict(zip(program.measures, measured, strict=True))
    values, *more = equations.over_paths(of_path)(measures, last.y)
    impossible = equations.over_paths(lambda y: _is_outside(equations, y, p))(first.y)
    squares = {name: jnp.square(last.y[name]) for name in equations.compartments}
    return Ran(
        values,
        health._replace(failed=health.failed | impossible),
        impossible,
        equations.layout.total(squares, squares),
        2 * last.redone / segments.steps.sum(),
        watched,
        *more,
    )


def _start(equations: Equations, case: Case) -> Values:
    def of_path(own: Values) -> Values:
        start = start_of(equations, with_numbers(case.model, own))
        return start | {own_value(name): own[name] for name in equations.per_path_parameters}

    return jax.vmap(of_path, -1, -1)(case.own) if case.own else of_path({})


def _is_outside(equations: Equations, y: Values, p: Values) -> Array:
    p = equations.parameters_on(y, p)
    return jnp.array([jnp.any(bound.distance(y, p) < 0) for bound in equations.domain], bool).any()


def _width(key: str) -> str:
    return Hidden("width", key)


def _statistic(equations: Equations, key: str, measure: Measure, soft: bool) -> PathStatistic:
    if measure.kind == "peak" and soft:
        return SoftPeak(equations, measure.of, _width(key))
    return KINDS[measure.kind](equations, measure.of) if measure.kind in KINDS else measure.of


def _outcomes(
    program: Program, measures: Values, t: Array, named: Numeric, widths: Values | None = None
) -> tuple[Array, Values]:
    """One path's outcomes, and the margins of its tests. `widths` make each test a smooth step."""
    known, margins = dict(measures), {}
    for key, margin in (test for formula in program.formulas for test in formula.tests):
        margins[key] = value = jnp.asarray(margin(t, known, named), t.dtype)
        sharp = jnp.where(jnp.isnan(value), value, value > 0)
        known[key] = sharp if widths is None else jax.nn.sigmoid(value / widths[_width(key)])
    values = [jnp.asarray(each.value(t, known, named), t.dtype) for each in program.formulas]
    return jnp.stack([value.reshape(()) for value in values]), margins
