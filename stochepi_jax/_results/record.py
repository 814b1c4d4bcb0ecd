"""What a result remembers of the model and the run that made it."""

import inspect
from collections.abc import Iterable
from typing import cast

import numpy as np

from .._base.types import Json, Numeric, Record
from .._model.equations import Equations
from .._model.model import Model
from .._version import __version__


def record_of(model: Model, **settings: object) -> Record:
    """Describe a model and a run's settings as plain data, fit for JSON."""
    if model.about.notes:
        own = cast("Iterable[str]", settings.get("notes", ()))
        settings["notes"] = list(dict.fromkeys([*model.about.notes, *own]))
    return {
        "model": model.name,
        "equations": model.about.equations or python_source(model),
        "model_file": model.about.file,
        "calculus": model.equations.calculus,
        "features": model.equations.features,
        "infected": list(model.infected),
        "time_unit": model.run.time_unit,
        "calendar": model.calendar and model.calendar.to_dict(),
        "parameters": {name: _listed(x) for name, x in model.parameters.items()},
        "initial": {name: float(np.sum(x)) for name, x in model.initial.items()},
        **_of_groups(model),
        **settings,
        "stochepi_version": __version__,
    }


def record_of_rows(equations: Equations) -> Record:
    """The groups that a run's totals are split `by`, and those that each of the `parts` has."""
    parts = {name: list(over) for name, over in equations.recorded.parts.items()}
    return {"by": list(equations.by), "parts": parts} if parts else {}


def _of_groups(model: Model) -> Record:
    if not model.groups:
        return {}
    return {
        "groups": {group: list(labels) for group, labels in model.groups.items()},
        "over": {name: list(over) for name, over in model.over.items()},
        "initial_cells": {name: _listed(x) for name, x in model.initial.items()},
        "tables": dict(model.about.tables),
    }


def _listed(value: Numeric) -> Json:
    return value.tolist() if np.ndim(value) else value


def python_source(model: Model) -> str:
    equations = model.equations
    rates = [flow.rate for flow in model.flows.values()] or [equations.user_drift]
    functions = (*dict(equations.definitions).values(), *rates, equations.user_diffusion)
    try:
        return "\n".join(dict.fromkeys(inspect.getsource(each) for each in functions if each))
    except (OSError, TypeError):
        return ""
