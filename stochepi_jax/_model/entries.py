"""A model's numbers by key, and as one vector. A key names a number, an array or an entry."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._base.errors import known
from .._base.labels import cell_name
from .._base.numbers import array_module
from .._base.types import Numeric
from .groups.given import with_cell
from .groups.layout import name_and_labels
from .model import Derived, Model, changed
from .quantities import Formula, Hidden, Values


def numbers_of(model: Model) -> Values:
    """The model's leaves: its parameters by name, and its given initial values by `initial_of`."""
    given = {initial_of(k): x for k, x in model._initial.items() if not isinstance(x, Derived)}
    return model._parameters | given


def formulas_of(model: Model) -> dict[str, Formula]:
    """Those of the model's initial values that follow its parameters."""
    return {name: x.formula for name, x in model._initial.items() if isinstance(x, Derived)}


def starts_in_domain(model: Model) -> Numeric:
    """Whether the initial state lies in the domain. Unlike `Model.start`, JAX can trace it."""
    start, inside = model.initial, np.True_
    for bound in model.equations.domain:
        name, value = bound.compartment, start[bound.compartment]
        room = model._follow(bound.ceiling, "a ceiling", name) - value if bound.ceiling else value
        inside = array_module(room).all(room >= 0) & inside
    return inside


def settings_of(model: Model) -> list[Numeric]:
    """What follows the parameters once for a whole run: lags, ceilings, switching and times."""
    equations, table = model.equations, model.equations.timetable
    formulas = [delay.by for delay in equations.delays.values()]
    formulas += [x for row in equations.regimes.switching for x in row] if equations.regimes else []
    formulas += [x for entry in (table.entries if table else ()) for x in entry[1:4]]
    found = [model._follow(x, "a setting") for x in formulas if callable(x)]
    return found + [
        model._follow(x.ceiling, "a ceiling", x.compartment) for x in equations.domain if x.ceiling
    ]


def posterior_of(model: Model) -> dict[str, np.ndarray]:
    """The draws that a posterior's model carries, but for numbers that have been set since."""
    draws, centre = model.design.posterior or ({}, {})

    def is_kept(name: str) -> bool:
        key = name if name_and_labels(name)[0] in model.parameters else initial_of(name)
        return owners_of([key])[0] in numbers_of(model) and number_at(model, key) == centre[name]

    return {name: values for name, values in draws.items() if is_kept(name)}


def initial_of(compartment: str) -> str:
    return Hidden("initial", compartment)


def with_numbers(model: Model, numbers: Values) -> Model:
    """Replace some of `numbers_of(model)`, with no checks, as a JAX transformation needs.

    A key may also name one entry, as share[north] does.
    """
    for key in [key for key in numbers if name_and_labels(key)[1] is not None]:
        name, index = place_of(model, key)
        whole = numbers[name] if name in numbers else numbers_of(model)[name]
        numbers = {**numbers, name: with_cell(whole, index, numbers[key])}
    parameters = {name: numbers.get(name, x) for name, x in model._parameters.items()}
    initial = {name: numbers.get(initial_of(name), x) for name, x in model._initial.items()}
    return changed(model, _parameters=parameters, _initial=initial)


def number_at(model: Model, key: str) -> Numeric:
    """One of `numbers_of(model)`, or an entry of one."""
    if name_and_labels(key)[1] is None:
        return numbers_of(model)[key]
    name, index = place_of(model, key)
    return numbers_of(model)[name][index]


def entries_of(model: Model, keys: Iterable[str]) -> tuple[str, ...]:
    """Some of `numbers_of(model)` or entries of them, with a key for each single number."""
    layout, found = model.equations.layout.given, []
    for key in keys:
        name, labels = name_and_labels(key)
        over = layout.over(_owner(model, name))
        if labels is None:
            found += layout.cell_names(name, over)
        else:
            index = zip(over, place_of(model, key)[1], strict=True)
            found.append(cell_name(name, (layout.labels_along(x)[k] for x, k in index)))
    return tuple(found)


def parameters_named(model: Model, keys: Iterable[str]) -> tuple[str, ...]:
    """A user's names of parameters or of their entries, checked and without repeats."""
    keys = (keys,) if isinstance(keys, str) else tuple(keys)
    whole = known(owners_of(keys), model.equations.parameters, "parameter", model.name)
    exact = (key if key in whole else entries_of(model, [key])[0] for key in keys)
    return tuple(x for x in dict.fromkeys(exact) if x in whole or owners_of([x])[0] not in keys)


def _owner(model: Model, name: str) -> str:
    return {initial_of(x): x for x in model.compartments}.get(name, name)


def place_of(model: Model, key: str) -> tuple[str, tuple[int, ...]]:
    """The array that a key names an entry of, and the entry's index."""
    name, labels = name_and_labels(key)
    return name, model.equations.layout.given.cell(_owner(model, name), labels or "")


def owners_of(keys: Iterable[str]) -> tuple[str, ...]:
    """The names without their labels, and without repeats."""
    return tuple(dict.fromkeys(name_and_labels(str(key))[0] for key in keys))


def vector_of(model: Model, keys: Sequence[str]) -> Numeric:
    return _joined(_arrays(model, keys))[_places(model, keys)]


def with_vector(model: Model, keys: Sequence[str], vector: Numeric) -> Model:
    """The model with these values in place of its `vector_of`, unchecked."""
    arrays = _arrays(model, keys)
    if not any(map(np.ndim, arrays.values())):
        return with_numbers(model, dict(zip(keys, vector, strict=True)))
    index: Numeric = _places(model, keys)
    return with_numbers(model, _split(with_cell(_joined(arrays), index, vector), arrays))


def _arrays(model: Model, keys: Sequence[str]) -> Values:
    numbers = numbers_of(model)
    return {name: numbers[name] for name in owners_of(keys)}


def _joined(arrays: Values) -> Numeric:
    xp = array_module(arrays)
    return xp.concatenate([xp.ravel(x) for x in arrays.values()])


def _split(joined: Numeric, like: Values) -> Values:
    ends = np.cumsum([0, *map(np.size, like.values())])
    parts = zip(like.items(), ends, ends[1:], strict=False)
    return {name: joined[a:b].reshape(np.shape(x))[()] for (name, x), a, b in parts}


def _places(model: Model, keys: Sequence[str]) -> np.ndarray:
    """Where the keys' numbers lie among all those of their arrays."""
    arrays = _arrays(model, keys)
    numbered = with_numbers(model, _split(np.arange(sum(map(np.size, arrays.values()))), arrays))
    return np.concatenate([np.ravel(number_at(numbered, key)) for key in keys])
