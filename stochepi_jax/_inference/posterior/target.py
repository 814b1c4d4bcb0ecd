"""The posterior density of the free parameters, on their unconstrained scale."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from ..._base.errors import InputError, within
from ..._base.types import PyTree
from ..._model.entries import number_at, numbers_of, with_numbers
from ..._model.model import Model
from ..._model.study.priors import CutPrior, Prior
from ..._runtime.resuming import digest_of
from ..._solve.random.normals import Stream
from ..._study.draws import bounds_of, keys_among, keys_named, name_of
from ..optimise.transform import FARTHEST, Transform
from ..problem import FILTER, Problem
from .kernels import Given, log_likelihoods, log_prior

# A prior with more than this share across zero is meant to allow both signs.
_BOTH_SIGNS = 0.3
_NOTICEABLE = 1e-3
# A launch on a core takes about so many seconds, or holds so many points.
_SECONDS_A_LAUNCH, _MOST_FILTERS, _MOST_SINGLE_PATHS = 0.02, 4, 64
# In seconds, for a batch of a kind that recurs a hundred times.
_TRIFLING = 0.02


@dataclass(frozen=True)
class Unknowns:
    """The free numbers, each with its prior. The transform's bounds are where the priors end."""

    transform: Transform
    priors: tuple[Prior, ...]
    cuts: tuple[CutPrior, ...]
    notes: tuple[str, ...]

    @staticmethod
    def of(model: Model, free: Sequence[str]) -> "Unknowns":
        """With nothing `free`, all that has a prior is."""
        named = {name: keys_named(model, name) for name in model.design.priors}
        # An entry's own prior wins over that of its array.
        widest_first = sorted(named, key=lambda name: -len(named[name]))
        priors = {key: model.design.priors[x] for x in widest_first for key in named[x]}
        keys = keys_among(model, free or list(named))
        if missing := [name_of(x) for x in keys or list(model.parameters)[:1] if x not in priors]:
            name, value = missing[0], _value_of(model, keys_among(model, missing[0])[0])
            law = f"lognormal({value:.3g}, 0.5)" if value > 0 else f"normal({value:.3g}, 1)"
            raise InputError(
                f"a posterior needs a prior for {', '.join(missing):.200}; add one under [priors] "
                f'in the model file, as in {name} = "{law}", or with --prior "{name}={law}"'
            )
        cuts, notes = [], []
        for key in keys:
            with within(f"[priors] {name_of(key):.60}"):
                cut, note = _cut(model, key, priors[key])
            cuts, notes = [*cuts, cut], notes + note
        # A start that its prior rules out is of no use, and one of 0 gives no scale.
        values = [_value_of(model, key) for key in keys]
        pairs = zip(values, cuts, strict=True)
        starts = [
            x if x and cut.low < x < cut.high else cut.quantile(np.array(0.51)) for x, cut in pairs
        ]
        for key, old, new in zip(keys, values, starts, strict=True):
            change = model.with_parameters if key == name_of(key) else model.with_initial
            model = model if old == new else change({name_of(key): float(new)})
        transform = dataclasses.replace(
            Transform.of(model, list(map(name_of, keys))),
            low=np.array([cut.low for cut in cuts]),
            high=np.array([cut.high for cut in cuts]),
        )
        return Unknowns(transform, tuple(priors[key] for key in keys), tuple(cuts), tuple(notes))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        found = log_prior(self.transform, self.priors, points)
        return np.where(np.isfinite(found), found, -np.inf)

    def drawn(self, count: int, random: np.random.Generator) -> np.ndarray:
        values = np.transpose([cut.quantile(random.uniform(size=count)) for cut in self.cuts])
        return np.clip(self.transform.scaled(values), -FARTHEST, FARTHEST)


def _value_of(model: Model, key: str) -> float:
    plain = model if key == name_of(key) else model.with_initial(dict(model.initial))
    return float(np.ravel(number_at(plain, key))[0])


def _cut(model: Model, key: str, prior: Prior) -> tuple[CutPrior, list[str]]:
    """The prior within its support and the bounds. Without bounds, a normal one keeps its sign."""
    (low, high), value, notes = bounds_of(model, key), _value_of(model, key), []
    whole = prior.within(low, high)
    least, most = whole.law.support()
    if value and np.isinf([low, high, least, most]).all():
        across = whole.share_below(0) if value > 0 else 1 - whole.share_below(0)
        if across < _BOTH_SIGNS:
            low, high = (0.0, high) if value > 0 else (low, 0.0)
            note = f"the prior of {name_of(key)} is cut at 0; give it min and max to change that"
            notes = [note] * (across > _NOTICEABLE)
    return prior.within(max(low, float(least)), min(high, float(most))), notes


@dataclass(frozen=True)
class Target:
    """A likelihood and its unknowns."""

    problem: Problem
    unknowns: Unknowns

    @property
    def noisy(self) -> bool:
        return self.problem.kind == FILTER

    @property
    def given(self) -> Given:
        problem, own = self.problem, self.unknowns.transform.model
        model = with_numbers(problem.model, numbers_of(own))
        return Given(model, problem.segments, problem.rows, Stream.of(problem.seed))

    def with_paths(self, paths: int) -> "Target":
        return Target(self.problem.with_paths(paths, keep=False), self.unknowns)

    def sparing(self, passes: int) -> "Target":
        """On one core, if another would take longer to compile its code than to do its share."""
        problem = self.problem
        if self.noisy or problem.scheme.tuning.unroll or passes * problem.seconds > _TRIFLING:
            return self
        runner = dataclasses.replace(problem.runner, devices=problem.runner.devices[:1])
        return Target(problem.but(runner=runner), self.unknowns)

    def log_likelihoods(
        self, points: np.ndarray, random: np.random.Generator, miss: float = -np.inf
    ) -> np.ndarray:
        """One estimate at each point. A row that no path can give counts as `miss`."""
        program, transform = self.problem.program, self.unknowns.transform
        if self.problem.scheme.tuning.unroll:
            size = width = min(self.problem.most_at_once, 1 << (len(points) - 1).bit_length())
        elif program.paths == 1:
            size = width = _MOST_SINGLE_PATHS
        else:
            size, width = (_MOST_FILTERS if self.problem.seconds < _SECONDS_A_LAUNCH else 1), 1
        replicates = random.integers(2**23, 2**32, len(points), np.uint32) * np.uint32(self.noisy)
        fixed = program, transform.keys, width, self.given
        totals, misses = self.sparing(len(points)).in_launches(
            lambda *own: log_likelihoods(*fixed, *own), size, transform.values(points), replicates
        )
        return totals + np.where(misses > 0, miss, 0) * np.maximum(misses, 1)

    def in_launches(
        self, kernel: Callable[..., PyTree], size: int, *arrays: np.ndarray
    ) -> list[np.ndarray]:
        """Map a kernel over the rows of some arrays, `size` at a time, on all devices."""
        count, runner = len(arrays[0]), self.problem.runner

        def launch(first: int) -> PyTree:
            places = np.minimum(first + np.arange(size), count - 1)
            device = jax.default_device.value or runner.devices[0]
            with jax.enable_x64(), jax.default_device(device):
                return jax.device_get(kernel(*(x[places] for x in arrays)))

        found = runner.map(launch, range(0, count, size))
        return [np.concatenate(parts)[:count] for parts in zip(*found, strict=True)]

    def remember(
        self,
        stage: str,
        state: Sequence[PyTree],
        work: Callable[[np.random.Generator], PyTree],
        parts: int,
    ) -> PyTree:
        """A tuple of `parts`, from the checkpoint or from random numbers of this stage's own."""
        random = np.random.default_rng([self.problem.seed, *stage.encode()])
        key = f"{stage}, {self.problem.program.paths} paths, {digest_of(*state)}"
        return self.problem.runner.checkpoint.remember(
            key, (0,) * parts, lambda: tuple(work(random))
        )
