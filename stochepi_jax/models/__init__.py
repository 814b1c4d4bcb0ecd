"""The built-in models. Each function takes changes to its parameters: `siqs(sigma=0.3)`."""

from ._siqs import siqs
from ._sir import seir, sir
from ._sir_mutation import sir_mutation
from ._sir_proportional import sir_proportional
from ._sir_saturated import sir_saturated, sir_saturated_proportional
from ._sir_saturated_delay import sir_saturated_delay
from ._siri import siri
from ._sis import sis

__all__ = [
    "seir",
    "siqs",
    "sir",
    "sir_mutation",
    "sir_proportional",
    "sir_saturated",
    "sir_saturated_delay",
    "sir_saturated_proportional",
    "siri",
    "sis",
]
