"""Quantiles from histograms, where many paths share one value."""

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import ignore_accuracy

STEPPED = """
[parameters]
s = 1
[initial]
X = 10
[equations]
dX = "s dB"
[define]
alert = "where(X < 9, 0.1, where(X < 10.5, 0.4, 0.9))"
dead_band = "X - 10 - min(max(X - 10, -0.7), 0.3) + 2.7"
"""


@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_value_that_many_paths_share_is_their_quantile(load):
    own = {"t_end": 1, "dt": 0.25, "saves": 2, "solver": "euler", "track": ["alert", "dead_band"]}
    run = se.simulate(load(STEPPED), paths=40_000, **own)
    # X is normal, so the middle values have the levels from 0.16 to 0.69, and from 0.24 to 0.62.
    for level in (0.27, 0.45, 0.6):
        found = run.quantile(level)
        np.testing.assert_allclose([found.alert[-1], found.dead_band[-1]], [0.4, 2.7], rtol=1e-6)
    assert run.quantile(0.9).dead_band[-1] == pytest.approx(2.7 + 1.2816 - 0.3, abs=0.035)
