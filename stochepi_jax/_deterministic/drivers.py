"""The next-generation matrix summed up: by compartment, and by the labels that drive R0."""

import numpy as np

from .._base.types import Record
from .._model.equations import Values
from .._model.groups.layout import Layout
from .disease_free import DiseaseFree
from .reproduction import NextGeneration


def drivers_of(free: DiseaseFree, generation: NextGeneration) -> Record:
    """For each group of the infected, each label's share of new infections and its elasticity.

    Shares are among the compartments that have the group. It is empty if R0 is 0 or is not told.
    """
    pattern, layout, found = generation.pattern, free.layout, {}
    if pattern is None or not generation.r0 > 0 or not np.isfinite(pattern).all():
        return found
    for group in layout.whole:
        new, parts = (by_label(layout, group, layout.split(x, free.infected)) for x in pattern[:2])
        # What is left of inverse iteration's start is no infection.
        if new.sum() > 1e-30:
            rows = zip(layout.labels_along(group), new / new.sum(), parts, strict=True)
            found[group] = {k: {"share": float(x), "elasticity": float(y)} for k, x, y in rows}
    return found


def rates_of_infection(free: DiseaseFree, generation: NextGeneration) -> Record:
    """F as `{into: {from: rate}}`. A case is spread over the cells as a typical generation is."""
    rates, owners = generation.gains, free.layout.owners(free.infected)
    if generation.pattern:
        members = owners[:, None] == np.arange(len(free.infected))
        present = np.nan_to_num(abs(generation.pattern.present), posinf=0)[:, None] * members
        present = np.where(present.any(axis=0), present, members)
        rates = members.T @ rates @ (present / present.sum(axis=0))
    return {
        into: {source: rate for source, rate in zip(free.infected, row, strict=True) if rate}
        for into, row in zip(free.infected, rates.tolist(), strict=True)
        if any(row)
    }


def by_label(layout: Layout, group: str | int, values: Values) -> np.ndarray:
    """The sum at each label, of those values that have the group."""
    own = {name: x for name, x in values.items() if group in layout.over(name)}
    each = (layout.gathered(np.asarray(x), layout.over(k), (group,)) for k, x in own.items())
    return sum(each, np.zeros(layout.lengths((group,))))
