"""Iterated filtering (IF2, Ionides et al. 2015), which climbs without a gradient.

Each particle carries parameters of its own, which wander less with each pass through the data.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.kernels import compiled
from ..._base.types import Numeric, PyTree
from ..._model.components.inventory import own_value
from ..._model.entries import owners_of
from ..._model.equations import Values
from ..._model.model import Model
from ..._model.starting import start_of
from ..._solve.discontinuities import split_at_discontinuities
from ..._solve.grid import Inputs, Segments
from ..._solve.history import with_history_times
from ..._solve.propagator import Batch, in_one_launch, propagate
from ..._solve.random.normals import Stream, shared_uniform
from ..filtering import FILTERS, Program, at_observations
from .objective import Objective
from .transform import Transform

_PASSES = 25
# On the unconstrained scale, how far a parameter wanders in the first pass and in the last.
_FIRST_REACH, _LAST_REACH = 0.4, 0.04
_FIRST_REPLICATE = 2**31


def maximize_by_iterated_filtering(
    objective: Objective, points: np.ndarray
) -> tuple[np.ndarray, list[list[float]]]:
    """Where a swarm from each point ends, and the log-likelihood in each pass."""
    problem, transform = objective.problem, objective.transform
    arrays = [name for name in owners_of(transform.names) if name in transform.model.parameters]
    own = tuple(dict.fromkeys((*transform.names, *arrays)))
    equations = dataclasses.replace(problem.program.original, per_path_parameters=own)
    update = dataclasses.replace(problem.program.update, equations=equations)
    width = min(problem.most_at_once, -(-len(points) // problem.runner.workers))
    program = dataclasses.replace(problem.program, equations=equations, update=update, width=width)
    segments = split_at_discontinuities(
        problem.program.original, dict(transform.model.parameters), problem.segments
    )
    fixed = (
        problem.model,
        (transform.low, transform.high, transform.units, transform.whole),
        segments,
        problem.rows,
    )

    def passed(number: int, reach: float, swarms: np.ndarray, first: int) -> PyTree:
        places = np.minimum(first + np.arange(width), len(points) - 1)
        replicates = _FIRST_REPLICATE + number * len(points) + places
        first_paths = np.array([[0, x] for x in replicates], np.uint32)
        given = swarms[places], reach, Stream.of(problem.seed)._replace(first_path=first_paths)
        with jax.enable_x64():
            return jax.device_get(_pass(program, transform.keys, fixed, *given))

    def all_passed(number: int, reach: float, swarms: np.ndarray) -> tuple[Numeric, ...]:
        launch = functools.partial(passed, number, reach, swarms)
        found = problem.runner.map(launch, range(0, len(points), width))
        return tuple(np.concatenate(x)[: len(points)] for x in zip(*found, strict=True))

    swarms, history = np.repeat(points[:, None], program.paths, axis=1), []
    for number, reach in enumerate(np.geomspace(_FIRST_REACH, _LAST_REACH, _PASSES)):
        compute = functools.partial(all_passed, number, reach, swarms)
        swarms, values = objective.problem.runner.checkpoint.remember(
            f"swarms {number}", (0, 0), compute
        )
        history.append(values)
        objective.report_batch()
    return np.median(swarms, axis=1), np.transpose(history).tolist()


@compiled(static=2)
def _pass(
    program: Program,
    keys: tuple[str, ...],
    fixed: tuple[Model, PyTree, Segments, Array],
    swarms: Array,
    reach: Array,
    stream: Stream,
) -> tuple[Array, Array]:
    """As `_one_swarm`, for a launch's swarms and first paths, along their leading axis."""

    def one(swarm: Array, first_path: Array) -> tuple[Array, Array]:
        own = stream._replace(first_path=first_path)
        return _one_swarm(program, keys, *fixed, swarm, reach, own)

    return in_one_launch(one, FILTERS, swarms, stream.first_path)


def _one_swarm(
    program: Program,
    keys: tuple[str, ...],
    model: Model,
    scales: PyTree,
    segments: Segments,
    values: Array,
    swarm: Array,
    reach: Array,
    stream: Stream,
) -> tuple[Array, Array]:
    # The free numbers come first, and then the arrays that some of them are entries of.
    own = program.equations.per_path_parameters
    transform, arrays = Transform(model, own[: len(keys)], keys, *scales), own[len(keys) :]
    key = jax.random.fold_in(jax.random.wrap_key_data(stream.seed), stream.first_path[1])
    names = list(map(own_value, transform.names))

    def swarm_in(batch: Batch) -> Numeric:
        # Rounding may have put a value on its bound.
        z = transform.scaled(jnp.stack([batch.y[name] for name in names], axis=1))
        return jnp.where(jnp.isfinite(z), z, swarm)

    def holding(z: Array) -> Values:
        def whole(z: Array) -> Values:
            p = transform.model_at(z).parameters
            return {own_value(name): p[name].astype(program.dtype) for name in arrays}

        single = zip(names, jnp.asarray(transform.values(z), program.dtype).T, strict=True)
        return dict(single) | (jax.vmap(whole, out_axes=-1)(z) if arrays else {})

    def perturb(z: Array, number: Numeric, size: Numeric) -> Array:
        return z + size * jax.random.normal(jax.random.fold_in(key, number), z.shape, jnp.float32)

    def observe(batch: Batch, _: None, segment: Segments) -> tuple[Batch, None, Array]:
        uniform, weights = shared_uniform(stream, segment.slot, float), jnp.zeros(program.paths)
        row = values[segment.slot]
        batch, weights, observed = program.update(segment.t_end, batch, weights, row, p, uniform, 1)
        z = perturb(swarm_in(batch), segment.slot + 1, reach / len(values) ** 0.5)
        return batch._replace(y=batch.y | holding(z)), None, observed.terms

    z = perturb(swarm, 0, reach / 2)
    y0 = jax.vmap(lambda z: start_of(program.equations, transform.model_at(z)), out_axes=-1)(z)
    p, y0, segments = Inputs(dict(model.parameters), y0, segments).astype(program.dtype)
    loop = program.loop(with_history_times(p, segments), stream)
    batch = loop.start(y0 | holding(z), segments.t_start[0], segments.dt[0])
    batch, _, terms = propagate(loop, batch, segments, at_observations(observe, program.equations))
    return swarm_in(batch), terms.sum()
