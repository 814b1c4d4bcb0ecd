import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._montecarlo.ensemble.quantile_gaps import LEVELS, quantile_gaps
from stochepi_jax._montecarlo.measurement import StepError
from tests.support import gbm


def test_a_median_that_the_step_has_moved_is_warned_of_and_a_right_one_is_not():
    model, median = gbm(0.7, 1.5), np.exp((0.7 - 1.5**2 / 2) * 4)
    options = {"t_end": 4, "paths": 50_000}
    with pytest.warns(se.AccuracyWarning, match=r"% quantile of I is about \+"):
        coarse = se.simulate(model, dt=0.5, **options)
    assert coarse.quantile(0.5)["I"][-1] > 1.1 * median

    fine = se.simulate(model, dt=0.01, **options)
    stderr = 1.5 * (4 * np.pi / 2 / fine.paths) ** 0.5
    assert fine.quantile(0.5)["I"][-1] == pytest.approx(median, rel=4 * stderr)
    assert not fine.warnings


@pytest.mark.parametrize("stretch", [0, 0.1])
def test_scatter_between_the_runs_is_not_taken_for_a_move(stretch):
    shared, first, second = np.random.default_rng(0).normal(size=(3, 100_000))
    coarse, fine = (1 + stretch) * (0.8 * shared + 0.6 * first), 0.8 * shared + 0.6 * second
    found = StepError.of(quantile_gaps(coarse, fine))
    truth = 2 * stretch * stats.norm.ppf(LEVELS)
    assert (abs(found.value - truth) < 4 * found.stderr).all()
