"""Put into words what should make a user doubt an estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .derivatives.transformable import Numbers
from .ensemble.pilot import TOLERATED_LOSS


def doubts_about(numbers: Numbers, what: str, negligible: Any = 0.0) -> Iterator[str]:
    """A step error is worth a warning once it is certain, and beyond the sampling error."""
    paths, dt = int(numbers["paths"]), float(numbers["dt"])

    def share(name: str) -> str:
        return f"{int(np.max(numbers[name])):,} of {paths:,} paths"

    if np.any(numbers["failed_paths"]):
        yield (
            f"{share('failed_paths')} turned infinite or NaN, and are left out of {what}, which "
            f"biases it; try dt {dt / 10:.2g}"
        )
    if np.any(numbers["out_of_domain_paths"]):
        yield (
            f"{share('out_of_domain_paths')} left the model's domain; `simulate` tells whether "
            "the solver or the equation itself is the cause"
        )
    if np.any(numbers["lost_share"] > 2 * TOLERATED_LOSS):
        yield (
            f"dt {dt:g} would overdraw a compartment or miss events, so a rate was slowed; "
            f"try dt {dt / 10:.2g}"
        )
    if np.any(numbers["rebounded_paths"]):
        yield f"on {share('rebounded_paths')} a compartment underflowed and came back too early"
    if not np.isfinite(numbers.get("slope", 0)).all():
        yield f"the derivative of {what} is not finite; a rate has an infinite slope on some path"
    step_error = np.atleast_1d(numbers["step_error"])
    certain = abs(step_error) - 3 * np.nan_to_num(numbers["step_error_stderr"], nan=np.inf)
    allowed = np.maximum(np.nan_to_num(numbers["high"] - numbers["low"]) / 2, negligible)
    if np.any(certain > allowed):
        worst = step_error.flat[np.argmax(np.nan_to_num(certain - allowed))]
        yield (
            f"the step error of {what} is about {worst:+.2g}, more than its sampling error; "
            f"try dt {dt / 4:.2g}"
        )


def unmet_tolerance(numbers: Numbers, excess: Any) -> Iterator[str]:
    if np.any(excess > 1.25):
        yield f"{int(numbers['paths']):,} paths did not meet the tolerance; ask for more paths"
