"""The kernel behind every estimate: one batch's samples, their derivatives and their step error."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.numbers import array_module
from ..._base.xla import compiled
from ..._model.equations import Equations
from ..._solve.grid import Segments
from ..._solve.history import with_history_times
from ..._solve.loop import Batch, Health, Loop
from ..._solve.random.antithetic import pair_means, partners
from ..._solve.random.normals import Stream
from ..._solve.schemes import Scheme
from ..ensemble.trajectories import Inputs

POINTS = "points"


class Running(NamedTuple):
    """A count of independent samples, their mean, and their summed squares about it."""

    size: Any
    mean: Any
    squares: Any

    @staticmethod
    def of(values: Array, counted: Array, as_one: Array) -> "Running":
        """Along the last axis. Paths that interact make one sample between them."""
        size = counted.sum().astype(values.dtype)
        mean = jnp.where(counted, values, 0).sum(-1) / jnp.maximum(size, 1)
        squares = (jnp.where(counted, values - mean[..., None], 0) ** 2).sum(-1)
        size = jnp.where(as_one, jnp.minimum(size, 1), size)
        return Running(jnp.broadcast_to(size, mean.shape), mean, jnp.where(as_one, 0, squares))

    def merge(self, other: "Running") -> "Running":
        size, gap = self.size + other.size, other.mean - self.mean
        share = other.size / array_module(self, other).maximum(size, 1)
        squares = self.squares + other.squares + gap * gap * self.size * share
        return Running(size, self.mean + gap * share, squares)

    @property
    def stderr(self) -> Any:
        """NaN if there are not two samples."""
        xp = array_module(self)
        return xp.sqrt(self.squares / xp.where(self.size > 1, self.size * (self.size - 1), xp.nan))


class Sums(NamedTuple):
    """`values` has shape (1 + directions, rows): the samples, then each derivative. `gaps` holds
    their excess over the run at half the step, and `health` sums each field over the paths."""

    values: Running
    gaps: Running
    health: Health

    def merge(self, other: "Sums") -> "Sums":
        health = jax.tree.map(lambda a, b: a + b, self.health, other.health)
        return Sums(self.values.merge(other.values), self.gaps.merge(other.gaps), health)


class Request(NamedTuple):
    """What to do with one batch. The first `paths` count; `interacting` ones are resampled."""

    stream: Stream
    paths: Any
    with_half_step: Any
    interacting: Any


class CoupledLevels:
    """A batch at the step and at half of it, on the same Brownian paths, along a leading axis."""

    def __init__(self, kernel: "Kernel", inputs: Inputs, request: Request, **options: Any) -> None:
        self.inputs, self.request = inputs, request
        axis = POINTS if kernel.over_points else None

        def loop(halved: Any) -> Loop:
            stream = request.stream._replace(halved=halved)
            p = with_history_times(inputs.p, inputs.segments, jnp.where(halved, 0.5, 1.0))
            arguments = kernel.equations, kernel.scheme, p, stream, kernel.batch_size
            return Loop(*arguments, axis=axis, **options)

        self._loop = loop

    def start(self) -> Batch:
        segments = self.inputs.segments
        arguments = self.inputs.y0, segments.t_start[0], segments.dt[0]
        tiles = (self._loop(halved).start(*arguments) for halved in (False, True))
        return jax.tree.map(lambda *both: jnp.stack(both), *tiles)

    def advance(self, tiles: Batch, segment: Segments) -> Batch:
        def one(tile: Batch, halved: Array) -> Batch:
            factor = 1 + halved.astype(jnp.int32)
            refined = segment.refined(factor)
            wanted = ~halved | self.request.with_half_step
            own = refined._replace(
                dt=refined.dt.astype(segment.dt.dtype), steps=refined.steps * wanted
            )
            return self._loop(halved).advance(tile, own)

        return lax.map(lambda both: one(*both), (tiles, jnp.array([False, True])))

    def through(self, segments: Segments) -> Batch:
        return lax.scan(lambda x, each: (self.advance(x, each), None), self.start(), segments)[0]

    def health(self, tiles: Batch) -> Health:
        return self._loop(False).health(tiles)


class Sampler(Protocol):
    """It must be hashable."""

    def __call__(self, kernel: "Kernel", inputs: Inputs, request: Request) -> tuple[Array, Health]:
        """Values of shape (2, rows, lanes), at the step and at half of it, and health likewise."""
        ...


@dataclass(frozen=True)
class Kernel:
    """All that the compiled code depends on.

    `over_points` says that the inputs have a leading axis, and `own_steps` that their steps do too.
    """

    equations: Equations
    scheme: Scheme
    sampler: Sampler
    batch_size: int
    over_points: bool = False
    own_steps: bool = False


@compiled(static_argnums=0)
def sample_batch(kernel: Kernel, inputs: Inputs, directions: Any, request: Request) -> Sums:
    """`directions` is None, or holds derivatives of the inputs along a leading axis.

    Entries that do not change are None, so that no work goes into them.
    """

    def at_one_point(inputs: Inputs) -> Sums:
        values, health = _with_derivatives(kernel, inputs, directions, request)
        asked = jnp.arange(kernel.batch_size) < request.paths
        failed = health.failed | ~jnp.isfinite(values[0]).all(axis=1)
        # Leaving out a path that interacts with others would leave out theirs too.
        failed = jnp.where(request.interacting, failed.any(axis=1, keepdims=True), failed)
        if kernel.scheme.antithetic:
            failed |= partners(failed)
        counted = asked & ~failed[0]
        compared = counted & ~failed[1] & request.with_half_step
        totals = (jnp.where(counted, each[0], 0).sum().astype(values.dtype) for each in health)
        health = Health(*totals)._replace(failed=(asked & failed[0]).sum().astype(values.dtype))
        if kernel.scheme.antithetic:
            values, counted, compared = pair_means(values), counted[::2], compared[::2]
        return Sums(
            Running.of(values[:, 0], counted, request.interacting),
            Running.of(values[:, 0] - values[:, 1], compared, request.interacting),
            health,
        )

    if not kernel.over_points:
        return at_one_point(inputs)
    axes = Inputs._make((0, 0, Segments(*(0 if x.ndim == 2 else None for x in inputs.segments))))
    return jax.vmap(at_one_point, in_axes=(axes,), axis_name=POINTS)(inputs)


def _with_derivatives(
    kernel: Kernel, inputs: Inputs, directions: Any, request: Request
) -> tuple[Array, Health]:
    """Forward mode, so memory does not grow with the steps."""
    if directions is None:
        values, health = kernel.sampler(kernel, inputs, request)
        return values[None], health
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: d for i, d in enumerate(structure.flatten_up_to(directions)) if d is not None}

    def sample(changed: dict[int, Array]) -> tuple[Array, Health]:
        merged = [changed.get(place, leaf) for place, leaf in enumerate(leaves)]
        return kernel.sampler(kernel, jax.tree.unflatten(structure, merged), request)

    def along(direction: dict[int, Array]) -> Any:
        return jax.jvp(sample, ({i: leaves[i] for i in moving},), (direction,), has_aux=True)

    values, slopes, health = jax.vmap(along, out_axes=(None, 0, None))(moving)
    return jnp.concatenate([values[None], slopes]), health
