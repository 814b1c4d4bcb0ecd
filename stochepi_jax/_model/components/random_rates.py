"""Noise on a parameter that is not white and normal."""

from dataclasses import dataclass

from ..._base.deferred import jnp
from ..._base.errors import InputError, known
from ..._base.types import Numeric
from ..groups.given import GivenOver, names_of
from ..quantities import Hidden, Quantity, Setting

KINDS = ("white", "ou", "log-ou", "gamma")


@dataclass(frozen=True)
class Noise:
    """The noise on a name such as beta.

    Args:
        kind: with "white", beta dt becomes beta dt + sigma dB. With "gamma" it becomes beta dG,
            where dG is positive, with mean dt and variance sigma² dt. With "ou" beta becomes
            beta + X, and with "log-ou" beta exp(X), where dX = -reversion X dt + sigma dB from 0.
        sigma, reversion: each a name, a number or a function of (t, y, p).
        over: groups whose labels each have a noise of their own. By default they share one.
    """

    kind: str = "white"
    sigma: Setting = None
    reversion: Setting = None
    over: GivenOver = ()

    def __post_init__(self) -> None:
        vars(self).update(over=names_of(self.over))
        known(str(self.kind), KINDS, "kind", "the kinds of noise")
        if self.sigma is None:
            raise InputError('it has no intensity; add one, as in sigma = "s"')
        if "ou" in self.kind and self.reversion is None:
            raise InputError(f'{self.kind} needs a rate of return; add reversion = "theta"')
        if "ou" not in self.kind and self.reversion is not None:
            raise InputError(f"{self.kind} noise has no memory; remove reversion, or use log-ou")


@dataclass(frozen=True)
class RandomRate:
    """A model's `Noise`. Its `state` is X or, for gamma noise, this step's factor on the rate."""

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

    def applied(self, value: Numeric, state: Numeric) -> Numeric:
        if self.kind == "ou":
            return value + state
        return value * (jnp.exp(state) if self.kind == "log-ou" else state)
