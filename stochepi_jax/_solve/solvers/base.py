"""What our own diffrax solvers share."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax

from ..._model.equations import Values


class AbstractScheme(diffrax.AbstractItoSolver):
    """A fixed-step Itô solver on dictionaries of scalars."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def func(self, terms: Any, t0: Any, y0: Values, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def split(terms: Any) -> tuple[Any, Any]:
    """The drift term, and the noise term or None."""
    return tuple(terms.terms) if isinstance(terms, diffrax.MultiTerm) else (terms, None)


def moved(y: Values, direction: Values, amount: Any = 1.0) -> Values:
    """`y + amount * direction`, where what is absent from the direction is zero."""
    return {name: v + amount * direction[name] if name in direction else v for name, v in y.items()}


def stepped(y0: Values, y1: Values, state: Any) -> tuple[Any, ...]:
    """What diffrax expects `step` to return."""
    return y1, None, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful
