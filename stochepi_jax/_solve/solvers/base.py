"""What our own diffrax solvers share."""

from collections.abc import Callable
from typing import ClassVar

import diffrax

from ..._base.types import Numeric, PyTree
from ..._model.equations import Values

# The state, an error estimate, what interpolation needs, the solver's own state, and a result code.
StepResult = tuple[Values, None, dict[str, Values], PyTree, diffrax.RESULTS]


class AbstractScheme(diffrax.AbstractItoSolver):
    """A fixed-step Itô solver on dictionaries of scalars."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., PyTree]] = diffrax.LocalLinearInterpolation

    def func(self, terms: PyTree, t0: Numeric, y0: Values, args: Values) -> PyTree:
        return terms.vf(t0, y0, args)


def split(terms: PyTree) -> tuple[PyTree, PyTree]:
    """The drift term, and the noise term or None."""
    return tuple(terms.terms) if isinstance(terms, diffrax.MultiTerm) else (terms, None)


def moved(y: Values, direction: Values, amount: Numeric = 1.0) -> Values:
    """`y + amount * direction`, where what is absent from the direction is zero."""
    return {name: v + amount * direction[name] if name in direction else v for name, v in y.items()}


def stepped(y0: Values, y1: Values, state: PyTree) -> StepResult:
    """What diffrax expects `step` to return."""
    return y1, None, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful
