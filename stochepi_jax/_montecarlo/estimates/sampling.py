"""The kernel behind every estimate: one batch's samples, their derivatives and their step error."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.kernels import compiled
from ..._base.numbers import array_module, on_host
from ..._base.types import Numeric, PyTree
from ..._model.equations import Equations, Values
from ..._model.structure import with_constants_worked_out
from ..._solve.exact import loop_for
from ..._solve.grid import Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.loop import FixedStepLoop, Renormalize
from ..._solve.propagator import Batch, PathHealth, PathStatistic, Propagator, finalize, propagate
from ..._solve.random.antithetic import pair_means, partners
from ..._solve.random.normals import Stream
from ..._solve.reverse.adjoint import AdjointLoop, memory_for
from ..._solve.schemes import Scheme
from ..derivatives.differences import Differences
from ..derivatives.reverse import Moving, Pullback, floats_and_rest
from ..measurement import Health
from ..reducers.moments import Moments
from ..runner import Outcome

_POINTS, _BATCHES = "points", "batches"
# Beyond so many values in the segments' first states, reverse mode keeps only some of them.
_MOST_KEPT = 2**22


class Samples(NamedTuple):
    """Moments of shape (1 + directions, rows): of the values, and then of each derivative.

    `gaps` holds their excess over the run at half the step.
    """

    values: Moments = Moments()
    gaps: Moments = Moments()

    def merge(self, other: "Samples") -> "Samples":
        return Samples(*map(Moments.merge, self, other))


class _Gradients(NamedTuple):
    """A batch's summary, and the gradient in its inputs at each level. The second needs twins.

    `weight` is the share of a whole sample that it makes, which is less if it is short of paths.
    """

    outcome: Outcome[Samples]
    weight: Numeric
    has_twins: Numeric
    by_inputs: Inputs


class Request(NamedTuple):
    """What to do with one batch. The first `paths` count; `interacting` ones are resampled."""

    stream: Stream
    paths: Numeric
    with_half_step: Numeric
    interacting: Numeric

    @staticmethod
    def stacked(requests: list["Request"]) -> "Request":
        """One for a launch of several batches, with an entry for each where they may differ."""
        first, each = requests[0], jax.tree.map(lambda *x: np.stack(x), *requests)
        stream = first.stream._replace(first_path=each.stream.first_path)
        return each._replace(stream=stream, interacting=first.interacting)


class Sampler(Protocol):
    """Takes samples from a batch. It must be hashable."""

    def __call__(
        self, kernel: "Kernel", inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        """Values of shape (2, rows, paths), at the step and at half of it, and health likewise."""
        ...


@dataclass(frozen=True)
class Kernel:
    """All that the compiled code depends on. With `over_points`, inputs have a leading axis.

    With `moving`, its loop is one that reverse mode can differentiate in those inputs. With a
    `width` above 1, a launch has so many batches, and the request has an entry for each.
    """

    equations: Equations
    scheme: Scheme
    sampler: Sampler
    batch_size: int
    over_points: bool = False
    moving: Moving | None = None
    width: int = 1

    @property
    def axes(self) -> tuple[str, ...]:
        return (_POINTS,) * self.over_points + (_BATCHES,) * (self.width > 1)

    @property
    def summarises(self) -> bool:
        """Whether the compiled code does. For a core's one batch NumPy is as quick, and the many
        small kernels of a summary would be a third of the compiling."""
        return bool(self.axes or self.scheme.tuning.unroll)

    def over_batches(self, function: Callable[[Request], PyTree]) -> Callable[[Request], PyTree]:
        """A function of one batch's request, for those of a launch."""
        each = Request(Stream(None, 0, None), 0, 0, None)
        return jax.vmap(function, (each,), axis_name=_BATCHES) if self.width > 1 else function

    def in_any_batch(self, holds: Array) -> Array:
        """The batches of a launch take each branch together."""
        return lax.pmax(holds, _BATCHES) if self.width > 1 else holds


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
        has_twins = self.kernel.in_any_batch(self.request.with_half_step)

        def one(level: Batch, halved: Array) -> Batch:
            refined = segment.refined(1 + halved.astype(jnp.int32))
            steps = refined.steps * (~halved | has_twins)
            own = refined._replace(dt=refined.dt.astype(segment.dt.dtype), steps=steps)
            return self._loop(halved).advance(level, own)

        return lax.map(lambda both: one(*both), (batch, jnp.array([False, True])))

    @property
    def rematerializes(self) -> bool:
        """Whether there are too many segments for reverse mode to keep the state of each."""
        equations, segments = self.kernel.equations, len(self.inputs.segments.slot)
        values = segments * self.kernel.batch_size * equations.layout.size(equations.states)
        return self.kernel.moving is not None and values > _MOST_KEPT

    def health(self, batch: Batch) -> PathHealth:
        return self._loop(False).health(batch)

    def _loop(self, halved: Numeric) -> Propagator:
        kernel, stream = self.kernel, self.request.stream._replace(halved=halved)
        given = with_history_times(self.inputs.p, self.inputs.segments, jnp.where(halved, 0.5, 1.0))
        own = self.statistics, self.renormalize, kernel.axes

        def make(p: Values, stream: Stream) -> FixedStepLoop:
            return loop_for(kernel.equations, kernel.scheme, p, stream, kernel.batch_size, *own)

        if kernel.moving is None:
            return make(given, stream)
        p = with_constants_worked_out(kernel.equations, given)
        memory = memory_for(self.inputs.segments, kernel.moving.slots)
        wrt = {*kernel.moving.parameters, *(p.keys() - given.keys())}
        return AdjointLoop(make, memory, p, stream, wrt, kernel.moving.times)


@dataclass(frozen=True)
class Independent:
    """The sampler of independent paths, with a row for each scalar path statistic."""

    statistics: tuple[PathStatistic, ...]

    def __call__(
        self, kernel: Kernel, inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        levels, end = CoupledLevels(kernel, inputs, request, self.statistics), inputs.segments.t_end
        batch = propagate(
            levels, levels.first(), inputs.segments, rematerialize=levels.rematerializes
        )[0]
        rows = jax.vmap(
            lambda x: finalize(kernel.equations, self.statistics, x, end[-1], inputs.p)
        )(batch)
        return jnp.stack(rows, axis=1).astype(end.dtype), levels.health(batch)


def sample_forward(
    kernel: Kernel, inputs: Inputs, directions: PyTree, request: Request
) -> Outcome[Samples]:
    """Run one batch at each point, and summarise it.

    Args:
        directions: None, `Differences`, or derivatives of the inputs along a leading axis. Entries
            that do not change are None, so that no work goes into them.
    """
    found = sample_batch(kernel, inputs, directions, request)
    return found if kernel.summarises else _summarised(kernel, request, *on_host(found))[0]


@compiled(static=1)
def sample_batch(kernel: Kernel, inputs: Inputs, directions: PyTree, request: Request) -> PyTree:
    """Each batch's summary, or its paths' values and health if the kernel does not summarise."""

    def at_one_point(inputs: Inputs, request: Request) -> PyTree:
        found = _with_derivatives(kernel, inputs, directions, request)
        return _summarised(kernel, request, *found)[0] if kernel.summarises else found

    sample = at_one_point
    if kernel.over_points:
        segments = Segments(*(0 if x.ndim == 2 else None for x in inputs.segments))
        sample = jax.vmap(sample, (Inputs._make((0, 0, segments)), None), axis_name=_POINTS)
    return kernel.over_batches(functools.partial(sample, inputs))(request)


def sample_in_reverse(
    kernel: Kernel, inputs: Inputs, pullback: Pullback, request: Request
) -> Outcome[Samples]:
    """As `sample_forward`, with the derivatives of one row in the pullback's numbers."""
    # Each small operation of JAX's would queue behind another core's batch.
    found = on_host(gradients_of_batch(kernel, pullback.row, inputs, request, pullback.with_twins))
    if kernel.width == 1:
        return _pulled_back(pullback, found)
    batches = (jax.tree.map(operator.itemgetter(k), found) for k in range(kernel.width))
    return jax.tree.map(lambda *x: np.stack(x), *(_pulled_back(pullback, x) for x in batches))


def _pulled_back(pullback: Pullback, found: _Gradients) -> Outcome[Samples]:
    (own, health), weight, has_twins, by_inputs = found
    value, finer = (pullback(jax.tree.map(lambda x, k=k: x[k], by_inputs)) for k in (0, 1))
    xp = array_module(own, value)

    def joined(moments: Moments, slopes: Numeric, counts: Numeric = True) -> Moments:
        moments = jax.tree.map(xp.asarray, moments)
        slopes = xp.asarray(slopes, moments.mean.dtype)[:, None]
        rows = xp.arange(moments.mean.shape[1])
        slopes = xp.where(rows == rows[pullback.row], slopes, 0)
        count = xp.broadcast_to(xp.minimum(moments.samples, 1) * counts * weight, slopes.shape)
        more = Moments(count, slopes, xp.zeros_like(slopes), slopes, slopes)
        return jax.tree.map(lambda *both: xp.concatenate(both), moments, more)

    gaps = joined(own.gaps, value - finer, has_twins)
    return Outcome(Samples(joined(own.values, value), gaps), health)


@compiled(static=2)
def gradients_of_batch(
    kernel: Kernel, row: int, inputs: Inputs, request: Request, with_twins: Numeric
) -> _Gradients:
    """Run each batch of a launch, and then go back for the gradient of a row's mean."""
    one = functools.partial(_with_gradients, kernel, row, inputs, with_twins)
    return kernel.over_batches(one)(request)


def _with_gradients(
    kernel: Kernel, row: int, inputs: Inputs, with_twins: Numeric, request: Request
) -> _Gradients:
    floats, rest = floats_and_rest(inputs)
    values, back, health = jax.vjp(
        lambda x: kernel.sampler(kernel, eqx.combine(x, rest), request), floats, has_aux=True
    )
    outcome, counted, compared = _summarised(kernel, request, values[None], health)
    # A gap is the difference of two gradients, so both must be of the same paths.
    has_twins = (counted == compared).all() & request.with_half_step & with_twins
    weights = counted.astype(values.dtype) / jnp.maximum(counted.sum(), 1)

    def gradient(level: Array) -> Inputs:
        return lax.cond(
            (level == 0) | kernel.in_any_batch(has_twins),
            lambda: back(jnp.zeros_like(values).at[level, row].set(weights))[0],
            lambda: jax.tree.map(jnp.zeros_like, floats),
        )

    weight = jnp.where(request.interacting, 1, counted.mean(dtype=values.dtype))
    return _Gradients(outcome, weight, has_twins, lax.map(gradient, jnp.arange(2)))


@np.errstate(all="ignore")
def _summarised(
    kernel: Kernel, request: Request, values: Numeric, health: PathHealth
) -> tuple[Outcome[Samples], Numeric, Numeric]:
    """A batch's summary, the paths that it counts, and those that it compares with their twins."""
    xp = array_module(request, values)

    def summarise(values: Numeric, counted: Numeric) -> Moments:
        if kernel.scheme.antithetic:
            values, counted = pair_means(values), counted[::2]
        found = Moments.of(values, counted)
        # Paths that interact make one sample between them.
        count = xp.where(request.interacting, xp.minimum(found.samples, 1), found.samples)
        spread = xp.where(request.interacting, 0, found.spread)
        low, high = (xp.where(request.interacting, found.mean, x) for x in (found.min, found.max))
        return Moments(xp.broadcast_to(count, spread.shape), found.mean, spread, low, high)

    asked = xp.arange(kernel.batch_size) < request.paths
    failed = health.failed | ~xp.isfinite(values[0]).all(axis=1)
    # Leaving out a path that interacts with others would leave out theirs too.
    failed = xp.where(request.interacting, failed.any(axis=1, keepdims=True), failed)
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
