"""From a model file to all that its `Model` is made of. Nothing here imports JAX."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from .._base.dating.calendar import CALENDAR_YEAR
from .._base.errors import InputError, within
from .._base.labels import Labels
from .._base.namespace import Namespace
from .._base.types import Numeric, Record
from .._model.about import About
from .._model.claim import Claim
from .._model.components.covariates import Covariates, calendar_years
from .._model.flows import Flow, Flows
from .._model.groups.given import names_of
from .._model.groups.layout import Over, name_and_labels
from .._model.groups.routes import Route
from .._model.quantities import checked_bounds
from .._model.run_dates import run_defaults
from .._model.syntax.evaluate import Expressions, OfParameters
from .._model.syntax.scope import Scope
from .._model.syntax.tree import Node, Number
from . import fields
from .document import tables_in
from .events import read_events
from .groups import Arrays, Tables
from .observe import law_of
from .parts import read_definitions, read_jumps, read_noise, read_regimes
from .reading import Reading, undeclared_names, words_in
from .study import GivenStudy, read_study, schedule_of
from .understood import equations_text

# Given the keys of [covariates], the names that are used and not declared, and the groups.
CovariateReader = Callable[[Mapping[str, str], set[str], Sequence[Labels]], Covariates | None]
_Bounds = dict[str, tuple[float | None, float | None]]
_COVARIATE_KEYS = ("file", "time", "decimal", "sheet", "date_order", "weeks", "period")


class Draft(NamedTuple):
    """A file's model, as the `arguments` of `Model`. `label` starts every message about it."""

    label: str
    arguments: Record
    study: GivenStudy
    unused: list[str]


def draft_of(
    text: str, label: str, name: str, read_covariates: CovariateReader, tables: Tables
) -> Draft:
    """Read a model file, and refuse all that is plainly wrong. `name` serves if it gives none."""
    with within(label):
        document = tables_in(text)
        fields.check_layout(document)
        arrays = Arrays(document, tables)
        covariates = _covariates(document, read_covariates, arrays.layout.groups)
        reading = Reading(document, covariates.groups if covariates else {}, arrays)
        parameters, bounds = _parameters(reading)
        # A name's own faults come before those of what uses it.
        definitions = read_definitions(reading)
        drift, diffusion = _drift_and_diffusion(reading)
        arguments = {
            "drift": drift,
            "diffusion": diffusion,
            "parameters": parameters,
            "initial": _initial(reading, parameters, covariates),
            "groups": {each.group: each.labels for each in arrays.layout.groups},
            "over": _over(reading),
            "infected": _compartments(reading, "infected"),
            "signed": _compartments(reading, "signed"),
            "ceilings": _ceilings(reading),
            "demographic": _choice(document, "demographic"),
            "define": definitions,
            "regimes": read_regimes(reading) if "regimes" in document else None,
            "jumps": read_jumps(reading),
            "events": read_events(reading),
            "stages": reading.stages,
            "covariates": covariates,
            "noise": read_noise(reading),
            "new_infections": _new_infections(reading),
            "observe": _observe(reading),
            "bounds": bounds,
            "claims": _claims(reading),
            "calculus": _choice(document, "calculus") or "ito",
            "name": _words(document, "name") or name,
            "run": fields.run_settings(reading.tables["run"]),
            "about": About(
                title=_words(document, "title"),
                equations=equations_text(reading),
                source=_words(document, "source"),
                file=text,
                tables=tuple(arrays.read.items()),
                notes=tuple(arrays.notes),
                event_tables=tuple(arrays.event_tables),
            ),
        }
        # `Model` checks these too, but only once JAX has loaded.
        run_defaults(arguments["run"])
        checked_bounds(
            {k: x for k, x in bounds.items() if reading.kinds[k] != "schedule"}, parameters
        )
        study = read_study(reading)
    return Draft(label, arguments, study, [key for key in parameters if key not in reading.used])


def _words(document: Record, key: str) -> str:
    with within(key):
        return fields.text(document.get(key, ""))


def _choice(document: Record, key: str) -> str | None:
    with within(key):
        return fields.choice(document[key], fields.CHOICES[key]) if key in document else None


def _compartments(reading: Reading, key: str) -> list[str]:
    with within(key):
        names = fields.names(reading.document.get(key, []))
        for name in names:
            reading.check_compartment(name)
    return names


def _new_infections(reading: Reading) -> Expressions | list[str] | None:
    given = reading.document.get("new_infections")
    if not isinstance(given, dict):
        with within("new_infections"):
            return None if given is None else fields.names(given)
    rates = {}
    for name, value in fields.entries(reading.document, "new_infections").items():
        with within(f"[new_infections] {name:.60}"):
            rates[name] = reading.function(
                reading.expression(value), reading.layout.over(name)
            ).nodes
    return Expressions(rates)


def _observe(reading: Reading) -> dict[str, str]:
    laws = {}
    for column, text in reading.document.get("observe", {}).items():
        with within(f"[observe] {column:.60}"):
            laws[column] = fields.text(text)
            reading.used.update(law_of(laws[column], reading.kinds)[1])
    return laws


def _claims(reading: Reading) -> list[Claim]:
    claims = []
    for number, given in enumerate(fields.list_tables(reading.document, "claim"), 1):
        with within(f"[[claim]] {number}"):
            fields.check_keys(given, ("name", "if", "then", "let", "note"))
            name = fields.text(given.get("name", f"Claim {number}"))
            note = fields.text(given.get("note", ""))
        claim = Claim(name, given.get("if", ()), given.get("then", ()), given.get("let"), note)
        reading.used.update(words_in([*claim.when, *claim.then, *dict(claim.let).values()]))
        claims.append(claim)
    return claims


def _covariates(
    document: Record, read: CovariateReader, groups: Sequence[Labels]
) -> Covariates | None:
    given = fields.entries(document, "covariates")
    with within("[covariates]"):
        fields.check_keys(given, _COVARIATE_KEYS)
        settings = {key: fields.text(value) for key, value in given.items()}
        if settings.get("decimal", ".") not in (".", ","):
            raise InputError('decimal must be "." or ","')
        found = read(settings, undeclared_names(document), groups)
        if found is None and "covariates" in document:
            raise InputError('it names no table; add file = "covariates.csv", or use --covariates')
    if found is None and CALENDAR_YEAR in undeclared_names(document):
        return calendar_years()
    return found


def _parameters(reading: Reading) -> tuple[dict[str, Numeric], _Bounds]:
    values, bounds, scope = {}, {}, Scope(reading.kinds)
    for name, given in reading.tables["parameters"].items():
        with within(f"[parameters] {name}"):
            given = given if isinstance(given, dict) else {"value": given}
            if "every" in given:
                values[name] = schedule_of(given)
            else:
                example, over = "{ value = 0.3, min = 0, max = 1 }", reading.layout.given.over(name)
                _check_entry(reading, given, ("value", "min", "max"), example)
                values[name] = reading.arrays.value(name, given, over, scope)
            low, high = (
                x if x in (None, -inf, inf) else fields.number(x, scope)
                for x in map(given.get, ("min", "max"))
            )
        if (low, high) != (None, None):
            bounds[name] = low, high
    for flow in reading.routed:
        with within(f"[flows] {flow}"):
            _check_moves_forward(reading.route(flow), values)
    return values, bounds


def _check_moves_forward(route: Route, parameters: dict[str, Numeric]) -> None:
    """A matrix's diagonal moves no one within a compartment, and so may be that of a generator."""
    if route.matrix in parameters:
        matrix = parameters[route.matrix]
        wrong = (matrix < 0) & ~(np.eye(len(matrix), dtype=bool) & (route.source == route.target))
        if wrong.any():
            entry = route.layout.name_at(route.matrix, place := int(wrong.argmax()))
            raise InputError(
                f"{entry} is {matrix.flat[place]:g}, and people move along it; make it 0 or more"
            )


def _check_entry(reading: Reading, given: Record, keys: tuple[str, ...], example: str) -> None:
    """The reader of a file checks that entry's other keys."""
    if "file" not in given:
        reading.arrays.check_not_by_label(given)
        fields.check_keys(given, (*keys, "over", *["file"] * bool(reading.layout)))
        if "value" not in given:
            raise InputError(f"it has no value; write {example}")


def _over(reading: Reading) -> dict[str, Over]:
    """The groups of each name, and of each Brownian motion that is written as dB[age]."""
    if not reading.layout:
        return {}
    names = [*reading.tables["parameters"], *reading.compartments, *reading.definitions]
    over = {name: reading.layout.given.over(name) for name in names}
    for noise in {noise for terms in reading.equations.values() for noise in terms} - {"t"}:
        over[noise] = names_of(name_and_labels(noise)[1] or "")
    return over


def _initial(
    reading: Reading, parameters: dict[str, Numeric], covariates: Covariates | None
) -> dict[str, Numeric]:
    initial, signed, layout = {}, _compartments(reading, "signed"), reading.layout
    parameters = {k: x for k, x in parameters.items() if reading.kinds[k] != "schedule"}
    tabled = set(covariates.names if covariates else ())
    for name, given in reading.tables["initial"].items():
        with within(f"[initial] {name}"):
            given = given if isinstance(given, dict) else {"value": given}
            _check_entry(reading, given, ("value",), "{ over = [], value = 0 }")
            if "file" in given or isinstance(given["value"], list | dict):
                scope = Scope(reading.kinds)
                value = initial[name] = reading.arrays.value(name, given, layout.over(name), scope)
            else:
                node = reading.expression(given["value"])
                initial[name] = reading.formula(node, True, layout.over(name))
                if tabled.intersection(reading.names_behind(node)):
                    # The model checks it, as it knows when it starts.
                    continue
                value = layout.fitted(name, initial[name](Namespace("parameter", parameters)))
            if np.any(value < 0) and name not in signed:
                place = int(np.nanargmin(value))
                where = layout.name_at(name, place) if layout.over(name) else "it"
                raise InputError(
                    f"{where} is {np.ravel(value)[place]:g}; make it 0 or more, or put "
                    f'signed = ["{name}"] at the top'
                )
    return initial


def _ceilings(reading: Reading) -> dict[str, OfParameters]:
    ceilings = {}
    for name in reading.tables["ceilings"]:
        with within(f"[ceilings] {name:.60}"):
            reading.check_compartment(name)
            node = reading.expression(reading.tables["ceilings"][name])
            ceilings[name] = reading.formula(node, over=reading.layout.over(name))
    return ceilings


def _drift_and_diffusion(reading: Reading) -> tuple[Flows | Expressions, Expressions | None]:
    flows = {}
    for name, (source, target, node) in reading.flows.items():
        with within(f"[flows] {name}"):
            rate = reading.function(node, reading.route(name).over)
        flows[name] = Flow(source, target, reading.carrying(name, rate))
    if flows:
        return Flows.of(flows), None
    columns: dict[str, dict[str, Node]] = {}
    for name, terms in reading.equations.items():
        with within(f"[equations] d{name}"):
            for of, node in terms.items():
                fitted = reading.function(node, reading.layout.over(name))
                columns.setdefault(of, {})[name] = fitted.nodes
    drift = {**dict.fromkeys(reading.compartments, Number(0.0)), **columns.pop("t", {})}
    return Expressions(drift), Expressions(columns) if columns else None
