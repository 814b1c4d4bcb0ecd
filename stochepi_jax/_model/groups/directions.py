"""Noise that is drawn for each label, carried as one noise along a direction.

A matrix of coefficients would have a column for each label. In its place the loop puts a step's
normals among the parameters, and the noise's one column is that matrix times them. Where the
parameters hold no direction, it is 1 at each label, as if the noise were shared.
"""

from collections.abc import Mapping

from ..._base.types import Numeric
from ..quantities import Hidden, Values
from .layout import Layout


def direction_of(noise: str) -> str:
    """The name of a noise's direction. In a layout, it is over the groups of the noise."""
    return Hidden("direction", noise)


def directed(layout: Layout, noise: str, column: Values, p: Mapping[str, Numeric]) -> Values:
    """Each cell's coefficient, times the direction at its own labels."""
    key = direction_of(noise)
    if key not in p:
        return column
    return {
        k: x * layout.spread(p[key], layout.over(key), layout.over(k)) for k, x in column.items()
    }
