"""Noise on a parameter that is not white and normal."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._base.errors import InputError, known
from ..quantities import Hidden, Quantity

KINDS = ("white", "ou", "log-ou", "gamma")


@dataclass(frozen=True)
class Noise:
    """The noise on a name such as beta. Each value is a name, a number or a function of (t, y, p).

    With "ou" beta becomes beta + X, and with "log-ou" beta exp(X), where X starts at 0 and
    dX = -reversion X dt + sigma dB. With "gamma", beta dt becomes beta dG, where dG is positive,
    with mean dt and variance sigma² dt. With "white" it becomes beta dt + sigma dB.
    """

    kind: str = "white"
    sigma: Any = None
    reversion: Any = None

    def __post_init__(self) -> None:
        known(str(self.kind), KINDS, "kind", "the kinds of noise")
        if self.sigma is None:
            raise InputError('it has no intensity; add one, as in sigma = "s"')
        if "ou" in self.kind and self.reversion is None:
            raise InputError(f'{self.kind} needs a rate of return; add reversion = "theta"')
        if "ou" not in self.kind and self.reversion is not None:
            raise InputError(f"{self.kind} noise has no memory; remove reversion, or use log-ou")


@dataclass(frozen=True)
class RandomRate:
    """Its `state` is X or, for gamma noise, the factor on the rate during this step."""

    on: str
    kind: str
    intensity: Quantity
    reversion: Quantity | None = None

    @property
    def state(self) -> str:
        return Hidden(self.kind, self.on)

    @property
    def name(self) -> str:
        return f"B_{self.on}"

    def applied(self, value: Any, state: Any) -> Any:
        if self.kind == "ou":
            return value + state
        return value * (jnp.exp(state) if self.kind == "log-ou" else state)
