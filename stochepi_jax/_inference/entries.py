"""Some of a model's numbers as one vector. A key names a number, an array or one of its entries."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._base.numbers import array_module
from .._base.types import Numeric
from .._model.groups.given import with_cell
from .._model.groups.layout import name_and_labels
from .._model.model import Model, number_at, numbers_of, with_numbers
from .._model.quantities import Values


def owners_of(keys: Iterable[str]) -> tuple[str, ...]:
    """The names without their labels, and without repeats."""
    return tuple(dict.fromkeys(name_and_labels(key)[0] for key in keys))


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
