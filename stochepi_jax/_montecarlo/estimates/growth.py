"""The sampler of long-run rates."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._base.kernels import compiled_quickly
from ..._model.equations import Equations
from ..._model.quantities import Hidden
from ..._solve.grid import Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.loop import FixedStepLoop, Renormalize
from ..._solve.propagator import Batch, PathHealth, Propagator, propagate
from ..._solve.random.event_rng import FIRST_CHANNEL
from ..._solve.random.normals import Normals, Stream
from ..._solve.schemes import Scheme
from ..._solve.solvers.splitting import Splitting
from .sampling import CoupledLevels, Kernel, Request


def scatter_of(name: str) -> str:
    """The parameter that holds how far the paths' starts of a `scattered` state may differ."""
    return Hidden("scatter", name)


@dataclass(frozen=True)
class Growth:
    """Samples how fast some running totals grow between saved times 1 and 3, after a burn-in.

    A row for each total, and then one for each total's trend from the first half to the second.
    The `scattered` states start a little apart, so that chaos has a sampling error.
    """

    totals: tuple[str, ...]
    renormalize: Renormalize | None = None
    scattered: tuple[str, ...] = ()

    def __call__(
        self, kernel: Kernel, inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        if self.scattered:
            stream = request.stream._replace(halved=False)
            normals = Normals.of(stream, 1, kernel.batch_size, FIRST_CHANNEL - 1)
            z = normals.pair(jnp.int32(0), inputs.segments.dt.dtype)[0][0]
            share, y0 = z * z / (1 + z * z), inputs.y0
            gaps = {k: jnp.asarray(inputs.p[scatter_of(k)])[..., None] for k in self.scattered}
            moved = {k: jnp.asarray(y0[k])[..., None] + share * x for k, x in gaps.items()}
            inputs = inputs._replace(y0=y0 | moved)
        levels = CoupledLevels(kernel, inputs, request, renormalize=self.renormalize)
        return self.along(levels, inputs)

    def along(self, propagator: Propagator, inputs: Inputs) -> tuple[Array, PathHealth]:
        def totals_of(batch: Batch) -> Array:
            return jnp.stack([batch.y[name] for name in self.totals], axis=-2)

        def at_end(batch: Batch, marks: Array, segment: Segments) -> tuple[Batch, Array, None]:
            totals = totals_of(batch)
            # Starting each total afresh keeps its digits.
            kept = jnp.where(segment.slot < 0, totals, 0)
            y = batch.y | {name: kept[..., row, :] for row, name in enumerate(self.totals)}
            marks = marks.at[segment.slot].set(totals, mode="drop", wrap_negative_indices=False)
            return batch._replace(y=y), marks, None

        segments = inputs.segments
        batch = propagator.start(inputs.y0, segments.t_start[0], segments.dt[0])
        marks = jnp.zeros((4, *totals_of(batch).shape), segments.dt.dtype)
        batch, marks, _ = propagate(propagator, batch, segments, at_end, marks)
        half = segments.t_end[-1] - jnp.where(segments.slot == 2, segments.t_end, 0).sum()
        first, second = marks[2] / half, marks[3] / half
        rows = jnp.concatenate([(first + second) / 2, second - first], axis=-2)
        return rows, propagator.health(batch)


@compiled_quickly(static=4, optimised=True)
def growth_of_each(
    equations: Equations, growth: Growth, slots: int, paths: int, inputs: Inputs, stream: Stream
) -> Array:
    """The rows of `growth` on a few paths, by steps without guards, which compile far sooner.

    Args:
        slots: for the history of delays.
    """
    scheme = Scheme("plain", Splitting((), milstein=True), history_slots=slots)
    p = with_history_times(inputs.p, inputs.segments)
    own = stream._replace(halved=False), paths, (), growth.renormalize
    return growth.along(FixedStepLoop(equations, scheme, p, *own), inputs)[0]
