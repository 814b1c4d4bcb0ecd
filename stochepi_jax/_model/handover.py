"""A model as ordinary diffrax terms, for those who want `diffeqsolve` itself."""

import diffrax
import jax
import jax.numpy as jnp

from .._base.errors import InputError
from .._base.types import Numeric
from .components.inventory import Calculus
from .equations import Equations, Values


def plain_terms(
    equations: Equations,
    p: Values,
    start: Values,
    brownian: diffrax.AbstractPath | None,
    calculus: Calculus,
) -> tuple[diffrax.AbstractTerm, jax.Array]:
    names, noises, layout = equations.compartments, equations.noises, equations.layout
    vector = layout.vector
    if calculus not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be 'ito' or 'stratonovich', not {calculus!r}")
    if equations.hidden or equations.jumps or equations.counts:
        raise InputError(
            f"diffrax terms cannot hold {', '.join(equations.features)}; "
            "pass a diffrax solver to simulate instead"
        )
    if equations.noises_by_label:
        raise InputError(
            f"diffrax terms would need a column for each label of {equations.noises_by_label[0]}; "
            "pass a diffrax solver to simulate instead"
        )

    def drift(t: Numeric, y: jax.Array, args: object) -> jax.Array:
        return vector(equations.drift(t, layout.split(y, names), p, calculus), names)

    def diffusion(t: Numeric, y: jax.Array, args: object) -> jax.Array:
        columns = equations.diffusion(t, layout.split(y, names), p)
        return jnp.stack([vector(columns[noise], names) for noise in noises], axis=1)

    if not noises:
        return diffrax.ODETerm(drift), vector(start, names)
    if not isinstance(brownian, diffrax.AbstractPath):
        raise InputError(
            "to_diffrax needs a Brownian path, such as "
            f"diffrax.VirtualBrownianTree(t0, t1, tol, shape=({len(noises)},), key=key)"
        )
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian))
    return terms, vector(start, names)
