"""`log_likelihood`: how likely some data are under a model."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jax import lax

from .._base.calendar import printed_times
from .._base.estimate import Estimate
from .._base.graphs import is_traced
from .._base.numbers import array_module, whole
from .._base.types import Numeric, Record
from .._io.data import Source
from .._io.observations import Data
from .._model.model import Model
from .._montecarlo.controller import in_enough_precision
from .._montecarlo.derivatives.derived import jump_warnings
from .._montecarlo.derivatives.transformable import transformable
from .._montecarlo.diagnostics import health_warnings, step_error_warnings
from .._montecarlo.measurement import Diagnostics, Gradient, Health, Measurement, StepError
from .._montecarlo.reducers.moments import Moments, half_width
from .._montecarlo.runner import Outcome
from .._montecarlo.settings import lists_options
from .._results.likelihood import Likelihood
from .._results.record import record_of
from .filtering import Pass
from .problem import EXACT, FILTER, FilterOptions, Problem
from .updates import Observed

REPLICATES = 8
_FEW_PATHS, _ENOUGH_TWINS = 3, 4
# Where a log-likelihood is simulated, less than half a unit changes no comparison.
_NEGLIGIBLE_IF_EXACT, _NEGLIGIBLE = 0.05, 0.5


class Replicates(NamedTuple):
    """The standard deviation of single runs, and their mean at each observation."""

    scatter: Numeric
    observed: Observed


@lists_options
def log_likelihood(
    model: Model,
    data: "Data | Source",
    *,
    replicates: int = REPLICATES,
    **settings: Unpack[FilterOptions],
) -> Likelihood:
    """Estimate the log-likelihood of the data. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Columns with an observation law get a particle filter, or one path if the model has no noise.
    Columns named after all the compartments are the state itself, and get a transition likelihood.

    Args:
        model: the model, at the parameters to be judged.
        data: from `read_data`, or a file's name, or a DataFrame.
        replicates: independent runs, which give the error bar. One filter in eight runs again at
            half the step, which gives the step error.

    Returns:
        The log-likelihood as an `Estimate`, with each observation's share of it.
    """
    problem = Problem.of(model, data, settings)
    replicates = whole(replicates, "replicates", 2, 10**6)

    def measure(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[Replicates]:
        twins = replicates if problem.kind != FILTER else 0 if wrt else replicates // REPLICATES
        own = problem.but(seed=seed)
        return in_enough_precision(
            lambda float64: evaluate(
                own.in_precision(float64), model, range(replicates), wrt, twins
            ),
            problem.float64,
        )

    found = transformable(measure, lambda x: likelihood_warnings(problem, x), model, problem.seed)
    numbers = vars(estimate_of(found)) | found.details.observed._asdict()
    if is_traced(found):
        return Likelihood.of(numbers, None, {})
    warnings = list(likelihood_warnings(problem, found))
    record = record_of(model, **describe(problem), warnings=warnings)
    record["step_error_stderr"] = float(found.step_error.stderr)
    return Likelihood.of(numbers, problem.data.time, record)


@np.errstate(invalid="ignore")
def estimate_of(found: Measurement[Replicates]) -> Estimate:
    """A filter's few twins scatter far more than its mean, so only a clear step error counts."""
    error, xp = found.step_error, array_module(found)
    clear = StepError(*(xp.where(error.least(2) > 0, x, 0) for x in error))
    estimate = found._replace(step_error=clear).estimate()
    return dataclasses.replace(estimate, step_error=error.value)


def describe(problem: Problem) -> Record:
    """What a result records of how its likelihood was computed."""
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


@np.errstate(all="ignore")
def evaluate(
    problem: Problem, model: Model, replicates: range, wrt: tuple[str, ...] = (), twins: int = 0
) -> Measurement[Replicates]:
    """Run some replicates, the first `twins` of them also at half the step, and combine them."""
    exact, twins = problem.program.paths == 1, twins * (not problem.discrete)
    passes, finer = _run(problem, model, replicates[:1] if exact else replicates, wrt, twins)
    xp, values, count = array_module(passes), passes.value, len(passes.value)
    scatter = xp.zeros_like(values[0]) if exact else Moments.of(values).sd
    value, shares, stderr = values.mean(), xp.ones(count) / count, scatter / count**0.5
    if problem.kind == FILTER:
        # It is the likelihood, and not its logarithm, that each filter gives without bias.
        ratios = xp.nan_to_num(xp.exp(values - values.max()), nan=1.0)
        value, shares = values.max() + xp.log(ratios.mean()), ratios / ratios.sum()
        # The mean of scattered likelihoods rests on the largest, and so is less sure.
        stderr *= xp.sqrt(xp.minimum(1 + scatter**2 / 2, count / 2 + 0.5))
    error = StepError(0.0, 0.0) if problem.discrete else StepError()
    if finer.size:
        gaps = Moments.of(values[: len(finer)] - finer)
        # At worst, resampling parts twins altogether.
        spread = gaps.sd if len(finer) >= _ENOUGH_TWINS else 2**0.5 * scatter
        error = StepError.of_gap(gaps.mean.item(), spread / len(finer) ** 0.5)
    half, health = half_width(stderr, count), Health(*(x.sum() for x in passes.health))
    span = problem.timeline.times[-1] - problem.timeline.start
    run = Diagnostics(health, problem.dt, span, problem.dtype_for(model) == np.float64)
    observed = Observed(*(x.mean(axis=0) for x in passes.observed))
    details = Replicates(scatter, observed._replace(predicted=passes.observed.predicted[0]))
    gradient = Gradient(shares @ passes.gradient) if wrt else None
    return Measurement(
        value, stderr, value - half, value + half, error, count, run, gradient, details
    )


def _run(
    problem: Problem, model: Model, replicates: range, wrt: tuple[str, ...], twins: int
) -> tuple[Pass, np.ndarray]:
    """The replicates along a leading axis, and the values of their twins."""
    if is_traced((model, problem.seed)):
        numbers = np.array(replicates, np.uint32)
        return lax.map(lambda k: problem.run(model, k, wrt), numbers), np.zeros(0)

    def work(job: tuple[int, bool]) -> Outcome[Pass]:
        found = problem.at_half_step(model, job[0]) if job[1] else problem.run(model, job[0], wrt)
        return Outcome(found, Health() if job[1] else found.health)

    # The longer jobs go first, so that the cores finish together.
    jobs = [*((k, True) for k in replicates[:twins]), *((k, False) for k in replicates)]
    found = problem.runner.quietly().collect(work, jobs, problem.float64 is None).summary
    finer = np.array([each.value for each in found[: -len(replicates)]])
    return jax.tree.map(lambda *each: np.stack(each), *found[-len(replicates) :]), finer


def likelihood_warnings(problem: Problem, found: Measurement[Replicates]) -> Iterator[str]:
    scatter, observed = found.details
    terms, effective = observed.terms, observed.effective_paths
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
            f"the likelihood is zero from {_place(problem, observed, row)}; try other parameters, "
            "a wider law such as negbin, or floor=1e-18 in the law"
        )
    elif problem.kind == FILTER and (starved := effective < _FEW_PATHS).any():
        yield (
            f"the filter collapses to about {effective.min():.1f} paths at {starved.sum()} of "
            f"{len(terms)} times, worst at {_place(problem, observed, int(effective.argmin()))}; "
            "use more particles, better parameters or a wider law"
        )
    if problem.kind == FILTER and scatter > 2.5:
        yield (
            f"single filters scatter by {scatter:.2g}, so the log-likelihood is too "
            "low by more than its error bar; use more particles"
        )
    # Resampling drops the paths that fail, so those are counted at each observation.
    if observed.failed.any():
        row = int(observed.failed.argmax())
        yield (
            f"{100 * observed.failed[row]:.2g}% of the paths are infinite or NaN at observation "
            f"{row + 1} ({printed_times(problem.data.time)[row]}), which biases the likelihood; "
            f"try dt {problem.dt / 10:.2g}, or `simulate` to see whether the equation itself fails"
        )
    run = found.diagnostics._replace(health=found.diagnostics.health._replace(failed=0))
    yield from health_warnings(run, problem, "the likelihood")
    negligible = _NEGLIGIBLE_IF_EXACT if problem.kind == EXACT else _NEGLIGIBLE
    yield from step_error_warnings(
        run, problem, found.step_error, negligible, lambda size, _: f"of the log-likelihood {size}"
    )
    if found.gradient:
        yield from jump_warnings(problem.program.original)
        if not np.isfinite(found.gradient.value).all():
            yield "the gradient is not finite, because some paths are not; try a smaller dt"


def _place(problem: Problem, observed: Observed, row: int) -> str:
    """The observation, beside what the paths expected of it."""
    parts = []
    for name, x, (centres, _) in zip(
        problem.columns, problem.values[row], observed.predicted[row], strict=True
    ):
        finite = centres[np.isfinite(centres)]
        expected = f"{finite.min():.4g} to {finite.max():.4g}" if finite.size else "no finite value"
        parts += [f"{name} is {x:g} and the paths give {expected}"] * bool(np.isfinite(x))
    return (
        f"observation {row + 1} ({printed_times(problem.data.time)[row]}), where {'; '.join(parts)}"
    )
