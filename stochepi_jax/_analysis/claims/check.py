"""`check_claims`: test a model's theorems against simulation."""

from collections.abc import Mapping, Sequence
from typing import Unpack

from ..._base.errors import InputError, suggest, warn
from ..._model.claim import Claim, Statement
from ..._model.model import Model
from ..._montecarlo.plan import Plan
from ..._montecarlo.prepare import prepare
from ..._montecarlo.settings import Options, lists_options
from ..._results.check import Check
from ..._results.record import record_of
from .search import checked_region, search_region
from .trial import try_claims


@lists_options
def check_claims(
    model: Model,
    *,
    only: str | Sequence[str] = (),
    search: Mapping[str, tuple[float, float]] | None = None,
    **options: Unpack[Options],
) -> Check:
    """Test each of a model's claims at its parameters. "holds" is evidence there, and no proof.

    Args:
        model: one with claims.
        only: check just the claims whose names contain one of these texts.
        search: `{parameter: (least, most)}`: also look for counterexamples in this region, and
            measure how much of it the conditions leave out.
        paths: the default is 512, and more where a claim is in doubt.

    Returns:
        Each claim's conditions, bound, measured value and verdict, and any counterexamples.
    """
    model, options = prepare(model, options)
    plan = Plan.of(model, options, saves=2, counting_events=False)
    plan.require_known("check_claims")
    region = checked_region(model, search or {})
    statements = [Statement(claim, model.equations) for claim in _chosen(model, only)]
    trial = try_claims(plan, statements)
    for message in trial.warnings:
        warn(message)
    found, arrays = search_region(plan, statements, region) if region and statements else ({}, {})
    record = record_of(
        model,
        claims=trial.reports,
        counterexamples=found.get("counterexamples", []),
        search=found.get("search"),
        paths=trial.paths,
        seed=plan.seed,
        solver=plan.scheme.name,
        dt=trial.dt,
        warnings=trial.warnings,
    )
    return Check(record, arrays)


def _chosen(model: Model, only: str | Sequence[str]) -> list[Claim]:
    texts = [text.lower() for text in ([only] if isinstance(only, str) else only)]
    names = [claim.name for claim in model.claims]
    for text in texts:
        if not any(text in name.lower() for name in names):
            raise InputError(
                f"no claim of {model.name} has '{text}' in its name; {suggest(text, names)}"
            )
    return [x for x in model.claims if not texts or any(text in x.name.lower() for text in texts)]
