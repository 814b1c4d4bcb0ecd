"""From a model file's draft to a `Model`."""

from dataclasses import replace

from .._base.errors import InputError, ModelWarning, warn, within
from .._model.components.parameter_noise import NonlinearNoiseError
from .._model.model import Model, changed
from .draft import Draft


def model_of(draft: Draft) -> Model:
    """Build the model, which finds the faults that only its whole equations show."""
    label, (priors, outcomes, scenarios, table) = draft.label, draft.study
    with within(label):
        try:
            model = Model(**draft.arguments)
        except NonlinearNoiseError as error:
            raise InputError(f"[noise] {error.on}: {error}") from None
        model = changed(model, design=replace(model.design, table=table))
        model = model.with_study(priors, outcomes, scenarios)
    for name in draft.unused:
        warn(f"{label}: [parameters] {name} is never used; use it or remove it", ModelWarning)
    return model
