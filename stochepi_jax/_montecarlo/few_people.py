"""Where demographic diffusion cannot stand for whole people."""

from collections.abc import Iterator

import numpy as np

from .._model.groups.layout import total
from .._model.model import Model

_FEW, _MANY, _COMMON = 3, 30, 0.05
_ADVICE = 'use demographic = "counts"'


def few_people_warnings(model: Model, totals: np.ndarray | None = None) -> Iterator[str]:
    """Warn if the answer hangs on a handful of people.

    Args:
        totals: the infected total of some paths, by time. Without them, a handful is the question.
    """
    if model.equations.demographic != "diffusion":
        return
    if totals is None:
        decides = True
    else:
        # A path that rises from a handful may as well have died out.
        low = np.minimum.accumulate(np.where(totals > 0, totals, np.inf))
        decides = totals.size and ((low < _FEW) & (totals > _MANY)).any(0).mean() > _COMMON
    # One stage alone is a Feller diffusion, which dies out much as a branching process does.
    if decides and model.equations.layout.size(model.infected) > 1:
        places = "stages" if len(model.infected) > 1 else "groups"
        yield (
            "demographic diffusion cannot stand for whole people when the infection is a few of "
            f"them in several {places}, and misjudges its chance of dying out; {_ADVICE}"
        )
    elif totals is not None and 0 < total(model.initial.values()) < _FEW > totals.max(initial=0):
        yield (
            f"demographic diffusion counts people, and there are fewer than {_FEW} in all; write "
            f"the model for numbers in place of shares, or {_ADVICE}"
        )


def is_a_handful(people: float) -> bool:
    return people < _FEW
