"""The mean outcomes of a policy on one fixed sample of paths, and their derivatives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.kernels import compiled
from ..._base.types import Numeric
from ..._model.entries import owners_of
from ..._montecarlo.derivatives.reverse import MOST_FORWARD
from ..._runtime.workers import batches
from ..._solve.reverse.allowed import allows_reverse_mode
from ..experiment import Experiment
from ..kernel import Case, Program, run_paths, shifted
from ..runs import Runs
from ..tally import moments_of_finite
from .goal import Goal

# A policy under which more than this share of the paths fail has no value.
_MOST_FAILED = 0.01
# A test's stand-in is no sharper than this share of its mean margin, so that it keeps a slope.
_SHARPEST = 1 / 20


class Smooth(NamedTuple):
    """The outcomes' means, those of their smooth stand-ins, and the `slopes` of the latter.

    Attributes:
        scales: the mean and the mean square of each peak's height and each test's margin.
    """

    sharp: Numeric
    smooth: Numeric
    slopes: Numeric
    scales: Numeric


class Response:
    """An experiment's outcomes as functions of the goal's point."""

    def __init__(self, experiment: Experiment, goal: Goal) -> None:
        self.experiment, self.goal, self.plan = experiment, goal, experiment.plan
        self.program = dataclasses.replace(experiment.moving(goal.keys, len(goal.keys)), watched=())
        self.is_test = np.array(
            [key not in self.program.measures for key in self.program.smoothed], bool
        )
        self.evaluations = 0

    def means(self, x: np.ndarray, paths: range) -> np.ndarray:
        """NaN where paths fail, or have no value."""
        model = self.goal.model_at(self.plan.model, x)
        segments = self.experiment.segments_for([model])

        def run(batch: range) -> np.ndarray:
            runs = Runs(self.experiment, batch)
            return runs.run(runs.case(model=model, segments=segments)).values

        self.evaluations += 1
        found = moments_of_finite(
            np.concatenate(self.plan.runner.map(run, self._batches(paths)), -1)
        )
        return np.where(found.samples >= (1 - _MOST_FAILED) * len(paths), found.mean, np.nan)

    def smooth(self, x: np.ndarray, widths: np.ndarray, paths: range) -> Smooth:
        """Along each path, with one of the `widths` for each of the program's `smoothed`."""
        model, dtype = self.goal.model_at(self.plan.model, x), self.plan.dtype

        def run(batch: range) -> Smooth:
            case = Runs(self.experiment, batch).case(model=model)
            with jax.enable_x64(bool(self.plan.float64)):
                found = _smooth_means(
                    self.program, case, widths.astype(dtype), np.int32(len(batch))
                )
            return jax.tree.map(lambda x: np.asarray(x, float) * len(batch) / len(paths), found)

        self.evaluations += 1
        each = self.plan.runner.map(run, self._batches(paths))
        found = Smooth._make(map(sum, zip(*each, strict=True)))
        return found._replace(slopes=found.slopes * (self.goal.high - self.goal.low))

    def widths(self, x: np.ndarray, paths: range, of_peaks: float, of_tests: float) -> np.ndarray:
        """Those shares of each peak's mean height, and of the spread of each test's margin."""
        if not len(self.is_test):
            return np.zeros(0)
        mean, square = self.smooth(x, np.full(len(self.is_test), 1e-9), paths).scales
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        widths = np.where(
            self.is_test, np.maximum(of_tests * spread, _SHARPEST * abs(mean)), of_peaks * mean
        )
        return np.where(widths > 0, widths, 1e-9)

    def _batches(self, paths: range) -> list[range]:
        return list(batches(paths.stop, self.plan.batch_size, paths.start))


@compiled(static=1)
def _smooth_means(program: Program, case: Case, widths: Array, paths: Array) -> Smooth:
    """Of the first `paths` of a batch. Any of them that fails makes all its results NaN."""
    asked = jnp.arange(program.paths) < paths
    # Reverse mode does not retrace the past of a delay.
    in_reverse = len(program.wrt) > MOST_FORWARD and not program.equations.delays
    own = [each.of for each in program.measures.values() if each.kind == "own"]
    in_reverse = in_reverse and allows_reverse_mode(case.model, case.model.equations, own)
    reverse = frozenset(owners_of(program.wrt)) if in_reverse else None

    def means(shift: Array) -> tuple[Array, tuple[Array, ...]]:
        ran = run_paths(program, shifted(program, case, shift), widths, reverse)
        weights = jnp.where(asked, jnp.where(ran.health.failed, jnp.nan, 1 / paths), 0)
        rows = ran.values, ran.smooth, jnp.stack([ran.scales, ran.scales**2])
        found = tuple((jnp.where(asked, x, 0) * weights.astype(x.dtype)).sum(-1) for x in rows)
        return found[1], found

    start = jnp.zeros(len(program.wrt), widths.dtype)
    if in_reverse:
        value, back, (sharp, smooth, scales) = jax.vjp(means, start, has_aux=True)
        slopes = lax.map(lambda unit: back(unit)[0], jnp.eye(len(value), dtype=value.dtype))
    else:
        slopes, (sharp, smooth, scales) = jax.jacfwd(means, has_aux=True)(start)
    return Smooth(sharp, smooth, slopes, scales)
