"""Find whether the steps follow what changes smoothly with time alone, such as a narrow pulse.

Twin paths cannot tell: both may step over it. So those terms are scanned far more finely.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.graphs import Graph, eagerly, is_float, is_traced
from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.equations import Equations, Values
from .discontinuities import split_at_discontinuities, varies_with_time
from .grid import Grid, Segments

# How far a term may bend within a step, as a share of its range: for twins to see the error, and
# for that error to be in proportion to the step.
SEEN_BY_TWINS, IN_PROPORTION = 0.25, 0.05
# Steps that bend more are of no account while they miss less than this share of a term's integral.
_SLIGHT = 5e-4
_POINTS, _MOST_VALUES, _FEWEST_IN_A_STEP, _AT_ONCE = 2**19, 2**23, 8, 2**13
_MOST_HALVINGS = 10


def resolves(equations: Equations, p: Values, grid: Grid, bend: float = SEEN_BY_TWINS) -> bool:
    """Whether the grid's steps follow the rates. Under a transformation that is taken on trust."""
    if is_traced(p) or not _has_smooth_terms(equations):
        return True
    with eagerly():
        segments = split_at_discontinuities(equations, p, grid.segments())
    segments = segments.refined(grid.refinement)
    return not _can_scan(equations, segments) or _resolves(equations, p, segments, bend)


def halvings_to_resolve(equations: Equations, p: Values, segments: Segments) -> int:
    """How often to halve steps that could hide a pulse from twins. It is 0 if no number will do."""
    if is_traced((p, segments)) or not _has_smooth_terms(equations):
        return 0
    for count in range(_MOST_HALVINGS + 1):
        if not _can_scan(equations, finer := segments.refined(2**count)):
            break
        if _resolves(equations, p, finer, IN_PROPORTION if count else SEEN_BY_TWINS):
            return count
    return 0


@functools.lru_cache(maxsize=64)
def _has_smooth_terms(equations: Equations) -> bool:
    return not equations.discrete and varies_with_time(equations.coefficients, equations)


def _can_scan(equations: Equations, segments: Segments) -> bool:
    return 0 < int(segments.steps.sum()) * _FEWEST_IN_A_STEP * _width(equations) <= _MOST_VALUES


@np.errstate(all="ignore")
def _resolves(equations: Equations, p: Values, segments: Segments, bend: float) -> bool:
    starts, dts, steps = map(np.asarray, (segments.t_start, segments.dt, segments.steps))
    total = int(steps.sum())
    within = max(min(_POINTS, _MOST_VALUES // _width(equations)) // total, _FEWEST_IN_A_STEP)
    dt = np.repeat(dts, steps).astype(float)
    first = np.repeat(starts, steps) + dt * (
        np.arange(total) - np.repeat(steps.cumsum() - steps, steps)
    )
    times = first[:, None] + dt[:, None] * (np.arange(within) + 0.5) / within
    values = _scan(equations, p, times.ravel()).reshape(total, within, -1)
    values = np.where(np.isfinite(values), values, 0)
    chord = values[:, :1] + (values[:, -1:] - values[:, :1]) * np.linspace(0, 1, within)[:, None]
    gaps = abs(values - chord)
    is_bent = gaps.max(1) > bend * np.ptp(values, axis=(0, 1))
    return bool(np.all(dt @ (is_bent * gaps.mean(1)) <= _SLIGHT * dt @ abs(values).mean(1)))


def _scan(equations: Equations, p: Values, times: np.ndarray) -> np.ndarray:
    """The terms at each time, in pieces of one size so that one kernel does for all."""
    pieces = np.resize(times, (-(-len(times) // _AT_ONCE), _AT_ONCE))
    with eagerly():
        p = {name: jnp.asarray(value, float) for name, value in p.items()}
        return np.concatenate([_at_times(equations, p, x) for x in pieces])[: len(times)]


@compiled_quickly(static=1)
def _at_times(equations: Equations, p: Values, times: Array) -> Array:
    return jax.vmap(_terms(equations), in_axes=(0, None))(times, p)


@functools.lru_cache(maxsize=64)
def _width(equations: Equations) -> int:
    zero = np.zeros(())
    with eagerly():
        return jax.eval_shape(_terms(equations), zero, equations.blank(zero)[1]).size


def _terms(equations: Equations) -> Callable[[Numeric, Values], Array]:
    """A function of (t, p) that gives the largest parts of the rates that follow time alone."""
    zero = np.zeros(())
    y, p = equations.blank(zero)
    graph = Graph.flat(equations.coefficients, zero, y, p)
    marks = graph.dependence("t", "y", "").of
    with_state = [x for x in graph.leading_to(graph.results) if "y" in marks(x.outputs[0])]
    used = [*graph.results, *(x for operation in with_state for x in operation.inputs)]
    terms = list(dict.fromkeys(x for x in used if marks(x) == {"t"} and is_float(x)))
    # Time itself keeps the list from being empty, and never bends.
    return lambda t, p: jnp.concatenate(
        [jnp.ravel(x) for x in (t, *graph.evaluate(terms, t, y, p))]
    )
