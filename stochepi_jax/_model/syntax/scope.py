"""What the names in an expression may mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ..._base.errors import InputError, suggest
from .tree import FUNCTIONS, GROUP_FUNCTIONS, Differential, Name, Node

_BROWNIAN = re.compile(r"d([BW])(?:_?(\d+)|_(?!t$)(\w+?))?(?:_t)?")
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_SPELT = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = dict(zip(_GREEK, _SPELT.split(), strict=True))
_ELSEWHERE = {"e": "exp(x) for e^x", "ln": "log", "pow": "a^b", "if": "where(test, a, b)"}


def differential(name: str) -> Differential | None:
    """The differential that a name means, if any. dB1, dB_1 and dB1_t are one Brownian motion."""
    if name == "dt":
        return Differential("t")
    found = _BROWNIAN.fullmatch(name)
    if not found:
        return None
    return Differential(found[1] + (found[2] or "") + (f"_{found[3]}" if found[3] else ""))


@dataclass(frozen=True)
class Scope:
    """The names in reach, with their `kinds`, such as "parameter". With None, any name will do."""

    kinds: Mapping[str, str] | None = None
    functions: Mapping[str, tuple[int, int]] = field(default_factory=FUNCTIONS.copy)

    @property
    def has_groups(self) -> bool:
        return self.kinds is None or "group" in self.kinds.values()

    @property
    def groups(self) -> list[str]:
        return [name for name, kind in (self.kinds or {}).items() if kind == "group"]

    def kind(self, name: str) -> str | None:
        return None if self.kinds is None else self.kinds.get(name)

    def resolve(self, name: str) -> Node:
        if self.kind(name) == "flow":
            raise InputError(f"'{name}' is a flow; to use its rate here, name the rate in [define]")
        if self.kind(name):
            return Name(name)
        if found := differential(name):
            return found
        if self.kinds is None or name in ("t", "pi", "π"):
            return Name(name)
        raise InputError(self.unknown(name))

    def unknown(self, name: str) -> str:
        names = list(self.kinds or ())
        if name in self.functions or (name in GROUP_FUNCTIONS and self.has_groups):
            return f"{name} is a function; write {name}(...)"
        if name in GROUP_FUNCTIONS:
            return f"{name} is a function for a model with [groups]; write {name}(...) there"
        if name in _ELSEWHERE:
            return f"unknown name '{name}'; write {_ELSEWHERE[name]}"
        for other in names:
            if _spell(other) == _spell(name):
                return f"unknown name '{name}'; did you mean '{other}'?"
        if parts := self._parts(name):
            return f"unknown name '{name}'; if it is a product, write {'*'.join(parts)}"
        if not names:
            return f"unknown name '{name}'; only numbers can stand here"
        return f"unknown name '{name}'; add it to [parameters], or {suggest(name, names)}"

    def _parts(self, name: str) -> list[str]:
        """The fewest known names that spell this one."""
        name = name if len(name) <= 60 else ""
        best: dict[int, list[str]] = {0: []}
        for end in range(1, len(name) + 1):
            ways = [
                [*parts, piece]
                for start, parts in best.items()
                if self.kind(piece := name[start:end]) or differential(piece) or piece in ("t", "π")
            ]
            if ways:
                best[end] = min(ways, key=len)
        return best.get(len(name), [])


def _spell(name: str) -> str:
    return "".join(GREEK.get(letter, letter) for letter in name).replace("_", "")
