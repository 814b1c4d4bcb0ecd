"""Look through a region of parameters for counterexamples, and for what a theorem leaves out."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import binomtest, qmc

from ..._base.errors import InputError, known
from ..._base.estimate import Estimate
from ..._base.numbers import finite
from ..._base.types import Json, Record
from ..._model.claim import Statement
from ..._model.model import Model
from ..._montecarlo.plan import Plan
from ..._solve.grid import Grid
from .exact import Exact
from .measured import measure_claims
from .trial import fresh_seed, try_claims
from .verdicts import FALSE, TRUE, UNDECIDED, Judge

Region = dict[str, tuple[float, float]]
# Conditions are cheap, so many points are sifted for a few that meet them.
_SIFTED, _SIFTED_WITH_EQUILIBRIA = 2**14, 2**8
_BATCH, _PATHS, _MOST_STEPS = 128, 16, 15_000
_MOST_CONFIRMED = 2
_CLOSER = 0.05


@dataclass
class _Hunt:
    """For one claim. `suspects` holds each point that met the conditions, with its excess."""

    statement: Statement
    suspects: list[tuple[float, np.ndarray]] = field(default_factory=list)
    dismissed: int = 0
    found: Record | None = None


def checked_region(model: Model, search: Mapping[str, Json]) -> Region:
    region = {}
    for name in known(search, model.parameters, "parameter", model.name):
        if np.shape(search[name]) != (2,):
            raise InputError(f"the range of {name} needs two numbers, the least and the most")
        low, high = (finite(end, f"the range of {name}") for end in search[name])
        if low >= high:
            raise InputError(
                f"the range of {name} runs from {low:g} to {high:g}; put the lower first"
            )
        region[name] = (low, high)
    return region


def search_region(
    plan: Plan, statements: list[Statement], region: Region
) -> tuple[Record, dict[str, np.ndarray]]:
    """The findings, and the even sample behind the shares.

    The first batch covers the region evenly, the second holds points that meet the conditions, and
    the third lies about those that came nearest to failing.
    """
    search, hunts = _Search(plan, region), list(map(_Hunt, statements))
    random = np.random.default_rng(plan.seed)
    slow = any(x.needs(x.conditions, "endemic") for x in statements)
    sobol = qmc.Sobol(len(region), seed=random)  # pyright: ignore[reportCallIssue]
    units = sobol.random(_SIFTED_WITH_EQUILIBRIA if slow else _SIFTED)
    even = search.startable(units, _BATCH)
    if not len(even):
        raise InputError("the model cannot start anywhere in that region; choose other ranges")
    judges = search.screen(even, hunts)
    met, concluded = np.array([[x.conditions(), x.conclusion()] for x in judges]).swapaxes(0, 1)
    search.confirm(hunts)
    for stage in (1, 2):
        plan.runner.progress(stage, 3)
        open_hunts = [hunt for hunt in hunts if not hunt.found and _can_fail(hunt.statement)]
        pools = [
            units[_BATCH:] if stage == 1 else _about(x, len(region), random) for x in open_hunts
        ]
        chosen = [
            search.meeting(hunt.statement, pool, -(-_BATCH // len(pools)))
            for hunt, pool in zip(open_hunts, pools, strict=True)
        ]
        if sum(map(len, chosen)):
            search.screen(np.concatenate(chosen), hunts)
            search.confirm(open_hunts)
    rows = [
        {
            "name": hunt.statement.claim.name,
            "points_tried": len(hunt.suspects),
            "applies": _share(own == TRUE),
            "true_but_silent": _share((own == FALSE) & (truth == TRUE)),
            "undecided": _share(truth == UNDECIDED),
            "unconfirmed": hunt.dismissed,
        }
        for hunt, own, truth in zip(hunts, met, concluded, strict=True)
    ]
    findings = {
        "counterexamples": [hunt.found for hunt in hunts if hunt.found],
        "search": {"region": region, "points": len(even), "claims": rows},
    }
    points = np.transpose(list(search.exact(even).points.values()))
    return findings, {"points": points, "met": met, "concluded": concluded}


@dataclass(frozen=True)
class _Search:
    """Points are rows of numbers from 0 to 1, one for each range."""

    plan: Plan
    region: Region

    def exact(self, units: np.ndarray) -> Exact:
        ranges = zip(self.region.items(), units.T, strict=True)
        points = {
            name: _short(low + (high - low) * x, high - low) for (name, (low, high)), x in ranges
        }
        return Exact(self.plan.model, points, self.plan.grid.t_start)

    def startable(self, units: np.ndarray, most: int) -> np.ndarray:
        exact, kept = self.exact(units), []
        for place in range(len(units)):
            with contextlib.suppress(InputError):
                exact.model_at(place).start()
                kept.append(place)
            if len(kept) == most:
                break
        return units[kept]

    def meeting(self, statement: Statement, units: np.ndarray, most: int) -> np.ndarray:
        if len(units):
            units = units[Judge(statement, self.exact(units)).conditions() != FALSE]
        return self.startable(units, most)

    def screen(self, units: np.ndarray, hunts: list[_Hunt]) -> list[Judge]:
        """A few short paths at each point. Every batch has one shape, so it compiles once."""
        plan, exact = self.plan, self.exact(np.resize(units, (_BATCH, len(self.region))))
        start, end = plan.grid[:2]
        if "t_end" not in plan.given and not plan.equations.covariates:
            end = start + min(2 * (end - start), _MOST_STEPS * plan.grid.dt)
        short = plan.but(
            grid=Grid.of(start, end, plan.grid.dt, 2),
            paths=_PATHS,
            with_half_step=False,
            given={"paths": None, "t_end": None, **plan.given},
            runner=plan.runner.quietly(),
        )
        count, judges = min(len(units), _BATCH), []
        found = measure_claims(short, exact, (hunt.statement for hunt in hunts)).found
        exact = exact if count == _BATCH else exact.part(np.arange(count))
        for hunt, own in zip(hunts, found, strict=True):
            own = {
                k: x._make(np.broadcast_to(y, _BATCH)[:count] for y in x) for k, x in own.items()
            }
            judges.append(judge := Judge(hunt.statement, exact, own))
            met = judge.conditions() == TRUE
            hunt.suspects += zip(judge.excess()[met].tolist(), units[:count][met], strict=True)
            hunt.suspects.sort(key=lambda each: -each[0])
        return judges

    def confirm(self, hunts: list[_Hunt]) -> None:
        """Put the worst suspects through the whole check, with fresh seeds."""
        for hunt in hunts:
            for excess, unit in hunt.suspects[:_MOST_CONFIRMED]:
                if hunt.found or not excess > 1:
                    break
                exact = self.exact(unit[None])
                seed = fresh_seed(self.plan.seed, 1 + hunt.dismissed)
                own = self.plan.but(model=exact.model_at(0), seed=seed)
                (report,) = try_claims(own, [hunt.statement]).reports
                if report["verdict"] == "violated":
                    hunt.found = {
                        "claim": report["name"],
                        "parameters": dict(own.model.parameters),
                        "seed": seed,
                        "conclusions": report["conclusions"],
                    }
                else:
                    hunt.dismissed += 1
                    hunt.suspects = [*hunt.suspects[1:], (-np.inf, unit)]


def _short(values: np.ndarray, width: float) -> np.ndarray:
    """With few digits, so that what is printed is exactly what was run."""
    return values.round(5 - int(np.floor(np.log10(width))))


def _can_fail(statement: Statement) -> bool:
    return not statement.needs(statement.conclusions, "unknown")


def _about(hunt: _Hunt, size: int, random: np.random.Generator) -> np.ndarray:
    centres = np.reshape([unit for _, unit in hunt.suspects[:8]] * 32, (-1, size))
    return np.clip(centres + _CLOSER * random.normal(size=centres.shape), 0, 1)


def _share(marked: np.ndarray) -> Record:
    """With Wilson's interval, which for evenly spread points is on the safe side."""
    share, interval = (
        marked.mean(),
        binomtest(marked.sum(), len(marked)).proportion_ci(0.95, "wilson"),
    )
    stderr = (share * (1 - share) / len(marked)) ** 0.5
    return Estimate(share, stderr, interval.low, interval.high).to_dict()
