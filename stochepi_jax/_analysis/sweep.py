"""`sweep`: one estimate over a grid of parameters, in one batched run."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._base.errors import InputError, known, suggest, warn
from .._base.estimate import FIELDS
from .._base.graphs import eagerly, is_traced
from .._deterministic.disease_free import infected_of
from .._deterministic.reproduction import REASONS, next_generation_of
from .._model.model import Model
from .._montecarlo.derivatives.transformable import Numbers
from .._montecarlo.estimates.estimator import over_points
from .._montecarlo.plan import Plan, resumable
from .._montecarlo.prepare import prepare
from .._results.record import record_of
from .._results.sweep import Sweep
from .._runtime.resuming import Place, digest_of
from .extinction import Question
from .long_run.along_paths import Total, along_paths
from .long_run.invasion import invasion
from .long_run.measure import long_run_doubts, measure
from .lyapunov import exponent_doubts, only_row

MOST_POINTS = 250_000
QUANTITIES = ("lyapunov", "r0", "extinction", "stationary")
Points = Mapping[str, np.ndarray]


def sweep(
    function: Callable[..., Any] | str,
    model: Model,
    vary: Mapping[str, Iterable[float]],
    *,
    checkpoint: Place = None,
    **options: Any,
) -> Sweep:
    """An estimate at each combination of one or two parameters, all with the same random numbers.

    Args:
        function: `lyapunov`, `r0`, `extinction_probability` or `stationary`, or its name. For
            `stationary` the estimate is the long-run mean of the infected total.
        vary: `{parameter: values}`.
        checkpoint: as for `simulate`.
        options: those of the function. Without `paths` or `tolerance`, a limit on the total work
            sets the number of paths.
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

    numbers, doubts, settings = at_points(name, model, points, options, checkpoint)
    for message in doubts:
        warn(message)
    arrays = {field: numbers[field] for field in FIELDS}
    if name != "r0":
        try:
            arrays["r0"] = at_points("r0", model, points, {"t_start": options.get("t_start")})[0][
                "value"
            ]
        except InputError:
            arrays["r0"] = np.nan * arrays["value"]
    record = record_of(model, of=name, **settings, warnings=doubts)
    return Sweep(record, axes, {key: x.reshape(grids[0].shape) for key, x in arrays.items()})


def at_points(
    name: str, model: Model, points: Points, options: Mapping[str, Any], checkpoint: Place = None
) -> tuple[Numbers, list[str], dict[str, Any]]:
    """The numbers, the warnings, and the settings that were used."""
    options = dict(options)
    own = {key: options.pop(key, None) for key in _OWN_OPTIONS[name]}
    # Questions of form are put where each parameter is largest, so that no term is switched off.
    typical = model.with_parameters({key: x[abs(x).argmax()] for key, x in points.items()})
    run: Any = options
    plan = Plan.of(typical, run, saves=None).with_tolerance(own.get("tolerance")).but(points=points)
    with eagerly(), np.errstate(all="ignore"):
        if name == "r0":
            found = over_points(
                plan, next_generation_of(typical, own["new_infections"], plan.grid.t_start)
            )
            if found.reason.all():
                raise InputError(f"R0 of {model.name} cannot be told: {REASONS[found.reason[0]]}")
            exact = {field: found.r0 * ("err" not in field) for field in FIELDS}
            return exact, [], {}
        asked = {"command": "sweep", "quantity": name, "grid": digest_of(*points.values())}
        with resumable(checkpoint, plan, **asked | own, varied=list(points)) as plan:
            numbers, doubts, settings = _sampled(name, plan, own)
        doubts = list(doubts)
    used = {"paths": int(numbers["paths"]), "dt": float(numbers["dt"]), "solver": plan.scheme.name}
    return numbers, doubts, {**used, "seed": plan.seed, **settings}


_OWN_OPTIONS = {
    "r0": ("new_infections",),
    "lyapunov": ("tolerance",),
    "stationary": ("tolerance",),
    "extinction": ("tolerance", "level", "method"),
}


def _sampled(name: str, plan: Plan, own: dict[str, Any]) -> tuple[Numbers, Iterable[str], Any]:
    if name == "lyapunov":
        numbers = only_row(measure(plan, invasion(plan, plan.model)))
        return numbers, exponent_doubts(numbers, plan), {}
    if name == "stationary":
        task = along_paths(plan, (Total(infected_of(plan.model)),))
        numbers = only_row(measure(plan, task))
        return numbers, long_run_doubts(numbers, "the mean", plan.tolerance), {}
    question = Question(plan, plan.model, own["level"], own["method"] or "auto")
    numbers = question.answer(plan)
    method = "splitting" if numbers["interacting"] else "plain"
    settings = {"level": question.level, "t_end": plan.grid.t_end, "method": method}
    return numbers, question.doubts(numbers), settings


def _axes(model: Model, vary: Any) -> dict[str, np.ndarray]:
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError("a sweep varies one or two parameters, as in vary={'beta': [0.1, 0.2]}")
    axes = {}
    for name in known(vary, model.parameters, "parameter", model.name):
        values = np.asarray(vary[name])
        if values.ndim != 1 or values.dtype.kind not in "iuf" or not values.size:
            raise InputError(f"the values of {name} must be a list of numbers")
        if not np.isfinite(values).all():
            raise InputError(f"the values of {name} must all be finite")
        axes[name] = values.astype(float)
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise InputError(f"that is {count:,} points, and the limit is {MOST_POINTS:,}; use fewer")
    return axes
