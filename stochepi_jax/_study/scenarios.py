"""The scenarios of a study, as numbers for each path."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from .._base.errors import InputError, within
from .._base.graphs import Graph, eagerly
from .._base.kernels import compiled_quickly
from .._base.namespace import Namespace, UnknownNameError
from .._base.types import Numeric, PyTree
from .._model.entries import entries_of, number_at, numbers_of, owners_of, place_of
from .._model.equations import Values
from .._model.fingerprint import fingerprint_of_function, or_unique
from .._model.groups.layout import name_and_labels
from .._model.model import Model
from .._model.quantities import Formula
from .._model.study.design import BASELINE
from .draws import bounds_of, key_of, name_of


@dataclass(frozen=True)
class Scenario:
    """A model with other numbers.

    Attributes:
        fixed: the keys of the single numbers that it sets, which no draw then changes.
        following: for each key whose value follows the draws, a function of the parameters.
    """

    name: str
    model: Model
    fixed: frozenset[str] = frozenset()
    following: Mapping[str, Formula] = dataclasses.field(default_factory=dict)


def scenarios_of(
    model: Model, drawn: Sequence[str], acting: frozenset[str] | None
) -> tuple[Scenario, ...]:
    """The baseline and the model's scenarios, each checked to change something.

    Args:
        drawn: the keys of the numbers that differ by path.
        acting: the parameters that can change an outcome, if that is known.
    """
    found = [Scenario(BASELINE, model)]
    for name, changes in model.design.changes(model.equations).items():
        with within(f"[scenarios] {name:.60}"):
            found.append(_scenario(name, model, changes, drawn, acting))
    return tuple(found)


def _scenario(
    name: str,
    model: Model,
    changes: Mapping[str, PyTree],
    drawn: Sequence[str],
    acting: frozenset[str] | None,
) -> Scenario:
    values, following, p = dict(changes), {}, dict(model.parameters)
    for key, formula in changes.items():
        if callable(formula):
            with within(key):
                values[key], uses = _evaluated(formula, p)
            if uses & set(owners_of(drawn)):
                following[key_of(model, key)] = formula
    starts = {k: x for k, x in values.items() if name_and_labels(k)[0] in model.compartments}
    other = model.with_parameters({k: x for k, x in values.items() if k not in starts})
    other = other.with_initial(starts)
    other.start()
    keys = entries_of(other, [key_of(model, key) for key in values])
    for key in keys:
        low, high = bounds_of(model, key)
        if not low <= (value := number_at(other, key)) <= high:
            raise InputError(
                f"{name_of(key)} is {value:g}, outside its bounds, {low:g} to {high:g}; change the "
                "value, or widen min and max"
            )
    before, after = ({**each.parameters, **each.initial} for each in (model, other))
    moved = {name for name in before if not np.array_equal(before[name], after[name])}
    moved.update(map(name_of, owners_of([*following, *set(keys).intersection(drawn)])))
    if not moved:
        raise InputError("it changes nothing, as the model has these values already; change one")
    if acting is not None and not moved & {*acting, *model.compartments}:
        raise InputError(
            f"it changes nothing, as no rate or outcome uses {', '.join(sorted(moved)):.100}"
        )
    return Scenario(name, other, frozenset(keys), following)


def _evaluated(formula: Formula, p: Values) -> tuple[Numeric, set[str]]:
    """Its value, and the parameters that it uses."""

    def of(p: Values) -> Numeric:
        return formula(Namespace("parameter", p))

    try:
        with eagerly():
            uses = Graph(of, p).dependence({name: name for name in p}).overall
            return np.asarray(of(p)), set(map(str, uses))
    except UnknownNameError as error:
        raise InputError(str(error)) from error
    except (TypeError, jax.errors.JAXTypeError) as error:
        raise InputError("write it as a JAX function of p, as lambda p: 0.9 * p.beta") from error


def own_numbers(
    model: Model, owners: Iterable[str], rows: Mapping[str, np.ndarray], paths: int
) -> Values:
    """The model's arrays with a last axis of paths, and with `rows` in place of some entries."""
    numbers = numbers_of(model)
    own = {key: np.repeat(np.asarray(numbers[key])[..., None], paths, -1) for key in owners}
    for key, row in rows.items():
        name, index = (key, ()) if name_and_labels(key)[1] is None else place_of(model, key)
        shared = len(own[name][index].shape) - np.ndim(row)
        own[name][index] = np.reshape(row, (1,) * shared + np.shape(row))
    return own


@dataclass(frozen=True)
class Followers:
    """The formulas of all scenarios that follow the draws, so that they compile as one."""

    formulas: tuple[Mapping[str, Formula], ...] = dataclasses.field(compare=False)
    key: str = ""

    @staticmethod
    def of(scenarios: Sequence[Scenario]) -> "Followers":
        plain = Followers(tuple(each.following for each in scenarios))
        p = dict(scenarios[0].model.parameters)
        key = any(plain.formulas) and or_unique(lambda: fingerprint_of_function(plain.at, p))
        return Followers(plain.formulas, key or "")

    def at(self, p: Values) -> dict[int, Values]:
        named = Namespace("parameter", p)
        return {k: {key: f(named) for key, f in x.items()} for k, x in enumerate(self.formulas)}

    def __call__(self, model: Model, own: Values) -> dict[int, Values]:
        """By the scenario's place, the values that follow from the baseline's numbers."""
        with jax.enable_x64():
            return jax.device_get(_follow(self, dict(model.parameters), own)) if self.key else {}


@compiled_quickly(static=1, optimised=True)
def _follow(followers: Followers, p: Values, own: Values) -> dict[int, Values]:
    def of_path(own: Values) -> dict[int, Values]:
        return followers.at({name: own.get(name, value) for name, value in p.items()})

    return jax.vmap(of_path, -1, -1)(own)
