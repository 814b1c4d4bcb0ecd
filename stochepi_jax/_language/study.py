"""The tables of a model file that a study reads, and its schedules."""

from typing import NamedTuple

from .._base.errors import InputError, within
from .._base.numbers import whole
from .._base.types import Record
from .._model.components.schedules import MOST_PERIODS, Schedule
from .._model.study.priors import Prior
from .._model.syntax.tokens import plain
from . import fields
from .reading import Reading, texts_in, words_in


class GivenStudy(NamedTuple):
    """A file's tables for a study. `table` is where its draws lie, if it names any."""

    priors: Record
    outcomes: Record
    scenarios: Record
    table: str


def read_study(reading: Reading) -> GivenStudy:
    priors, outcomes, scenarios = (reading.tables[x] for x in ("priors", "outcomes", "scenarios"))
    table = ""
    if "file" in priors and "file" not in reading.kinds:
        with within("[priors] file"):
            fields.text(priors["file"])
            table = reading.arrays.tables.place({"file": priors.pop("file")})
    for key, text in priors.items():
        with within(f"[priors] {key:.60}"):
            Prior.of(text)
    scenarios = {
        name: {plain(k).strip(): x for k, x in given.items()} if isinstance(given, dict) else given
        for name, given in scenarios.items()
    }
    reading.used.update(words_in(texts_in([outcomes, scenarios])))
    return GivenStudy(priors, outcomes, scenarios, table)


def schedule_of(given: Record) -> Schedule:
    """From an entry such as `{ every = 7, count = 52, value = 0 }`."""
    fields.check_keys(given, ("every", "count", "start", "value", "min", "max"))
    values = given.get("value")
    if values is None or not (isinstance(values, list) or "count" in given):
        raise InputError(
            "write { every = 7, count = 52, value = 0 }, or give a list with a value a period"
        )
    if "count" in given:
        count = whole(fields.number(given["count"]), "count", 1, MOST_PERIODS)
        values = values if isinstance(values, list) else [values] * count
        if len(values) != count:
            raise InputError(f"it has {len(values)} values, and a count of {count}; mend either")
    start = fields.number(given["start"]) if "start" in given else None
    return Schedule(list(map(fields.number, values)), fields.number(given["every"]), start)
