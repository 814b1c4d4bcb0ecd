import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._base.types import Record
from ..._model.about import TITLES
from ..._results.text import table, values_text
from ..flags import ModelFlags

if TYPE_CHECKING:
    from ..._model.components.events import Entry
    from ..._model.model import Model


def models(
    model: str | None = None, /, *, json: bool = False, changes: ModelFlags | None = None
) -> None:
    """List the built-in models, or show one's equations, parameters, groups and source.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        json: Print one JSON object in place of the text.
    """
    if model is None and not json:
        print(table([[name, title] for name, title in TITLES.items()], left=2))
        print("\n`stochepi models NAME` shows one in full.")
        return
    changes = changes or ModelFlags()
    loaded = None if model is None else changes.load(model)
    from ... import models as catalogue
    from ..._io.results import to_json

    if loaded is not None:
        from ..._deterministic.conservation import conserved_totals

        totals = conserved_totals(loaded)
        facts = {**_facts(loaded), "conserved": totals}
        print(to_json(facts) if json else _description(loaded, totals))
        return
    print(to_json({"models": [_facts(getattr(catalogue, name)()) for name in catalogue.__all__]}))


def _facts(model: "Model") -> Record:
    from ..._results.record import record_of

    return record_of(
        model,
        title=model.about.title,
        source=model.about.source,
        meanings=model.about.meanings,
        noises=model.noises,
        signed=model.signed,
        flows={name: _flow(model, name) for name in model.flows},
        claims=[claim.name for claim in model.claims],
        run=vars(model.run),
        **_study_facts(model),
        **_group_facts(model),
    )


def _study_facts(model: "Model") -> Record:
    from ..._model.study.design import in_words

    scenarios = {name: in_words(changes) for name, changes in model.scenarios.items()}
    return {"priors": model.priors, "outcomes": in_words(model.outcomes), "scenarios": scenarios}


def _flow(model: "Model", name: str) -> Record:
    route = model.equations.routes[name]
    leads = {"along": route.matrix} if route.matrix else {"next": route.group}
    return {"from": route.source, "to": route.target, **(leads if route.group else {})}


def _group_facts(model: "Model") -> Record:
    if not model.groups:
        return {}
    from ..._report.groups import matrices

    equations = model.equations
    defined = {name: equations.layout.given.over(name) for name, _ in equations.definitions}
    return {
        "cells": equations.cells,
        "defined_over": {name: over for name, over in defined.items() if over},
        "matrices": matrices(model),
        "noises_by_label": equations.noises_by_label,
        "notes": list(model.about.notes),
    }


def _events(model: "Model") -> Iterator[str]:
    """What each event changes and when, with the totals of its table."""
    timetable = model.equations.timetable
    for number, action in enumerate(timetable.actions if timetable else ()):
        entries = [x for x in (timetable.entries if timetable else ()) if x.action == number]
        times = list(map(_entry_text, entries))
        when = ", ".join(times if len(times) <= 4 else [*times[:2], "...", times[-1]])
        totals = zip(action.columns, np.sum([x.row for x in entries], axis=0), strict=True)
        details = [f"{len(times):,} times"] * (len(times) > 4)
        details += [f"{name} totals {total:.10g}" for name, total in totals]
        yield f"{', '.join(action.changed)} at {when}" + f" ({', '.join(details)})" * bool(details)
    for trigger in model.equations.triggers:
        yield f"{', '.join(trigger.action.changed)} when a test turns true"


def _entry_text(entry: "Entry") -> str:
    first = f"{entry.at:g}" if isinstance(entry.at, float) else entry.at
    period = "repeatedly" if callable(entry.every) else f"every {entry.every:g}"
    return f"{'a time that parameters set' if callable(first) else first}" + (
        f" and then {period}" * entry.repeats
    )


def _total(weights: dict[str, float], model: "Model") -> str:
    terms = [name if weight == 1 else f"{weight:.6g}*{name}" for name, weight in weights.items()]
    value = sum(weight * np.sum(model.initial[name]) for name, weight in weights.items())
    return f"{' + '.join(terms).replace('+ -', '- ').replace('- 1*', '- ')} = {value:.10g}"


def _description(model: "Model", totals: list[dict[str, float]]) -> str:
    from ..._report import groups
    from ..._results.record import python_source

    about, run, own = model.about, model.run, _group_facts(model)

    def tabulate(heading: str, values: Mapping[str, str]) -> str:
        rows = [[heading, "over", "value", "meaning" if about.meanings else ""]]
        rows += [
            [name, groups.over_text(model, name), text, about.meanings.get(name, "")]
            for name, text in values.items()
        ]
        return table(rows if own else [[row[0], *row[2:]] for row in rows], left=4)

    priors, outcomes, scenarios = _study_facts(model).values()
    facts = {
        "Infected": ", ".join(model.infected),
        "May go below zero": ", ".join(model.signed),
        "Noises": ", ".join(groups.noise_text(model, noise) for noise in model.noises) or "none",
        "Defined over groups": "; ".join(
            f"{name} ({groups.over_text(model, name)})" for name in own.get("defined_over", ())
        ),
        "Beyond these equations": ", ".join(model.equations.features),
        "Events": "; ".join(_events(model)),
        "Conserved": "; ".join(_total(weights, model) for weights in totals) or "no total",
        "Covariates": str(model.equations.covariates or ""),
        "Calculus": "Itô" if model.equations.calculus == "ito" else "Stratonovich",
        "Defaults": f"t {run.t_start:g} to {run.t_end:g}, dt {run.dt:g}, {run.paths:,.0f} paths",
        "Calendar": str(model.calendar or ""),
        "Claims": "; ".join(claim.name for claim in model.claims),
        "Priors": "; ".join(f"{name} ~ {law}" for name, law in priors.items()),
        "Outcomes": "; ".join(f"{name} = {text}" for name, text in outcomes.items()),
        "Scenarios": "; ".join(
            f"{name} ({', '.join(f'{key} = {x}' for key, x in changes.items()):.200})"
            for name, changes in scenarios.items()
        ),
        "Source": about.source,
    }
    flows = [
        [name, f"{a or ''} -> {b or ''}", groups.route_text(model, name)]
        for name, (a, b, _) in model.flows.items()
    ]
    tables = [f"{name} was read from {how}" for name, how in about.tables]
    parts = [
        f"{model.name}: {about.title}" if about.title else model.name,
        textwrap.indent(about.equations or python_source(model), "  "),
        table([["group", "size", "labels"], *groups.group_rows(model)], left=3) if own else "",
        table([["flow", "", ""], *flows], left=3) if flows else "",
        tabulate("parameter", {name: values_text(x) for name, x in model.parameters.items()}),
        tabulate("starts at", {name: groups.start_text(model, name) for name in model.initial}),
        "\n".join([*tables, *own.get("matrices", {}).values()]),
        "\n".join(f"{label}: {text}" for label, text in facts.items() if text),
        "\n".join(f"note: {note}" for note in about.notes),
    ]
    return "\n\n".join(part for part in parts if part)
