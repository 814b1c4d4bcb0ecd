"""What every analysis first does with its model: check it, and put it on its calendar."""

from collections.abc import Mapping
from typing import TypeVar, cast

from .._base.dating.calendar import is_dated
from .._base.errors import InputError
from .._base.graphs import is_traced
from .._base.numbers import finite
from .._base.types import Json, Numeric, PyTree
from .._model.fingerprint import up_to_date
from .._model.model import Model
from .._model.starting import starting_at, starting_on, time_in
from .derivatives.transformable import stand_in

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
    if model.equations.timetable:
        model.equations.timetable.check_placed()
    if model.equations.covariates:
        model.equations.covariates.check_placed()
        model = _with_covariates_from(model, given.get("t_start"))
    return up_to_date(model, functions), cast(Given, given)


def _with_covariates_from(model: Model, t_start: Numeric) -> Model:
    """The model, moved to the run's start if its initial values follow the covariates."""
    if t_start is None or is_traced(t_start):
        return model
    moved = starting_at(model, finite(t_start, "t_start"), model.calendar)
    return model if dict(stand_in(moved).initial) == dict(stand_in(model).initial) else moved


def where_a_fit_starts(model: Model) -> list[str]:
    """For the model of a fit, a sentence that says that its paths do not go on from the data."""
    first, last = model.run.start_date or f"t = {model.run.t_start:.10g}", model.about.fitted_until
    return [
        f"these paths start from the fit's initial state, that of {first}, and are not tied to the "
        f"data; to go on from the last row ({last}), use `forecast` or `fit --forecast N`"
    ] * bool(last)


def moved_fit_warnings(model: Model, options: Mapping[str, Json]) -> list[str]:
    """The same as a warning, if the user's `options` start a fit's model at another time."""
    check_model(model)
    t_start = options.get("t_start")
    if not model.about.fitted_until or t_start is None or is_traced(t_start):
        return []
    moved = (
        starting_on(model, t_start).run != model.run
        if is_dated(t_start)
        else t_start != model.run.t_start
    )
    return [f"--t-start moves the clock alone: {x}" for x in where_a_fit_starts(model)] * bool(
        moved
    )


def start_time(model: Model, t_start: Numeric, *functions: PyTree) -> tuple[Model, Numeric]:
    """As `prepare`, for an analysis whose only time is the start."""
    model, given = prepare(model, {"t_start": t_start}, *functions)
    return model, model.run.t_start if given.get("t_start") is None else given["t_start"]


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, such as stochepi_jax.models.siqs(), not {model!r:.60}")
