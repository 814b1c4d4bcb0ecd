"""Run chains in blocks: by NUTS on a smooth likelihood, and else by Metropolis-Hastings."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..optimise.objective import Objective
from .diagnostics import shortfalls, summary_of
from .kernels import DRAWS_IN_A_BLOCK, nuts_block
from .metropolis import Proposal, Walkers, swept
from .target import Target

_ACCEPTANCE, _CHAINS_IN_A_LAUNCH = 0.87, 4
# Without a number of draws, chains run until they hold so many effective ones, within limits.
_ENOUGH, _ENOUGH_IF_CHEAP, _LEAST_DRAWS, _MOST_DRAWS, _MOST_SECONDS = 1500, 2000, 1000, 20_000, 900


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
        factor = np.sqrt((1 - _ACCEPTANCE) / max(1 - acceptance, 0.01))
        return Nuts(Proposal.like(seen), self.step * float(np.clip(factor, 0.25, 1.5)))


@dataclass(frozen=True)
class Metropolis:
    name: ClassVar[str] = "Metropolis-Hastings"
    tuning_blocks: ClassVar[int] = 2
    shape: Proposal

    def block(self, target: Target, walkers: Walkers, random: np.random.Generator) -> Block:
        draws, taken = [], []
        for _ in range(DRAWS_IN_A_BLOCK):
            walkers, moved = swept(target, walkers, self.shape, random)
            draws.append(walkers.points)
            taken.extend(moved)
        none = np.zeros((len(walkers.points), DRAWS_IN_A_BLOCK), bool)
        return Block(
            np.stack(draws, axis=1), walkers.logliks, sum(taken) / max(len(taken), 1), none
        )

    def tuned(self, seen: np.ndarray, acceptance: float) -> "Metropolis":
        return Metropolis(Proposal.like(seen, float(np.clip(3 * acceptance, 0.2, 0.9))))


class Chains(NamedTuple):
    """`draws` are on the unconstrained scale, of shape (chains, draws, parameters)."""

    draws: np.ndarray
    sampler: str
    divergences: int


def run_chains(target: Target, population: Walkers, chains: int, draws: int | None) -> Chains:
    """Start chains from a warmed-up population, tune them, and then keep their draws."""
    problem, transform = target.problem, target.unknowns.transform
    shape, size = Proposal.like(population.points), len(transform.names)
    is_smooth = not target.noisy and Objective(problem, transform).has_gradient
    sampler = Nuts(shape, 0.8 / size**0.25) if is_smooth else Metropolis(shape)
    walkers = population.at(np.resize(np.arange(len(population.points)), chains))

    def advance(stage: str) -> Block:
        work = functools.partial(sampler.block, target, walkers)
        return Block(*target.remember(stage, walkers, work, len(Block._fields)))

    seen = population.points
    for number in range(sampler.tuning_blocks):
        block = advance(f"tuning {number}")
        walkers, seen = block.walkers, np.r_[seen, block.draws.reshape(-1, size)]
        sampler = sampler.tuned(seen, float(block.acceptance))
    seconds = problem.seconds * chains * (10 * size if is_smooth else 1)
    most = draws or int(np.clip(_MOST_SECONDS / seconds, _LEAST_DRAWS, _MOST_DRAWS))
    enough = _ENOUGH_IF_CHEAP if problem.program.paths == 1 else _ENOUGH
    blocks: list[Block] = []
    next_look = 6
    while (done := len(blocks) * DRAWS_IN_A_BLOCK) < most:
        goal = most if draws else next_look * DRAWS_IN_A_BLOCK
        problem.runner.progress(30 + 65 * done // goal, 100)
        blocks.append(advance(f"block {len(blocks)}"))
        walkers = blocks[-1].walkers
        if not draws and len(blocks) == next_look:
            values = transform.values(np.concatenate([x.draws for x in blocks], axis=1))
            if not shortfalls({str(k): summary_of(values[..., k]) for k in range(size)}, enough):
                break
            next_look += next_look // 3
    kept = np.concatenate([x.draws for x in blocks], axis=1)[:, :most]
    diverged = np.concatenate([x.divergences for x in blocks], axis=1)[:, :most]
    return Chains(kept, "particle-marginal " * target.noisy + sampler.name, int(diverged.sum()))
