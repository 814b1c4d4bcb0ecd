"""Refuse an exact run that would need too many events, before it starts."""

import dataclasses

import jax
import numpy as np
from jax import Array

from .._base.errors import InputError
from .._base.graphs import eagerly, is_traced
from .._base.kernels import compiled_quickly
from .._model.equations import Equations
from .._model.starting import start_of
from .._runtime import hosts
from .._solve.discontinuities import split_at_discontinuities
from .._solve.grid import Grid, Inputs
from .._solve.loop import FixedStepLoop
from .._solve.propagator import propagate
from .._solve.random.normals import Stream
from .._solve.schemes import Scheme
from .._solve.solvers.splitting import Splitting
from .settings import Settings

# On one path, and on all those of one core, which is then busy for some twenty minutes. An
# accelerator counts as many cores.
_MOST_ON_A_PATH, _MOST_ON_A_CORE, _CORES_IN_AN_ACCELERATOR = 2e7, 2.5e11, 100
_PATHS, _STEPS = 16, 1000


def check_affordable(settings: Settings, t_start: float, t_end: float, paths: int) -> None:
    """Count the events of a few paths that take steps."""
    model, devices = settings.model, settings.runner.devices
    if settings.scheme.name != "exact" or is_traced(model):
        return
    equations = dataclasses.replace(model.equations, totals=tuple(model.flows))
    p, grid = dict(model.parameters), Grid.of(t_start, t_end, (t_end - t_start) / _STEPS, 2)
    with eagerly():
        segments = split_at_discontinuities(equations, p, grid.segments())
        inputs = Inputs(p, start_of(equations, model), segments).astype(np.float64)
        events = np.nan_to_num(_events(equations, inputs), nan=1e16)
    cores = (
        len(devices)
        * hosts.count()
        * (_CORES_IN_AN_ACCELERATOR if settings.scheme.tuning.unroll else 1)
    )
    # With many cells, each event looks at them all.
    work = max(equations.cells / 4, 1)
    if events.max() > _MOST_ON_A_PATH or events.mean() * paths * work > _MOST_ON_A_CORE * cores:
        fewer = ", or fewer paths" * bool(events.max() <= _MOST_ON_A_PATH)
        raise InputError(
            f"the solver exact would need about {events.mean():.1e} events on each of {paths:,} "
            f"paths, which is too many; use the solver auto, which moves many at once{fewer}"
        )


@compiled_quickly(static=1, optimised=True)
def _events(equations: Equations, inputs: Inputs) -> Array:
    p, y0, segments = inputs
    stream = jax.tree.map(jax.numpy.asarray, Stream.of(0))._replace(halved=False)
    loop = FixedStepLoop(equations, Scheme("plain", Splitting(())), p, stream, _PATHS)
    last = propagate(loop, loop.start(y0, segments.t_start[0], segments.dt[0]), segments)[0]
    return equations.layout.total(last.y, equations.totals)
