import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._montecarlo.ensemble.gaps import LEVELS, quantile_gaps
from stochepi_jax._montecarlo.measurement import StepError
from tests.support import gbm, ignore_accuracy


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.heavy
def test_a_median_that_the_step_has_moved_is_warned_of_or_mended():
    model, median = gbm(0.7, 1.5), np.exp((0.7 - 1.5**2 / 2) * 4)
    options = {"t_end": 4, "paths": 50_000}
    with pytest.warns(se.AccuracyWarning, match="the step error in the"):
        coarse = se.simulate(model, dt=0.5, solver="milstein", **options)
    assert abs(coarse.quantile(0.5)["I"][-1] / median - 1) > 0.1

    for dt in (0.5, 0.01):
        run = se.simulate(model, dt=dt, **options)
        low, high = (end["I"][-1] for end in run.quantile_interval(0.5))
        assert abs(run.quantile(0.5)["I"][-1] - median) < high - low < 0.15 * median
        assert not [message for message in run.warnings if "step" in message]


@pytest.mark.parametrize("stretch", [0, 0.1])
def test_scatter_between_the_runs_is_not_taken_for_a_move(stretch):
    shared, first, second = np.random.default_rng(0).normal(size=(3, 100_000))
    coarse, fine = (1 + stretch) * (0.8 * shared + 0.6 * first), 0.8 * shared + 0.6 * second
    found = StepError.of(quantile_gaps(coarse, fine))
    truth = 2 * stretch * stats.norm.ppf(LEVELS)
    assert (abs(found.value - truth) < 4 * found.stderr + 0.25 * abs(truth)).all()
