"""What happens to the paths at an observation, and the likelihood that follows from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma

from .._base.namespace import Namespace
from .._base.types import Numeric, PyTree
from .._base.xla import fuse
from .._model.components.laws import WEEKDAY, Law
from .._model.equations import Equations, Values
from .._model.groups.layout import NO_GROUPS, Layout
from .._montecarlo.estimates.resampling import ancestors, copies_of
from .._solve.propagator import Batch, finite_paths

# So many paths show what the model predicts for each observation.
SHOWN = 64
# With many series, fewer paths show so many values in all.
_VALUES_SHOWN, _FEWEST_SHOWN = 2**14, 8


class Observed(NamedTuple):
    """From one observation.

    Attributes:
        predicted: of shape (columns, 3, SHOWN): what each law needs for a draw.
        failed: the share of paths that are infinite or NaN.
        shortfall: how far the best path's log density, without any floor, lies below that of a law
            that is centred on the observation.
        chosen: the path that each new one is a copy of.
        densities: each path's log density.
    """

    terms: PyTree
    effective_paths: Numeric
    predicted: Numeric
    failed: Numeric
    shortfall: Numeric = 0.0
    chosen: Numeric = None
    densities: Numeric = None


@dataclass(frozen=True)
class BootstrapFilter:
    """The bootstrap particle filter, with systematic resampling.

    Each path carries a log weight that is zero, but whose derivative is that of its ancestors'
    densities (Scibior and Wood 2021). `memory` below 1 discounts it (Tan, Hooker and Ionides 2024).
    A row has the values of each law's series, and then its weekday if a law uses that.
    """

    equations: Equations
    laws: tuple[Law, ...]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [self.equations.layout.lengths(law.over or ()) for law in self.laws]

    @property
    def places(self) -> list[slice]:
        """Where each law's series lie in a row."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def shown(self) -> int:
        return min(max(_VALUES_SHOWN // self.places[-1].stop, _FEWEST_SHOWN), SHOWN)

    def __call__(
        self,
        t: Numeric,
        batch: Batch,
        weights: Array,
        row: Array,
        p: Values,
        uniform: Array,
        memory: Numeric,
        guide: Array | None = None,
    ) -> tuple[Batch, Array, Observed]:
        """Weigh and resample the paths. Where `guide` is not negative, it names those to copy."""

        def given(y: Values) -> tuple[Numeric, Namespace, Namespace]:
            named = self.equations.namespaces(t, y, p)[1]
            day = {WEEKDAY: row[-1]} if len(row) > self.places[-1].stop else {}
            return (
                t,
                Namespace("compartment", self.equations.with_sums(y)),
                Namespace("parameter", {**day, **named}),
            )

        values = map(jnp.reshape, (row[place] for place in self.places), self.shapes)
        seen = [
            (law, jnp.isnan(x), jnp.nan_to_num(x, nan=1))
            for law, x in zip(self.laws, values, strict=True)
        ]

        def densities(y: Values) -> tuple[Numeric, Numeric]:
            state, floored, plain = given(y), 0.0, 0.0
            for law, missing, x in seen:
                own = law.unfloored(x, *state)
                own = _present(missing, jnp.where(jnp.isnan(own), -jnp.inf, own))
                floored += _present(missing, law.with_floor(own)).sum()
                plain += own.sum()
            return floored, plain

        def show(y: Values, key: Array) -> tuple[Array, Numeric]:
            state = given(y)
            best = sum(_present(missing, law.at_best(x, *state)).sum() for law, missing, x in seen)
            predicted = (jnp.moveaxis(law.prediction(key, *state), 0, -1) for law in self.laws)
            each = map(jnp.broadcast_to, predicted, ((*shape, 3) for shape in self.shapes))
            return jnp.concatenate([x.reshape(-1, 3) for x in each]), best

        density, plain = jax.vmap(densities, -1)(batch.y)
        density, plain = fuse((density, lax.stop_gradient(plain)))
        unshifted = lax.stop_gradient(density)
        highest = unshifted.max()
        possible = highest > -jnp.inf
        density, highest = (jnp.where(possible, x, 0) for x in (density, highest))
        fixed, weights = lax.stop_gradient(density), _slope_alone(memory * weights)
        # Single precision is enough for a share, and XLA is much quicker in it.
        shares = jnp.exp((fixed - highest).astype(jnp.float32)).astype(fixed.dtype)
        # A log weight w is zero, so 1 + w has the value and the slope of its exponential.
        gained = _slope_alone(weights + jnp.where(fixed > -jnp.inf, density, 0))
        # The mask changes no value. It keeps XLA from a slower kernel for sums of bare products.
        after = (shares * (1 + gained)).sum(where=shares > 0)
        term = highest + jnp.log(after / (len(weights) + weights.sum()))
        shown = np.linspace(0, len(weights) - 1, self.shown).astype(int)
        shown = jnp.append(shown, _place_of_largest(plain))
        keys = jax.random.split(jax.random.key((uniform * 2**23).astype(jnp.int32)), len(shown))
        some = {name: x[..., shown] for name, x in batch.y.items()}
        predicted, best = jax.vmap(show, (-1, 0))(some, keys)
        chosen = (ancestors(shares, uniform) if len(weights) > 1 else jnp.zeros(1)).astype(
            jnp.int32
        )
        if guide is not None:
            chosen = jnp.where(guide >= 0, guide, chosen)
        observed = Observed(
            jnp.where(possible, term, -jnp.inf),
            jnp.where(possible, shares.sum() ** 2 / (shares * shares).sum(), 0),
            jnp.moveaxis(predicted[:-1], 0, -1),
            _failed_share(self.equations.layout, batch),
            jnp.where(plain.max() > -jnp.inf, jnp.nan_to_num(best[-1] - plain.max()), jnp.inf),
            chosen,
            None if guide is None else unshifted.astype(float),
        )
        weights = gained
        if len(weights) > 1:
            batch, weights = copies_of((batch, weights), chosen)
        return with_totals_cleared(batch, self.equations, True), _slope_alone(weights), observed

    def terms(self, found: Array, values: Array, paths: int) -> Array:
        return found


@jax.custom_jvp
def _slope_alone(values: Array) -> Array:
    """Zeros with the slope of these values, so that a pass without a gradient skips them."""
    return jnp.zeros_like(values)


_slope_alone.defjvps(lambda tangent, *_: tangent)


def _place_of_largest(values: Array) -> Array:
    """XLA's own `argmax` takes one value at a time."""
    places = jnp.arange(len(values), dtype=values.dtype)
    return jnp.where(values == values.max(), places, len(values) - 1).min().astype(int)


def _present(missing: Array, log_density: Numeric) -> Array:
    """Zero for what is missing. A joint density is one number for all of its series."""
    return jnp.where(missing if jnp.ndim(log_density) else missing.all(), 0, log_density)


def with_totals_cleared(batch: Batch, equations: Equations, now: Numeric) -> Batch:
    """If `now`, the flows' totals start again from zero."""
    totals = {name: jnp.where(now, 0, batch.y[name]) for name in equations.totals}
    return batch._replace(y=batch.y | totals)


def _failed_share(layout: Layout, batch: Batch) -> Array:
    return jnp.where(finite_paths(layout, batch.y), 0, np.float32(1)).mean()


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
        guide: Array | None = None,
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
            (mean, covariance),
            paths,
            jnp.stack([shown] * 3, 1),
            _failed_share(NO_GROUPS, batch),
            0 * paths,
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
