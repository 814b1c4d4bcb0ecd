"""`lyapunov`: the rate at which a trace of infection grows in the long run."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.equations import Values
from .._core.estimate import Estimate
from .._core.model import Model
from .._engine.samplers import Growth
from .derived import equations_of
from .disease_free import DiseaseFree
from .long_run import LongRun, long_run_doubts, measure
from .plan import Options, Plan
from .seasons import typical_times
from .transformable import Numbers, stand_in, transformable

_LOG_SIZE = " log size"
# The burn-in, in units of the slowest time of relaxation.
_FORGETTING = 12


class Exponent(Estimate):
    """The Lyapunov exponent of the infection."""

    @property
    def verdict(self) -> str:
        """Either "dies out" or "persists", or "undecided" while the interval holds zero."""
        return "dies out" if self.high < 0 else "persists" if self.low > 0 else "undecided"


def lyapunov(
    model: Model, *, tolerance: float | None = None, **options: Unpack[Options]
) -> Exponent:
    """The growth rate of ln(infected) near the disease-free process. Below zero it dies out.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        tolerance: the half-width of the 95% interval to aim for, in place of a number of paths.
        t_end: the end of the run. By default it is long enough to forget the start.
        options: as for `simulate`.
    """
    plan = Plan.of(model, options, saves=2).with_tolerance(tolerance)
    return Exponent.among(exponent_numbers(plan))


def exponent_numbers(plan: Plan) -> Numbers:
    task = invasion(plan, stand_in(plan.model))

    def estimator(model: Model, seed: Any, by: tuple[int, ...]) -> Numbers:
        return only_row(measure(plan.but(model=model, seed=seed), task, by))

    return transformable(estimator, lambda n: exponent_doubts(n, plan), plan.model, plan.seed)


def exponent_doubts(numbers: Numbers, plan: Plan) -> Iterator[str]:
    return long_run_doubts(numbers, "the exponent", plan.tolerance)


def only_row(numbers: Numbers) -> Numbers:
    by_row = ("value", "stderr", "samples", "step_error", "low", "high", "wanted", "unsettled")
    starts = (*by_row, "trend", "slope")
    return {name: x[..., 0] if name.startswith(starts) else x for name, x in numbers.items()}


def invasion(plan: Plan, known: Model) -> LongRun:
    free = DiseaseFree.of(known, plan.grid.t_start)
    free.check_smooth(known)
    system = _Invasion(free)
    walls = [wall for wall in free.equations.walls if wall.compartment in free.others]
    states = (*free.others, *system.direction, _LOG_SIZE)

    def start(model: Model) -> Values:
        others = dict(zip(free.others, free.state(model), strict=True))
        return {**others, **dict.fromkeys(system.direction, 1.0), _LOG_SIZE: 0.0}

    return LongRun(
        equations_of(system, free.equations, states, walls),
        Growth((_LOG_SIZE,), _Normalised(system.direction) if system.direction else None),
        start,
        lambda model: _scales(
            free, *lax.stop_gradient((dict(model.parameters), free.state(model)))
        ),
    )


@dataclass(frozen=True)
class _Invasion:
    """The disease-free process, the direction of a trace of infection, and its log size.

    The log size keeps only its drift, by Itô's formula (Furstenberg and Khasminskii). The noise
    that this leaves out has mean zero, and would be nearly all of the sampling error.
    """

    free: DiseaseFree

    @property
    def direction(self) -> tuple[str, ...]:
        return self.free.infected if len(self.free.infected) > 1 else ()

    def _fields(self, t: Any, y: Values, p: Values) -> tuple[Values, Any, Any]:
        v = {name: y.get(name, jnp.ones_like(y[_LOG_SIZE])) for name in self.free.infected}
        return v, *self.free.linearised(t, {**y, **v}, p)

    def _merged(self, own: Values, linear: Values) -> Values:
        chosen = {**dict.fromkeys(self.free.others, own), **dict.fromkeys(self.direction, linear)}
        return {name: source[name] for name, source in chosen.items() if name in source}

    def drift(self, t: Any, y: Values, p: Values) -> Values:
        v, (drift, _), (growth, shocks) = self._fields(t, y, p)

        def dot(a: Values, b: Values) -> Any:
            return sum(a[name] * b[name] for name in v if name in a and name in b)

        per_square = 1 / dot(v, v)
        rate = dot(v, growth) * per_square
        for shock in shocks.values():
            rate += dot(shock, shock) * per_square / 2 - (dot(v, shock) * per_square) ** 2
        return {**self._merged(drift, growth), _LOG_SIZE: rate}

    def diffusion(self, t: Any, y: Values, p: Values) -> dict[str, Values]:
        _, (_, columns), (_, shocks) = self._fields(t, y, p)
        return {noise: self._merged(columns[noise], shocks[noise]) for noise in columns}


@dataclass(frozen=True)
class _Normalised:
    names: tuple[str, ...]

    def __call__(self, y: Values) -> Values:
        factor = lax.rsqrt(sum(y[name] ** 2 for name in self.names) + 0 * y[_LOG_SIZE])
        # A strain that falls far behind for a season must not underflow, and be lost for good.
        least = jnp.finfo(factor.dtype).tiny ** 0.8
        scaled = {name: y[name] * factor for name in self.names}
        return {**y, **{name: jnp.where(abs(v) < least, least, v) for name, v in scaled.items()}}


@eqx.filter_jit
def _scales(free: DiseaseFree, p: Values, others: Array) -> tuple[Array, Array]:
    """The time to forget the start, from the eigenvalues at the mean rates, and a typical rate."""
    unit = jnp.eye(len(free.infected))

    def matrices(t: Any) -> tuple[Array, Array, Array]:
        def column(v: Array) -> tuple[Array, Array]:
            (_, columns), (growth, shocks) = free.linearised(t, free.whole(others, v), p)
            rows = [[g.get(n, 0.0) for n in free.infected] for g in (growth, *shocks.values())]
            noise = sum(abs(g.get(n, 0.0)) for g in columns.values() for n in free.others)
            return jnp.array(rows), jnp.asarray(noise, float)

        both, noise = jax.vmap(column, out_axes=(2, 0))(unit)
        parting = (jnp.ptp(jnp.diagonal(both[1:], axis1=1, axis2=2), axis=1) ** 2).sum()
        return both[0] - jnp.einsum("kij,kjl->il", both[1:], both[1:]) / 2, noise.max(), parting

    times = typical_times(free.equations, p, free.t_start)
    growth, noise, parting = jax.vmap(matrices)(times)
    rates = jnp.sort(jnp.linalg.eigvals(growth.mean(axis=0)).real)
    size = abs(growth).max()
    gap = rates[-1] - rates[-2] if len(rates) > 1 else jnp.inf
    # Noise that drives strains apart delays the better one's lead. Identical ones never part.
    memory = _FORGETTING * (1 + parting.mean() / gap) / gap
    memory = jnp.where(gap > 1e-6 * size, memory, jnp.where(parting.any(), jnp.inf, 0))
    if free.others:
        none = jnp.zeros(len(free.infected))
        slope = jax.jacfwd(lambda x: free.mean_rates(x, none, p)[0])(others)
        moving = jax.vmap(lambda t: abs(free.rates(t, others, none, p)[0]).max())(times).max()
        restless = (noise.max() > 0) | (moving > 1e-5 * abs(slope).max() * abs(others).max())
        decay = abs(jnp.linalg.eigvals(slope).real)
        slowest = jnp.where(decay > 1e-6 * decay.max(), decay, jnp.inf).min()
        memory = jnp.maximum(memory, jnp.where(restless, _FORGETTING / 2 / slowest, 0))
        size = jnp.maximum(size, decay.max() / 10)
    return memory, jnp.where(size > 0, size, 1e-3)
