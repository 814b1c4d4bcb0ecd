"""`extinction_probability`: the chance that the infection falls to a level by a time."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, Unpack

import jax
import numpy as np

from .._base.errors import InputError, suggest, warn
from .._base.estimate import Z95, Estimate
from .._base.graphs import eagerly, is_traced
from .._base.numbers import array_module
from .._base.types import Numeric, Record
from .._deterministic.disease_free import infected_of
from .._model.entries import entries_of, parameters_named
from .._model.model import Model
from .._montecarlo.controller import BUDGET, refine_step
from .._montecarlo.derivatives.derived import jump_warnings, safe_to_differentiate
from .._montecarlo.derivatives.reverse import FEWEST_BATCHES, reverse_batch_size
from .._montecarlo.derivatives.transformable import stand_in, transformable
from .._montecarlo.diagnostics import estimate_warnings, tolerance_warnings
from .._montecarlo.estimates.estimator import Estimator, by_differences, in_reverse
from .._montecarlo.estimates.splitting import Reaching
from .._montecarlo.few_people import few_people_warnings, is_a_handful
from .._montecarlo.measurement import Measurement
from .._montecarlo.plan import Plan, resumable
from .._montecarlo.prepare import moved_fit_warnings, prepare
from .._montecarlo.reducers.moments import Moments, half_width
from .._montecarlo.settings import Options, lists_options
from .._montecarlo.statistics.first_passage import LEVEL, FirstPassage
from .._montecarlo.trial import with_guards_if_needed
from .._results.extinction import Extinction
from .._results.record import record_of
from .._runtime.resuming import Place
from .._solve.grid import DEFAULT_SAVES, Grid, Inputs
from .level import checked_level
from .long_run.survival import measure_survival
from .over_posterior import posterior_points, spread_of

Method = Literal["auto", "plain", "splitting"]
_METHODS = ("auto", "plain", "splitting")
_BATCH_SIZE, _SWEEP_BATCH_SIZE = 2048, 256
_FEWEST_TO_SPLIT, _PATHS_A_DRAW = 128, 1024
_FIRST_BATCHES, _FIRST_GROUPS = 4, 12
# Below this probability splitting gives the smaller error for the same work.
_RARE = 0.02
_TOLERANCE = 0.015
# A step error below this share of the probability is left to the interval.
_NEGLIGIBLE = 0.01
_STEPS_BETWEEN_SPLITS = 10
_MOST_SPLITS_A_ROW = 200


@lists_options
def extinction_probability(
    model: Model,
    level: float | None = None,
    *,
    gradient: Sequence[str] = (),
    tolerance: float | None = None,
    method: Method = "auto",
    mean_time: bool = False,
    checkpoint: Place = None,
    **options: Unpack[Options],
) -> Extinction:
    """Estimate the probability that the infected total reaches `level` by `t_end`.

    The total is watched between steps too. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: the model to run.
        level: the default is a thousandth of the initial infected total, and 0 for a model
            with demographic noise or counts.
        gradient: parameters in which to give the derivative too, with its error bar. An array
            gives one for each entry, under a name such as "C[0-4,5-9]".
        tolerance: the half-width of the 95% interval to aim for, as a share of the probability.
            Without this or `paths`, the aim is 1.5%, within a limit on the work.
        method: "plain" sampling, or "splitting" for rare events. "auto" chooses.
        mean_time: also estimate the mean time to reach the level, however far beyond `t_end`.
        checkpoint: a file that keeps the work so far, from which the same call resumes.

    Returns:
        The probability as an `Estimate`, with its course over time.
    """
    moved = moved_fit_warnings(model, options)
    model, options = prepare(model, options)
    for message in moved:
        warn(message)
    plan = Plan.of(model, options, None, tolerance)
    names = parameters_named(model, gradient)
    if names:
        plan.require_known("gradient=")
    if mean_time:
        plan.require_known("mean_time=")
    question = Question(plan, stand_in(model), level, method)

    def measure(model: Model, seed: Numeric, wrt: tuple[str, ...]) -> Measurement[Course]:
        own = plan.but(model=model, seed=seed, differentiated=bool(wrt))
        return with_guards_if_needed(lambda plan: question.answer(plan, wrt or names), own)

    waiting, more_warnings = _mean_time(question) if mean_time else (None, [])
    own = {"level": question.level, "gradient": names, "method": method}
    with resumable(checkpoint, plan, command="extinction", **own) as plan:
        found = transformable(measure, question.warnings, plan)
    numbers = vars(as_probability(found.estimate())) | found.details._asdict()
    if is_traced(found):
        return Extinction.of(numbers, question.times, {}, {})
    over_draws, of_draws = _over_posterior(question, options)
    more_warnings = [*more_warnings, *of_draws]
    rows = np.transpose(found.gradient[:3] if found.gradient else np.empty((3, 0))).tolist()
    record = record_of(
        model,
        level=question.level,
        method=found.details.method,
        paths=found.diagnostics.paths,
        failed_paths=int(found.diagnostics.health.failed),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=float(found.diagnostics.dt),
        **({"mean_time": waiting.to_dict()} if waiting else {}),
        **({"posterior": over_draws} if over_draws else {}),
        **({"notes": []} if model.about.notes else {}),
        warnings=list(dict.fromkeys([*question.warnings(found), *more_warnings, *moved])),
    )
    entries = zip(entries_of(model, names), rows, strict=True)
    derivatives = {name: Estimate.normal(*row) for name, row in entries}
    return Extinction.of(numbers, question.times, derivatives, record)


def _over_posterior(asked: "Question", options: Options) -> tuple[Record, list[str]]:
    """The probability over a posterior's draws, and its warnings."""
    model = asked.known
    points, messages = posterior_points(model)
    spread: Record = {}
    if points:
        plan = Plan.of(model, {**options, "paths": _PATHS_A_DRAW}, None).but(points=points)
        with eagerly(), np.errstate(all="ignore"):
            question = Question(plan, model, asked.level, asked.method)
            found = question.answer(plan)
            messages += [f"over the posterior, {x}" for x in question.warnings(found)]
        spread = spread_of(as_probability(found.estimate()))
        if (unseen := np.mean(found.value == 0)) > 0.025:
            most = np.asarray(found.high)[found.value == 0].max()
            messages.append(
                f"over the posterior, no path reached the level at {unseen:.0%} of the draws; "
                f"their chance counts as 0, and may be up to {most:.2g}"
            )
    for message in messages:
        warn(message)
    return spread, messages


def _mean_time(question: "Question") -> tuple[Estimate, list[str]]:
    """It needs the whole of each path, so `t_end` and `paths` are left to the probability."""
    asked, run = question.plan, question.plan.model.run
    given = {k: x for k, x in asked.given.items() if k not in ("t_end", "paths")}
    span = max(asked.grid.span, run.t_end - run.t_start)
    steps = round(span / asked.grid.dt)
    plan = asked.but(
        given=given,
        grid=Grid(asked.grid.t_start, asked.grid.t_start + steps * asked.grid.dt, 2, steps),
    )
    passage = FirstPassage(plan.equations, question.infected, blurred=False)
    with eagerly(float64=False):
        survival = measure_survival(plan, passage, question.level, ("time",))
    warnings = list(survival.warnings("time", "the mean time"))
    if not survival.settled:
        warnings.append(
            f"the rate of extinction has not settled by t = {survival.fine.grid.t_end:.4g}, so the "
            "mean time, which assumes that it stays as it is, may be far off"
        )
    for message in warnings:
        warn(message)
    return survival.estimate("time"), warnings


def as_probability(estimate: Estimate) -> Estimate:
    """With its interval kept from 0 to 1."""
    xp = array_module(estimate.low)
    return dataclasses.replace(
        estimate, low=xp.maximum(estimate.low, 0), high=xp.minimum(estimate.high, 1)
    )


class Course(NamedTuple):
    """The probability by each time with its standard error, and whether paths were split."""

    curve: Numeric
    curve_stderr: Numeric
    split: Numeric

    @property
    def method(self) -> str:
        return "splitting" if self.split else "plain"


class Question:
    """All that is settled before any path is run."""

    def __init__(self, plan: Plan, known: Model, level: float | None, method: str) -> None:
        if method not in _METHODS:
            raise InputError(f"no method '{method}'; {suggest(method, _METHODS)}")
        self.plan, self.known, self.method, self.tolerance = plan, known, method, plan.tolerance
        self.infected = infected_of(known)
        self.level = checked_level(level, plan, known)
        grid = plan.grid
        rows = min(DEFAULT_SAVES, grid.saves)
        # Each split copies the past of any delay.
        between = max(_STEPS_BETWEEN_SPLITS, plan.scheme.history_slots // 4)
        self.stride = min(max(grid.steps_per_save // between, 1), _MOST_SPLITS_A_ROW)
        while plan.is_exact and grid.steps_per_save % self.stride:
            self.stride -= 1
        rows = grid.saves if plan.is_exact else rows
        self.grid = Grid.of(grid.t_start, grid.t_end, grid.dt, (rows - 1) * self.stride + 1)
        self.times = grid.times

    def answer(self, plan: Plan, wrt: tuple[str, ...] = ()) -> Measurement[Course]:
        """`auto` answers again at half the step, while its error is beyond the sampling error."""

        def attempt(halvings: int) -> Measurement[Course]:
            return self._at_one_step(plan.but(grid=self.grid.halved(halvings)), wrt)

        def is_too_coarse(found: Measurement[Course]) -> bool:
            if is_traced(found) or plan.points or not plan.may_refine:
                return False
            run = found.diagnostics
            affordable = run.paths * run.span / run.dt * plan.equations.cells <= BUDGET / 8
            allowed = max((found.high - found.low) / 2, _NEGLIGIBLE * found.value)
            return affordable and found.step_error.least(3) > allowed

        return refine_step(attempt, is_too_coarse)[1]

    def _at_one_step(self, plan: Plan, wrt: tuple[str, ...]) -> Measurement[Course]:
        """Sample plainly at first, and then by splitting if the event proves rare."""
        along_paths = bool(wrt) and not by_differences(plan.equations)
        moved = {name for action in plan.equations.actions for name in action.changed}
        if along_paths and (
            plan.equations.jumps or plan.equations.gammas or moved & {*self.infected}
        ):
            raise InputError(
                "there is no gradient here: a jump or an event can pass the level at once, which "
                "no single path shows; take differences over a sweep instead"
            )
        equations = (
            safe_to_differentiate(plan.equations, self.known) if along_paths else plan.equations
        )
        passage = FirstPassage(equations, self.infected, blurred=along_paths)
        size = plan.widened(_SWEEP_BATCH_SIZE if plan.points else _BATCH_SIZE, _FEWEST_TO_SPLIT)
        batches = _FIRST_BATCHES
        if reverse := in_reverse(plan.model, equations, wrt):
            paths = plan.paths if "paths" in plan.given else 4 * size
            least, batches = min(size, _FEWEST_TO_SPLIT), FEWEST_BATCHES
            size = max(reverse_batch_size(size, paths), least)
        sampler = Reaching(passage, len(self.times), self.stride)

        def inputs_of(model: Model) -> Inputs:
            inputs = plan.inputs_of(model)
            return inputs._replace(p={**inputs.p, LEVEL: self.level})

        paths = batches * size
        paths = min(paths, plan.paths) if "paths" in plan.given else paths
        estimator = Estimator.of(plan, equations, sampler, size, inputs_of, wrt, reverse, row=-1)
        estimator, outcome = estimator.first_look(paths, watched=-1)
        xp = array_module(outcome)
        rare = (~(outcome.summary.values.mean[..., 0, -1] >= _RARE)).any()
        split = rare if self.method == "auto" else xp.asarray(self.method == "splitting")
        estimator = dataclasses.replace(estimator, interacting=split)
        if xp is not np or split:
            groups = estimator.run(0, xp.where(split, _FIRST_GROUPS * size, 0))
            outcome = jax.tree.map(lambda a, b: xp.where(split, a, b), groups, outcome)

        def excess(values: Moments) -> Numeric:
            last = jax.tree.map(lambda x: x[..., -1], values)
            scale = xp.where(last.mean != 0, abs(last.mean), 1)
            widths = half_width(last.stderr, last.samples) / scale
            own = widths[..., 0] / (self.tolerance or _TOLERANCE)
            # A derivative is noisier, and a tolerance that the user gave is not meant for it.
            slopes = widths[..., 1:].max(axis=-1, initial=0) / (4 * _TOLERANCE)
            if equations.groups and wrt:
                # An array's small entries need only be sure beside its large ones.
                largest = xp.maximum(abs(last.mean[1:]).max(), 1e-30)
                slopes = (widths * scale)[1:].max() / largest / (4 * _TOLERANCE)
            return own if self.tolerance else xp.maximum(own, slopes)

        outcome = estimator.to_tolerance(outcome, excess)
        found, curve = estimator.measurement(outcome, -1), estimator.measurement(outcome)
        found = _with_interval(found._replace(value=xp.clip(found.value, 0, 1)), split)
        return found.detailed(Course(xp.clip(curve.value, 0, 1), curve.stderr, split))

    def warnings(self, found: Measurement[Course]) -> Iterator[str]:
        value, stderr = found.value, found.stderr
        yield from estimate_warnings(found, self.plan, "the probability", _NEGLIGIBLE * value)
        if is_a_handful(self.level):
            yield from few_people_warnings(self.known)
        if found.gradient and not by_differences(self.plan.equations):
            yield from jump_warnings(self.known.equations)
        if np.any((value > 0) & (stderr > 0.3 * value)):
            yield "a few paths decide this probability, so its error bar is rough; use more paths"
        if self.tolerance:
            width = half_width(stderr, found.samples) / np.where(value > 0, value, np.inf)
            yield from tolerance_warnings(found.diagnostics, width / self.tolerance)


def _with_interval(found: Measurement[None], split: Numeric) -> Measurement[None]:
    """Wilson's for plain sampling, and Student's on the logarithm for splitting."""
    xp, paths = array_module(found), found.diagnostics.health.paths
    p, stderr = found.value, xp.nan_to_num(found.stderr)
    usable = (stderr > 0) & (p > 0) & (p < 1)
    size = xp.where(usable & ~split, p * (1 - p) / xp.where(usable, stderr, 1) ** 2, paths)
    # Where nearly every path ends alike, the spread that was seen says little.
    size = xp.where(xp.minimum(p, 1 - p) * paths < 20, paths, size)
    shift = Z95**2 / size
    centre, half = p + shift / 2, xp.sqrt(shift * p * (1 - p) + shift**2 / 4)
    factor = xp.exp(half_width(stderr, found.samples) / xp.where(usable, p, 1))
    low = xp.where(split & usable, p / factor, (centre - half) / (1 + shift))
    high = xp.where(split & usable, p * factor, (centre + half) / (1 + shift))
    return found._replace(low=xp.clip(low, 0, p), high=xp.clip(high, p, 1))
