"""The tables and keys of a model file, each checked for its type."""

import datetime
import math
from collections.abc import Collection

from .._base.dating.calendar import DAYS_IN, date_in
from .._base.dating.dates import written
from .._base.errors import InputError, suggest, within
from .._base.numbers import finite, whole
from .._base.types import Record
from .._model.about import DEMOGRAPHIC, SOLVERS
from .._model.syntax.evaluate import evaluate
from .._model.syntax.parser import parse
from .._model.syntax.scope import Scope
from .._model.syntax.tokens import plain

TOP_KEYS = (
    "name",
    "title",
    "source",
    "infected",
    "signed",
    "calculus",
    "demographic",
    "new_infections",
    "format_version",
)
TABLES = (
    *("groups", "parameters", "initial", "define", "equations", "flows", "noise"),
    *("ceilings", "covariates", "observe", "regimes", "run"),
    *("priors", "outcomes", "scenarios"),
)
LISTS = ("claim", "jump", "event")
CHOICES = {"calculus": ("ito", "stratonovich"), "demographic": DEMOGRAPHIC}
FORMAT_VERSION = 1
MOST_ENTRIES = 5000
_RUN_KEYS = ("t_start", "t_end", "dt", "paths", "solver", "time_unit", "discrete")


def check_layout(document: Record) -> None:
    version = whole(document.get("format_version", 1), "format_version", 1)
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade stochepi-jax"
        )
    allowed = (*TABLES, *LISTS, *TOP_KEYS)
    for key, value in document.items():
        if key in TABLES and not isinstance(value, dict):
            raise InputError(f"{key} is a table; write [{key}] on a line, with its keys below")
        if key in _RUN_KEYS:
            raise InputError(f"{key} belongs in [run]; move it there")
        if key not in allowed:
            what = f"table [{key}]" if isinstance(value, dict) else f"key '{key}'"
            raise InputError(f"unknown {what}; {suggest(key, allowed)}")


def entries(document: Record, table: str) -> Record:
    """A table, with its keys spelt as they are in expressions."""
    given, found = document.get(table, {}), {}
    if not isinstance(given, dict):
        raise InputError(f'write {table} = {{ I = "..." }}, with a key for each name')
    if len(given) > MOST_ENTRIES:
        raise InputError(f"[{table}] has {len(given):,} keys, and the limit is {MOST_ENTRIES:,}")
    for key, value in given.items():
        name = plain(key).strip()
        if name in found:
            raise InputError(f"[{table}] {name}: it is given twice, in two spellings; remove one")
        reads_as_setting = isinstance(value, list) or value in CHOICES.get(name, ())
        if name in TOP_KEYS and reads_as_setting:
            raise InputError(f"[{table}] {name}: move it to the top, above the first table")
        found[name] = value
    return found


def list_tables(document: Record, table: str) -> list[Record]:
    """The tables written `[[table]]`. One that is written `[table]` will do."""
    given = document.get(table, [])
    given = [given] if isinstance(given, dict) else given
    if not isinstance(given, list) or not all(isinstance(each, dict) for each in given):
        raise InputError(f"write [[{table}]] on a line, with its keys below")
    return given


def check_keys(given: Collection[str], allowed: Collection[str]) -> None:
    for key in given:
        if key not in allowed:
            raise InputError(f"unknown key '{key}'; {suggest(key, allowed)}")


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"it needs text in quotes, not {value!r:.40}")
    return "".join(letter for letter in " ".join(value.split()) if letter.isprintable())


def choice(value: object, choices: Collection[str]) -> str:
    word = plain(text(value)).lower().replace("ô", "o").replace("ō", "o")
    for spelling in (word, word.removesuffix("s")):
        if spelling in choices:
            return spelling
    raise InputError(f"'{word:.40}' is not known; {suggest(word, choices)}")


def names(value: object) -> list[str]:
    listed = value if isinstance(value, list) else text(value).split(",")
    return [plain(text(name)) for name in listed]


def expression_text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"it needs a number, or an expression in quotes, not {value!r:.40}")
    return value if isinstance(value, str) else repr(finite(value, "it"))


def number(value: object, scope: Scope | None = None) -> float:
    """A number, or an expression of numbers such as "1/240"."""

    def value_of(name: str) -> float:
        if name in ("pi", "π") and not (scope and scope.kind(name)):
            return math.pi
        raise InputError(f"it must be a number, but uses {name}; a formula belongs in [define]")

    return evaluate(parse(expression_text(value), scope or Scope({})), value_of)


def run_settings(given: Record) -> Record:
    with within("[run]"):
        check_keys(given, _RUN_KEYS)
    settings: Record = {}
    for key, value in given.items():
        with within(f"[run] {key}"):
            if key in ("solver", "time_unit"):
                settings[key] = choice(value, SOLVERS if key == "solver" else DAYS_IN)
            elif key == "discrete":
                if str(value).lower() not in ("true", "false"):
                    raise InputError(f"it is {value!r:.60}; write true or false")
                settings[key] = str(value).lower() == "true"
            elif key in ("t_start", "t_end") and is_date(value):
                settings[key] = date_in(value, "it")
            else:
                settings[key] = whole(number(value), "it", 1) if key == "paths" else number(value)
            if key == "dt" and settings[key] <= 0:
                raise InputError(f"it is {settings[key]:g}; make it greater than 0")
    start = settings.get("t_start", 0.0)
    start = start if isinstance(start, float) else 0.0
    end = settings.setdefault("t_end", start + 100)
    if isinstance(end, float) and end <= start:
        raise InputError(f"[run] t_end: make it later than the start, {start:g}")
    return settings


def is_date(value: object) -> bool:
    """Whether it is a date: "2020-12-21" is no subtraction, but "1/12" is a fraction."""
    found = written(value.strip()) if isinstance(value, str) and not value.isdigit() else None
    is_day = bool(found and found.kind == "day" and any(map(found.day, found.orders)))
    return (is_day and max(found.numbers) > 999) if found else isinstance(value, datetime.date)
