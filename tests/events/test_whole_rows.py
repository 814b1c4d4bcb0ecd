"""Among whole people, which summaries are whole. These runs are large enough for histograms."""

import pytest
from scipy import stats

import stochepi_jax as se
from tests.support import ignore_accuracy

WARD = """
demographic = "counts"
infected = ["rare"]
initial = { E = 20, rare = 0, cut = 0, closed = 0 }
event = [{ at = 0.5, set = { cut = 0.4 } }, { when = "rare > 0", set = { closed = 1 } }]

[flows]
onset = { flow = "E -> : E", stages = 2 }
arrival = "-> rare: 0.02"
"""


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.heavy
def test_a_total_of_stages_is_whole_and_a_switch_is_not(load):
    run = se.simulate(load(WARD), t_end=1, saves=2, paths=20_000, solver="exact")
    waiting = stats.binom(20, stats.gamma(2, scale=0.5).sf(1))
    for level in (0.05, 0.5, 0.95):
        found = run.quantile(level)
        assert found["E"][-1] == waiting.ppf(level)
        assert found["cut"][-1] == pytest.approx(0.4)
        assert found["closed"][-1] == 0
    assert run.quantile(0.995)["closed"][-1] == 1
    mean = run.mean["rare"][-1]
    assert mean == pytest.approx(0.02, abs=4 * run.stderr["rare"][-1])
    assert run.conclusion().endswith(f"averages {mean:.4g}, and is 0 on at least 90% of paths.")
