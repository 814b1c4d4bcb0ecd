"""What a result remembers of the model and the run that made it."""

import inspect

from .._base.types import Record
from .._model.model import Model
from .._version import __version__


def record_of(model: Model, **settings: object) -> Record:
    """Describe a model and a run's settings as plain data, fit for JSON."""
    return {
        "model": model.name,
        "equations": model.about.equations or python_source(model),
        "model_file": model.about.file,
        "calculus": model.equations.calculus,
        "features": model.equations.features,
        "infected": list(model.infected),
        "time_unit": model.run.time_unit,
        "calendar": model.calendar and model.calendar.to_dict(),
        "parameters": dict(model.parameters),
        "initial": dict(model.initial),
        **settings,
        "stochepi_version": __version__,
    }


def python_source(model: Model) -> str:
    equations = model.equations
    rates = [flow.rate for flow in model.flows.values()] or [equations.user_drift]
    functions = (*dict(equations.definitions).values(), *rates, equations.user_diffusion)
    try:
        return "\n".join(dict.fromkeys(inspect.getsource(each) for each in functions if each))
    except (OSError, TypeError):
        return ""
