"""How a model's rates depend on time: not at all, periodically, or in some other way."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.graphs import Graph, Marks, Nonlinear, Operation, linearity
from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.equations import Equations, Values
from .._model.groups.layout import total
from .._solve.discontinuities import discontinuity_times

TimeDependence = Literal["none", "periodic", "other"]
FEWEST_CELLS, MOST_CELLS = 1024, 2**16
_CYCLES = {"sin": 2 * jnp.pi, "cos": 2 * jnp.pi, "tan": jnp.pi, "rem": None}
# These can turn a cycle into a narrow peak that has no edge to be found by.
_PEAKING = ("exp", "pow", "integer_pow", "tanh", "logistic", "cosh", "erf", "max", "min", "div")
_MOST_MULTIPLES = 60
_CELLS_A_JUMP, _CELLS_A_TURN, _SCANNED_A_CELL, _CELLS_A_MEAN = 8, 32, 32, 8
# No edge then falls on a jump at a round share of the period, which would spoil a derivative.
_OFFSET = 0.382


class Season(NamedTuple):
    """One period, cut so that no cell holds a step change and no peak goes unseen.

    Rates that do not repeat have the start as their one time, and no cells.

    Attributes:
        times, weights: for the mean of a rate.
        edges: of the cells, and in a second row of cells twice as long. Some have no length.
        finest: the shortest time in which a rate changes smoothly by much of its range.
        briefest: the shortest time between two step changes.
        cells_needed: for its step changes and its fastest cycle. Infinite if the precision cannot
            tell the two edges of a pulse apart.
    """

    times: Array
    weights: Array
    edges: Array
    finest: Array
    briefest: Array
    cells_needed: Array

    @property
    def length(self) -> Array:
        return self.edges[0, -1] - self.edges[0, 0]

    def mean(self, values: Array) -> Array:
        """Over a leading axis of `times`."""
        return jnp.tensordot(self.weights, values, 1, precision="highest")


class _Form(NamedTuple):
    graph: Graph
    marks: Marks
    cycles: list[Operation]
    has_peaks: bool


def _trace(equations: Equations, zero: Numeric) -> _Form:
    """The graph, the marks on its outputs, and the operations that turn time into a cycle."""
    y, p = equations.blank(zero)
    graph, cycles, peaks = Graph.flat(equations.coefficients, zero, y, p), [], []

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        if operation.name in _CYCLES and operands[0] == {"t"} and not any(operands[1:]):
            cycles.append(operation)
            return frozenset(["cycle"])
        if operation.name in _PEAKING:
            peaks.extend(x for x in operands[operation.name == "div" :] if x == {"cycle"})
        marks = linearity(operation, operands)
        return frozenset(m for m in marks if "t" in marks or not isinstance(m, Nonlinear))

    marks = graph.dependence("t", "y", "", rule=rule).overall
    return _Form(graph, marks, cycles, bool(peaks))


@functools.lru_cache(maxsize=64)
def time_dependence(equations: Equations) -> TimeDependence:
    """How t enters the rates: "periodic" if only in sin, cos, tan or mod of a linear function."""
    marks = _trace(equations, 0.0).marks
    return "other" if "t" in marks else "periodic" if "cycle" in marks else "none"


@compiled_quickly(static=1)
def period(equations: Equations, p: Values) -> Array:
    """The least time after which all cycles repeat, or nearly so if they never do exactly."""
    return _period_of(_frequencies(equations, p))


def _frequencies(equations: Equations, p: Values) -> Array:
    zero = jnp.zeros(())
    graph, _, cycles, _ = _trace(equations, zero)
    y = equations.layout.filled(equations.states, zero)
    p = {name: jnp.asarray(p[name], zero.dtype) for name in equations.parameters}

    def turns(t: Array) -> Array:
        def of(cycle: Operation) -> Array:
            angle, *divisor = graph.evaluate(cycle.inputs, t, y, p)
            return jnp.ravel(angle / (_CYCLES[cycle.name] or divisor[0]))

        return jnp.concatenate(list(map(of, cycles)))

    return abs(jax.jvp(turns, (zero,), (zero + 1,))[1])


def _period_of(speeds: Array) -> Array:
    slowest = jnp.where(speeds > 0, speeds, jnp.inf).min()
    slowest = jnp.where(jnp.isfinite(slowest), slowest, 1)
    multiples = jnp.arange(1, _MOST_MULTIPLES + 1)
    counts = multiples[:, None] * speeds / slowest
    misfit = abs(counts - counts.round()).max(axis=1)
    return multiples[jnp.maximum(misfit, 2e-3).argmin()] / slowest


def season_of(equations: Equations, cells: int, t_start: float, p: Values, y: Values) -> Season:
    """The period from `t_start`, in about so many cells. Rates are looked at near the state `y`."""
    if time_dependence(equations) == "periodic":
        return _season(equations, cells, t_start, p, y)
    numbers = [t_start], [1.0], np.full((2, 1), t_start), np.inf, np.inf, 0.0
    return Season(*(np.asarray(x, jnp.result_type(float)) for x in numbers))  # pyright: ignore


def enough_cells(equations: Equations, t_start: float, p: Values, y: Values) -> int:
    """For `season_of`, with these known numbers."""
    needed = float(season_of(equations, FEWEST_CELLS, t_start, p, y).cells_needed)
    needed = np.clip(np.nan_to_num(needed, posinf=0), FEWEST_CELLS, MOST_CELLS)
    return 1 << int(np.ceil(needed) - 1).bit_length()


@compiled_quickly(static=2)
def _season(equations: Equations, cells: int, t_start: float, p: Values, y: Values) -> Season:
    speeds = _frequencies(equations, p)
    length = _period_of(speeds)
    breaks, jumps = discontinuity_times(equations, p, t_start, length, cells // _CELLS_A_JUMP)
    fixed, span, p = lax.stop_gradient((breaks, length, p))
    # The cells are shared out by time, among the pieces between step changes, and by variation.
    pieces, points, finest = jnp.diff(fixed), fixed, 0.1 / speeds.max()
    eps = jnp.finfo(span.dtype).eps
    rounding = eps * abs(fixed).max()
    real = pieces > 4 * rounding
    shares = [pieces, real * 1.0]
    if _trace(equations, 0.0).has_peaks:
        even = t_start + span * jnp.linspace(0, 1, _SCANNED_A_CELL * cells + 1)
        points = jnp.sort(jnp.r_[even, fixed])
        widths, piece = jnp.diff(points), jnp.searchsorted(fixed, points[:-1], side="right") - 1
        variation, steepest = _variation(equations, points, p, lax.stop_gradient(y))
        in_piece = jnp.where(real[piece], widths / pieces[piece], 0)
        shares, finest = [widths, in_piece, _graded(variation)], jnp.minimum(finest, 1 / steepest)
    running = jnp.r_[0, jnp.cumsum(sum(x / jnp.maximum(x.sum(), 1e-30) for x in shares))]

    def edges(count: int, stride: int = 1) -> Array:
        places = (np.arange(count) // stride + _OFFSET) * stride / count * running[-1]
        share = (jnp.interp(places, running, points) - t_start) / span
        return jnp.sort(jnp.r_[t_start + length * lax.stop_gradient(share), breaks])

    # Two of Gauss's points in each cell.
    ends = edges(cells // _CELLS_A_MEAN)
    times = ends[:-1, None] + jnp.diff(ends)[:, None] * (1 + np.array([-1, 1]) / 3**0.5) / 2
    needed = jnp.maximum(_CELLS_A_JUMP * jumps, _CELLS_A_TURN * speeds.max() * span)
    briefest = jnp.where(jumps > 0, jnp.where(real, pieces, jnp.inf).min(), jnp.inf)
    blurred = (real & (pieces < 300 * eps * abs(fixed[1:]))).any()
    return Season(
        times.ravel(),
        jnp.repeat(jnp.diff(ends), 2) / (2 * length),
        jnp.stack([edges(cells), edges(cells, 2)]),
        *lax.stop_gradient((finest, briefest, jnp.where(blurred, jnp.inf, needed))),
    )


def _variation(equations: Equations, points: Array, p: Values, y: Values) -> tuple[Array, Array]:
    """Each interval's share of the rates' smooth change, and the steepest slope over its range."""
    size, widths = total(map(abs, y.values())), jnp.diff(points)
    y = {name: jnp.asarray(x + 0.01 * size, points.dtype) for name, x in y.items()}

    def at(t: Array) -> Array:
        leaves = jax.tree.leaves(equations.coefficients(t, y, p))
        return jnp.concatenate(list(map(jnp.ravel, leaves)), dtype=points.dtype)

    early, late = jax.vmap(jax.vmap(at))(points[:-1] + np.array([[0.25], [0.75]]) * widths)
    ranges, usable = jnp.ptp(early, axis=0), widths > 1e-3 * widths.max()
    varies = ranges > 1e3 * jnp.finfo(points.dtype).eps * abs(early).max(axis=0)
    changes = jnp.nan_to_num(jnp.where(varies & usable[:, None], abs(late - early) / ranges, 0))
    return changes.sum(axis=1), jnp.where(usable, 2 * changes.max(axis=1) / widths, 0).max()


def _graded(shares: Array) -> Array:
    """The shares, blurred at every scale. Cells then widen gradually, and follow a peak's tails."""

    def blur(last: Array, reach: Array) -> tuple[Array, Array]:
        wider = last / 2 + (jnp.roll(last, reach) + jnp.roll(last, -reach)) / 4
        return wider, wider

    return lax.scan(blur, shares, 2 ** jnp.arange(len(shares).bit_length() - 3))[1].sum(axis=0)
