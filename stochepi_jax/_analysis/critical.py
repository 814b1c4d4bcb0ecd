"""The value of a parameter at which the exponent of the infection changes sign."""

from typing import NamedTuple

import numpy as np

from .._base.errors import InputError, known
from .._base.estimate import Estimate
from .._base.numbers import finite
from .._base.types import Json, Record
from .._model.groups.layout import name_and_labels
from .._model.model import Model
from .sweep import at_points

_SCAN, _CLOSE = 12, 4
_MOST_ZOOMS = 5


class Critical(NamedTuple):
    """`estimate` is None if the sign never changes. `scan` holds the exponent over the range."""

    estimate: Estimate | None
    scan: dict[str, np.ndarray]
    warnings: list[str]
    notes: list[str]


def critical_value(model: Model, name: str, ends: tuple[float, float], options: Record) -> Critical:
    """Scan the range, close in on the first change of sign, and measure there in earnest."""
    known(name_and_labels(name)[0], model.parameters, "parameter", model.name)
    low, high = (finite(end, f"the range of {name}") for end in ends)
    if low >= high:
        raise InputError(f"the range of {name} runs from {low:g} to {high:g}; put the lower first")

    def exponents(values: np.ndarray, **changes: Json) -> tuple[Estimate, list[str]]:
        return at_points("lyapunov", model, {name: values}, {**options, **changes})[:2]

    def flips(values: np.ndarray) -> tuple[Estimate, np.ndarray]:
        found, _ = exponents(values, paths=256, tolerance=None)
        sign = found.value > 0
        usable = np.isfinite(found.value)
        return found, np.flatnonzero((sign[1:] != sign[:-1]) & usable[1:] & usable[:-1])

    values = np.linspace(low, high, _SCAN)
    found, cells = flips(values)
    scan = {"at": values, **{key: getattr(found, key) for key in ("value", "low", "high")}}
    if not cells.size:
        side = "positive" if np.nanmax(found.value) > 0 else "negative"
        note = f"the exponent is {side} wherever it was tried, for {name} from {low:g} to {high:g}"
        return Critical(None, scan, [], [note])
    notes = ["the exponent changes sign more than once; this is the first"] * (len(cells) > 1)

    for _ in range(_MOST_ZOOMS):
        left, right = values[cells[0] : cells[0] + 2]
        rise = abs(np.diff(found.value)[cells[0]])
        if right - left < 0.03 * abs(right + left) or rise < 100 * found.stderr[cells[0]]:
            break
        closer = np.linspace(left, right, _SCAN)
        nearer, within = flips(closer)
        if not within.size:
            break
        values, found, cells = closer, nearer, within
    left, right = values[cells[0] : cells[0] + 2]
    margin = (right - left) / 2
    values = np.linspace(max(left - margin, low), min(right + margin, high), _CLOSE)
    found, warnings = exponents(values)
    return Critical(_root(values, found), scan, warnings, notes)


def _root(values: np.ndarray, found: Estimate) -> Estimate | None:
    if not np.isfinite(found.value).all():
        return None
    # It takes a third of a second to import, and most thresholds do without.
    from scipy.interpolate import CubicSpline

    curve, middle = CubicSpline(values, found.value), values.mean()
    root = min(curve.roots(), key=lambda root: abs(root - middle))
    slope = float(curve(root, 1))
    # The term that a parabola lacks bounds the error of the interpolation.
    inexact = abs(curve.c[0, 0]) * (values[1] - values[0]) ** 3 / 10
    stderr, half, step = (
        np.interp(root, values, column)
        for column in (found.stderr, (found.high - found.low) / 2, found.step_error)
    )
    stderr, half = np.hypot(stderr, inexact) / abs(slope), np.hypot(half, 2 * inexact) / abs(slope)
    # The exponents' intervals are moved against their step errors, and the root's moves with them.
    centre = root - np.interp(root, values, (found.high + found.low) / 2 - found.value) / slope
    return Estimate(*map(float, (root, stderr, centre - half, centre + half, -step / slope)))
