"""Find whether the steps follow what changes smoothly with time alone, such as a narrow pulse.

Twin paths cannot tell: both may step over it. So those terms are scanned far more finely.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.graphs import Graph, eagerly, is_float, is_traced
from .._base.kernels import compiled_quickly
from .._base.types import Numeric
from .._model.entries import owners_of, with_numbers
from .._model.equations import Equations, Values
from .._model.model import Model
from .discontinuities import split_at_discontinuities, varies_with_time
from .grid import Grid, Segments

# How far a term may bend within a step, as a share of its range: for twins to see the error, and
# for that error to be in proportion to the step.
SEEN_BY_TWINS, IN_PROPORTION = 0.25, 0.05
# Steps that bend more are of no account while they miss less than this share of a term's integral.
_SLIGHT = 5e-4
_POINTS, _MOST_VALUES, _FEWEST_IN_A_STEP, _AT_ONCE = 2**19, 2**23, 8, 2**15
_MOST_HALVINGS = 10


class _Terms(NamedTuple):
    """The largest parts of the rates that follow time alone, as a function `at` of (t, p)."""

    at: Callable[[Numeric, Values], Array]
    size: int
    parameters: tuple[str, ...]


@dataclass(frozen=True)
class _Scan:
    """Terms along some steps. Those with the same `numbers` give the same result."""

    equations: Equations
    numbers: tuple[bytes, ...]
    p: Values = field(compare=False)
    segments: Segments = field(compare=False)


def extremes(models: Sequence[Model], varied: Mapping[str, np.ndarray]) -> list[Values]:
    """The parameters at which to scan a run of several models, in which some numbers vary too.

    Each one that shapes a term goes to either end of its range, while the rest are at their
    largest, so that no term is switched off. For the same reason, zero does not count as an end.
    """
    model, own = models[0], dict(models[0].parameters)
    if is_traced((own, varied)) or not (names := _terms(model.equations).parameters):
        return [own]
    ends = {key: _ends(x) for key, x in varied.items() if owners_of([key])[0] in names}
    ranges = (with_numbers(model, {key: x[end] for key, x in ends.items()}) for end in (0, 1))
    every = [each.parameters for each in (*ranges, *models[1:])]
    ends = {name: _ends(np.stack([p[name] for p in every])) for name in names}
    largest = own | {name: np.where(-low > high, low, high) for name, (low, high) in ends.items()}
    others = ((name, x) for name in names for x in ends[name] if np.any(x != largest[name]))
    return [largest, *(largest | {name: x} for name, x in others)]


def resolves(
    equations: Equations,
    cases: Sequence[Values],
    grid: Grid | Segments,
    bend: float = SEEN_BY_TWINS,
) -> bool:
    """Whether the grid's steps follow the rates. Traced numbers are taken on trust."""
    if not cases or is_traced(cases) or not _terms(equations).size:
        return True
    return not any(_bend(equations, p, _steps(equations, p, grid)) > bend for p in cases)


def halvings_to_resolve(
    equations: Equations, cases: Sequence[Values], steps: Grid | Segments
) -> int:
    """How often to halve steps that could hide a pulse from twins. It is 0 if no number will do."""
    if not cases or is_traced((cases, steps)) or not _terms(equations).size:
        return 0
    return max(_halvings(equations, p, _steps(equations, p, steps)) for p in cases)


def longest_step(equations: Equations, p: Values, grid: Grid) -> float:
    """The step that a pulse needs, whatever the traced numbers are. Without one it is infinite.

    They are tried small and large. That finds a pulse whose time and width are known.
    """
    unit, longest = max(grid.dt, 1), 0.0
    for guess in (0.37 / unit, 370 * unit):
        case = {name: np.full(np.shape(x), guess) if is_traced(x) else x for name, x in p.items()}
        if resolves(equations, [case], grid):
            return np.inf
        halvings = halvings_to_resolve(equations, [case], grid)
        longest = max(longest, grid.dt / 2**halvings if halvings else 0)
    return longest


def _ends(values: np.ndarray) -> np.ndarray:
    """The least and the greatest along the first axis, leaving out zeros."""
    values = np.where(values == 0, np.nan, values)
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    return np.where(np.isnan(ends), 0, ends)


def _steps(equations: Equations, p: Values, steps: Grid | Segments) -> Segments:
    if isinstance(steps, Segments):
        return steps
    with eagerly():
        return split_at_discontinuities(equations, p, steps.segments()).refined(steps.refinement)


def _halvings(equations: Equations, p: Values, segments: Segments) -> int:
    for count in range(_MOST_HALVINGS + 1):
        if np.isnan(bend := _bend(equations, p, segments.refined(2**count))):
            break
        if bend <= (IN_PROPORTION if count else SEEN_BY_TWINS):
            return count
    return 0


def _bend(equations: Equations, p: Values, segments: Segments) -> float:
    """The most that a term bends in steps that are of account, or NaN if there are too many."""
    terms = _terms(equations)
    if not 0 < int(segments.steps.sum()) * _FEWEST_IN_A_STEP * terms.size <= _MOST_VALUES:
        return np.nan
    p = {name: np.asarray(value, float) for name, value in p.items()}
    segments = jax.tree.map(np.asarray, segments)
    used = segments.t_start, segments.dt, segments.steps, *(p[name] for name in terms.parameters)
    return _scanned(_Scan(equations, tuple(x.tobytes() for x in used), p, segments))


@functools.lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _scanned(scan: _Scan) -> float:
    equations, steps = scan.equations, scan.segments.steps
    total, count = int(steps.sum()), _terms(equations).size
    within = max(min(_POINTS, _MOST_VALUES // count) // total, _FEWEST_IN_A_STEP)
    dt = np.repeat(scan.segments.dt, steps).astype(float)
    place = np.arange(total) - np.repeat(steps.cumsum() - steps, steps)
    times = (np.arange(within)[:, None] + 0.5) / within * dt
    times += np.repeat(scan.segments.t_start, steps) + dt * place
    terms = _at(equations, scan.p, times.ravel())
    return max(_bend_of(values.reshape(times.shape), dt) for values in terms)


def _bend_of(values: np.ndarray, dt: np.ndarray) -> float:
    """That of one term, whose values have a column for each step."""
    gaps = np.linspace(0, 1, len(values))[:, None] * (values[0] - values[-1])
    gaps += values
    gaps -= values[0]
    bends = np.abs(gaps, out=gaps).max(0) / np.ptp(values)
    order = np.argsort(-bends)
    missed = (dt * gaps.sum(0))[order].cumsum()
    size = np.abs(values, out=gaps).sum(0) @ dt
    return float(np.nan_to_num(bends[order][missed > _SLIGHT * size]).max(initial=0))


def _at(equations: Equations, p: Values, times: np.ndarray) -> np.ndarray:
    """A row for each term. The times go in pieces of one size, so one kernel does for all."""
    size = max(min(_AT_ONCE, _MOST_VALUES // 8 // _terms(equations).size), 1)
    pieces = np.resize(times, (-(-len(times) // size), size))
    with eagerly():
        return np.concatenate([_at_times(equations, p, x) for x in pieces], 1)[:, : len(times)]


@compiled_quickly(static=1)
def _at_times(equations: Equations, p: Values, times: Array) -> Array:
    values = jax.vmap(_terms(equations).at, (0, None), 1)(times, p)
    return jnp.where(jnp.isfinite(values), values, 0)


@functools.lru_cache(maxsize=64)
def _terms(equations: Equations) -> _Terms:
    if equations.discrete or not varies_with_time(equations.coefficients, equations):
        return _Terms(lambda t, p: jnp.zeros(0), 0, ())
    with eagerly():
        zero = np.zeros(())
        y, p = equations.blank(zero)
        graph = Graph.flat(equations.coefficients, zero, y, p)
    marks = graph.dependence("t", "y", "").of
    with_state = [x for x in graph.leading_to(graph.results) if "y" in marks(x.outputs[0])]
    used = [*graph.results, *(x for operation in with_state for x in operation.inputs)]
    terms = list(dict.fromkeys(x for x in used if marks(x) == {"t"} and is_float(x)))
    names = graph.dependence("", "", {name: name for name in p}).of
    return _Terms(
        lambda t, p: jnp.concatenate([jnp.ravel(x) for x in graph.evaluate(terms, t, y, p)]),
        sum(getattr(x.aval, "size", 1) for x in terms),
        tuple(name for name in p if any(name in names(x) for x in terms)),
    )
