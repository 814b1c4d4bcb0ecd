"""What a study estimates. Each question is a smooth function of the means of some features."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from .._results.stored import USUAL_LEVELS
from .runs import Runs

# A quantile moves as the paths do whose ranks lie so near to its level.
NEAR = 0.04


class Question(Protocol):
    """Its arrays have a row for each scenario, factor or parameter, and a column for each outcome.

    The `leading` estimates are those whose step error must be well known.
    """

    leading: ClassVar[int]

    def features(self, runs: Runs) -> np.ndarray:
        """Of shape (features, rows, outcomes, paths)."""
        ...

    def estimates(self, means: np.ndarray) -> np.ndarray:
        """From the features' means, along the first axis."""
        ...


def with_differences(values: np.ndarray) -> np.ndarray:
    """The scenarios' rows, and then each one's excess over the baseline."""
    with np.errstate(invalid="ignore"):
        return np.concatenate([values, values[1:] - values[:1]])


@dataclass(frozen=True)
class Summaries:
    """The mean less its `centre`, and the sd, of each scenario and of each paired difference."""

    leading: ClassVar[int] = 1
    centre: np.ndarray

    @np.errstate(over="ignore")
    def features(self, runs: Runs) -> np.ndarray:
        centred = with_differences(runs.values) - self.centre[..., None]
        return np.stack([centred, centred * centred])

    def estimates(self, means: np.ndarray) -> np.ndarray:
        return np.stack([means[0], np.sqrt(np.maximum(means[1] - means[0] ** 2, 0))])


@dataclass(frozen=True)
class Ranks:
    """About how many paths lie below each usual quantile, as a share. Its step error is theirs.

    Attributes:
        quantiles: the study's own, with the `levels` last.
    """

    leading: ClassVar[int] = 0
    levels: np.ndarray
    quantiles: np.ndarray

    def features(self, runs: Runs) -> np.ndarray:
        ranks = np.full(runs.values.shape, np.nan)
        for row in np.ndindex(ranks.shape[:-1]):
            ranks[row] = np.interp(runs.values[row], self.quantiles[row], self.levels)
        ranks[~np.isfinite(runs.values)] = np.nan
        levels = np.reshape(USUAL_LEVELS, (-1, 1, 1, 1))
        return np.clip((levels - ranks) / (2 * NEAR), -0.5, 0.5)

    def estimates(self, means: np.ndarray) -> np.ndarray:
        return means


@dataclass(frozen=True)
class Sensitivity:
    """Each factor's first-order and total index, and the share of chance, by Saltelli's design.

    The indices are those of the mean given the parameters, as shares of the whole variance. With
    noise, the total index takes a product of two differences on independent noise. The square of
    one would count as the factor's whatever the pairing of paths fails to cancel.
    """

    leading: ClassVar[int] = 3
    centre: np.ndarray
    is_random: bool

    @np.errstate(all="ignore")
    def features(self, runs: Runs) -> np.ndarray:
        draws, centre = runs.experiment.draws, self.centre[:, None]

        def run(drawn: np.ndarray, noise: int) -> np.ndarray:
            return runs.run(runs.case(drawn, noise=noise)).values - centre

        other = draws.at(runs.paths, 1)
        first = runs.values[0] - centre
        again, apart = run(runs.drawn, 1) if self.is_random else first, run(other, 2)
        shared = [
            (first + again) / 4 + apart / 2,
            (first**2 + again**2) / 4 + apart**2 / 2,
            (first - again) ** 2 / 2,
        ]
        rows = []
        for factor in draws.factors:
            mixed = np.where(draws.rows_of(factor)[:, None], other, runs.drawn)
            move = run(mixed, 0) - first
            move_again = run(mixed, 1) - again if self.is_random else move
            rows.append([apart * (move + move_again) / 2, move * move_again / 2, *shared])
        return np.swapaxes(rows, 0, 1)

    def estimates(self, means: np.ndarray) -> np.ndarray:
        first, total, mean, square, chance = means
        return np.stack([first, total, chance]) / (square - mean**2)
