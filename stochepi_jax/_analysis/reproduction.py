"""`r0`: the basic reproduction number."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.dating.calendar import Time
from .._base.errors import InputError, warn
from .._base.graphs import eagerly, is_traced
from .._base.numbers import finite
from .._base.types import Numeric
from .._deterministic.disease_free import DiseaseFree
from .._deterministic.reproduction import (
    REASONS,
    NextGeneration,
    Reason,
    next_generation,
    seasons_need_paths,
)
from .._model.assembly import checked_new_infections
from .._model.components.inventory import Drift, NewInfections
from .._model.model import Model
from .._montecarlo.prepare import start_time
from .long_run.scaled import r0_along_paths

# An R0 that is less sure than this share of itself comes with a warning.
_NOTICEABLE = 2e-3


def r0(
    model: Model,
    *,
    new_infections: Iterable[str] | Drift | None = None,
    t_start: Time | None = None,
) -> Numeric:
    """The basic reproduction number of the drift as written, with jumps at their mean, as a float.

    It is the spectral radius of F V⁻¹ (van den Driessche and Watmough 2002). With periodic rates,
    or hosts that cycle, it is the number by which new infections must be divided for a trace of
    infection not to grow (Wang and Zhao 2008). Rates that change in any other way are taken at
    `t_start`. Beside a resident strain it is the invasion number. With groups the matrices are
    over the infected cells, and ageing and migration belong to V.

    Args:
        model: under `jax.jit`, `jax.vmap` or `jax.grad`, R0 is an array, NaN if it cannot be told.
        new_infections: as for `Model`. By default they are inferred.
        t_start: a time or a date. By default the model's own start.
    """
    question = Reproduction.of(model, new_infections, t_start)
    if is_traced(question.model):
        if what := seasons_need_paths(question.free):
            raise InputError(
                f"with both seasons and {what}, r0 does not run under jit, vmap or grad; call it "
                "plainly, or use sweep or lyapunov"
            )
        return question.traced(question.model)[0]
    found = question.known(question.model)
    if found.reason:
        raise InputError(f"R0 of {model.name} cannot be told: {REASONS[found.reason]}")
    for message in r0_warnings(found):
        warn(message)
    return float(found.r0)


class Reproduction(NamedTuple):
    """All that is settled of a model's R0 before its numbers are."""

    model: Model
    free: DiseaseFree
    stated: NewInfections

    @staticmethod
    def of(
        model: Model,
        new_infections: Iterable[str] | Drift | None = None,
        t_start: Time | None = None,
    ) -> "Reproduction":
        model, t_start = start_time(model, t_start, new_infections)
        free = DiseaseFree.of(model, finite(t_start, "t_start"))
        stated = checked_new_infections(new_infections, model.equations, free.infected)
        return Reproduction(model, free, stated or model.new_infections)

    def known(self, model: Model) -> NextGeneration:
        with eagerly(), np.errstate(all="ignore"):
            found = jax.device_get(next_generation(self.free, self.stated, model))
            if found.reason == Reason.NEEDS_PATHS:
                return r0_along_paths(self.free, self.stated, model, found)
            return found

    def traced(self, model: Model) -> tuple[Numeric, Numeric]:
        """R0 and its `Reason`, by whichever split the numbers turn out to need."""
        value, reason = jnp.nan, int(Reason.ARISES)
        for free in self.free.splits:
            found, suits = (
                next_generation(free, self.stated, model),
                free.suits(dict(model.parameters)),
            )
            value = jnp.where(suits, found.r0, value)
            reason = jnp.where(suits, found.reason, reason)
        return _spoiling(value), reason


def r0_warnings(found: NextGeneration) -> list[str]:
    message = f"R0 is a mean over an irregular course, and is sure only to about ±{found.error:.1g}"
    return [message] * bool(found.error > _NOTICEABLE * found.r0)


@jax.custom_jvp
def _spoiling(value: Numeric) -> Numeric:
    """The value, whose derivative is NaN wherever it is, and not 0."""
    return value


_spoiling.defjvps(lambda change, _, value: change * (1 + 0 * value))
