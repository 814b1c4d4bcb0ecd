"""Turn a sampler into estimates, with their derivatives, their step errors and their health."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._base.estimate import Z95
from ..._base.graphs import is_traced
from ..._base.kernels import call_compiled
from ..._base.numbers import array_module
from ..._base.types import Numeric, PyTree
from ..._model.entries import entries_of, number_at, with_numbers
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..._solve.discontinuities import has_discontinuities
from ..._solve.grid import Inputs, Segments
from ..._solve.propagator import PathStatistic
from ..._solve.random.normals import Stream
from ..._solve.resolution import halvings_to_resolve
from ..._solve.reverse.adjoint import rows_kept
from ..._solve.reverse.allowed import allows_reverse_mode
from ..controller import (
    BUDGET,
    GROSS_ERROR,
    MOST_HALVINGS,
    SWEEP_BUDGET,
    paths_for_tolerance,
    refine_step,
    refine_traced,
    twin_share,
)
from ..derivatives.derived import is_nudged
from ..derivatives.differences import Differences
from ..derivatives.obstacles import check_differentiable
from ..derivatives.reverse import FEWEST_BATCHES, MOST_FORWARD, Pullback
from ..diagnostics import CERTAIN
from ..measurement import Diagnostics, Gradient, Measurement, StepError
from ..plan import Plan
from ..reducers.moments import Moments, half_width
from ..reducers.tails import largest_share
from ..runner import Outcome, Task, run_traced
from .sampling import (
    Independent,
    Kernel,
    Request,
    Sampler,
    Samples,
    sample_forward,
    sample_in_reverse,
)

# At least one batch in so many also runs at half the step.
_HALVED_EVERY = 8
# Among few batches, one may hold so many times an equal share of the variance, beyond the usual.
# An infinite slope can make a heavy tail, so less is then put down to chance.
_BY_CHANCE, _BY_CHANCE_IF_NUDGED = 7, 1
# A core goes back through several batches at once, up to so many values and so many batches.
_VALUES_IN_REVERSE, _MOST_IN_REVERSE = 1100, 4


def estimate_statistics(
    plan: Plan, statistics: tuple[PathStatistic, ...], batch_size: int
) -> Measurement[None]:
    """The mean of each scalar path statistic over the plan's paths, at a step that will do."""
    estimator = Estimator.of(plan, plan.equations, Independent(statistics), batch_size)
    estimator, outcome = estimator.first_look(plan.paths)
    return estimator.measurement(outcome)


@dataclass(frozen=True)
class Estimator:
    """A kernel with its inputs. In a sweep, these and all results have a leading axis of points.

    A checkpoint's work is taken up only under the `label` that it was done with.
    """

    plan: Plan
    kernel: Kernel
    inputs: Inputs
    directions: PyTree = None
    interacting: Numeric = False
    halved_every: Numeric = _HALVED_EVERY
    label: str = ""

    @staticmethod
    def of(
        plan: Plan,
        equations: Equations,
        sampler: Sampler,
        batch_size: int,
        inputs_of: Callable[[Model], Inputs] | None = None,
        wrt: tuple[str, ...] = (),
        reverse: bool = False,
        milstein: bool = True,
        row: int = 0,
    ) -> "Estimator":
        """Prepare to sample the plan's equations, or some that were derived from them.

        Args:
            inputs_of: gives a model's inputs, if they are not the plan's usual ones.
            wrt: those of `numbers_of(model)`, or entries of them, to take derivatives in.
            reverse: whether to take them in reverse mode, as `in_reverse` advises.
            milstein: whether `auto` adds Milstein's term, which far tails and growth rates need.
            row: the one whose gradient is wanted, where reverse mode gives only one.
        """
        scheme, inputs_of = plan.scheme.on(equations, milstein), inputs_of or plan.inputs_of
        if wrt:
            check_differentiable(plan.model, wrt)
            if by_differences(equations):
                differences = Differences.of(inputs_of, plan.model, wrt)
                given = differences.centre, differences
            elif reverse:
                inputs, pullback = Pullback.of(inputs_of, plan.model, wrt, row)
                given = inputs, dataclasses.replace(pullback, with_twins=not plan.differentiated)
            else:
                given = _differentiate(inputs_of, plan.model, entries_of(plan.model, wrt))
        else:
            # The points of a sweep share their steps, unless step changes fall at different times.
            own = 0 if has_discontinuities(plan.equations) else None
            axes = Inputs._make((0, 0, Segments(0, 0, 0, own, own, own)))
            given = over_points(plan, inputs_of, axes), None
        # Estimates are in float64 unless that is declined, or JAX is tracing without it.
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if plan.float64 is False else np.float64)
        inputs, directions = (each and each.astype(dtype) for each in given)
        moving = directions.moving if isinstance(directions, Pullback) else None
        kernel = Kernel(equations, scheme, sampler, batch_size, plan.points is not None, moving)
        return Estimator(plan, kernel, inputs, directions)  # pyright: ignore[reportArgumentType]

    @property
    def steps(self) -> Numeric:
        return self.inputs.segments.steps.sum(-1).max()

    def first_look(
        self, paths: Numeric, watched: int | None = None
    ) -> tuple["Estimator", Outcome[Samples]]:
        """Run some paths, and return them with the estimator that should go on from there.

        `auto` halves the step while it has to hold the drift back, or while the error in the
        `watched` row is gross.
        """

        def refined(halvings: Numeric) -> Estimator:
            inputs, directions = (
                x and x.refined(2**halvings) for x in (self.inputs, self.directions)
            )
            return dataclasses.replace(self, inputs=inputs, directions=directions)

        def attempt(halvings: Numeric) -> Outcome[Samples]:
            return refined(halvings).run(0, paths)

        def is_too_coarse(outcome: Outcome[Samples]) -> Numeric:
            if watched is None:
                return self.diagnostics(outcome).overdraws()
            values, gaps = jax.tree.map(lambda x: x[0, watched], outcome.summary)
            gross = StepError.of(gaps).least(CERTAIN) > GROSS_ERROR * (
                abs(values.mean) + values.sd / 10
            )
            return gross | self.diagnostics(outcome).overdraws()

        if self.kernel.over_points or not self.plan.may_refine:
            halvings, outcome = 0, attempt(0)
        elif is_traced((self.inputs, self.plan.seed)):
            halvings, outcome = refine_traced(attempt, is_too_coarse)
        else:
            least = halvings_to_resolve(
                self.plan.equations, self.plan.extremes, self.inputs.segments
            )
            allowed = range(least, max(least, MOST_HALVINGS) + 1)
            halvings, outcome = refine_step(attempt, is_too_coarse, allowed)
        xp, share = array_module(outcome), twin_share(_scatter(outcome.summary).max())
        every = xp.clip(1 / xp.maximum(share, 1e-9), 2, _HALVED_EVERY).astype(np.int32)
        return dataclasses.replace(refined(halvings), halved_every=every), outcome

    def run(self, first: Numeric, end: Numeric) -> Outcome[Samples]:
        """Run the paths from `first`, which starts a batch, up to `end`."""
        size = self.kernel.batch_size
        if is_traced(
            (self.inputs, self.plan.seed, first, end, self.interacting, self.halved_every)
        ):

            def run(index: Numeric) -> Outcome[Samples]:
                request = self.request(jnp.asarray(first + index * size, jnp.int32), end)
                return self.sample(self.inputs, request)

            return run_traced(run, -((first - end) // size))
        groups = self.plan.runner.run(_Sampling(self, range(int(first), int(end), size)))
        if not self.kernel.over_points:
            return jax.tree.map(np.asarray, groups[0])
        return jax.tree.map(lambda *each: np.concatenate(each)[: self.plan.point_count], *groups)

    def sample(self, inputs: Inputs, request: Request, width: int = 1) -> Outcome[Samples]:
        """Run one launch, of so many batches."""
        sample = sample_in_reverse if self.kernel.moving else sample_forward
        kernel = dataclasses.replace(self.kernel, width=width)
        return sample(kernel, inputs, self.directions, request)

    def batches_at_once(self, size: int, batches: int) -> int:
        """How many of so many batches, of that many paths each, share a launch."""
        plan, kernel = self.plan, self.kernel
        if not kernel.moving:
            return plan.batches_at_once(size, batches)
        if plan.accelerated:
            rows = rows_kept(self.inputs.segments, kernel.moving.slots)
            values = rows * kernel.equations.layout.size(kernel.equations.states)
            return plan.batches_at_once(size, batches, values)
        # Small batches spend their time starting kernels. One width for all saves compiling.
        filling = _VALUES_IN_REVERSE // (size * kernel.equations.cells)
        return max(min(filling, FEWEST_BATCHES // plan.runner.workers, _MOST_IN_REVERSE), 1)

    def request(self, start: Numeric, end: Numeric) -> Request:
        xp, size = (
            array_module(start, end, self.interacting, self.halved_every),
            self.kernel.batch_size,
        )
        paths = xp.asarray(xp.minimum(end - start, size), np.int32)
        every = xp.where(self.interacting, 2, self.halved_every)
        halved = xp.asarray(start // size % every == 0) & self.plan.with_half_step
        return Request(
            Stream.of(self.plan.seed, start), paths, halved, xp.asarray(self.interacting)
        )

    def to_tolerance(
        self, so_far: Outcome[Samples], excess: Callable[[Moments], Numeric]
    ) -> Outcome[Samples]:
        """Add paths, up to the user's number or else until the intervals are narrow enough.

        Args:
            excess: gives the width of each interval over the width that is wanted.
        """
        plan, size, xp = self.plan, self.kernel.batch_size, array_module(so_far)
        values, paths = so_far.summary.values, so_far.health.paths.max().astype(int)
        if "paths" in plan.given:
            wanted = xp.maximum(paths, plan.paths)
        else:
            budget = min(BUDGET * max(plan.point_count / 4, 1), SWEEP_BUDGET) / plan.point_count
            # Resampling and each derivative cost about as much again as the steps themselves.
            runs = MOST_FORWARD if self.kernel.moving else values.mean.shape[-2]
            budget /= (1 + self.interacting) * runs * plan.equations.cells
            budget /= 1 + plan.scheme.history_slots / 64
            most = 2**31 - 2 * size if plan.tolerance else budget / self.steps
            if plan.tolerance:
                # What the user asked for is the whole interval, with the step error's own error.
                every = xp.where(self.interacting, 2, self.halved_every)
                factor = xp.sqrt(1 + 4 * every * _scatter(so_far.summary) ** 2)
                values = values._replace(spread=values.spread * factor[..., None, None])
            wanted = paths_for_tolerance(paths, excess(values), most, size)
        wanted = xp.where(self.interacting, -(-wanted // size) * size, wanted)
        if xp is np and wanted == paths:
            return so_far
        return _merged(so_far, self.run(paths, wanted))

    def diagnostics(self, outcome: Outcome[Samples]) -> Diagnostics:
        segments = self.inputs.segments
        dt = array_module(segments).where(segments.steps > 0, segments.dt, 0).max()
        span = segments.t_end[..., -1] - segments.t_start[..., 0]
        return Diagnostics(outcome.health, dt, span, segments.dt.dtype == np.float64)

    def measurement(
        self, outcome: Outcome[Samples], rows: int | slice = slice(None)
    ) -> Measurement[None]:
        """The estimates in some rows, with Student's intervals."""
        values, gaps = jax.tree.map(lambda x: x[..., rows], outcome.summary)
        xp = array_module(outcome)
        error = StepError.of(gaps._replace(mean=xp.where(gaps.samples > 0, gaps.mean, 0)))
        # Paths that interact leave few twins, whose scatter is itself unsure.
        error = error._replace(stderr=half_width(error.stderr, gaps.samples) / Z95)
        columns = xp.where(values.samples > 0, values.mean, xp.nan), values.stderr, *error
        own = (slice(None), 0) if self.kernel.over_points else 0
        value, stderr, *step_error, samples = (x[own] for x in (*columns, values.samples))
        gradient = None
        if self.directions:
            gradient = Gradient(*(x[1:] for x in (*columns[:3], largest_share(values))))
        if gradient and self.kernel.moving:
            # Each batch is one sample, so there are few, and their scatter is itself unsure.
            stderrs = half_width(gradient.stderr, values.samples[1:]) / Z95
            by_chance = _BY_CHANCE_IF_NUDGED if is_nudged(self.kernel.equations) else _BY_CHANCE
            largest = gradient.largest - by_chance / xp.maximum(values.samples[1:], 1)
            gradient = gradient._replace(stderr=stderrs, largest=largest)
        if gradient and isinstance(self.directions, Differences):
            count = len(self.directions.widths)
            gradient = Gradient._make([*(x[:count] for x in gradient[:4]), gradient.value[count:]])
        interval = (value + side * half_width(stderr, samples) for side in (-1, 1))
        rest = StepError(*step_error), samples, self.diagnostics(outcome), gradient, None
        return Measurement._make((value, stderr, *interval, *rest, np.nan))


def _merged(one: Outcome[Samples], other: Outcome[Samples]) -> Outcome[Samples]:
    return Outcome(one.summary.merge(other.summary), one.health.merge(other.health))


def by_differences(equations: Equations) -> bool:
    """Whether their derivatives are taken by `Differences`, and not along each path."""
    return equations.demographic == "diffusion"


def in_reverse(
    model: Model, equations: Equations, wrt: tuple[str, ...], *statistics: PathStatistic
) -> bool:
    """Whether derivatives in these numbers are best taken in reverse mode, a batch at a time.

    Args:
        statistics: any that hold a function of the user's.
    """
    many = sum(np.size(number_at(model, key)) for key in wrt) > MOST_FORWARD
    # Reverse mode does not retrace the past of a delay.
    is_wanted = many and not (by_differences(equations) or model.equations.delays)
    return is_wanted and allows_reverse_mode(model, model.equations, statistics)


@np.errstate(all="ignore")
def _scatter(samples: Samples) -> Numeric:
    """The standard deviation of the twins' gaps over that of the values, at each point."""
    xp = array_module(samples)
    gaps, values = (xp.nan_to_num(x.sd[..., 0, :]).max(-1) for x in (samples.gaps, samples.values))
    return xp.minimum(gaps / xp.where(values > 0, values, 1), 1.5)


class _Sampling(Task[Samples]):
    """Each batch of paths, for each group of a sweep's points."""

    def __init__(self, estimator: Estimator, starts: range) -> None:
        self.estimator, self.starts = estimator, starts
        kernel, points = estimator.kernel, estimator.plan.point_count
        half = 1 << max((points - 1).bit_length() - 1, 0)
        most = max(
            kernel.scheme.tuning.most_paths // kernel.batch_size // kernel.equations.cells, 1
        )
        # Small sweeps all have groups of four, so that they share their compiled code.
        self.firsts = range(
            0, points, min(most, half) if points > 32 or most < 4 <= kernel.equations.cells else 4
        )
        if estimator.plan.accelerated:
            self.firsts = range(0, points, min(most, 1 << (points - 1).bit_length()))
        size = kernel.batch_size * min(self.firsts.step, points)
        self.width = estimator.batches_at_once(size, len(starts))
        # A launch takes as long as its slowest batch, so those with twins are launched together.
        launches = len(starts) // self.width // estimator.plan.runner.workers
        self.launches = min(max(launches, 1), _HALVED_EVERY) if self.width > 1 else 1
        self.groups, self.end = len(self.firsts), len(self.firsts) * len(starts)
        splitting = bool(estimator.interacting)
        self.key = f"{starts}, {self.firsts}, {estimator.steps} steps, splitting {splitting}"
        self.key += estimator.label

    def batches(self, first: int) -> Iterator[range]:
        """Each is a launch or a few, whose batches of paths are of the same points."""
        most = self.width * self.launches
        while first < self.end:
            end = min(first + most, (first // len(self.starts) + 1) * len(self.starts))
            yield range(first, end)
            first = end

    def run(self, batch: range) -> Outcome[Samples]:
        own, (p, y0, segments) = self.estimator, self.estimator.inputs
        group, place = divmod(batch.start, len(self.starts))
        if own.kernel.over_points:
            chosen = np.arange(self.firsts.step) + self.firsts[group]
            chosen = np.minimum(chosen, own.plan.point_count - 1)
            segments = Segments(*(x[chosen] if x.ndim == 2 else x for x in segments))
            p, y0 = jax.tree.map(lambda x: x[chosen], (p, y0))
        starts = self.starts[place : place + len(batch)]
        requests = [own.request(start, self.starts.stop) for start in starts]
        order = sorted(range(len(starts)), key=lambda k: not requests[k].with_half_step)
        found: dict[int, Outcome[Samples]] = {}
        with jax.enable_x64(segments.dt.dtype == np.float64):
            for first in range(0, len(order), self.width):
                together = order[first : first + self.width]
                each = self._launch(Inputs(p, y0, segments), [requests[k] for k in together])
                found |= zip(together, each, strict=True)
        return functools.reduce(_merged, (found[k] for k in sorted(found)))

    def _launch(self, inputs: Inputs, requests: list[Request]) -> list[Outcome[Samples]]:
        own = self.estimator
        if self.width == 1:
            found = [jax.device_get(own.sample(inputs, requests[0]))]
        else:
            request = Request.stacked(requests + requests[-1:] * (self.width - len(requests)))
            each = jax.device_get(own.sample(inputs, request, self.width))
            found = [jax.tree.map(operator.itemgetter(k), each) for k in range(len(requests))]
        for request, ((values, gaps), health) in zip(requests, found, strict=True):
            lost_twins = request.with_half_step & (gaps.samples < values.samples)
            own.plan.check_trial(health.failed.any() or lost_twins[..., 0, :].any())
        return jax.tree.map(lambda x: np.asarray(x, float), found)

    def empty(self) -> Samples:
        return Samples()

    def merge(self, summary: Samples, more: Samples, batch: range) -> Samples:
        return summary.merge(more)

    def group_of(self, batch: range) -> int:
        return batch.start // len(self.starts)


def over_points(plan: Plan, function: Callable[[Model], PyTree], out_axes: PyTree = 0) -> PyTree:
    """Evaluate a function of the model, at each point of a sweep if this is one."""
    if not plan.points:
        return function(plan.model)

    def at(point: Values) -> PyTree:
        return function(plan.model.with_parameters(point))

    return jax.device_get(call_compiled(jax.vmap(at, out_axes=out_axes), dict(plan.points)))


def _differentiate(
    inputs_of: Callable[[Model], Inputs], model: Model, wrt: tuple[str, ...]
) -> tuple[Inputs, Inputs]:
    """The inputs, and their derivative in each number along a leading axis."""

    def inputs_at(values: tuple[Numeric, ...]) -> Inputs:
        return inputs_of(with_numbers(model, dict(zip(wrt, values, strict=True))))

    values = tuple(jnp.asarray(number_at(model, name), float) for name in wrt)
    # equinox leaves None for what does not move, where JAX would fill in zeros.
    along = eqx.filter_vmap(
        lambda unit: eqx.filter_jvp(inputs_at, (values,), (tuple(unit),)),
        out_axes=(None, eqx.if_array(0)),
    )
    return call_compiled(along, np.eye(len(wrt)))
