"""What the loop asks of a solver."""

from abc import abstractmethod

import equinox as eqx

from ..._base.types import Numeric, PyTree
from ..._model.equations import Equations, Values
from ..terms import Terms

# The state after a step, and the solver's own.
StepResult = tuple[Values, PyTree]


class Solver(eqx.Module):
    """A fixed-step solver of one path. `DiffraxSolver` makes one of any that diffrax has."""

    @property
    def increments(self) -> int:
        """How many normals a noise needs each step: W, and perhaps the Lévy areas H and K."""
        return 1

    @property
    def assumes_commuting_noise(self) -> bool:
        return False

    def on(self, equations: Equations) -> "Solver":
        """The one to use on equations that were derived from the model's."""
        return self

    def init(self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values) -> PyTree:
        """The solver's own state, before the first step."""
        return None

    @abstractmethod
    def step(
        self, terms: Terms, t0: Numeric, t1: Numeric, y0: Values, args: Values, solver_state: PyTree
    ) -> StepResult:
        """Take one step, with the parameters in `args`."""


def moved(y: Values, direction: Values, amount: Numeric = 1.0) -> Values:
    """`y + amount * direction`, where what is absent from the direction is zero."""
    return {name: v + amount * direction[name] if name in direction else v for name, v in y.items()}
