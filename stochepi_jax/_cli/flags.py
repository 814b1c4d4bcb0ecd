"""The flags that commands share."""

import contextlib
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, cast

from cyclopts import Parameter, Token

from .._base.errors import InputError, within
from .._model.syntax.tokens import plain
from .process import prepare_jax

if TYPE_CHECKING:
    from .._language.draft import Draft
    from .._model.model import Model
    from .._model.syntax.evaluate import Expressions
    from .._montecarlo.runner import Progress
    from .._montecarlo.settings import Options

_LABELS = r"\[[^\]]*\]"


def number(text: str, what: str) -> float:
    """A number as people type it: 0.5, 1e6 or 1/240."""
    text = text.replace("−", "-")
    try:
        top, _, bottom = text.partition("/")
        return float(Fraction(float(top)) / Fraction(float(bottom))) if bottom else float(text)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(f"{what} needs a number such as 0.5, 1e6 or 1/240, not '{text}'") from None


def _as_number(_: type, tokens: Sequence[Token]) -> float:
    return number(tokens[0].value, str(tokens[0].keyword))


def _as_time(_: type, tokens: Sequence[Token]) -> float | str:
    """Read a number, or keep a date as text. 2021/3 is a fraction, and 2021-03 a month."""
    text = tokens[0].value.strip()
    is_date = re.match(r"\d{4}-\d|\d+[-/.]\d+[-/.]\d|.*[^\W\d]{3}.*\d|\d+年", text)
    return text if is_date else number(text, str(tokens[0].keyword))


Number = Annotated[float | None, Parameter(converter=_as_number, allow_leading_hyphen=True)]
Time = Annotated[float | str | None, Parameter(converter=_as_time, allow_leading_hyphen=True)]


def split_names(texts: list[str] | None) -> list[str]:
    """The names in a flag that takes `a,b` and can be repeated."""
    pieces = (piece for text in texts or () for piece in re.findall(rf"(?:{_LABELS}|[^,])+", text))
    return [_name(piece) for piece in pieces if piece.strip()]


def _name(text: str) -> str:
    """A name as in expressions. Any labels in brackets stay as they are typed."""
    name, bracket, labels = text.strip().partition("[")
    return plain(name).strip() + bracket + labels


def _assignment(text: str) -> tuple[str, str, str]:
    """The parts of NAME=VALUE, where a label such as [>=65] may hold the sign too."""
    name = re.split(rf"^((?:{_LABELS}|[^=])*)", text)[1]
    return _name(name), text[len(name) : len(name) + 1], text[len(name) + 1 :]


def assignments(texts: list[str], flag: str) -> dict[str, str]:
    pairs = list(map(_assignment, texts))
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"{flag} needs NAME=VALUE, not '{name}'")
    return {name: value for name, _, value in pairs}


def ranges(texts: list[str] | None, flag: str, form: str) -> dict[str, list[float]]:
    """Values of the `form` LO:HI or LO:HI:COUNT, by name."""
    found = {}
    for text in texts or ():
        name, _, value = _assignment(text)
        parts = value.split(":")
        if len(parts) != len(form.split(":")) or name in found:
            raise InputError(f"{flag} needs NAME={form}, once for each name, not '{text}'")
        found[name] = [number(part, f"{flag} {name}") for part in parts]
    return found


def new_infections_in(texts: list[str] | None, model: "Model") -> "Expressions | list[str] | None":
    """Read --new-infections, which gives names of flows, or `COMPARTMENT=RATE`."""
    from .._model.syntax.align import Alignment
    from .._model.syntax.evaluate import Expressions
    from .._model.syntax.parser import parse
    from .._model.syntax.scope import Scope

    if not any("=" in text for text in texts or ()):
        return split_names(texts) or None
    with within("--new-infections"):
        rates, scope = assignments(texts or [], "it"), Scope(model.equations.kinds)
        layout = model.equations.layout
        fitted = Alignment.of(layout).fitted
        return Expressions({k: fitted(parse(x, scope), layout.over(k)) for k, x in rates.items()})


@Parameter(name="*", group="Model")
@dataclass(kw_only=True)
class ModelFlags:
    set: list[str] = field(default_factory=list)
    "NAME=VALUE: change a parameter, or one entry as in `share[north]=0.5`. Repeatable."
    init: list[str] = field(default_factory=list)
    "NAME=VALUE: change an initial value, or one cell as in `I[0-4]=3`. Repeatable."
    infected: list[str] = field(default_factory=list)
    "The compartments that count as infected: `a,b`. Any other strain is then a resident."
    covariates: str | None = None
    "A table to use in place of the one that the model file names."

    @property
    def fixed(self) -> list[str]:
        """The names that are given a value, which a study then does not draw."""
        return [*assignments(self.set, "--set"), *assignments(self.init, "--init")]

    def read(self, source: str) -> "Draft | str":
        """A model file's draft, so that its mistakes show before JAX loads, or else the source."""
        from .._loading.model_files import read_model_file

        return read_model_file(source, self.covariates) or source

    def load(self, source: "Draft | str") -> "Model":
        source = self.read(source) if isinstance(source, str) else source
        prepare_jax()
        from .._language.model_file import model_of
        from .._loading.models import load_model

        def values(texts: list[str], flag: str) -> dict[str, float]:
            return {k: number(v, f"{flag} {k}") for k, v in assignments(texts, flag).items()}

        # What a user's Python file prints must not end up in our JSON.
        with contextlib.redirect_stdout(sys.stderr):
            model = (
                load_model(source, self.covariates) if isinstance(source, str) else model_of(source)
            )
        if self.infected:
            model = model.with_infected(*split_names(self.infected))
        return model.with_parameters(values(self.set, "--set")).with_initial(
            values(self.init, "--init")
        )


@Parameter(name="*", group="Run")
@dataclass(kw_only=True)
class RunFlags:
    t_start: Time = None
    "The first time, or the date on which the model starts. Default: the model's, usually 0."
    t_end: Time = None
    "The last time, or its date. Default: the model's."
    dt: Number = None
    "The largest step. Default: the model's."
    paths: Number = None
    "How many paths, such as 1e6. Default: the model's."
    seed: int = 0
    "One seed gives one answer. Default: 0."
    solver: str | None = None
    "auto (keeps people positive), euler, milstein, weak2, or exact (counts). Default: auto."
    float64: bool = False
    "Always use double precision. By default it is used where single is too coarse."
    tile: Number = None
    "How many paths run at once on a core. It changes only the speed."
    devices: int | None = None
    "How many cores or devices to use. Default: all."

    def options(self, progress: "Progress") -> "Options":
        """The flags as the options of an analysis."""
        return cast("Options", vars(self) | {"float64": self.float64 or None, "progress": progress})
