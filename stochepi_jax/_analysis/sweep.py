"""`sweep`: one estimate over a grid of parameters, in one batched run."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jax import Array, lax

from .._base.errors import InputError, suggest, warn
from .._base.estimate import FIELDS, Estimate
from .._base.graphs import eagerly, is_traced
from .._base.types import Json, PyTree, Record
from .._deterministic.disease_free import DiseaseFree, infected_of
from .._deterministic.reproduction import REASONS, Reason
from .._model.components.inventory import Drift
from .._model.entries import parameters_named
from .._model.equations import Values
from .._model.model import Model
from .._montecarlo.estimates.estimator import over_points
from .._montecarlo.measurement import Measurement
from .._montecarlo.plan import Plan, resumable
from .._montecarlo.prepare import prepare
from .._montecarlo.settings import Options, lists_options
from .._results.record import record_of
from .._results.sweep import Sweep
from .._runtime.resuming import Place, digest_of
from .extinction import Method, Question, as_probability
from .long_run.along_paths import Total, along_paths
from .long_run.invasion import invasion, stay_warnings
from .long_run.measure import long_run_warnings, measure
from .lyapunov import exponent_warnings
from .reproduction import Reproduction

MOST_POINTS = 250_000
_FEW_POINTS, _POINTS_AT_ONCE = 100, 1024
# Each point has its own copy of the arrays, and of the Jacobian that gives R0.
_MOST_VALUES, _VALUES_AT_ONCE = 10**8, 2**22
QUANTITIES = ("lyapunov", "r0", "extinction", "stationary")
Points = Mapping[str, np.ndarray]


class SweepOptions(Options, total=False):
    """What a sweep passes on to its function.

    Attributes:
        tolerance: the half-width of each 95% interval to aim for, as the function takes it.
        level: for `extinction_probability`, the infected total that counts as none.
        method: for `extinction_probability`, "auto", "plain" or "splitting".
        new_infections: for `r0`, the flows or the function that give them.
    """

    tolerance: float | None
    level: float | None
    method: Method | None
    new_infections: Iterable[str] | Drift | None


class AtPoints(NamedTuple):
    """An estimate with one entry a point, its warnings, and the settings that were used."""

    estimate: Estimate
    warnings: list[str]
    settings: Record


@lists_options
def sweep(
    function: Callable[..., object] | str,
    model: Model,
    vary: Mapping[str, Iterable[float]],
    *,
    checkpoint: Place = None,
    **options: Unpack[SweepOptions],
) -> Sweep:
    """Estimate at each combination of one or two parameters, all with the same random numbers.

    Without `paths` or `tolerance`, a limit on the total work sets the number of paths.

    Args:
        function: `lyapunov`, `r0`, `extinction_probability` or `stationary`, or its name. For
            `stationary` the estimate is the long-run mean of the infected total.
        model: the model, which gives the parameters that do not vary.
        vary: `{parameter: values}`. A key may name one entry of an array, as "share[north]" does.
        checkpoint: a file that keeps the work so far, from which the same call resumes.

    Returns:
        The estimates on the grid, with R0 at each point.
    """
    name = function if isinstance(function, str) else getattr(function, "__name__", repr(function))
    name = name.removesuffix("_probability")
    if name not in QUANTITIES:
        raise InputError(f"cannot sweep '{name}'; {suggest(name, QUANTITIES)}")
    model, options = prepare(model, options)
    if is_traced((model, vary)):
        raise InputError("sweep does not run under jit, vmap or grad; vmap the function itself")
    axes = _axes(model, vary)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    points = {key: grid.ravel() for key, grid in zip(axes, grids, strict=True)}
    for corner in np.ndindex(*[2] * len(axes)):
        ends = {key: (min, max)[end](axes[key]) for key, end in zip(axes, corner, strict=True)}
        model.with_parameters(ends).start()

    estimate, warnings, settings = at_points(name, model, points, options, checkpoint)
    for message in warnings:
        warn(message)
    arrays = {field: getattr(estimate, field) for field in FIELDS}
    if name != "r0":
        arrays["r0"] = np.nan * estimate.value
        with contextlib.suppress(InputError):
            start, few = {"t_start": options.get("t_start")}, grids[0].size <= _FEW_POINTS
            arrays["r0"] = at_points("r0", model, points, start, one_by_one=few).estimate.value
    record = record_of(model, of=name, **settings, warnings=warnings)
    return Sweep(record, axes, {key: x.reshape(grids[0].shape) for key, x in arrays.items()})


def at_points(
    name: str,
    model: Model,
    points: Points,
    options: Mapping[str, Json],
    checkpoint: Place = None,
    one_by_one: bool = True,
) -> AtPoints:
    """Estimate the quantity of that name at each of some points.

    Args:
        one_by_one: whether to find R0 at the points where that takes a run of its own.
    """
    options = dict(options)
    own = {key: options.pop(key, None) for key in _OWN_OPTIONS[name]}
    # Questions of form are put where each parameter is largest, so that no term is switched off.
    typical = model.with_parameters({key: x[abs(x).argmax()] for key, x in points.items()})
    plan = Plan.of(typical, options, None, own.get("tolerance"), name.startswith("extinction")).but(
        points=points
    )
    with eagerly(), np.errstate(all="ignore"):
        if name == "r0":
            return _r0_at(plan, own["new_infections"], one_by_one)
        asked = {"command": "sweep", "quantity": name, "grid": digest_of(*points.values())}
        with resumable(checkpoint, plan, **asked | own, varied=list(points)) as plan:
            found, warnings, settings = _measure(name, plan, own)
        run, warnings = found.diagnostics, list(warnings)
    used = {"paths": run.paths, "dt": float(run.dt), "solver": plan.scheme.name, "seed": plan.seed}
    estimate = as_probability(found.estimate()) if name == "extinction" else found.estimate()
    return AtPoints(estimate, warnings, used | settings)


def _r0_at(plan: Plan, new_infections: Iterable[str] | Drift | None, one_by_one: bool) -> AtPoints:
    question, points = Reproduction.of(plan.model, new_infections, plan.grid.t_start), plan.points

    def at(point: Values) -> tuple[Array, Array]:
        return question.traced(question.model.with_parameters(point))

    size = min(_POINTS_AT_ONCE, plan.point_count)
    if plan.equations.groups:
        size = min(
            size, max(_VALUES_AT_ONCE // plan.equations.layout.size(plan.equations.states) ** 2, 1)
        )
    # Whole batches compile once, and a period's cells at every point would not fit in memory.
    padded = {k: np.resize(x, -(-len(x) // size) * size) for k, x in (points or {}).items()}
    found = jax.jit(lambda points: lax.map(at, points, batch_size=size))(padded)
    values, reasons = (np.array(x[: plan.point_count]) for x in found)
    errors, warnings = 0 * values, []
    for place in np.flatnonzero((reasons == Reason.NEEDS_PATHS) & one_by_one):
        own = question.known(plan.model.with_parameters({k: x[place] for k, x in padded.items()}))
        values[place], reasons[place], errors[place] = own.r0, own.reason, own.error
    if reasons.all():
        raise InputError(f"R0 of {plan.model.name} cannot be told: {REASONS[reasons[0]]}")
    if reasons.any():
        reason = REASONS[reasons[reasons > 0][0]]
        warnings = [f"R0 cannot be told at {(reasons > 0).sum():,} of the points: {reason}"]
    return AtPoints(Estimate.normal(values, errors, 0 * values), warnings, {})


_OWN_OPTIONS = {
    "r0": ("new_infections",),
    "lyapunov": ("tolerance",),
    "stationary": ("tolerance",),
    "extinction": ("tolerance", "level", "method"),
}


def _measure(
    name: str, plan: Plan, own: Record
) -> tuple[Measurement[PyTree], Iterable[str], Record]:
    if name == "lyapunov":
        found = measure(plan, invasion(plan, plan.model), rows=0)
        return found, [*exponent_warnings(found, plan, stay_warnings(plan)), *_unlike(plan)], {}
    if name == "stationary":
        found = measure(plan, along_paths(plan, (Total(infected_of(plan.model)),)), rows=0)
        return found, long_run_warnings(found, plan, "the mean"), {}
    question = Question(plan, plan.model, own["level"], own["method"] or "auto")
    found = question.answer(plan)
    settings = {"level": question.level, "t_end": plan.grid.t_end, "method": found.details.method}
    return found, question.warnings(found), settings


def _unlike(plan: Plan) -> list[str]:
    """Warn of points at which other compartments would count as infected."""
    free = DiseaseFree.of(plan.model, plan.grid.t_start)
    unlike = np.sum(~over_points(plan, lambda model: free.suits(dict(model.parameters))))
    message = (
        f"at {unlike:,} of the points the infection does not return from all of "
        f"{', '.join(free.infected)}, which count as infected throughout; if their own decay is "
        "slower than the infection's, that is the exponent there"
    )
    return [message] * bool(unlike)


def _axes(model: Model, vary: object) -> dict[str, np.ndarray]:
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError("a sweep varies one or two parameters, as in vary={'beta': [0.1, 0.2]}")
    axes = {}
    names = parameters_named(model, vary)
    if len(names) < len(vary):
        raise InputError(f"both of these vary {names[0]}; vary two different numbers")
    for name, values in zip(names, map(np.asarray, vary.values()), strict=True):
        if values.ndim != 1 or values.dtype.kind not in "iuf" or not values.size:
            raise InputError(f"the values of {name} must be a list of numbers")
        if not np.isfinite(values).all():
            raise InputError(f"the values of {name} must all be finite")
        axes[name] = values.astype(float)
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"that is {count:,} points, and the limit is {MOST_POINTS:,}; use fewer")
    most = _MOST_VALUES // model.equations.layout.size([*model.parameters, *model.compartments])
    if count > most and model.groups:
        raise InputError(f"that is {count:,} points, and this model's arrays allow {most:,}")
    return axes
