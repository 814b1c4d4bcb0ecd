"""Judge some claims at one set of parameters, and write down the evidence."""

from typing import NamedTuple

import numpy as np

from ..._base.estimate import Estimate
from ..._base.types import Record
from ..._model.claim import MEASURED, Statement, comparisons_in
from ..._model.syntax.text import text_of
from ..._model.syntax.tree import Call, Node
from ..._montecarlo.plan import Plan
from ..._solve.grid import Grid
from .exact import Exact
from .measured import Measured, measure_claims
from .verdicts import FALSE, TRUE, UNDECIDED, Judge

_PATHS, _LONGER = 512, 4
# A violation so many times what it needs to be is beyond any trend that could have gone unseen.
_GROSS = 10
_TRUTHS = {TRUE: True, FALSE: False, UNDECIDED: None}


class Trial(NamedTuple):
    reports: list[Record]
    warnings: list[str]
    paths: int
    dt: float


def try_claims(plan: Plan, statements: list[Statement]) -> Trial:
    """What neither holds nor fails by far is measured again, with fresh seeds and a longer run."""
    exact = Exact(plan.model, {}, plan.grid.t_start)
    judges = [Judge(statement, exact) for statement in statements]
    paths = plan.paths if "paths" in plan.given else _PATHS
    first = plan.but(paths=paths, given={**plan.given, "paths": paths})
    applying = [k for k, judge in enumerate(judges) if judge.conditions() != FALSE]
    found = measure_claims(first, exact, (statements[k] for k in applying))
    for k, own in zip(applying, found.found, strict=True):
        judges[k] = Judge(statements[k], exact, own)

    if any(_in_doubt(judges[k]) for k in applying):
        paths *= 1 if "paths" in plan.given else 2
        second = _lengthened(first).but(paths=paths, seed=fresh_seed(plan.seed, 0))
        earlier, found = found, measure_claims(second, exact, (statements[k] for k in applying))
        for k, before, after in zip(applying, earlier.found, found.found, strict=True):
            # The share of paths that leave a set is no limit, and rightly grows with the span.
            limits = [name for name in after if statements[k].kind(name) != "always"]
            own = after | {name: _allowing_for(before[name], after[name]) for name in limits}
            judges[k] = Judge(statements[k], exact, own)
    return Trial(list(map(_report, judges)), list(dict.fromkeys(found.warnings)), paths, found.dt)


def fresh_seed(seed: int, number: int) -> int:
    return int(np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0]) >> 1


def _in_doubt(judge: Judge) -> bool:
    unknown = judge.statement.needs(judge.statement.conclusions, "unknown")
    verdict = judge.verdicts()[0]
    narrowly = verdict == "violated" and judge.excess()[0] < _GROSS
    return bool(judge.measured) and not unknown and (verdict == "undecided" or narrowly)


def _lengthened(plan: Plan) -> Plan:
    if "t_end" in plan.given or plan.equations.covariates:
        return plan
    start, end = plan.grid[:2]
    return plan.but(grid=Grid.of(start, start + _LONGER * (end - start), plan.grid.dt, 2))


def _allowing_for(before: Measured, after: Measured) -> Measured:
    """A value that moved when the run grew longer may have as far still to go."""
    moved = abs(after.value - before.value) - 2 * np.hypot(before.stderr, after.stderr)
    return after._replace(stderr=np.hypot(after.stderr, np.nan_to_num(np.maximum(moved, 0))))


def _report(judge: Judge) -> Record:
    statement, claim = judge.statement, judge.statement.claim
    value = judge.exact.evaluator(statement)
    exact = [
        name for name, _ in claim.let if not statement.needs([statement.lets[name]], *MEASURED)
    ]
    return {
        "name": claim.name,
        "verdict": str(judge.verdicts()[0]),
        "let": {name: value(statement.lets[name]).item() for name in exact},
        "conditions": [row for node in statement.conditions for row in _rows(judge, node)],
        "conclusions": [row for node in statement.conclusions for row in _rows(judge, node)],
        "note": claim.note,
    }


def _rows(judge: Judge, node: Node) -> list[Record]:
    """One for each comparison. A row of its own says how they are joined, unless all must hold."""
    rows, parts = [], comparisons_in(node)
    if parts != [node] and node != Call("and", tuple(parts)):
        blank = {"kind": "joined", "relation": None, "left": None, "right": None, "attained": False}
        rows.append({"text": text_of(node), "true": _TRUTHS[judge.truth(node)[0]], **blank})
    for part in parts:
        found = judge.finding(part)
        left, right = (
            Estimate.normal(*(float(x[0]) for x in side[:3])).to_dict() for side in found.sides
        )
        compares = isinstance(part, Call)
        rows.append(
            {
                "text": text_of(part),
                "true": _TRUTHS[found.truth[0]],
                "kind": "comparison" if compares else judge.statement.kind(text_of(part)),
                "relation": part.function if compares else None,
                "left": left,
                "right": right,
                "attained": bool(found.attained[0]),
            }
        )
    return rows
