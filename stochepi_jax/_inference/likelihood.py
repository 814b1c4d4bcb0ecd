"""`log_likelihood`."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import jax
import numpy as np
from jax import lax

from .._base.calendar import printed_times
from .._base.graphs import is_traced
from .._base.numbers import array_module, whole
from .._model.model import Model
from .._montecarlo.derivatives.derived import jump_warnings
from .._montecarlo.derivatives.transformable import Numbers, transformable
from .._montecarlo.estimates.estimator import half_width
from .._results.likelihood import Likelihood
from .._results.record import record_of
from .problem import EXACT, FILTER, Problem, Settings

REPLICATES = 8
# In standard errors of a step error, which are themselves rough.
CERTAIN = 4
_FEW_PATHS, _ENOUGH_TWINS = 3, 4
# Where a log-likelihood is simulated, less than half a unit changes no comparison.
_NEGLIGIBLE_IF_EXACT, _NEGLIGIBLE = 0.05, 0.5


def log_likelihood(
    model: Model, data: Any, *, replicates: int = REPLICATES, **settings: Unpack[Settings]
) -> Likelihood:
    """The log-likelihood, as an `Estimate`. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Columns with an observation law get a particle filter, or one path if the model has no noise.
    Columns named after all the compartments are the state itself, and get a transition likelihood.

    Args:
        data: from `read_data`, or a file's name, or a DataFrame.
        replicates: independent runs, which give the error bar. One filter in eight runs again at
            half the step, which gives the step error.
        observe: `{column: law}`, beside or in place of the model's own.
        particles: paths in each run. The default is 2,000 for the filter, and 256 for transitions.
        t_start: when the model starts: a number or, for data with dates, a date. The default is the
            model's own start and calendar, or else the start of the first row's interval.
        dt, solver, seed, float64, devices: as for `simulate`.
    """
    problem, replicates = (
        Problem.of(model, data, settings),
        whole(replicates, "replicates", 2, 10**6),
    )

    def estimator(model: Model, seed: Any, wrt: tuple[int, ...]) -> Numbers:
        own = dataclasses.replace(problem, seed=seed)
        twins = replicates if problem.kind != FILTER else 0 if wrt else replicates // REPLICATES
        may_refine = settings.get("float64") is None
        return evaluate(own, model, range(replicates), wrt, may_refine, twins)

    numbers = transformable(estimator, lambda n: doubts(problem, n), model, problem.seed)
    if is_traced(numbers):
        return Likelihood.of(numbers, None, {})
    record = record_of(model, **described(problem), warnings=list(doubts(problem, numbers)))
    record["step_error_stderr"] = float(numbers["step_error_stderr"])
    return Likelihood.of(numbers, problem.data.time, record)


def described(problem: Problem) -> dict[str, Any]:
    return {
        "method": problem.kind,
        "columns": list(problem.columns),
        "observations": int(np.isfinite(problem.values).sum()),
        "paths": problem.program.paths,
        "seed": problem.seed,
        "solver": problem.program.scheme.name,
        "dt": problem.dt,
        "t_start": problem.timeline.start,
        "calendar": problem.model.calendar and problem.model.calendar.to_dict(),
        "first_interval": printed_times(np.r_[problem.data.start[:1], problem.data.end[:1]]),
        "notes": list(problem.notes),
    }


def evaluate(
    problem: Problem,
    model: Model,
    replicates: range,
    wrt: tuple[int, ...] = (),
    may_refine: bool = False,
    twins: int = 0,
) -> Numbers:
    """The first `twins` replicates also run at half the step.

    With `may_refine`, an underflow in float32 has the work done again in float64.
    """
    exact = problem.program.paths == 1
    replicates = replicates[:1] if exact else replicates
    if is_traced((model, problem.seed)):
        passes = lax.map(lambda k: problem.run(model, k, wrt), np.array(replicates, np.uint32))
        finer = []
    else:
        # The longer jobs go first, so that the cores finish together.
        jobs = [functools.partial(problem.at_half_step, model, k) for k in replicates[:twins]]
        jobs += [functools.partial(problem.run, model, k, wrt) for k in replicates]
        found = problem.in_parallel(lambda job: job(), jobs)
        finer = [each.value for each in found[: -len(replicates)]]
        passes = jax.tree.map(lambda *each: np.stack(each), *found[-len(replicates) :])
        if may_refine and passes.underflowed.any() and problem.program.dtype == np.float32:
            wider = problem.but(dtype=np.dtype(np.float64))
            return evaluate(wider, model, replicates, wrt, twins=twins)
    xp, count, values = array_module(passes), len(replicates), passes.value
    with np.errstate(all="ignore"):
        if problem.kind == FILTER:
            # It is the likelihood, and not its logarithm, that each filter gives without bias.
            ratios = xp.nan_to_num(xp.exp(values - values.max()), nan=1.0)
            value, shares = values.max() + xp.log(ratios.mean()), ratios / ratios.sum()
        else:
            value, shares = values.mean(), xp.ones(count) / count
        scatter = xp.zeros_like(value) if exact else xp.std(values, ddof=1)
        # The mean of scattered likelihoods rests on the largest, and so is less sure.
        inflation = (
            xp.sqrt(xp.minimum(1 + scatter**2 / 2, count / 2 + 0.5))
            if problem.kind == FILTER
            else 1
        )
        stderr = scatter * inflation / count**0.5
        half = half_width(stderr, count)
    return {
        **{"value": value, "stderr": stderr, "low": value - half, "high": value + half},
        **_step_error(values, finer, scatter),
        "slope": shares @ passes.gradient,
        "scatter": scatter,
        "terms": passes.seen.terms.mean(axis=0),
        "effective_paths": passes.seen.effective_paths.mean(axis=0),
        "predicted": passes.seen.predicted[0],
        "failed": passes.seen.failed.mean(axis=0),
    }


def _step_error(values: Any, finer: Sequence[Any], scatter: Any) -> Numbers:
    """At weak order 1 the error is twice the gap between the first `values` and their twins."""
    count = len(finer)
    if not count:
        return {"step_error": np.nan, "step_error_stderr": np.nan}
    with np.errstate(invalid="ignore"):
        gaps = values[:count] - np.array(finer)
        # At worst, resampling parts twins altogether.
        spread = gaps.std(ddof=1) if count >= _ENOUGH_TWINS else 2**0.5 * scatter
        return {"step_error": 2 * gaps.mean(), "step_error_stderr": 2 * spread / count**0.5}


def doubts(problem: Problem, numbers: Numbers) -> Iterator[str]:
    terms, effective = numbers["terms"], numbers["effective_paths"]
    if problem.timeline.skips_first:
        yield (
            "the first row's count was left out, since it is a running total from no known time"
            if problem.timeline.counted_from is not None
            else "the first row's count was left out, since the model starts after its interval "
            f"does, which is {problem.data.first_interval()}; to use it, set an earlier --t-start"
        )
    if not np.isfinite(terms).all():
        row = int(np.flatnonzero(~np.isfinite(terms))[0])
        yield (
            f"the likelihood is zero from {_place(problem, numbers, row)}; try other parameters, "
            "a wider law such as negbin, or floor=1e-18 in the law"
        )
    elif problem.kind == FILTER and (starved := effective < _FEW_PATHS).any():
        yield (
            f"the filter collapses to about {effective.min():.1f} paths at {starved.sum()} of "
            f"{len(terms)} times, worst at {_place(problem, numbers, int(effective.argmin()))}; "
            "use more particles, better parameters or a wider law"
        )
    if problem.kind == FILTER and numbers["scatter"] > 2.5:
        yield (
            f"single filters scatter by {numbers['scatter']:.2g}, so the log-likelihood is too "
            "low by more than its error bar; use more particles"
        )
    if (failed := numbers["failed"]).any():
        row = int(failed.argmax())
        yield (
            f"{100 * failed[row]:.2g}% of the paths are infinite or NaN at observation {row + 1} "
            f"({printed_times(problem.data.time)[row]}), which biases the likelihood; try dt "
            f"{problem.dt / 10:.2g}, or `simulate` to see whether the equation itself fails"
        )
    error = numbers["step_error"]
    negligible = _NEGLIGIBLE_IF_EXACT if problem.kind == EXACT else _NEGLIGIBLE
    if abs(error) - CERTAIN * numbers["step_error_stderr"] > negligible:
        yield (
            f"the step error of the log-likelihood is about {error:+.2g}; "
            f"try dt {problem.dt / 4:.2g}"
        )
    if np.size(numbers.get("slope", [])):
        yield from jump_warnings(problem.program.original)
        if not np.isfinite(numbers["slope"]).all():
            yield "the gradient is not finite, because some paths are not; try a smaller dt"


def _place(problem: Problem, numbers: Numbers, row: int) -> str:
    """The observation, beside what the paths expected of it."""
    parts = []
    for name, x, (centres, _) in zip(
        problem.columns, problem.values[row], numbers["predicted"][row], strict=True
    ):
        finite = centres[np.isfinite(centres)]
        expected = f"{finite.min():.4g} to {finite.max():.4g}" if finite.size else "no finite value"
        parts += [f"{name} is {x:g} and the paths give {expected}"] * bool(np.isfinite(x))
    return (
        f"observation {row + 1} ({printed_times(problem.data.time)[row]}), where {'; '.join(parts)}"
    )
