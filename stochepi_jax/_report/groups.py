"""A model's groups, arrays and routes in words, for a page and for `stochepi models`."""

import numpy as np

from .._model.groups.directions import direction_of
from .._model.model import Model
from .._results.text import entries_text, labels_text, values_text


def group_rows(model: Model) -> list[list[str]]:
    """For each group, its name, its size and its labels."""
    return [[name, f"{len(x):,}", labels_text(x)] for name, x in model.groups.items()]


def over_text(model: Model, name: str) -> str:
    return ", ".join(map(str, model.equations.layout.given.over(name)))


def start_text(model: Model, name: str, digits: int = 6) -> str:
    """A compartment's initial value, or its total with what the cells hold."""
    value = model.initial[name]
    if not np.ndim(value) or not np.any(value):
        return f"{np.sum(value):.{digits}g}"
    cells, filled = values_text(value, digits), np.flatnonzero(value)
    if len(filled) == 1:
        cells = f"all in {model.equations.layout.name_at(name, int(filled[0]))}"
    return f"{np.sum(value):.10g} ({cells})"


def route_text(model: Model, flow: str) -> str:
    """Where a flow leads, if that is to other labels."""
    route = model.equations.routes[flow]
    if route.matrix:
        return f"to another {route.group}, along {route.matrix}"
    return f"to the next {route.group}" if route.group else ""


def noise_text(model: Model, noise: str) -> str:
    over = model.equations.layout.over(direction_of(noise))
    each = f" (for each {' and '.join(dict.fromkeys(map(str, over)))})"
    return noise.partition("[")[0] + each if over else noise


def matrices(model: Model) -> dict[str, str]:
    """For each parameter that is a matrix, two of its entries and which way it runs."""
    found, moving = {}, {route.matrix for route in model.equations.routes.values()}
    for name, over in model.over.items():
        if len(over) == 2 and over[0] == over[1] and isinstance(over[0], str):
            way = f"in {name} @ x, the row is the person, and the column those met"
            way = "people move from the row to the column" if name in moving else way
            entries = entries_text(name, model.parameters[name], model.groups[over[0]])
            found[name] = f"{entries}: {way}"
    return found
