"""Find the times at which a model's rates jump, and end a step at each.

A switch is a comparison, floor or remainder that depends on time and not on the state. They are
read off the traced equations, so a Python function needs to declare nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._base.errors import warn
from .._base.graphs import Graph, Marks, Operation, is_float, is_traced, union
from .._base.kernels import compiled_quickly
from .._base.types import Numeric, PyTree
from .._model.components import covariates
from .._model.equations import Equations, Values
from .grid import NOT_SAVED, Segments

_COMPARISONS = {"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal}
_ROUNDINGS = {"floor": jnp.floor, "ceil": jnp.ceil, "round": jnp.round, "sign": jnp.sign}
# abs is no jump, but a short pulse such as abs(t - 10) < 0.001 is found from its kink.
_ROUNDINGS["abs"] = jnp.sign
_MOST_CELLS = 2**16
_MOST_SCANNED = 2**23
# Under jit or vmap the number of jumps is not known in advance.
MOST_TRACED_JUMPS = 128


class _Jumps(NamedTuple):
    """A switch changes between the neighbouring floats `before` and `after`."""

    before: Array
    after: Array
    switch: Array
    found: Array


def _switches(equations: Equations, dtype: DTypeLike) -> tuple[Graph, list[Operation]]:
    """The graph of the rates, and its operations that jump with time alone."""

    def coefficients(t: Numeric, y: Values, p: Values) -> Numeric:
        table = equations.covariates
        steps = t >= table.steps.astype(dtype) if table and table.steps.size else None
        return equations.coefficients(t, y, p), steps, equations.of_events(t, y, p)

    zero = np.zeros((), dtype)
    graph = Graph.flat(coefficients, zero, *equations.blank(zero))
    marks = graph.dependence("t", "y", "").of
    return graph, [
        operation
        for operation in graph.operations
        if _kind(operation)
        and marks(operation.outputs[0]) == {"t"}
        and covariates.SCOPE not in str(operation.scope)
    ]


@functools.lru_cache(maxsize=64)
def parameters_of_discontinuities(equations: Equations) -> frozenset[str]:
    """Those that set the time of any jump in the rates."""
    graph, found = _switches(equations, np.float32)
    marks = graph.dependence("", "", {name: name for name in equations.parameters}).of
    return frozenset(str(name) for each in found for name in marks(each.outputs[0]))


def _discontinuities(
    equations: Equations, dtype: DTypeLike
) -> Callable[[Numeric, Values], Numeric] | None:
    """A function of (t, p) that gives each switch's phase, and the smooth level that sets it."""
    (graph, found), y = _switches(equations, dtype), equations.blank(np.zeros((), dtype))[0]

    def evaluate(t: Numeric, p: Values) -> tuple[Array, Array]:
        values = iter(graph.evaluate([v for each in found for v in each.inputs], t, y, p))
        pairs = [_phase(_kind(each), *[next(values) for _ in each.inputs]) for each in found]
        phases, levels = ([jnp.ravel(x).astype(dtype) for x in c] for c in zip(*pairs, strict=True))
        return jnp.nan_to_num(jnp.concatenate(phases)), jnp.concatenate(levels)

    return evaluate if found else None


def _kind(operation: Operation) -> str:
    name = operation.name
    if name == "convert_element_type":
        whole = operation.settings["new_dtype"].kind in "iu"
        return "truncate" if whole and is_float(operation.inputs[0]) else ""
    return name if name in (*_COMPARISONS, *_ROUNDINGS, "rem") else ""


def _phase(kind: str, a: Numeric, b: Numeric = 1) -> tuple[Numeric, Numeric]:
    if kind in _COMPARISONS:
        return _COMPARISONS[kind](a, b), 1.0 * a - b
    if kind in _ROUNDINGS:
        return _ROUNDINGS[kind](a), a
    return jnp.round((a - jnp.fmod(a, b)) / b), a / b


@functools.lru_cache(maxsize=64)
def jumps_with_time(equations: Equations) -> bool:
    return _discontinuities(equations, np.float32) is not None


def has_discontinuities(equations: Equations) -> bool:
    """Whether any step needs cutting. Those of a discrete model stay whole."""
    return not equations.discrete and jumps_with_time(equations)


def varies_with_time(function: Callable[..., PyTree], equations: Equations) -> bool:
    """Whether a function of (t, y, p) changes with time between the jumps that steps end at."""

    def rule(operation: Operation, operands: list[Marks]) -> Marks:
        marks = union(operation, operands)
        is_step = marks == {"t"} and _kind(operation) not in ("", "abs", "rem")
        return frozenset() if is_step and covariates.SCOPE not in str(operation.scope) else marks

    graph = Graph.flat(function, 0.0, *equations.blank())
    return "t" in graph.dependence("t", "y", "", rule=rule).overall


def split_at_discontinuities(
    equations: Equations,
    p: Values,
    segments: Segments,
    capacity: int = MOST_TRACED_JUMPS,
    roomy: bool = False,
) -> Segments:
    """The segments, cut at each jump into parts whose steps are no longer than before.

    The cuts move with the parameters, so a gradient in the time of a lockdown is right. `capacity`
    is the most jumps that are placed when numbers are traced. `roomy` leaves so many spare segments
    that runs of very different lengths share their compiled code.
    """
    if not has_discontinuities(equations):
        return segments
    known = len(equations.timetable.entries) if equations.timetable else 0
    if is_traced((p, segments)):
        capacity = capacity * (4 if roomy and known else 1) + known
        split, count = _split(equations, _MOST_CELLS // 8, capacity, p, segments)
        jax.debug.callback(functools.partial(_warn_of_excess, capacity), count)
        return split
    cells = min(max(1 << int(segments.steps.sum()).bit_length(), 1024), _MOST_CELLS)
    with jax.enable_x64():
        cells, capacity = (_MOST_CELLS, 512) if roomy else (cells, 16)
        capacity = max(capacity, 1 << known.bit_length())
        while True:
            split, count = _split(equations, cells, capacity, p, segments)
            if count <= capacity:
                return Segments(*map(np.asarray, split))
            capacity = 1 << int(count).bit_length()


def discontinuity_times(
    equations: Equations, p: Values, start: Numeric, length: Array, capacity: int
) -> tuple[Array, Array]:
    """Both ends of a span and up to `capacity` jumps within it, in order, with their number."""
    ends = start + length * np.arange(2)
    if not has_discontinuities(equations):
        return ends, jnp.int32(0)
    slot = np.arange(2, dtype=np.int32)
    whole = Segments(start + 0 * ends, ends, 1e-6 * length + 0 * ends, 0 * slot, slot, slot)
    split, count = _split(equations, min(64 * capacity, _MOST_CELLS), capacity, p, whole)
    return split.t_end, count


def _warn_of_excess(capacity: int, count: Numeric) -> None:
    if np.max(count) > capacity:
        warn(
            f"under jit, vmap or grad only {capacity} step changes are placed exactly, "
            "and the rest fall on a nearby step; use a dt that divides their times"
        )


@compiled_quickly(static=3, optimised=True)
def _split(
    equations: Equations, cells: int, capacity: int, p: Values, segments: Segments
) -> tuple[Segments, Array]:
    dtype = segments.dt.dtype
    switches: Numeric = _discontinuities(equations, dtype)
    at = jax.vmap(switches, in_axes=(0, None))
    p = {name: jnp.asarray(value, dtype) for name, value in p.items()}
    start, end, fixed = segments.t_start[0], segments.t_end[-1], lax.stop_gradient(p)
    width = jax.eval_shape(switches, start, p)[0].size
    points = jnp.linspace(start, end, min(cells, _MOST_SCANNED // width) + 1)

    def scan(_: Numeric, jumps: _Jumps) -> _Jumps:
        # A switch that flips twice in one cell shows once its neighbour's jump is among the points.
        more = jnp.sort(jnp.concatenate([points, jumps.before, jumps.after]))
        return _bisected(lambda times: at(times, fixed)[0], more, capacity)

    none = _Jumps(
        jnp.full(capacity, end),
        jnp.full(capacity, end),
        jnp.zeros(capacity, jnp.int32),
        jnp.int32(0),
    )
    jumps = lax.fori_loop(0, 2, scan, none)

    def level(times: Array, p: Values) -> Array:
        return at(times, p)[1][jnp.arange(capacity), jumps.switch]

    # The implicit function theorem, as a term that is zero but has the right derivative.
    _, speed = jax.jvp(
        lambda times: level(times, fixed), (jumps.after,), (jnp.ones(capacity, dtype),)
    )
    now = level(jumps.after, p)
    moves = jnp.isfinite(speed) & (speed != 0) & (jnp.arange(capacity) < jumps.found)
    motion = jnp.where(moves, (lax.stop_gradient(now) - now) / jnp.where(moves, speed, 1), 0)
    rank = jnp.where(jnp.arange(capacity) < jumps.found, jumps.switch, width)
    return _cut(segments, jumps.after, motion, rank), jumps.found


def _bisected(phases: Callable[[Array], Array], points: Array, capacity: int) -> _Jumps:
    seen = phases(points)
    changes = seen[1:] != seen[:-1]
    cell, switch = jnp.nonzero(changes, size=capacity, fill_value=(-1, 0))
    first = seen[cell, switch]

    def halve(_: Numeric, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = phases(middle)[jnp.arange(capacity), switch] == first
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    before, after = lax.fori_loop(
        0, 60, halve, (points[cell], points[jnp.where(cell < 0, -1, cell + 1)])
    )
    return _Jumps(before, after, switch.astype(jnp.int32), changes.sum(dtype=jnp.int32))


def _cut(segments: Segments, times: Array, motion: Array, rank: Array) -> Segments:
    """Times that all but coincide have no step between them, and move with the least rank."""
    count, largest = len(segments.slot), jnp.iinfo(jnp.int32).max
    own_rank = jnp.full(count, largest, jnp.int32).at[jnp.array([0, -1])].set(-1)
    # The first saved time stays first, and each other comes after any jump at the same time.
    order = jnp.argsort(jnp.r_[-jnp.inf, segments.t_end[1:], times][::-1], stable=True)
    order = count + len(times) - 1 - order
    ends, rank = jnp.r_[segments.t_end, times][order], jnp.r_[own_rank, rank][order]
    motion = jnp.concatenate([jnp.zeros(count, motion.dtype), motion])[order]
    slot = jnp.concatenate([segments.slot, jnp.full(len(times), NOT_SAVED, jnp.int32)])[order]
    dt = segments.dt[jnp.minimum(jnp.searchsorted(segments.t_end, ends), count - 1)]

    lengths = jnp.diff(ends, prepend=ends[0])
    rounding = jnp.minimum(4 * jnp.finfo(dt.dtype).eps * abs(ends).max(), dt / 100)
    apart = lengths > 1e-6 * dt + rounding
    group = jnp.cumsum(apart)
    leads = rank == jax.ops.segment_min(rank, group, len(ends))[group]
    leader = jax.ops.segment_max(jnp.where(leads, jnp.arange(len(ends)), 0), group, len(ends))
    moved = ends + motion[leader[group]]

    steps = jnp.maximum(jnp.ceil((lengths - rounding) / dt - 1e-4), 1)
    steps = jnp.where(apart, steps, 0).astype(jnp.int32)
    starts = jnp.concatenate([moved[:1], moved[:-1]])
    dt = jnp.where(apart, (moved - starts) / jnp.maximum(steps, 1).astype(dt.dtype), dt)
    return Segments(starts, moved, dt, jnp.cumsum(steps, dtype=jnp.int32) - steps, steps, slot)
