"""Questions about a model's equations, answered by evaluating them at sample states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.kernels import compiled_quickly
from ..._base.types import Numeric
from ..._model.equations import Equations, Values
from ..._model.model import Model
from ..._solve.solvers.at_bounds import at_bounds


def leaks(model: Model, times: np.ndarray, y: Values) -> dict[str, str]:
    """The compartments that the equation itself can take out of the domain, each with the reason.

    `y` holds each compartment with the times along a first axis, and should lie where paths go.
    """
    equations = model.equations
    with jax.enable_x64():
        pushes = jax.device_get(_pushes(equations, times, y, dict(model.parameters)))
    inside = np.ones(len(times), bool)
    for bound in equations.domain:
        inside &= bound.ceiling is not None or (y[bound.compartment] >= 0).reshape(
            len(times), -1
        ).all(1)
    reasons = {}
    for bound, (drift, noise) in zip(equations.domain, pushes, strict=True):
        name = bound.compartment
        where = f"{name} = 0" if bound.ceiling is None else "its ceiling"
        if np.any(noise[inside] > 0):
            reasons[name] = f"its noise does not vanish at {where}"
        elif np.any(drift[inside] < -1e-12 * max(abs(x).max() for x in y.values())):
            reasons[name] = f"its drift points outwards at {where}"
    return reasons


@compiled_quickly(static=1)
def _pushes(equations: Equations, times: Numeric, states: Values, p: Values) -> Numeric:
    def at(t: Numeric, y: Values) -> Numeric:
        drift = at_bounds(lambda y: {0: equations.drift(t, y, p)}, equations.domain, y, p)
        noise = at_bounds(lambda y: equations.diffusion(t, y, p), equations.domain, y, p, True)
        sizes = (sum(map(abs, columns.values()), 0.0) for columns in noise)
        return [(jnp.min(f[0]), jnp.max(g)) for f, g in zip(drift, sizes, strict=True)]

    return jax.vmap(at)(times, states)


def clashing_noises(model: Model, times: np.ndarray, y: Values) -> tuple[str, str] | None:
    """Two noises that do not commute, if there are any."""
    pairs = list(itertools.combinations(model.noises, 2))
    if not pairs:
        return None
    with jax.enable_x64():
        clashes = np.asarray(_clashes(model.equations, times, y, dict(model.parameters))).any(0)
    return pairs[clashes.argmax()] if clashes.any() else None


@compiled_quickly(static=1)
def _clashes(equations: Equations, times: Numeric, states: Values, p: Values) -> Numeric:
    def matrix(t: Numeric, y: Values) -> Numeric:
        columns = equations.diffusion(t, y, p).values()
        return jnp.stack([equations.layout.vector(g, equations.compartments) for g in columns])

    def at(t: Numeric, y: Values) -> Numeric:
        def slope(column: Numeric) -> Numeric:
            direction = equations.layout.split(column, equations.compartments)
            return jax.jvp(lambda y: matrix(t, y), (y,), (direction,))[1]

        slopes = jax.vmap(slope)(matrix(t, y))
        one, other = np.triu_indices(len(equations.noises), 1)
        a, b = slopes[one, other], slopes[other, one]
        return jnp.any(abs(a - b) > 1e-9 * abs(slopes).max(), axis=-1)

    return jax.vmap(at)(times, states)
