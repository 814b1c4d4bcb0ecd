"""The level of infection that counts as extinct."""

import jax
import jax.numpy as jnp

from .._base.errors import InputError
from .._base.graphs import eagerly, is_traced
from .._base.kernels import compiled_quickly
from .._base.numbers import finite
from .._base.types import Numeric
from .._deterministic.disease_free import infected_of
from .._model.equations import Equations, Values
from .._model.groups.layout import total
from .._model.model import Model
from .._montecarlo.plan import Plan

DEFAULT_LEVEL_SHARE = 1e-3


def checked_level(level: float | None, plan: Plan, known: Model) -> float:
    """The user's level or the default. `known` is the model with no traced numbers."""
    infected = infected_of(known)
    start = total(known.initial[name] for name in infected)
    if level is None and plan.equations.demographic:
        level = 0.0
    if level is None:
        if is_traced([plan.model.initial[name] for name in infected]):
            raise InputError("the initial infection is traced by JAX; give a level")
        level = DEFAULT_LEVEL_SHARE * start
    level = finite(level, "level")
    if level < 0:
        raise InputError(f"level is {level:g}; make it 0 or more")
    if 0 < level < 1e-100:
        raise InputError(f"level is {level:g}; the least is 1e-100")
    if level == 0 and start > 0 and not _can_reach_zero(plan, known):
        raise InputError(
            f"the infection in {known.name} never reaches exactly 0: its drift and noise "
            "shrink in proportion to it, so it can only fade. Choose a level that stands for "
            f"none, such as one person, or {DEFAULT_LEVEL_SHARE * start:g} here"
        )
    return level


def _can_reach_zero(plan: Plan, known: Model) -> bool:
    if plan.equations.demographic or plan.equations.jumps or plan.equations.has_events:
        return True
    p, y = dict(known.parameters), known.start()
    with eagerly():
        pulls = _pulls(known.equations, infected_of(known), plan.grid.times, y, p)
        return bool(pulls[1] > 10 * pulls[0])


@compiled_quickly(static=2)
def _pulls(
    equations: Equations, infected: tuple[str, ...], times: Numeric, y: Values, p: Values
) -> Numeric:
    """The outflow and noise of the infected, per head, when there are few and far fewer."""

    def at(t: Numeric, share: Numeric) -> Numeric:
        few = y | equations.layout.filled(infected, share * total(y[name] for name in infected))
        fields = [equations.drift(t, few, p), *equations.diffusion(t, few, p).values()]
        drift, *noises = (total(field.get(name, 0.0) for name in infected) for field in fields)
        return (jnp.maximum(-drift, 0) + sum(map(abs, noises))) / share

    return jnp.stack([jax.vmap(at, in_axes=(0, None))(times, s).max() for s in (1e-20, 1e-60)])
