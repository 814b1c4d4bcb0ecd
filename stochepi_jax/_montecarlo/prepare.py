"""What every analysis first does with its model: check it, and put it on its calendar."""

from collections.abc import Mapping
from typing import TypeVar, cast

from .._base.calendar import is_dated
from .._base.errors import InputError
from .._base.types import Json, Numeric, PyTree
from .._model.fingerprint import up_to_date
from .._model.model import Model
from .._model.starting import starting_on, time_in

Given = TypeVar("Given", bound=Mapping[str, Json])


def prepare(model: Model, options: Given, *functions: PyTree) -> tuple[Model, Given]:
    """The model and the options, with any dates among them turned into model time.

    Args:
        functions: any more of the user's, that will be compiled with the model.
    """
    check_model(model)
    given = dict(options)
    if is_dated(given.get("t_start")):
        model = starting_on(model, given.pop("t_start"))
    if is_dated(given.get("t_end")):
        given["t_end"] = time_in(model, given["t_end"], "t_end")
    if model.equations.covariates:
        model.equations.covariates.check_placed()
    return up_to_date(model, functions), cast(Given, given)


def start_time(model: Model, t_start: Numeric, *functions: PyTree) -> tuple[Model, Numeric]:
    """As `prepare`, for an analysis whose only time is the start."""
    model, given = prepare(model, {"t_start": t_start}, *functions)
    return model, model.run.t_start if given.get("t_start") is None else given["t_start"]


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, such as stochepi_jax.models.siqs(), not {model!r:.60}")
