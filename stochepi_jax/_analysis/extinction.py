"""`extinction_probability`: the chance that the infection falls to a level by a time."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError, known, suggest
from .._base.estimate import Z95, Estimate
from .._base.graphs import eagerly, is_traced
from .._base.numbers import array_module, finite
from .._deterministic.disease_free import infected_of
from .._model.equations import Equations, Values
from .._model.model import Model
from .._montecarlo.derivatives.derived import jump_warnings, safe_to_differentiate
from .._montecarlo.derivatives.transformable import Numbers, places_of, stand_in, transformable
from .._montecarlo.doubts import doubts_about, unmet_tolerance
from .._montecarlo.ensemble.trajectories import Inputs
from .._montecarlo.estimates.estimator import Job, half_width
from .._montecarlo.estimates.samplers import Reaching
from .._montecarlo.estimates.sampling import Running
from .._montecarlo.plan import Options, Plan, resumable
from .._montecarlo.prepare import prepare
from .._montecarlo.statistics.first_passage import LEVEL, FirstPassage
from .._results.extinction import Extinction
from .._results.record import record_of
from .._runtime.resuming import Place
from .._solve.grid import DEFAULT_SAVES, Grid

Method = Literal["auto", "plain", "splitting"]
_METHODS = ("auto", "plain", "splitting")
_LANES, _SWEEP_LANES = 2048, 256
_FIRST_TILES, _FIRST_GROUPS = 4, 12
# Below this probability splitting gives the smaller error for the same work.
_RARE = 0.02
_TOLERANCE = 0.015
_STEPS_BETWEEN_SPLITS = 10
_MOST_SPLITS_A_ROW = 200
DEFAULT_LEVEL_SHARE = 1e-3


def extinction_probability(
    model: Model,
    level: float | None = None,
    *,
    gradient: Sequence[str] = (),
    tolerance: float | None = None,
    method: Method = "auto",
    checkpoint: Place = None,
    **options: Unpack[Options],
) -> Extinction:
    """The probability that the infected total reaches `level` by `t_end`, watched continuously.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        level: the default is a thousandth of the initial infected total, and 0 for a model
            with demographic noise or counts.
        gradient: parameters in which to give the derivative too, with its error bar.
        tolerance: the half-width of the 95% interval to aim for, as a share of the probability.
            Without this or `paths`, the aim is 1.5%, within a limit on the work.
        method: "plain" sampling, or "splitting" for rare events. "auto" chooses.
        checkpoint, options: as for `simulate`.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves=None).with_tolerance(tolerance)
    names = known(gradient, model.parameters, "parameter", model.name)
    if names:
        plan.require_known("gradient=")
    question = Question(plan, stand_in(model), level, method)

    def estimator(model: Model, seed: Any, wrt: tuple[int, ...]) -> Numbers:
        return question.answer(plan.but(model=model, seed=seed), wrt or places_of(model, names))

    own = {"level": question.level, "gradient": names, "method": method}
    with resumable(checkpoint, plan, command="extinction", **own) as plan:
        numbers = transformable(estimator, question.doubts, model, plan.seed)
    if is_traced(numbers):
        return Extinction.of(numbers, question.times, {}, {})
    slopes = {
        name: Estimate.normal(
            *(float(numbers[f"slope{x}"][k]) for x in ("", "_stderr", "_step_error"))
        )
        for k, name in enumerate(names)
    }
    record = record_of(
        model,
        level=question.level,
        method="splitting" if numbers["interacting"] else "plain",
        paths=int(numbers["paths"]),
        failed_paths=int(numbers["failed_paths"]),
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=float(numbers["dt"]),
        warnings=list(question.doubts(numbers)),
    )
    return Extinction.of(numbers, question.times, slopes, record)


class Question:
    """All that is settled before any path is run."""

    def __init__(self, plan: Plan, known: Model, level: Any, method: Any) -> None:
        if method not in _METHODS:
            raise InputError(f"no method '{method}'; {suggest(method, _METHODS)}")
        self.known, self.method, self.tolerance = known, method, plan.tolerance
        self.infected = infected_of(known)
        self.level = self._checked(level, plan)
        grid = plan.grid
        rows = min(DEFAULT_SAVES, grid.saves)
        # Each split copies the past of any delay.
        between = max(_STEPS_BETWEEN_SPLITS, plan.scheme.history_slots // 4)
        self.stride = min(max(grid.steps_per_save // between, 1), _MOST_SPLITS_A_ROW)
        self.grid = Grid.of(grid.t_start, grid.t_end, grid.dt, (rows - 1) * self.stride + 1)
        self.times = grid.times

    def answer(self, plan: Plan, wrt: tuple[int, ...] = ()) -> Numbers:
        plan = plan.but(grid=self.grid)
        if wrt and (plan.equations.jumps or plan.equations.gammas):
            raise InputError(
                "there is no gradient here: a jump can pass the level at once, which no single "
                "path shows; take differences over a sweep instead"
            )
        equations = safe_to_differentiate(plan.equations, self.known) if wrt else plan.equations
        passage = FirstPassage(equations, self.infected, blurred=bool(wrt))
        batch_size = plan.batch_size(_SWEEP_LANES if plan.points else _LANES)
        kernel = plan.kernel(equations, Reaching(passage, len(self.times), self.stride), batch_size)

        def prepare(model: Model) -> Inputs:
            inputs = plan.inputs_of(model)
            return inputs._replace(p={**inputs.p, LEVEL: self.level})

        job = Job.of(plan, kernel, prepare, wrt)
        paths = _FIRST_TILES * batch_size
        paths = min(paths, plan.paths) if "paths" in plan.given else paths
        job, sums = job.first_look(paths)
        xp = array_module(sums)
        rare = (sums.values.mean[..., 0, -1] < _RARE).any()
        split = rare if self.method == "auto" else xp.asarray(self.method == "splitting")
        job = job.but(interacting=split)
        if xp is not np or split:
            groups = job.run(0, xp.where(split, _FIRST_GROUPS * batch_size, 0))
            sums = jax.tree.map(lambda a, b: xp.where(split, a, b), groups, sums)
            paths = xp.where(split, _FIRST_GROUPS * batch_size, paths)

        def excess(values: Running) -> Any:
            last = jax.tree.map(lambda x: x[..., -1], values)
            widths = half_width(last.stderr, last.size) / xp.where(
                last.mean != 0, abs(last.mean), 1
            )
            own = widths[..., 0] / (self.tolerance or _TOLERANCE)
            # A derivative is noisier, and a tolerance that the user gave is not meant for it.
            slopes = widths[..., 1:].max(axis=-1, initial=0) / (4 * _TOLERANCE)
            return own if self.tolerance else xp.maximum(own, slopes)

        sums, paths = job.to_tolerance(sums, paths, excess)
        numbers, curve = job.numbers(sums, paths, -1), job.numbers(sums, paths, slice(None))
        numbers["value"] = xp.clip(numbers["value"], 0, 1)
        numbers["low"], numbers["high"] = _interval(numbers, paths, split)
        curves = {"curve": xp.clip(curve["value"], 0, 1), "curve_stderr": curve["stderr"]}
        return numbers | curves | {"interacting": split}

    def doubts(self, numbers: Numbers) -> Iterator[str]:
        yield from doubts_about(numbers, "the probability", 1e-3 * numbers["value"])
        if np.size(numbers.get("slope", [])):
            yield from jump_warnings(self.known.equations)
        value, stderr = numbers["value"], numbers["stderr"]
        if np.any((value > 0) & (stderr > 0.3 * value)):
            yield "a few paths decide this probability, so its error bar is rough; use more paths"
        if self.tolerance:
            width = half_width(stderr, numbers["samples"]) / np.where(value > 0, value, np.inf)
            yield from unmet_tolerance(numbers, width / self.tolerance)

    def _checked(self, level: Any, plan: Plan) -> float:
        start = sum(self.known.initial[name] for name in self.infected)
        if level is None and plan.equations.demographic:
            level = 0.0
        if level is None:
            if is_traced([plan.model.initial[name] for name in self.infected]):
                raise InputError("the initial infection is traced by JAX; give a level")
            level = DEFAULT_LEVEL_SHARE * start
        level = finite(level, "level")
        if level < 0:
            raise InputError(f"level is {level:g}; make it 0 or more")
        if 0 < level < 1e-100:
            raise InputError(f"level is {level:g}; the least is 1e-100")
        if level == 0 and start > 0 and not self._can_reach_zero(plan):
            raise InputError(
                f"the infection in {self.known.name} never reaches exactly 0: its drift and noise "
                "shrink in proportion to it, so it can only fade. Choose a level that stands for "
                f"none, such as one person, or {DEFAULT_LEVEL_SHARE * start:g} here"
            )
        return level

    def _can_reach_zero(self, plan: Plan) -> bool:
        if plan.equations.demographic or plan.equations.jumps:
            return True
        p, y = dict(self.known.parameters), self.known.start()
        with eagerly():
            pulls = _pulls(self.known.equations, self.infected, plan.grid.times, y, p)
            return bool(pulls[1] > 10 * pulls[0])


@jax.jit(static_argnums=(0, 1))
def _pulls(
    equations: Equations, infected: tuple[str, ...], times: Any, y: Values, p: Values
) -> Any:
    """The outflow and noise of the infected, per head, when there are few and far fewer."""

    def at(t: Any, share: Any) -> Any:
        few = {**y, **{name: share * sum(y[each] for each in infected) for name in infected}}
        fields = [equations.drift(t, few, p), *equations.diffusion(t, few, p).values()]
        drift, *noises = (sum(field.get(name, 0.0) for name in infected) for field in fields)
        return (jnp.maximum(-drift, 0) + sum(map(abs, noises))) / share

    return jnp.stack([jax.vmap(at, in_axes=(0, None))(times, s).max() for s in (1e-20, 1e-60)])


def _interval(numbers: Numbers, paths: Any, split: Any) -> tuple[Any, Any]:
    """Wilson's for plain sampling, and Student's on the logarithm for splitting."""
    xp = array_module(numbers)
    p, stderr = numbers["value"], xp.nan_to_num(numbers["stderr"])
    usable = (stderr > 0) & (p > 0) & (p < 1)
    size = xp.where(usable & ~split, p * (1 - p) / xp.where(usable, stderr, 1) ** 2, paths)
    # Where nearly every path ends alike, the spread that was seen says little.
    size = xp.where(xp.minimum(p, 1 - p) * paths < 20, paths, size)
    shift = Z95**2 / size
    centre, half = p + shift / 2, xp.sqrt(shift * p * (1 - p) + shift**2 / 4)
    factor = xp.exp(half_width(stderr, numbers["samples"]) / xp.where(usable, p, 1))
    low = xp.where(split & usable, p / factor, (centre - half) / (1 + shift))
    high = xp.where(split & usable, p * factor, (centre + half) / (1 + shift))
    return xp.clip(low, 0, p), xp.clip(high, p, 1)
