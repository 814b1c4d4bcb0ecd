import numpy as np
import pytest

import stochepi_jax as se
from tests import references
from tests.support import assert_estimates


def test_sis_matches_its_exact_law():
    model = se.models.sis()
    law = se.stationary(model, t_end=20, paths=4096)
    mean, variance = references.sis_stationary(model.parameters)
    assert law.converged
    assert_estimates(law.mean.I, mean)
    assert_estimates(law.variance.I, variance)
    quantiles = [law.quantile(level).I for level in (0.05, 0.5, 0.95)]
    assert quantiles == pytest.approx([0.8461, 5.4162, 15.8399], rel=0.02)
    edges, heights = law.density.I
    assert heights @ np.diff(edges) == pytest.approx(0.998, abs=1e-3)


@pytest.mark.slow
def test_the_burn_in_is_found_and_errors_allow_for_autocorrelation(load):
    model = load(
        'signed = ["X", "Y"]\n[initial]\nX = 50\nY = 0\n[run]\nt_end = 5\ndt = 0.05\n'
        '[equations]\ndX = "-0.5*X dt + dB"\ndY = "(X - Y) dt"'
    )
    laws = [se.stationary(model, paths=256, seed=seed) for seed in range(40)]
    assert all(law.converged for law in laws)
    assert sum(law.mean.X.low < 0 < law.mean.X.high for law in laws) >= 34
    average = np.mean([law.covariance for law in laws], axis=0)
    np.testing.assert_allclose(average, [[1, 2 / 3], [2 / 3, 2 / 3]], rtol=0.03)


@pytest.mark.heavy
def test_siqs_settles_or_dies_out():
    law = se.stationary(se.models.siqs(), paths=1024, dt=0.05)
    assert law.converged
    for name, mean in {"S": 7.750, "I": 2.196, "Q": 0.4880}.items():
        assert_estimates(law.mean[name], mean, slack=3e-3)
    for changes, options, status, words in [
        ({"sigma": 0.7}, {}, "dies out", "dies out"),
        ({}, {"t_end": 20}, "not settled", "has not settled"),
    ]:
        with pytest.warns(se.AccuracyWarning, match=words):
            law = se.stationary(se.models.siqs(**changes), paths=1024, dt=0.02, **options)
        assert (law.status, law.converged) == (status, False)


@pytest.mark.slow
def test_a_seasonal_law_is_periodic():
    with pytest.warns(se.AccuracyWarning, match="periodically"):
        assert se.stationary(se.models.sir_saturated(), paths=1024, dt=0.05).status == "periodic"


@pytest.mark.slow
def test_a_sweep_of_the_long_run_mean():
    sigmas = [0.002, 0.004]
    swept = se.sweep(se.stationary, references.slow_sis(0), {"sigma": sigmas}, dt=0.05, paths=256)
    truth = [references.sis_stationary(references.slow_sis(s).parameters)[0] for s in sigmas]
    assert np.all(abs(swept.value - truth) < 4 * swept.stderr)
