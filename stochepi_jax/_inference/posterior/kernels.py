"""The compiled code of a posterior: many likelihoods in one call, and NUTS."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.kernels import compiled
from ..._base.types import Numeric, PyTree
from ..._model.entries import starts_in_domain, with_vector
from ..._model.model import Model
from ..._model.study.priors import Prior
from ..._solve.grid import Segments
from ..._solve.random.normals import Stream
from ..filtering import Pass, Program, run_filter
from ..optimise.transform import Transform

DRAWS_IN_A_BLOCK = 50
_MOST_DOUBLINGS = 8


class Given(NamedTuple):
    """What a likelihood takes, beside the free numbers."""

    model: Model
    segments: Segments
    rows: Numeric
    stream: Stream

    def run(
        self, program: Program, keys: tuple[str, ...], values: Array, gradient: bool = False
    ) -> tuple[Pass, Numeric]:
        """One pass with these values of the `keys`, and whether its start lies in the domain."""
        model = with_vector(self.model, keys, values)
        found = run_filter(program, keys * gradient, model, *self[1:], 1.0, {}, False)
        return found, starts_in_domain(model)


@np.errstate(all="ignore")
def log_prior(transform: Transform, priors: Sequence[Prior], z: Numeric) -> Numeric:
    """The priors' density on the unconstrained scale. A count has that of what rounds to it."""
    values = dataclasses.replace(transform, whole=np.zeros(len(priors), bool)).values(z)
    densities = (prior.log_density(values[..., k]) for k, prior in enumerate(priors))
    return sum(densities) + transform.log_slopes(z).sum(axis=-1)


@compiled(static=3)
def log_likelihoods(
    program: Program,
    keys: tuple[str, ...],
    width: int,
    given: Given,
    values: Array,
    replicates: Array,
) -> tuple[Array, Array]:
    """For each row of `values`, the sum over the possible observations, and how many are not.

    Args:
        width: how many to run side by side.
    """

    def one(job: tuple[Array, Array]) -> tuple[Array, Array]:
        stream = given.stream._replace(first_path=jnp.stack([0 * job[1], job[1]]))
        found, inside = given._replace(stream=stream).run(program, keys, job[0])
        possible = jnp.isfinite(found.observed.terms)
        total = jnp.where(possible, found.observed.terms, 0).sum()
        return jnp.where(inside, total, -jnp.inf), (~possible).sum()

    return lax.map(one, (values, replicates), batch_size=width if width > 1 else None)


@compiled(static=3)
def nuts_block(
    program: Program,
    keys: tuple[str, ...],
    priors: tuple[Prior, ...],
    given: Given,
    scale: tuple[Numeric, Numeric, Numeric],
    step: Numeric,
    covariance: Numeric,
    points: Array,
    seeds: Array,
) -> tuple[Array, Array, Array]:
    """Take each chain on by a block. Gives its draws, their acceptance and their divergences.

    Args:
        scale: the `low`, `high` and `units` of the transform.
    """
    import blackjax

    transform = Transform(given.model, keys, keys, *scale, np.zeros(len(keys), bool))

    def value_and_slope(z: Array) -> tuple[Array, Array]:
        found, inside = given.run(program, keys, jnp.asarray(transform.values(z)), gradient=True)
        value = found.value + log_prior(transform, priors, z)
        # Reverse mode would carry NaN back from the kinds of bound that are not chosen.
        slope = jax.jacfwd(lambda z: log_prior(transform, priors, z))(z)
        slope += found.gradient * jnp.exp(transform.log_slopes(z))
        usable = inside & jnp.isfinite(value) & jnp.isfinite(slope).all()
        return jnp.where(usable, value, -jnp.inf), jnp.where(usable, slope, 0)

    @jax.custom_vjp
    def log_density(z: Array) -> Array:
        return value_and_slope(z)[0]

    log_density.defvjp(value_and_slope, lambda slope, weight: (weight * slope,))
    nuts: PyTree = blackjax.nuts(log_density, step, covariance, max_num_doublings=_MOST_DOUBLINGS)

    def move(state: PyTree, key: Array) -> tuple[PyTree, tuple[Array, Array, Array]]:
        state, info = nuts.step(key, state)
        return state, (state.position, info.acceptance_rate, info.is_divergent)

    def chain(z: Array, seed: Array) -> tuple[Array, Array, Array]:
        own = jax.random.split(jax.random.key(seed), DRAWS_IN_A_BLOCK)
        return lax.scan(move, nuts.init(z), own)[1]

    return jax.vmap(chain)(points, seeds)
