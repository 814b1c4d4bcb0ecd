"""What happens to the paths at an observation, and the likelihood that follows from it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, logsumexp

from .._base.namespace import Namespace
from .._base.types import Numeric, PyTree
from .._model.components.laws import Law
from .._model.equations import Equations, Values
from .._montecarlo.estimates.resampling import ancestors
from .._solve.propagator import Batch, finite_paths

# So many paths show what the model predicts for each observation.
SHOWN = 64


class Observed(NamedTuple):
    """From one observation. `predicted` has shape (columns, 2, SHOWN): each law's arguments.

    `failed` is the share of paths that are infinite or NaN.
    """

    terms: PyTree
    effective_paths: Numeric
    predicted: Numeric
    failed: Numeric


@dataclass(frozen=True)
class BootstrapFilter:
    """The bootstrap particle filter, with systematic resampling.

    Each path carries a log weight that is zero, but whose derivative is that of its ancestors'
    densities (Scibior and Wood 2021). `memory` below 1 discounts it (Tan, Hooker and Ionides 2024).
    """

    equations: Equations
    laws: tuple[Law, ...]

    def __call__(
        self,
        t: Numeric,
        batch: Batch,
        weights: Array,
        row: Array,
        p: Values,
        uniform: Array,
        memory: Numeric,
    ) -> tuple[Batch, Array, Observed]:
        def arguments_of(y: Values) -> list[list[Array]]:
            state, named = Namespace("compartment", y), self.equations.namespaces(t, y, p)[1]
            return [
                [jnp.asarray(f(t, state, named), float) for f in x.arguments] for x in self.laws
            ]

        arguments, density = jax.vmap(arguments_of)(batch.y), jnp.zeros_like(weights)
        for law, x, given in zip(self.laws, row, arguments, strict=True):
            density += jnp.where(jnp.isnan(x), 0, law.log_density(jnp.nan_to_num(x, nan=1), *given))
        density = jnp.where(jnp.isnan(density), -jnp.inf, density)
        possible = (density > -jnp.inf).any()
        density = jnp.where(possible, density, 0)
        fixed, weights = lax.stop_gradient(density), memory * weights
        term = logsumexp(weights + density) - logsumexp(weights)
        shares = jnp.exp(fixed - fixed.max())
        shown = np.linspace(0, len(weights) - 1, SHOWN).astype(int)
        observed = Observed(
            jnp.where(possible, term, -jnp.inf),
            jnp.where(possible, shares.sum() ** 2 / (shares * shares).sum(), 0),
            jnp.array([[given[0][shown], given[-1][shown]] for given in arguments]),
            _failed_share(batch),
        )
        weights += jnp.where(fixed > -jnp.inf, density - fixed, 0)
        if len(weights) > 1:
            chosen = ancestors(shares, uniform)
            batch, weights = jax.tree.map(lambda x: _taken(x, chosen), (batch, weights))
        return with_totals_cleared(batch, self.equations, True), weights, observed

    def terms(self, found: Array, values: Array, paths: int) -> Array:
        return found


def with_totals_cleared(batch: Batch, equations: Equations, now: Numeric) -> Batch:
    """If `now`, the flows' totals start again from zero."""
    totals = {name: jnp.where(now, 0, batch.y[name]) for name in equations.totals}
    return batch._replace(y=batch.y | totals)


def _failed_share(batch: Batch) -> Array:
    return (~finite_paths(batch.y)).mean(dtype=np.float32)


def _taken(values: Array, chosen: Array) -> Array:
    return values.at[..., chosen].get(
        indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


@dataclass(frozen=True)
class GaussianTransition:
    """For data that are the state itself: all paths start again from each row.

    A transition is taken as normal with the simulated mean and covariance, whose score is unbiased
    however long the interval. That covers the first `noisy` of the `columns`. The others, which the
    noise reaches only through them, have errors of a size that is estimated from the data: they
    inform the rates, and cannot distort the noise.
    """

    columns: tuple[str, ...]
    noisy: int

    def __call__(
        self,
        t: Numeric,
        batch: Batch,
        weights: Array,
        row: Array,
        p: Values,
        uniform: Array,
        memory: Numeric,
    ) -> tuple[Batch, Array, Observed]:
        states = jnp.stack([batch.y[name] for name in self.columns]).astype(float)
        mean = states.mean(axis=1)
        centred = states - mean[:, None]
        covariance = (centred[:, None] * centred[None]).sum(axis=-1) / max(len(weights) - 1, 1)
        shown = states[:, np.linspace(0, len(weights) - 1, SHOWN).astype(int)]
        y = {
            name: jnp.where(
                jnp.isnan(x), batch.y[name], jnp.nan_to_num(x).astype(batch.y[name].dtype)
            )
            for name, x in zip(self.columns, row, strict=True)
        }
        paths = jnp.asarray(len(weights), float)
        observed = Observed(
            (mean, covariance), paths, jnp.stack([shown] * 2, 1), _failed_share(batch)
        )
        return batch._replace(y=y), weights, observed

    def terms(self, found: tuple[Array, Array], values: Array, paths: int) -> Array:
        """The first row is the start, and rows of NaN are times to forecast."""
        (mean, covariance), r = found, self.noisy
        used = ~jnp.isnan(values[:, 0]) & (jnp.arange(len(values)) > 0)
        error = jnp.where(used[:, None], jnp.nan_to_num(values) - mean, 0)
        rounding = (1e-7 * jnp.nan_to_num(abs(values)).max(axis=0)) ** 2 + 1e-30
        terms, rest = jnp.zeros(len(values)), error[:, r:]
        if r:
            block = covariance[:, :r, :r] + jnp.eye(r) * (1e-7 * mean[:, None, :r]) ** 2
            block = jnp.where(used[:, None, None], block + 1e-30 * jnp.eye(r), jnp.eye(r))
            solved = jnp.linalg.solve(block, error[:, :r, None])[..., 0]
            # These factors undo the bias from estimating the moments (Ong et al. 2018).
            distance = (solved * error[:, :r]).sum(axis=1) * (paths - r - 2) / (
                paths - 1
            ) - r / paths
            shrinkage = (
                digamma((paths - jnp.arange(1.0, r + 1)) / 2) - np.log((paths - 1) / 2)
            ).sum()
            terms -= (
                distance + jnp.linalg.slogdet(block)[1] - shrinkage + r * np.log(2 * np.pi)
            ) / 2
            rest -= (covariance[:, r:, :r] * solved[:, None]).sum(axis=-1)
        variance = (rest * rest).sum(axis=0) / used.sum() + rounding[r:]
        terms -= (rest * rest / variance + jnp.log(2 * np.pi * variance)).sum(axis=1) / 2
        return jnp.where(used, terms, 0)
