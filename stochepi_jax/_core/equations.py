"""The mathematics of a model without its numbers: all that compiled code depends on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp

from .namespace import Namespace

Calculus = Literal["ito", "stratonovich"]
Values = dict[str, Any]
Drift = Callable[[Any, Any, Any], Mapping[str, Any]]
Diffusion = Callable[[Any, Any, Any], Mapping[str, Mapping[str, Any]]]
Formula = Callable[[Any], Any]


@dataclass(frozen=True)
class Wall:
    """An edge of the domain: zero from above, or a compartment's ceiling from below."""

    compartment: str
    ceiling: Formula | None = None

    def level(self, p: Values) -> Any:
        return 0.0 if self.ceiling is None else self.ceiling(Namespace("parameter", p))

    def inward(self, change: Values) -> Any:
        """The part of a change of state that leads away from the wall."""
        along = change[self.compartment]
        return along if self.ceiling is None else -along

    def room(self, y: Values, p: Values) -> Any:
        """The distance to the wall, negative beyond it."""
        here = y[self.compartment]
        return here if self.ceiling is None else self.level(p) - here

    def placed(self, y: Values, p: Values, room: Any = 0.0) -> Values:
        """The state moved to a given distance from the wall."""
        here = y[self.compartment]
        value = room if self.ceiling is None else self.level(p) - room
        return {**y, self.compartment: jnp.broadcast_to(value, here.shape).astype(here.dtype)}


@dataclass(frozen=True)
class Equations:
    """dy = drift dt + Σ diffusion[noise] dB[noise], on dictionaries of scalars."""

    user_drift: Drift
    user_diffusion: Diffusion | None
    compartments: tuple[str, ...]
    noises: tuple[str, ...]
    walls: tuple[Wall, ...]
    calculus: Calculus = "ito"

    def drift(self, t: Any, y: Values, p: Values, calculus: Calculus = "ito") -> Values:
        """The drift that gives this model's solution when read in the given calculus."""
        rates = _like(y, self.user_drift(t, *self.namespaces(y, p)))
        if calculus == self.calculus:
            return rates
        half = 0.5 if calculus == "ito" else -0.5
        for noise in self.noises:
            for name, slope in self.diffusion_slope(t, y, p, noise, along=noise).items():
                rates[name] = rates[name] + half * slope
        return rates

    def diffusion(self, t: Any, y: Values, p: Values) -> dict[str, Values]:
        """Noise -> compartment -> coefficient. What is absent is zero."""
        if self.user_diffusion is None:
            return {}
        columns = self.user_diffusion(t, *self.namespaces(y, p))
        return {noise: _like(y, columns[noise]) for noise in self.noises}

    def diffusion_slope(self, t: Any, y: Values, p: Values, noise: str, along: str) -> Values:
        """The derivative of one noise's coefficients in the direction of another's."""
        direction = self.diffusion(t, y, p)[along]
        moved = {name: y[name] for name in direction}
        _, slope = jax.jvp(
            lambda part: self.diffusion(t, {**y, **part}, p)[noise], (moved,), (direction,)
        )
        # Where the noise is off, as sqrt(I) is at zero, an infinite derivative counts for nothing.
        still = jnp.all(jnp.array([value == 0 for value in direction.values()]))
        return {name: jnp.where(still & jnp.isnan(s), 0, s) for name, s in slope.items()}

    def namespaces(self, y: Values, p: Values) -> tuple[Namespace, Namespace]:
        ordered = {name: y[name] for name in self.compartments}
        return Namespace("compartment", ordered), Namespace("parameter", p)


def _like(y: Values, values: Mapping[str, Any]) -> Values:
    return {name: jnp.asarray(value, jnp.result_type(y[name])) for name, value in values.items()}
