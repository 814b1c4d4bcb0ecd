"""A model as ordinary diffrax terms, for those who want `diffeqsolve` itself."""

import diffrax
import jax
import jax.numpy as jnp

from .._base.errors import InputError
from .._base.types import Numeric
from .equations import Calculus, Equations, Values
from .quantities import vector


def plain_terms(
    equations: Equations,
    p: Values,
    start: Values,
    brownian: diffrax.AbstractPath | None,
    calculus: Calculus,
) -> tuple[diffrax.AbstractTerm, jax.Array]:
    names, noises = equations.compartments, equations.noises
    if calculus not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be 'ito' or 'stratonovich', not {calculus!r}")
    if equations.hidden or equations.jumps or equations.counts:
        raise InputError(
            f"diffrax terms cannot hold {', '.join(equations.features)}; "
            "pass a diffrax solver to simulate instead"
        )

    def drift(t: Numeric, y: jax.Array, args: object) -> jax.Array:
        return vector(equations.drift(t, dict(zip(names, y, strict=True)), p, calculus), names)

    def diffusion(t: Numeric, y: jax.Array, args: object) -> jax.Array:
        columns = equations.diffusion(t, dict(zip(names, y, strict=True)), p)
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
