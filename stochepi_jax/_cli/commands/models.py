import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..._base.types import Record
from ..._results.text import table
from ..flags import ModelFlags

if TYPE_CHECKING:
    from ..._model.model import Model


def models(
    model: str | None = None, /, *, json: bool = False, changes: ModelFlags | None = None
) -> None:
    """List the built-in models, or show one's equations, parameters and source.

    Args:
        model: A built-in name, a .toml file, or `file.py:name`.
        json: Print one JSON object in place of the text.
    """
    from ... import models as catalogue
    from ..._io.results import to_json

    if model is not None:
        loaded = (changes or ModelFlags()).load(model)
        from ..._deterministic.conservation import conserved_totals

        totals = conserved_totals(loaded)
        facts = {**_facts(loaded), "conserved": totals}
        print(to_json(facts) if json else _description(loaded, totals))
        return
    built_in = [getattr(catalogue, name)() for name in catalogue.__all__]
    if json:
        print(to_json({"models": [_facts(each) for each in built_in]}))
    else:
        print(table([[each.name, each.about.title] for each in built_in], left=2))
        print("\n`stochepi models NAME` shows one in full.")


def _facts(model: "Model") -> Record:
    from ..._results.record import record_of

    return record_of(
        model,
        title=model.about.title,
        source=model.about.source,
        meanings=model.about.meanings,
        noises=model.noises,
        signed=model.signed,
        flows={name: {"from": a, "to": b} for name, (a, b, _) in model.flows.items()},
        claims=[claim.name for claim in model.claims],
        run=vars(model.run),
    )


def _total(weights: dict[str, float], model: "Model") -> str:
    terms = [name if weight == 1 else f"{weight:.6g}*{name}" for name, weight in weights.items()]
    value = sum(weight * model.initial[name] for name, weight in weights.items())
    return f"{' + '.join(terms).replace('+ -', '- ').replace('- 1*', '- ')} = {value:.10g}"


def _description(model: "Model", totals: list[dict[str, float]]) -> str:
    about, run = model.about, model.run

    def tabulate(heading: str, values: Mapping[str, float]) -> str:
        rows = [[name, f"{values[name]:g}", about.meanings.get(name, "")] for name in values]
        return table([[heading, "value", "meaning" if about.meanings else ""], *rows], left=3)

    facts = {
        "Infected": ", ".join(model.infected),
        "May go below zero": ", ".join(model.signed),
        "Noises": ", ".join(model.noises) or "none",
        "Beyond these equations": ", ".join(model.equations.features),
        "Conserved": "; ".join(_total(weights, model) for weights in totals) or "no total",
        "Covariates": str(model.equations.covariates or ""),
        "Calculus": "Itô" if model.equations.calculus == "ito" else "Stratonovich",
        "Defaults": f"t {run.t_start:g} to {run.t_end:g}, dt {run.dt:g}, {run.paths:,.0f} paths",
        "Calendar": str(model.calendar or ""),
        "Claims": "; ".join(claim.name for claim in model.claims),
        "Source": about.source,
    }
    flows = [[name, f"{a or ''} -> {b or ''}"] for name, (a, b, _) in model.flows.items()]
    parts = [
        f"{model.name}: {about.title}" if about.title else model.name,
        textwrap.indent(_facts(model)["equations"], "  "),
        table([["flow", ""], *flows], left=2) if flows else "",
        tabulate("parameter", model.parameters),
        tabulate("starts at", model.initial),
        "\n".join(f"{label}: {text}" for label, text in facts.items() if text),
    ]
    return "\n\n".join(part for part in parts if part)
