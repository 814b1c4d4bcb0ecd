"""From a model file to a `Model`."""

from collections.abc import Callable, Mapping
from math import inf, nan
from typing import cast

import numpy as np

from .._base.errors import InputError, ModelWarning, warn, within
from .._base.namespace import Namespace
from .._base.types import Record
from .._model.about import About
from .._model.claim import Claim
from .._model.components.covariates import Covariates
from .._model.components.parameter_noise import NonlinearNoiseError
from .._model.equations import Calculus, Drift
from .._model.flows import Flow, Flows
from .._model.model import Model
from .._model.syntax.evaluate import Expressions, OfParameters
from .._model.syntax.scope import Scope
from .._model.syntax.tree import Node, Number
from . import fields
from .document import tables_in
from .observe import law_of
from .parts import read_definitions, read_jumps, read_regimes
from .reading import Reading, undeclared_names, words_in
from .understood import equations_text

# Given the keys of [covariates], and the names that the model uses and does not declare.
CovariateReader = Callable[[Mapping[str, str], set[str]], Covariates | None]
_Bounds = dict[str, tuple[float | None, float | None]]
_COVARIATE_KEYS = ("file", "time", "decimal", "sheet", "date_order", "weeks", "period")


def model_from_text(text: str, label: str, name: str, read_covariates: CovariateReader) -> Model:
    """Build a file's model. `label` starts every message, and `name` serves if it gives none."""
    with within(label):
        document = tables_in(text)
        fields.check_layout(document)
        covariates = _covariates(document, read_covariates)
        reading = Reading(document, covariates.names if covariates else ())
        parameters, bounds = _parameters(reading)
        try:
            model = Model(
                *_drift_and_diffusion(reading),
                parameters,
                _initial(reading, parameters, covariates),
                infected=_compartments(reading, "infected"),
                signed=_compartments(reading, "signed"),
                ceilings=_ceilings(reading),
                demographic=_choice(document, "demographic"),
                define=read_definitions(reading),
                regimes=read_regimes(reading) if "regimes" in document else None,
                jumps=read_jumps(reading),
                covariates=covariates,
                noise=reading.noise,
                new_infections=_new_infections(reading),
                observe=_observe(reading),
                bounds=bounds,
                claims=_claims(reading),
                calculus=cast(Calculus, _choice(document, "calculus") or "ito"),
                name=_words(document, "name") or name,
                run=fields.run_settings(reading.tables["run"]),
                about=About(
                    title=_words(document, "title"),
                    equations=equations_text(reading),
                    source=_words(document, "source"),
                    file=text,
                ),
            )
        except NonlinearNoiseError as error:
            raise InputError(f"[noise] {error.on}: {error}") from None
    for unused in (key for key in parameters if key not in reading.used):
        warn(f"{label}: [parameters] {unused} is never used; use it or remove it", ModelWarning)
    return model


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
            rates[name] = reading.expression(value)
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


def _covariates(document: Record, read: CovariateReader) -> Covariates | None:
    given = fields.entries(document, "covariates")
    with within("[covariates]"):
        fields.check_keys(given, _COVARIATE_KEYS)
        settings = {key: fields.text(value) for key, value in given.items()}
        if settings.get("decimal", ".") not in (".", ","):
            raise InputError('decimal must be "." or ","')
        found = read(settings, undeclared_names(document))
        if found is None and "covariates" in document:
            raise InputError('it names no table; add file = "covariates.csv", or use --covariates')
    return found


def _parameters(reading: Reading) -> tuple[dict[str, float], _Bounds]:
    values, bounds, scope = {}, {}, Scope(reading.kinds)
    for name, given in reading.tables["parameters"].items():
        with within(f"[parameters] {name}"):
            given = given if isinstance(given, dict) else {"value": given}
            fields.check_keys(given, ("value", "min", "max"))
            if "value" not in given:
                raise InputError("it has no value; write { value = 0.3, min = 0, max = 1 }")
            numbers = {
                key: x if key != "value" and x in (-inf, inf) else fields.number(x, scope)
                for key, x in given.items()
            }
        values[name] = numbers["value"]
        if len(numbers) > 1:
            bounds[name] = (numbers.get("min"), numbers.get("max"))
    return values, bounds


def _initial(
    reading: Reading, parameters: dict[str, float], covariates: Covariates | None
) -> dict[str, OfParameters]:
    initial, signed = {}, _compartments(reading, "signed")
    # What follows a covariate is checked by the model, which knows when it starts.
    known = {**parameters, **dict.fromkeys(covariates.names if covariates else (), np.float32(nan))}
    for name in reading.compartments:
        formula = reading.of_parameters("initial", name)
        with within(f"[initial] {name}"):
            value = formula(Namespace("parameter", known))
            if value < 0 and name not in signed:
                raise InputError(
                    f'it is {value:g}; make it 0 or more, or put signed = ["{name}"] at the top'
                )
        initial[name] = formula
    return initial


def _ceilings(reading: Reading) -> dict[str, OfParameters]:
    for name in reading.tables["ceilings"]:
        with within(f"[ceilings] {name:.60}"):
            reading.check_compartment(name)
    return {name: reading.of_parameters("ceilings", name) for name in reading.tables["ceilings"]}


def _drift_and_diffusion(reading: Reading) -> tuple[Drift, Expressions | None]:
    if reading.flows:
        flows = reading.flows.items()
        return Flows.of({name: Flow(a, b, Expressions(rate)) for name, (a, b, rate) in flows}), None
    columns: dict[str, dict[str, Node]] = {}
    for name, terms in reading.equations.items():
        for of, node in terms.items():
            columns.setdefault(of, {})[name] = node
    drift = {**dict.fromkeys(reading.compartments, Number(0.0)), **columns.pop("t", {})}
    return Expressions(drift), Expressions(columns) if columns else None
