"""Run a known-answer check, and record its outcome."""

import warnings

import jax
import numpy as np

from .._base.errors import AccuracyWarning
from .._base.types import Record
from .._runtime import hosts
from .known_answers import CHECKS


def outcomes_of(name: str, devices: int) -> list[Record]:
    """A row for each comparison, with the worst of any process. A check that cannot run fails."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            comparisons = list(CHECKS[name](devices))
    except (jax.errors.JaxRuntimeError, ValueError, ArithmeticError) as error:
        # The other processes would wait for this one at the next check.
        if hosts.count() > 1:
            raise
        return [{"check": name, "passed": False, "error": f"{type(error).__name__}: {error}"}]
    rows = []
    for quantity, found, expected, allowed in comparisons:
        everywhere = np.array(hosts.gather(np.float64(found), f"verify {quantity}"))
        worst = everywhere[np.argmax(abs(everywhere - expected))]
        numbers = {"found": float(worst), "expected": float(expected), "allowed": float(allowed)}
        passed = bool(abs(worst - expected) <= allowed)
        rows.append({"check": name, "quantity": quantity, **numbers, "passed": passed})
    return rows
