"""The kernel behind every estimate: one batch's samples, their derivatives and their step error."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.numbers import array_module
from ..._base.types import Numeric, PyTree
from ..._base.xla import compiled
from ..._model.equations import Equations, Values
from ..._solve.grid import Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.loop import FixedStepLoop, Renormalize
from ..._solve.propagator import Batch, PathHealth, PathStatistic, finalize, propagate
from ..._solve.random.antithetic import pair_means, partners
from ..._solve.random.normals import Stream
from ..._solve.schemes import Scheme
from ..derivatives.differences import Differences
from ..derivatives.reverse import Pullback, floats_and_rest
from ..measurement import Health
from ..reducers.moments import Moments
from ..runner import Outcome

_POINTS = "points"


class Samples(NamedTuple):
    """Moments of shape (1 + directions, rows): of the values, and then of each derivative.

    `gaps` holds their excess over the run at half the step.
    """

    values: Moments = Moments()
    gaps: Moments = Moments()

    def merge(self, other: "Samples") -> "Samples":
        return Samples(*map(Moments.merge, self, other))


class Request(NamedTuple):
    """What to do with one batch. The first `paths` count; `interacting` ones are resampled."""

    stream: Stream
    paths: Numeric
    with_half_step: Numeric
    interacting: Numeric


class Sampler(Protocol):
    """Takes samples from a batch. It must be hashable."""

    def __call__(
        self, kernel: "Kernel", inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        """Values of shape (2, rows, paths), at the step and at half of it, and health likewise."""
        ...


@dataclass(frozen=True)
class Kernel:
    """All that the compiled code depends on. With `over_points`, inputs have a leading axis."""

    equations: Equations
    scheme: Scheme
    sampler: Sampler
    batch_size: int
    over_points: bool = False


@dataclass
class CoupledLevels:
    """A propagator of a batch at the step and at half of it, on the same Brownian paths.

    The two levels lie along a leading axis.
    """

    kernel: Kernel
    inputs: Inputs
    request: Request
    statistics: tuple[PathStatistic, ...] = ()
    renormalize: Renormalize | None = None

    def first(self) -> Batch:
        """The batch at the start of the run."""
        segments = self.inputs.segments
        return self.start(self.inputs.y0, segments.t_start[0], segments.dt[0])

    def start(self, y0: Values, t: Array, dt: Array) -> Batch:
        levels = (self._loop(halved).start(y0, t, dt) for halved in (False, True))
        return jax.tree.map(lambda *both: jnp.stack(both), *levels)

    def advance(self, batch: Batch, segment: Segments) -> Batch:
        def one(level: Batch, halved: Array) -> Batch:
            refined = segment.refined(1 + halved.astype(jnp.int32))
            steps = refined.steps * (~halved | self.request.with_half_step)
            own = refined._replace(dt=refined.dt.astype(segment.dt.dtype), steps=steps)
            return self._loop(halved).advance(level, own)

        return lax.map(lambda both: one(*both), (batch, jnp.array([False, True])))

    def health(self, batch: Batch) -> PathHealth:
        return self._loop(False).health(batch)

    def _loop(self, halved: Numeric) -> FixedStepLoop:
        kernel, stream = self.kernel, self.request.stream._replace(halved=halved)
        p = with_history_times(self.inputs.p, self.inputs.segments, jnp.where(halved, 0.5, 1.0))
        own = self.statistics, self.renormalize, _POINTS if kernel.over_points else None
        return FixedStepLoop(kernel.equations, kernel.scheme, p, stream, kernel.batch_size, *own)


@dataclass(frozen=True)
class Independent:
    """The sampler of independent paths, with a row for each scalar path statistic."""

    statistics: tuple[PathStatistic, ...]

    def __call__(
        self, kernel: Kernel, inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        levels, end = CoupledLevels(kernel, inputs, request, self.statistics), inputs.segments.t_end
        batch = propagate(levels, levels.first(), inputs.segments)[0]
        rows = jax.vmap(
            lambda x: finalize(kernel.equations, self.statistics, x, end[-1], inputs.p)
        )(batch)
        return jnp.stack(rows, axis=1).astype(end.dtype), levels.health(batch)


@compiled(static=1)
def sample_batch(
    kernel: Kernel, inputs: Inputs, directions: PyTree, request: Request
) -> Outcome[Samples]:
    """Run one batch at each point, and summarise it.

    Args:
        directions: None, `Differences`, or derivatives of the inputs along a leading axis. Entries
            that do not change are None, so that no work goes into them.
    """

    def at_one_point(inputs: Inputs) -> Outcome[Samples]:
        values, health = _with_derivatives(kernel, inputs, directions, request)
        return _summarised(kernel, request, values, health)[0]

    if not kernel.over_points:
        return at_one_point(inputs)
    axes = Inputs._make((0, 0, Segments(*(0 if x.ndim == 2 else None for x in inputs.segments))))
    return jax.vmap(at_one_point, in_axes=(axes,), axis_name=_POINTS)(inputs)


def sample_in_reverse(
    kernel: Kernel, inputs: Inputs, pullback: Pullback, request: Request
) -> Outcome[Samples]:
    """As `sample_batch`, with a derivative in each of the pullback's numbers, for its row alone."""
    (own, health), by_inputs = _with_gradients(kernel, pullback.row, inputs, request)
    value, gap = (pullback(jax.tree.map(lambda x, k=k: x[k], by_inputs)) for k in (0, 1))
    xp = array_module(own, value)

    def joined(moments: Moments, slopes: Numeric) -> Moments:
        moments = jax.tree.map(xp.asarray, moments)
        slopes = xp.asarray(slopes, moments.mean.dtype)[:, None]
        rows = xp.arange(moments.mean.shape[1])
        slopes = xp.where(rows == rows[pullback.row], slopes, 0)
        count = xp.broadcast_to(xp.minimum(moments.samples, 1), slopes.shape)
        more = Moments(count, slopes, xp.zeros_like(slopes), slopes, slopes)
        return jax.tree.map(lambda *both: xp.concatenate(both), moments, more)

    return Outcome(Samples(joined(own.values, value), joined(own.gaps, gap)), health)


@compiled(static=2)
def _with_gradients(
    kernel: Kernel, row: int, inputs: Inputs, request: Request
) -> tuple[Outcome[Samples], Inputs]:
    """A batch's summary, and the gradients of a row's mean and of its gap, along a first axis."""
    floats, rest = floats_and_rest(inputs)
    values, back, health = jax.vjp(
        lambda x: kernel.sampler(kernel, eqx.combine(x, rest), request), floats, has_aux=True
    )
    outcome, *masks = _summarised(kernel, request, values[None], health)
    counted, compared = (x.astype(values.dtype) / jnp.maximum(x.sum(), 1) for x in masks)
    weights = jnp.array([[counted, 0 * counted], [compared, -compared]])

    def gradient(weights: Array) -> Inputs:
        return lax.cond(
            weights.any(),
            lambda: back(jnp.zeros_like(values).at[:, row].set(weights))[0],
            lambda: jax.tree.map(jnp.zeros_like, floats),
        )

    return outcome, lax.map(gradient, weights)


def _summarised(
    kernel: Kernel, request: Request, values: Array, health: PathHealth
) -> tuple[Outcome[Samples], Array, Array]:
    """A batch's summary, the paths that it counts, and those that it compares with their twins."""

    def summarise(values: Array, counted: Array) -> Moments:
        if kernel.scheme.antithetic:
            values, counted = pair_means(values), counted[::2]
        found = Moments.of(values, counted)
        # Paths that interact make one sample between them.
        count = jnp.where(request.interacting, jnp.minimum(found.samples, 1), found.samples)
        spread = jnp.where(request.interacting, 0, found.spread)
        low, high = (jnp.where(request.interacting, found.mean, x) for x in (found.min, found.max))
        return Moments(jnp.broadcast_to(count, spread.shape), found.mean, spread, low, high)

    asked = jnp.arange(kernel.batch_size) < request.paths
    failed = health.failed | ~jnp.isfinite(values[0]).all(axis=1)
    # Leaving out a path that interacts with others would leave out theirs too.
    failed = jnp.where(request.interacting, failed.any(axis=1, keepdims=True), failed)
    if kernel.scheme.antithetic:
        failed |= partners(failed)
    counted = asked & ~failed[0]
    compared = counted & ~failed[1] & request.with_half_step
    gaps = summarise(values[:, 0] - values[:, 1], compared)
    at_the_step = PathHealth(failed[0], *(each[0] for each in health[1:]))
    samples = Samples(summarise(values[:, 0], counted), gaps)
    return Outcome(samples, Health.of(at_the_step, asked)), counted, compared


def _with_derivatives(
    kernel: Kernel, inputs: Inputs, directions: PyTree, request: Request
) -> tuple[Array, PathHealth]:
    """In forward mode, so that memory does not grow with the steps."""
    if directions is None:
        values, health = kernel.sampler(kernel, inputs, request)
        return values[None], health
    if isinstance(directions, Differences):
        return directions.sample(lambda inputs: kernel.sampler(kernel, inputs, request))
    moves = jax.tree.map(lambda _, direction: direction is not None, inputs, directions)
    moving, fixed = eqx.partition(inputs, moves)

    def sample(moving: Inputs) -> tuple[Array, PathHealth]:
        return kernel.sampler(kernel, eqx.combine(moving, fixed), request)

    def along(direction: Inputs) -> tuple[Array, Array, PathHealth]:
        return jax.jvp(sample, (moving,), (direction,), has_aux=True)

    values, derivatives, health = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return jnp.concatenate([values[None], derivatives]), health
