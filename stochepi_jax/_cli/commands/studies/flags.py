"""The flags that add outcomes, priors and scenarios to those of a model."""

import contextlib
import re
from dataclasses import dataclass, field

from cyclopts import Parameter

from ...._base.errors import InputError
from ...._base.types import Json, Record
from ...flags import ModelFlags, assignments, number

_NAMED = re.compile(r"\s*([^=<>!()]+?)\s*=(?!=)(.*)", re.DOTALL)


@Parameter(name="*", group="Study")
@dataclass(frozen=True, kw_only=True)
class DrawFlags:
    outcome: list[str] = field(default_factory=list)
    "NAME=EXPRESSION: add an outcome, as in `top=peak(I)`. Repeatable."
    prior: list[str] = field(default_factory=list)
    "NAME=LAW: add a prior, as in `beta=uniform(0.3,0.5)`. Repeatable."
    draws: str | None = None
    "A table with a column for each parameter and a row for each draw, such as a posterior."

    def arguments(self, changes: ModelFlags) -> Record:
        """The flags as arguments. What --set or --init gives a value is not drawn."""
        named = ((_NAMED.fullmatch(text), text.strip()) for text in self.outcome)
        outcomes = [(found[1], found[2].strip()) if found else (x, x) for found, x in named]
        priors, fixed = assignments(self.prior, "--prior"), changes.fixed
        for name in priors.keys() & fixed:
            raise InputError(f"{name} is given both a value and a prior; drop one")
        if len(dict(outcomes)) < len(outcomes):
            raise InputError("two outcomes have the same name; rename one")
        return {"outcomes": dict(outcomes), "priors": priors, "draws": self.draws, "fixed": fixed}


def scenarios_in(texts: list[str]) -> dict[str, Record]:
    """Read --scenario. One without a name is called by its changes."""
    from ...._model.study.priors import split_at_commas

    found: dict[str, Record] = {}
    for text in texts:
        named = re.fullmatch(r"([^:=\[]+):(.*)", text, re.DOTALL)
        name, changes = named.groups() if named else (text, text)
        given = assignments(split_at_commas(changes), "--scenario, after its name and a colon,")
        found.setdefault(name.strip(), {}).update({k: _value(x) for k, x in given.items()})
    return found


def _value(text: str) -> Json:
    with contextlib.suppress(InputError):
        return number(text, "it")
    return text


DRAWING = DrawFlags()
