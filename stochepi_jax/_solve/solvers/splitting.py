"""The `auto` solver: half a step of drift, a step of noise, and the other half of the drift.

    y1 = y0 + f(y0) dt/2
    y2 = y1 + g(y1) dW
    y3 = y2 + (f(y1) + f(y2) - f(y0)) dt/2

The drift is of second order, so the weak error is O(dt²) + O(σ² dt). Every move is a multiple of f
or of a column of g, so whatever total the equation conserves, the step conserves to rounding.

A `milstein` step adds Milstein's term. It costs more, and makes far tails and growth rates
accurate.
"""

import functools
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.types import Numeric, PyTree
from ..._base.xla import fuse, least
from ..._model.components.bounds import Bound
from ..._model.equations import Values
from ..._model.groups.directions import direction_of
from ..terms import Noise, Terms
from .at_bounds import at_bounds
from .base import Solver, StepResult, moved
from .bounded_noise import SAFE_SPREAD, Shaken, shake
from .capacity import emptied, ration, steady_outflows

# The share of the room to a bound that the drift must leave.
_KEPT = 0.5
# Noise that leaves less than this share of a compartment has emptied it.
EMPTIED = 0.01
_FEW_BOUNDS, _MANY_BOUNDS = 6, 30


class _AbstractSplitting(Solver):
    domain: tuple[Bound, ...] = eqx.field(static=True)
    milstein: bool = eqx.field(static=True, default=False)

    def init(self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values) -> Array:
        return jnp.zeros_like(t1)

    def vanishing(
        self, noise: Noise, t: Numeric, y: Values, p: Values
    ) -> Mapping[Bound, Mapping[PyTree, Array]]:
        """For each bound and each noise that moves it, whether that noise stops there."""
        left = at_bounds(lambda y: dict(enumerate(noise.vf(t, y, p))), self.domain, y, p)
        return {
            bound: {k: ~(abs(x) > 0) for k, x in noises.items()}
            for bound, noises in zip(self.domain, left, strict=True)
        }

    def _shaken(
        self, noise: Noise, t0: Numeric, t1: Numeric, y: Values, p: Values, **how: PyTree
    ) -> Shaken:
        middle, root = (t0 + t1) / 2, jnp.sqrt(t1 - t0)
        normals = [x / root for x in noise.dW]
        vanishes = self.vanishing(noise, middle, y, p)
        return shake(y, noise.vf(middle, y, p), normals, root, vanishes, p, **how)


class Splitting(_AbstractSplitting):
    """The plain step. Its state is a margin, which turns negative if a guard would have acted."""

    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        drift, noise = terms
        dt, middle = t1 - t0, (t0 + t1) / 2
        y1 = y2 = self.held(moved(y0, drift.vf(middle, y0, args), dt / 2))
        rate, margins = drift.vf(middle, y1, args), [solver_state]
        if noise is None:
            y3 = moved(y0, rate, dt)
        else:
            shock, strength, more = self.shock(noise, t0, t1, y1, args)
            y2, margins = moved(y1, shock), margins + more
            y3 = moved(y0, moved(shock, moved(rate, drift.vf(middle, y2, args)), dt / 2))
            if self.milstein:
                y3 = moved(y3, milstein_term(noise, t0, t1, y1, args), 1 - strength)
        for bound in self.domain:
            distances = (bound.distance(y, args) for y in (y0, y1, y2, y3))
            margins.append(self.placed(bound, self.drift_margin(*distances)))
        return y3, least(*margins)

    def drift_margin(self, before: Array, halfway: Array, shaken: Array, after: Array) -> Array:
        """From the distances to a bound, whether the drift has left enough of the room."""
        return least(halfway, after) - _KEPT * before

    def shock(
        self, noise: Noise, t0: Numeric, t1: Numeric, y: Values, p: Values
    ) -> tuple[Values, Numeric, list[Array]]:
        """What the noise adds to the state, how strongly it was bent, and its margins."""
        middle, margins = (t0 + t1) / 2, []
        columns = self.coefficients(noise, middle, y, p)
        own = noise.vf(middle, y, p) if noise.equations.noises_by_label else columns
        shock = noise.prod(own, noise.dW)
        for bound, noises in self.vanishing(noise, middle, y, p).items():
            if sizes := [abs(g[bound.compartment]) for g in columns if bound.compartment in g]:
                reach = sum(sizes[1:], sizes[0]) * (jnp.sqrt(t1 - t0) / SAFE_SPREAD)
                # A noise that goes on at the bound is never bent, however near that is.
                may_bend = functools.reduce(jnp.logical_or, noises.values(), False)
                used = jnp.where(may_bend, reach, bound.inward(shock) * (-1 / (1 - EMPTIED)))
                margins.append(self.placed(bound, bound.distance(y, p) - used))
        return shock, 0.0, margins

    def coefficients(self, noise: Noise, t: Numeric, y: Values, p: Values) -> tuple[Values, ...]:
        """The size of each noise, as the guards would judge it."""
        return noise.vf(t, y, p)

    def held(self, y: Values) -> Values:
        """The state halfway, as the rest of the step reads it."""
        return fuse(y)

    def placed(self, bound: Bound, margin: Array) -> Array:
        """A bound's margin, in the shape of the solver's state."""
        return margin


class BentSplitting(Splitting):
    """The plain step with bounded noise, for noise so large that it is bent on most steps."""

    def shock(
        self, noise: Noise, t0: Numeric, t1: Numeric, y: Values, p: Values
    ) -> tuple[Values, Numeric, list[Array]]:
        shaken = self._shaken(noise, t0, t1, y, p, settled=fuse, roughly=True)
        shock = noise.prod(noise.vf((t0 + t1) / 2, y, p), shaken.increments)
        return shock, shaken.strength, shaken.margins

    def drift_margin(self, before: Array, halfway: Array, shaken: Array, after: Array) -> Array:
        # Large noise often takes more than the drift may.
        second = least(after - _KEPT * least(before, shaken), shaken - EMPTIED * halfway)
        return least(halfway - _KEPT * before, before, second)


class GuardedSplitting(_AbstractSplitting):
    """The same step, kept inside each bound that the equation itself does not cross.

    Noise that could reach a bound is replaced by a bounded variable of mean zero. Drift that would
    is slowed, which is an error; the state adds up the time that was lost so. At the `capped`
    bounds, an outflow that keeps its pace empties its source and stops, and that is no error.
    """

    capped: tuple[Bound, ...] = eqx.field(static=True, default=())

    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        drift, noise = terms
        dt, middle = t1 - t0, (t0 + t1) / 2

        def rates(y: Values) -> Values:
            return drift.vf(middle, y, args)

        pushes = at_bounds(lambda y: {"dt": rates(y)}, self.domain, y0, args)
        holds = [~(push["dt"] < 0) for push in pushes]
        floors = self._floors(y0, y0, holds, {}, args)
        first = ration(
            y0,
            _scaled(rates(y0), dt / 2),
            lambda place: _scaled(rates(place(y0)), dt / 2),
            {bound: floors[bound] for bound in self.capped},
            args,
        )
        y1, first_share = self._drift(y0, first.change, floors, args)
        y1 = self._settled(y1)
        y2, strength = y1, 0
        if noise is not None:
            y2, strength, *_ = self._shaken(noise, t0, t1, y1, args, settled=self._settled)
        y2 = self._settled(y2)
        # The correction belongs to y1, and would swamp a compartment that the noise has emptied.
        intact = jnp.asarray(True)
        for bound in self.domain:
            before, after = bound.distance(y1, args), bound.distance(y2, args)
            intact &= ~((after >= 0) & (after < EMPTIED * before))
        intact, _ = self._settled((intact.astype(first_share.dtype), first_share))
        # An inflow that was still positive at y0 may have changed sign by y2. A large model is
        # spared compiling this check: it holds on for one step more, and counts the time lost.
        if len(self.domain) <= _MANY_BOUNDS:
            pushes = at_bounds(lambda y: {"dt": rates(y)}, self.domain, y2, args)
            holds = [hold & ~(push["dt"] < 0) for hold, push in zip(holds, pushes, strict=True)]
        skew = milstein_term(noise, t0, t1, y1, args) if self.milstein and noise is not None else {}

        def second_half(rate1: Values, rate2: Values) -> Values:
            correction = moved(_scaled(rate1, dt / 2), first.change, -first_share)
            # The bounded noise brings a skew of its own, in proportion to its strength.
            return moved(moved(_scaled(rate2, dt / 2), correction, intact), skew, 1 - strength)

        rate1 = rates(y1)
        steady = steady_outflows(rates, y1, rate1, self.capped, args)
        floors = self._floors(y2, y0, holds, steady, args)
        second = ration(
            y2,
            second_half(rate1, rates(y2)),
            lambda place: second_half(rates(place(y1)), rates(place(y2))),
            {bound: floors[bound] for bound in self.capped},
            args,
        )
        y3, second_share = self._drift(y2, second.change, floors, args)
        y3 = emptied(y2, y3, {k: x & steady[k] for k, x in second.binds.items()}, args)
        lost = 2 - first_share - second_share + first.lost(steady) + second.lost(steady)
        return y3, solver_state + lost * dt / 2

    def _settled(self, arrays: PyTree) -> Numeric:
        """In a large model, computed once. XLA would repeat it in each compartment's kernel."""
        return fuse(arrays) if len(self.domain) > _FEW_BOUNDS else arrays

    def _floors(
        self, y: Values, y0: Values, holds: list[Array], steady: dict[Bound, Array], p: Values
    ) -> dict[Bound, Array]:
        """The least distance that a move from `y` must leave to each bound."""
        floors = {}
        for bound, hold in zip(self.domain, holds, strict=True):
            distance = bound.distance(y, p)
            floor = _KEPT * jnp.clip(bound.distance(y0, p), 0, distance)
            floor = jnp.where(steady[bound], 0, floor) if bound in steady else floor
            floors[bound] = jnp.where(hold & (distance >= 0), floor, -jnp.inf)
        return floors

    def _drift(
        self, y: Values, change: Values, floors: dict[Bound, Array], p: Values
    ) -> tuple[Values, Array]:
        """Make as large a share of the change as the bounds allow; return the state and share."""
        change = self._settled(change)
        total = jnp.asarray(sum(abs(value) for value in y.values()))
        rounding = jnp.finfo(total.dtype).eps * total
        share = jnp.ones_like(total)
        for bound, floor in floors.items():
            distance, loss = bound.distance(y, p), -bound.inward(change)
            # An overdraft that is lost in the rounding of the total need not slow the rest.
            binds = loss > distance - floor + rounding * (1 + 8 * (bound in self.capped))
            share = jnp.minimum(
                share, jnp.where(binds, distance - floor, 1) / jnp.where(binds, loss, 1)
            )
        share, _ = self._settled((share, total))
        y = moved(y, change, share)
        for bound, floor in floors.items():
            y = bound.raised(y, p, bound.distance(y, p) < floor, floor)
        return y, share


def milstein_term(noise: Noise, t0: Numeric, t1: Numeric, y: Values, p: Values) -> Values:
    """½ Σ g_j' g_k (dW_j dW_k - δ_jk dt): Milstein's term without the Lévy areas."""
    middle, dt, increments = (t0 + t1) / 2, t1 - t0, noise.dW
    equations, t = noise.equations, noise.clock(middle)
    # Along the signs of its normals, a noise of many labels has the sum of their slopes on average.
    signs = p | {k: jnp.sign(p[k]) for k in map(direction_of, equations.noises_by_label)}
    slopes = [equations.diffusion_slope(t, y, signs, x, along=x) for x in equations.noises]
    if len(slopes) == 1 and not equations.noises_by_label:
        skew = _scaled(slopes[0], (increments[0] ** 2 - dt) / 2)
    else:

        def shock(y: Values) -> Values:
            return noise.prod(noise.vf(middle, y, p), increments)

        skew = _scaled(jax.jvp(shock, (y,), (shock(y),))[1], 0.5)
        for slope in slopes:
            skew = moved(skew, slope, -dt / 2)
    return {name: jnp.where(jnp.isfinite(value), value, 0) for name, value in skew.items()}


def _scaled(values: Values, factor: Numeric) -> Values:
    return {name: factor * value for name, value in values.items()}
