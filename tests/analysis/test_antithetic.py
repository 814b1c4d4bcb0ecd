import jax
import numpy as np
import pytest

import stochepi_jax as se
from tests.support import assert_estimates, assert_mean, gbm

OPTIONS = {"t_end": 1, "dt": 0.002, "solver": "euler", "antithetic": True}


def exact_stderr(paths, r=0.1, s=0.3):
    """A pair's mean is exp(r - s²/2) cosh(s B)."""
    return np.exp(r) * np.sqrt((np.cosh(s * s) - 1) / (paths / 2))


@pytest.mark.parametrize("paths", [10_000, 50_000], ids=["exact", "streamed"])
def test_the_error_bar_is_that_of_the_pairs_and_the_spread_that_of_the_paths(paths):
    run = se.simulate(gbm(s=0.3), paths=paths, saves=2, tile=2047, **OPTIONS)
    assert_mean(run, "I", np.exp(0.1))
    assert run.stderr["I"][-1] == pytest.approx(exact_stderr(paths), rel=0.12)
    assert run.sd["I"][-1] == pytest.approx(np.exp(0.1) * np.expm1(0.09) ** 0.5, rel=0.05)


def test_an_expectation_also_under_jit():
    def mean(s):
        return se.expectation(gbm(s=s), lambda y: y.I, paths=10_000, tile=2048, **OPTIONS)

    for found in (mean(0.3), jax.jit(mean)(0.3)):
        assert_estimates(found, np.exp(0.1))
        assert found.stderr == pytest.approx(exact_stderr(10_000), rel=0.12)


def test_half_a_pair_is_refused():
    with pytest.raises(se.InputError, match="make paths 4"):
        se.simulate(gbm(), paths=3, **OPTIONS)
