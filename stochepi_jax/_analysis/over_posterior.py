"""Carry a posterior's uncertainty into an estimate, by making it at many of the draws."""

import numpy as np

from .._base.estimate import Estimate
from .._base.types import Record
from .._model.entries import posterior_of
from .._model.groups.layout import name_and_labels
from .._model.model import Model

_POINTS = 512
_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def posterior_points(model: Model) -> tuple[dict[str, np.ndarray], list[str]]:
    """Some draws of the parameters, if the model is a posterior's, and warnings of the rest."""
    draws = posterior_of(model)
    own = {k: x for k, x in draws.items() if name_and_labels(k)[0] in model.parameters}
    starts = ", ".join(name for name in draws if name not in own)
    message = f"the posterior's uncertainty in the start of {starts} is left out; `study` has it"
    thinned = {k: x[np.linspace(0, len(x) - 1, _POINTS).astype(int)] for k, x in own.items()}
    return thinned, [message] * bool(starts)


def spread_of(found: Estimate) -> Record:
    """How an estimate varies over the draws. `stderr` is that of its mean."""
    kept = np.isfinite(found.value)
    values = np.asarray(found.value)[kept]
    # The draws share their random numbers, so their sampling errors do not average out.
    stderr = np.hypot(values.std() / len(values) ** 0.5, np.mean(found.stderr, where=kept))
    return {
        "mean": float(values.mean()),
        "sd": float(values.std()),
        "stderr": float(stderr),
        "quantiles": {str(level): float(np.quantile(values, level)) for level in _LEVELS},
    }
