"""`log_likelihood`: how likely some data are under a model."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jax import lax

from .._base.dating.calendar import printed_times
from .._base.graphs import eagerly, is_traced
from .._base.numbers import array_module, whole
from .._base.types import Numeric, Record
from .._io.data import Source
from .._io.observations import Data
from .._model.model import Model
from .._montecarlo.controller import in_enough_precision
from .._montecarlo.derivatives.transformable import transformable
from .._montecarlo.measurement import Diagnostics, Gradient, Health, Measurement, StepError
from .._montecarlo.reducers.moments import half_width
from .._montecarlo.runner import Float32TooCoarseError
from .._montecarlo.settings import lists_options
from .._results.likelihood import Likelihood
from .._results.record import record_of
from .filtering import Pass
from .intervals.step_error import Gap, guided_gap, step_error_of
from .problem import FILTER, FilterOptions, Problem
from .review import Replicates, likelihood_warnings, worst_rows
from .states.sampling import draws_of, hidden_states, pool
from .states.smoother import Draws
from .states.summary import HiddenEpidemic, rows_of
from .updates import Observed

REPLICATES = 8
# Few paths hit a count that is seen exactly, so there are so many in all rows, or at most.
_VALUES_SEEN_EXACTLY, _MOST_IF_SEEN_EXACTLY = 2**22, 2**18
# At most so many runs give the predictions, and the hidden states.
_MOST_SHOWN, _MOST_POOLED = 16, 256


class Runs(NamedTuple):
    """Replicates along a leading axis, their step error, and any draws of the states."""

    passes: Pass
    step_error: StepError
    draws: Sequence[Draws] = ()


@lists_options
def log_likelihood(
    model: Model,
    data: "Data | Source",
    *,
    replicates: int = REPLICATES,
    states: bool = True,
    **settings: Unpack[FilterOptions],
) -> Likelihood:
    """Estimate the log-likelihood of the data. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Columns with an observation law get a particle filter, or one path if the model has no noise.
    Columns named after all the compartments are the state itself, and get a transition likelihood.

    Args:
        model: the model, at the parameters to be judged.
        data: from `read_data`, or a file's name, or a DataFrame.
        replicates: independent runs, which give the error bar. With 8 or more, a filter's
            step error is measured too, and the interval allows for it.
        states: whether to give the hidden states too. Under a JAX transformation there are none.

    Returns:
        The log-likelihood as an `Estimate`, with each observation's share of it and the states.
    """
    problem = Problem.of(model, data, settings)
    replicates = whole(replicates, "replicates", 2, 10**6)

    states = states and not is_traced((model, problem.seed))
    paths = problem.program.paths
    if problem.has_exact_law and problem.kind == FILTER and "particles" not in problem.given:
        paths = max(paths, min(_VALUES_SEEN_EXACTLY // len(problem.values), _MOST_IF_SEEN_EXACTLY))
    problem, latest = problem.with_paths(paths, keep=states), []

    def measure(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[Replicates]:
        twins = replicates if problem.kind != FILTER else 0 if wrt else replicates // REPLICATES

        def attempt(float64: bool | None) -> Measurement[Replicates]:
            own = problem.but(seed=seed).in_precision(float64)
            runs = run_replicates(own, model, range(replicates), wrt, twins)
            latest[:] = [(own, runs)] * states
            return combine(own, model, runs, wrt)

        return in_enough_precision(attempt, problem.float64)

    found = transformable(measure, lambda x: likelihood_warnings(problem, x), problem)
    numbers = vars(found.estimate()) | found.details.observed._asdict()
    if is_traced(found):
        return Likelihood.of(numbers, None, {})
    with eagerly(float64=False):
        hidden = _states_of(model, *latest[0]) if states else HiddenEpidemic()
    warnings = list(likelihood_warnings(problem, found))
    record = record_of(model, **describe(problem), warnings=warnings)
    record["notes"] += [*hidden.notes, *_step_notes(problem, found, replicates)]
    record["step_error_stderr"] = float(found.step_error.stderr)
    record["worst_rows"] = worst_rows(problem, found.details.observed)
    return Likelihood.of(numbers, problem.data.time, record, hidden.states)


def _step_notes(problem: Problem, found: Measurement[Replicates], replicates: int) -> list[str]:
    if problem.kind != FILTER or problem.is_exact:
        return []
    if replicates < REPLICATES:
        return [f"the interval leaves out the step error, which takes {REPLICATES} replicates"]
    wide = found.step_error.margin > found.high - found.low
    return ["most of the interval is for the step error; a smaller dt narrows it"] * bool(wide)


def _states_of(model: Model, problem: Problem, runs: Runs) -> HiddenEpidemic:
    """From the likelihood's own filters, unless they were too large to keep their paths."""
    if not runs.draws:
        return hidden_states(problem, [model] * REPLICATES)
    return pool(problem, [model] * len(runs.draws), runs.passes.value, runs.draws)


def describe(problem: Problem) -> Record:
    """What a result records of how its likelihood was computed."""
    series = {name: list(over) for name, over in problem.series.items()}
    parts = {k: list(over) for rows in rows_of(problem) for k, over in rows.parts.items()}
    of_groups = {"series": series, "by": list(problem.by), "parts": parts}
    return {
        "method": problem.kind,
        "columns": list(problem.columns),
        **{key: value for key, value in of_groups.items() if value},
        "observations": int(np.isfinite(problem.values).sum()),
        "paths": problem.program.paths,
        "seed": problem.seed,
        "solver": problem.program.scheme.name,
        "dt": problem.dt,
        "t_start": problem.timeline.start,
        "calendar": problem.model.calendar and problem.model.calendar.to_dict(),
        "first_interval": printed_times(np.r_[problem.data.start[:1], problem.data.end[:1]]),
        "track": [track]
        if isinstance(track := problem.given.get("track", ()), str)
        else list(track),
        "notes": list(problem.notes),
    }


def evaluate(
    problem: Problem, model: Model, replicates: range, twins: int = 0
) -> Measurement[Replicates]:
    """Run some replicates, the first `twins` of them also at half the step, and combine them."""
    return combine(problem, model, run_replicates(problem, model, replicates, (), twins, False))


def run_replicates(
    problem: Problem,
    model: Model,
    replicates: range,
    wrt: tuple[str, ...],
    twins: int,
    with_draws: bool = True,
) -> Runs:
    replicates = replicates[:1] if problem.program.paths == 1 else replicates
    if is_traced((model, problem.seed)):
        numbers = np.array(replicates, np.uint32)
        passes = lax.map(lambda k: problem.run(model, k, wrt), numbers)
        return Runs(passes, step_error_of(problem, model, replicates, passes.value))
    with_draws = with_draws and len(replicates) <= _MOST_POOLED

    def reduce(found: Pass, replicate: int) -> tuple[Pass, Draws | None, Gap]:
        draws = draws_of(problem, found, replicate, len(replicates)) if with_draws else None
        return found._replace(genealogy=None, twin_densities=None), draws, guided_gap(found)

    batch, guided = ([model] * len(replicates), replicates), twins * problem.guides_twins
    found = problem.but(recording=with_draws).run_all(*batch, reduce, wrt, twins=guided)
    passes, draws, gaps = zip(*found, strict=True)
    if problem.float64 is None and any(each.health.needs_float64 for each in passes):
        raise Float32TooCoarseError
    stacked = jax.tree.map(lambda *each: np.stack(each), *passes)
    error = step_error_of(problem, model, replicates, stacked.value, twins, gaps[:guided])
    return Runs(stacked, error, [each for each in draws if each is not None])


@np.errstate(all="ignore")
def combine(
    problem: Problem, model: Model, runs: Runs, wrt: tuple[str, ...] = ()
) -> Measurement[Replicates]:
    (passes, error, _), exact = runs, problem.program.paths == 1
    xp, values, count = array_module(passes), passes.value, len(passes.value)
    # A filter that lost every path counts in the mean, but says nothing of the rows after.
    alive = (values > -np.inf) | ~(values > -np.inf).any()
    mean = xp.mean(values, where=alive)
    scatter = (
        xp.zeros_like(mean)
        if exact
        else xp.sqrt(xp.sum((values - mean) ** 2, where=alive) / xp.maximum(alive.sum() - 1, 1))
    )
    value, shares, stderr = values.mean(), xp.ones(count) / count, scatter / count**0.5
    if problem.kind == FILTER:
        # It is the likelihood, and not its logarithm, that each filter gives without bias.
        ratios = xp.nan_to_num(xp.exp(values - values.max()), nan=1.0)
        value, shares = values.max() + xp.log(ratios.mean()), ratios / ratios.sum()
        # The mean of scattered likelihoods rests on the largest, and so is less sure.
        stderr *= xp.sqrt(xp.minimum(1 + scatter**2 / 2, count / 2 + 0.5))
        stderr = xp.where(alive.all(), stderr, shares.std(ddof=1) * count**0.5)[()]
    half, health = half_width(stderr, count), Health(*(x.sum() for x in passes.health))
    span = problem.timeline.times[-1] - problem.timeline.start
    run = Diagnostics(health, problem.dt, span, problem.dtype_for(model) == np.float64)
    each = passes.observed
    observed = Observed(
        xp.mean(each.terms, axis=0, where=alive[:, None]),
        xp.mean(each.effective_paths, axis=0, where=alive[:, None]),
        xp.concatenate(list(each.predicted[:_MOST_SHOWN]), axis=-1),
        each.failed.mean(axis=0),
        each.shortfall.min(axis=0),
    )
    lost = (xp.diff(xp.cumsum(each.terms == -np.inf, axis=1) > 0, prepend=False)).sum(axis=0)
    gradient = Gradient(shares @ passes.gradient) if wrt else None
    details = Replicates(scatter, observed, lost)
    return Measurement(
        value, stderr, value - half, value + half, error, count, run, gradient, details
    )
