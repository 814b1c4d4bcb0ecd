"""Rt: how many people one case would infect if the state and the rates stayed as they are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import Numeric
from .._model.components.inventory import NewInfections
from .._model.equations import Values
from .disease_free import DiseaseFree
from .linear import slopes
from .new_infections import gains

# Slopes are taken at so little infection, where a power below 1 still has one.
_TRACE = 1e-30


def next_generation_now(
    free: DiseaseFree, stated: NewInfections, t: Numeric, y: Values, p: Values
) -> Array:
    """The next-generation matrix at one state, which may be far from disease-free.

    The slopes without infection say who infects whom. They are then scaled to the rates that each
    case has now, which a saturating incidence or a total that counts the infected would change.
    """
    equations, infected, layout = free.equations, free.infected, free.layout
    # Gamma noise lasts for one step, and so is no part of the state.
    y = y | {rate.state: jnp.ones_like(y[rate.state]) for rate in equations.gammas}
    clear = y | layout.filled(infected, jnp.asarray(_TRACE, float))
    new = gains(free, stated, t, clear, p)
    losses, cases = new - slopes(free, t, clear, p), layout.vector(y, infected, float)
    both = jax.tree.map(lambda *x: jnp.stack(x), y, clear)

    def caused(values: Values) -> Values:
        return {name: x[0] - x[1] for name, x in values.items()}

    if equations.flows:
        rates = caused(jax.vmap(lambda y: equations.rates(t, y, p))(both))
        state = free.with_trace(t, clear, p)
        at_rest = jax.jacfwd(lambda x: _leaving(free, equations.rates(t, state(x), p)))(0 * cases)
        losses *= _ratio(_leaving(free, rates), at_rest @ cases)
    net = caused(jax.vmap(lambda y: equations.mean_drift(t, y, p))(both))
    arriving = layout.vector(net, infected, float) + losses @ cases
    return _ratio(arriving, new @ cases)[:, None] * new @ _inverse(losses)


def _leaving(free: DiseaseFree, rates: Values) -> Array:
    routes = free.equations.routes.items()
    each = {
        name: sum(x.leaving(rates[k]) for k, x in routes if x.source == name)
        for name in free.infected
    }
    return free.layout.vector(each, free.infected, float)


def _inverse(losses: Array) -> Array:
    """By Gauss-Jordan, which needs no pivots here. LAPACK's batches deadlock between threads."""
    size = len(losses)

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / both[k, k]
        return jnp.where(
            jnp.equal(jnp.arange(size)[:, None], k), row, both - both[:, k, None] * row
        )

    return lax.fori_loop(0, size, eliminate, jnp.c_[losses, jnp.eye(size)])[:, size:]


def _ratio(now: Array, at_rest: Array) -> Array:
    # Among very few cases the two are the same, and rounding would swamp their ratio.
    return jnp.where(at_rest > 1e10 * _TRACE, now / at_rest, 1)


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """Of the matrices on the last two axes. One that is not finite gives NaN."""
    finite: Numeric = np.isfinite(matrices).all(axis=(-2, -1))
    matrices = np.where(finite[..., None, None], matrices, 0)
    # Only the compartments that new infections enter matter, and there is usually one.
    entered = np.flatnonzero(matrices.reshape(-1, *matrices.shape[-2:]).any(axis=(0, 2)))
    small = matrices[..., entered[:, None], entered]
    values = np.linalg.eigvals(small) if len(entered) > 1 else small.sum(axis=-1)
    return np.where(finite, abs(values).max(axis=-1, initial=0), np.nan)
