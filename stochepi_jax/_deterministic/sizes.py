"""How many cells dense linear algebra can take, and when it turns to cheaper methods."""

from .._base.errors import InputError
from .._model.equations import Equations
from .seasons import time_dependence

# Of the infected, and of the others. Seasons and delays each need hundreds of matrices.
MOST_CELLS, MOST_WITH_SEASONS_OR_DELAYS, MOST_DELAYED = 4000, 200, 64
# With more cells in all, no method may factorise a matrix thousands of times.
_MANY_CELLS = 256


def has_many_cells(equations: Equations) -> bool:
    return bool(equations.groups) and equations.layout.size(equations.compartments) > _MANY_CELLS


def check_size(equations: Equations, infected: tuple[str, ...], name: str) -> None:
    """Refuse a model with groups whose matrices would take too long."""
    if not equations.groups:
        return
    size, periodic = equations.layout.size, time_dependence(equations) == "periodic"
    beside = " with seasons" if periodic else " with a delay" if equations.delays else ""
    most = MOST_WITH_SEASONS_OR_DELAYS if beside else MOST_CELLS
    for what, count, limit in [
        ("infected", size(infected), most),
        ("uninfected", size(equations.compartments) - size(infected), most),
        ("delayed", size(equations.delays), MOST_DELAYED),
    ]:
        if count > limit:
            raise InputError(
                f"{name} has {count:,} {what} cells, and R0 and the exponent need dense matrices, "
                f"which{beside} take up to {limit:,}; merge some labels, or use `simulate` or "
                "`extinction`"
            )
