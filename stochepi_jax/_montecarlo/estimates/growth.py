"""The sampler of long-run rates."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ..._solve.grid import Inputs, Segments
from ..._solve.loop import Renormalize
from ..._solve.propagator import Batch, PathHealth, propagate
from .sampling import CoupledLevels, Kernel, Request


@dataclass(frozen=True)
class Growth:
    """Samples how fast some running totals grow between saved times 1 and 3, after a burn-in.

    A row for each total, and then one for each total's trend from the first half to the second.
    """

    totals: tuple[str, ...]
    renormalize: Renormalize | None = None

    def __call__(
        self, kernel: Kernel, inputs: Inputs, request: Request
    ) -> tuple[Array, PathHealth]:
        def at_end(batch: Batch, marks: Array, segment: Segments) -> tuple[Batch, Array, None]:
            totals = jnp.stack([batch.y[name] for name in self.totals], axis=1)
            # Starting each total afresh keeps its digits.
            kept = jnp.where(segment.slot < 0, totals, 0)
            y = batch.y | {name: kept[:, row] for row, name in enumerate(self.totals)}
            marks = marks.at[segment.slot].set(totals, mode="drop", wrap_negative_indices=False)
            return batch._replace(y=y), marks, None

        segments = inputs.segments
        levels = CoupledLevels(kernel, inputs, request, renormalize=self.renormalize)
        marks = jnp.zeros((4, 2, len(self.totals), kernel.batch_size), segments.dt.dtype)
        batch, marks, _ = propagate(levels, levels.first(), segments, at_end, marks)
        half = segments.t_end[-1] - jnp.where(segments.slot == 2, segments.t_end, 0).sum()
        first, second = marks[2] / half, marks[3] / half
        return jnp.concatenate([(first + second) / 2, second - first], axis=1), levels.health(batch)
