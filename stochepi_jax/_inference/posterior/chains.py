"""Choose between NUTS and Metropolis-Hastings, and run chains in blocks."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from ..._base.errors import InputError
from ..optimise.objective import Objective
from .diagnostics import shortfalls, summary_of
from .kernels import DRAWS_IN_A_BLOCK, nuts_block
from .metropolis import Proposal, Walkers, walked
from .target import Target

SAMPLERS = ("auto", "nuts", "metropolis")
_ACCEPTANCE, _CAREFUL_ACCEPTANCE, _CHAINS_IN_A_LAUNCH = 0.87, 0.98, 4
MOST_DIVERGENT = 1e-3
# Without a number of draws, chains run until they hold so many effective ones, within limits.
_ENOUGH, _ENOUGH_IF_SMOOTH, _ENOUGH_IF_CHEAP = 1500, 2000, 10_000
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SECONDS = 1000, 20_000, 900
# In seconds a likelihood, and as the share of independent draws that are taken.
_CHEAP, _NEARLY_NORMAL = 2e-4, 0.5


class Block(NamedTuple):
    """`draws` has the shape (chains, draws, parameters). `logliks` are those of the last."""

    draws: np.ndarray
    logliks: np.ndarray
    acceptance: float
    divergences: np.ndarray

    @property
    def walkers(self) -> Walkers:
        return Walkers(self.draws[:, -1], self.logliks)


@dataclass(frozen=True)
class Nuts:
    name: ClassVar[str] = "NUTS"
    tuning_blocks: ClassVar[int] = 4
    shape: Proposal
    step: float
    goal: float

    def block(self, target: Target, walkers: Walkers, random: np.random.Generator) -> Block:
        transform, count = target.unknowns.transform, len(walkers.points)
        fixed = target.problem.program, transform.keys, target.unknowns.priors, target.given
        scale = transform.low, transform.high, transform.units
        kernel = functools.partial(
            nuts_block, *fixed, scale, np.float64(self.step), self.shape.root @ self.shape.root.T
        )
        size = count if target.problem.scheme.tuning.unroll else _CHAINS_IN_A_LAUNCH
        seeds = random.integers(2**62, size=count)
        draws, acceptance, diverged = target.in_launches(kernel, size, walkers.points, seeds)
        return Block(draws, walkers.logliks, acceptance.mean(), diverged)

    def tuned(self, seen: np.ndarray, acceptance: float) -> "Nuts":
        # The share that is refused grows about as the square of the step.
        factor = np.sqrt((1 - self.goal) / max(1 - acceptance, 1e-3))
        return Nuts(Proposal.like(seen), self.step * float(np.clip(factor, 0.25, 1.5)), self.goal)


@dataclass(frozen=True)
class Metropolis:
    name: ClassVar[str] = "Metropolis-Hastings"
    tuning_blocks: ClassVar[int] = 2
    shape: Proposal

    def block(self, target: Target, walkers: Walkers, random: np.random.Generator) -> Block:
        path, acceptance = walked(target, walkers, self.shape, DRAWS_IN_A_BLOCK, random)
        draws = np.stack([each.points for each in path], axis=1)
        return Block(draws, path[-1].logliks, acceptance, np.zeros(draws.shape[:2], bool))

    def tuned(self, seen: np.ndarray, acceptance: float) -> "Metropolis":
        return Metropolis(Proposal.like(seen, float(np.clip(2 * acceptance + 0.1, 0.2, 0.98))))


class Chains(NamedTuple):
    """`draws` are on the unconstrained scale, of shape (chains, draws, parameters)."""

    draws: np.ndarray
    sampler: str
    divergences: int


def run_chains(
    target: Target, population: Walkers, chains: int, draws: int | None, sampler: str
) -> Chains:
    """Start chains from a warmed-up population, tune them, and then keep their draws.

    Args:
        sampler: one of `SAMPLERS`.
    """
    transform, shape = target.unknowns.transform, Proposal.like(population.points)
    walkers = population.at(np.resize(np.arange(len(population.points)), chains))
    run = functools.partial(_run, target, population.points, walkers, draws)
    is_smooth = not target.noisy and Objective(target.problem, transform).has_gradient
    if sampler == "nuts" and not is_smooth:
        raise InputError(
            "NUTS needs a smooth likelihood, and this one is a filter's or has no gradient; "
            "leave out --sampler"
        )
    if sampler == "metropolis" or not is_smooth:
        return run(Metropolis(shape), _ENOUGH)
    if sampler == "auto" and _is_nearly_normal(target, population):
        is_cheap = target.problem.seconds < _CHEAP
        found = run(Metropolis(shape), _ENOUGH_IF_CHEAP if is_cheap else _ENOUGH_IF_SMOOTH)
        if draws or not _shortfalls(target, found.draws, _ENOUGH):
            return found
    step = 0.8 / len(transform.names) ** 0.25
    found = run(Nuts(shape, step, _ACCEPTANCE), _ENOUGH_IF_SMOOTH)
    if found.divergences > MOST_DIVERGENT * found.draws[..., 0].size:
        return run(Nuts(shape, step / 4, _CAREFUL_ACCEPTANCE), _ENOUGH_IF_SMOOTH)
    return found


def _is_nearly_normal(target: Target, population: Walkers) -> bool:
    """Whether independent draws are taken so often that they beat NUTS, and spare its compiling."""
    shape = Proposal.like(population.points, share=1)
    (taken,) = target.remember(
        "trial", population, lambda random: [walked(target, population, shape, 4, random)[1]], 1
    )
    return taken >= _NEARLY_NORMAL


def _run(
    target: Target,
    seen: np.ndarray,
    walkers: Walkers,
    draws: int | None,
    sampler: Nuts | Metropolis,
    enough: int,
) -> Chains:
    """`seen` are points in the shape of the posterior, and `enough` counts effective draws."""
    problem, (chains, size) = target.problem, walkers.points.shape

    def advance(stage: str) -> Block:
        work = functools.partial(sampler.block, target, walkers)
        state = *walkers, *jax.tree.leaves(dataclasses.astuple(sampler))
        return Block(*target.remember(stage, state, work, len(Block._fields)))

    for number in range(sampler.tuning_blocks):
        block = advance(f"tuning {number}")
        walkers, seen = block.walkers, np.r_[seen, block.draws.reshape(-1, size)]
        sampler = sampler.tuned(seen, float(block.acceptance))
    seconds = problem.seconds * chains * (10 * size if isinstance(sampler, Nuts) else 1)
    most = draws or int(np.clip(_MOST_SECONDS / seconds, _LEAST_DRAWS, _MOST_DRAWS))
    blocks: list[Block] = []
    next_look = max(6, enough // (chains * DRAWS_IN_A_BLOCK))
    while (done := len(blocks) * DRAWS_IN_A_BLOCK) < most:
        goal = most if draws else next_look * DRAWS_IN_A_BLOCK
        problem.runner.progress(30 + 65 * done // goal, 100)
        blocks.append(advance(f"block {len(blocks)}"))
        walkers = blocks[-1].walkers
        if not draws and len(blocks) == next_look:
            if not _shortfalls(target, np.concatenate([x.draws for x in blocks], axis=1), enough):
                break
            next_look += next_look // 3
    kept = np.concatenate([x.draws for x in blocks], axis=1)[:, :most]
    diverged = np.concatenate([x.divergences for x in blocks], axis=1)[:, :most]
    return Chains(kept, "particle-marginal " * target.noisy + sampler.name, int(diverged.sum()))


def _shortfalls(target: Target, draws: np.ndarray, enough: int) -> list[str]:
    transform = target.unknowns.transform
    values = np.moveaxis(transform.values(draws), -1, 0)
    return shortfalls(dict(zip(transform.names, map(summary_of, values), strict=True)), enough)
