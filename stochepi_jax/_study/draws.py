"""Each path's own parameters, from the priors and from a table, by scrambled Sobol points."""

import itertools
import warnings
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError, known, within
from .._base.types import PyTree
from .._io.draws import DrawTable, read_draws
from .._model.components.schedules import by_entry
from .._model.entries import entries_of, initial_of, number_at, owners_of
from .._model.groups.layout import name_and_labels
from .._model.model import Model
from .._model.study.priors import CutPrior

# Independent scramblings. Their scatter gives the error bar.
REPLICATES = 16
_MOST_NUMBERS, _MOST_NAMED = 2000, 10_000
_SALT = 0x50B01


class SobolPoints:
    """Point `k // REPLICATES` of scrambling `k % REPLICATES` belongs to path `k`.

    So the first paths, however many, are about balanced, and any batch can be made alone.
    """

    def __init__(self, dimensions: int, paths: int, seed: int) -> None:
        from scipy.stats import qmc

        # A point is the first one, changed by a fixed pattern for each bit of its number.
        numbers = [0, *(1 << bit for bit in range((paths // REPLICATES).bit_length()))]
        points = np.empty((len(numbers), dimensions, REPLICATES), np.uint32)
        for replicate in range(REPLICATES):
            random = np.random.default_rng([seed, replicate, _SALT])
            engine = qmc.Sobol(dimensions, bits=32, rng=random)
            for place, number in enumerate(numbers):
                if gap := number - engine.num_generated:
                    engine.fast_forward(gap)
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    points[place, :, replicate] = engine.random(1)[0] * 2.0**32
        self._first, self._patterns = points[0], points[1:] ^ points[0]

    def at(self, paths: range) -> np.ndarray:
        """Uniforms of shape (dimensions, paths)."""
        numbers = np.arange(paths.start // REPLICATES, -(-paths.stop // REPLICATES))
        words = np.repeat(self._first[:, None], len(numbers), axis=1)
        for bit, pattern in enumerate(self._patterns):
            words ^= pattern[:, None] * (numbers >> bit & 1).astype(np.uint32)[:, None]
        own = words.reshape(len(words), -1)[:, paths.start % REPLICATES :][:, : len(paths)]
        return (own + 0.5) * 2.0**-32


@dataclass(frozen=True)
class Factor:
    """One unknown: the numbers of a prior, each drawn alone, or those of the table, row by row."""

    name: str
    keys: tuple[str, ...]
    source: tuple[CutPrior, ...] | DrawTable

    @property
    def dimensions(self) -> int:
        return 1 if isinstance(self.source, DrawTable) else len(self.keys)

    def values(self, uniforms: np.ndarray) -> np.ndarray:
        if not isinstance(self.source, DrawTable):
            return np.array([x.quantile(u) for x, u in zip(self.source, uniforms, strict=True)])
        rows = np.searchsorted(np.cumsum(self.source.weights)[:-1], uniforms[0], side="right")
        return self.source.values[:, rows]


@dataclass(frozen=True)
class Draws:
    """The factors of a study. Their points hold a second, independent set for Sobol's indices."""

    factors: tuple[Factor, ...]
    points: SobolPoints | None = None

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(key for factor in self.factors for key in factor.keys)

    def with_points(self, paths: int, seed: int, sets: int = 1) -> "Draws":
        dimensions = sets * sum(factor.dimensions for factor in self.factors)
        return Draws(self.factors, SobolPoints(dimensions, paths, seed) if dimensions else None)

    def at(self, paths: range, which_set: int = 0) -> np.ndarray:
        """The numbers of some paths, with a row for each of the `keys`."""
        if self.points is None:
            return np.empty((0, len(paths)))
        ends = np.cumsum([0, *(factor.dimensions for factor in self.factors)])
        uniforms = self.points.at(paths)[which_set * ends[-1] :]
        parts = zip(self.factors, itertools.pairwise(ends), strict=True)
        return np.concatenate([factor.values(uniforms[a:b]) for factor, (a, b) in parts])

    def rows_of(self, factor: Factor) -> np.ndarray:
        return np.isin(self.keys, factor.keys)


def key_of(model: Model, name: str) -> str:
    """The key among `numbers_of(model)` of a parameter or an initial value, or of an entry."""
    return initial_of(name) if name_and_labels(name)[0] in model.compartments else name


def name_of(key: str) -> str:
    """A key as the user writes it."""
    return key.removeprefix(initial_of(""))


def bounds_of(model: Model, key: str) -> tuple[float, float]:
    (owner,) = owners_of([name_of(key)])
    is_people = owner in model.compartments and owner not in model.signed
    return model.bounds.get(owner, (0.0 if is_people else -np.inf, np.inf))


def keys_named(model: Model, name: str) -> tuple[str, ...]:
    """The key of each single number that a parameter, schedule, compartment or entry stands for."""
    whole = by_entry(model.equations.schedules, {name: None}, lists=False)
    return entries_of(model, [key_of(model, each) for each in whole])


def keys_among(model: Model, names: Sequence[str]) -> tuple[str, ...]:
    """The key of each single number that some names stand for, without repeats."""
    names = (names,) if isinstance(names, str) else tuple(names)
    choices = (*model.parameters, *model.equations.schedules, *model.compartments)
    known(owners_of(names), choices, "parameter", model.name)
    return tuple(dict.fromkeys(key for name in names for key in keys_named(model, name)))


def table_for(model: Model, source: PyTree) -> DrawTable:
    """Read the draws of any of the model's numbers, and check them against its bounds."""
    layout, names = model.equations.layout, (*model.parameters, *model.compartments)
    small = [name for name in names if layout.size([name]) <= _MOST_NAMED]
    keys = {name_of(key): key for name in small for key in keys_named(model, name)}
    for schedule, present in model.equations.schedules.items():
        keys |= {f"{schedule}[{k}]": key for k, key in enumerate(present.entries, 1)}
    table = read_draws(getattr(source, "draws", source), keys)
    for key, values in zip(table.keys, table.values, strict=True):
        low, high = bounds_of(model, key)
        for wrong in values[(values < low) | (values > high)][:1]:
            raise InputError(
                f"the draws have {name_of(key)} = {wrong:g}, outside its bounds, {low:g} to "
                f"{high:g}; if they are on another scale, such as logarithms, convert them"
            )
    # In order of their main direction, neighbouring points get alike draws.
    scaled = (table.values.T - table.values.mean(1)) / np.maximum(table.values.std(1), 1e-300)
    main = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
    order = np.argsort((scaled @ main * np.sign(main[abs(main).argmax()])).round(6), kind="stable")
    return table._replace(values=table.values[:, order], weights=table.weights[order])


def factors_of(model: Model, table: DrawTable | None, fixed: Container[str]) -> tuple[Factor, ...]:
    """The table, and each prior for those of its numbers that nothing more exact gives.

    Args:
        fixed: the keys that are not to be drawn.
    """
    factors, taken = [], set()
    if table and (kept := [k for k, key in enumerate(table.keys) if key not in fixed]):
        keys = tuple(table.keys[k] for k in kept)
        own = table._replace(keys=keys, values=table.values[kept])
        factors.append(Factor(",".join(map(name_of, keys)), keys, own))
        taken.update(keys)
    named, found = {name: keys_named(model, name) for name in model.design.priors}, {}
    for name in sorted(named, key=lambda name: len(named[name])):
        found[name] = tuple(key for key in named[name] if key not in taken and key not in fixed)
        taken.update(found[name])
    if len(taken) > _MOST_NUMBERS:
        raise InputError(
            f"the priors draw {len(taken):,} numbers, and the limit is {_MOST_NUMBERS:,}; write a "
            "large array as a formula of a few parameters"
        )
    for name, prior in model.design.priors.items():
        with within(f"[priors] {name:.60}"):
            cuts = {x: prior.within(*x) for x in {bounds_of(model, key) for key in found[name]}}
        if keys := found[name]:
            factors.append(Factor(name, keys, tuple(cuts[bounds_of(model, k)] for k in keys)))
    return tuple(factors)


def prior_warnings(model: Model, factors: tuple[Factor, ...], paths: int) -> Iterator[str]:
    """Warn of a prior that its bounds cut by far, or that strays below 0 by accident."""
    for factor in factors:
        if isinstance(factor.source, DrawTable):
            continue
        name, prior = factor.name, factor.source[0]
        if prior.inside < 0.25:
            yield f"the bounds of {name} leave only {prior.inside:.1%} of its prior; check both"
        negative = prior.share_below(0)
        is_open = prior.low == -np.inf == prior.law.support()[0]
        if is_open and number_at(model, factor.keys[0]) > 0 and 1 / paths < negative < 0.3:
            yield (
                f"{100 * negative:.2g}% of the draws of {name} are negative; give it min = 0 to "
                "cut its prior there or, if that is meant, any min below 0"
            )
