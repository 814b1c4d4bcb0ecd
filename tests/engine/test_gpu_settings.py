"""The tuning for a GPU, run on the CPU."""

import os
import subprocess
import sys

import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._solve import tuning
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
SHARDED = """
import sys, stochepi_jax as se
from stochepi_jax._solve import tuning
from tests.support import gbm
tuning.CPU = tuning.GPU
se.simulate(gbm(), devices=4, **eval(sys.argv[1])).save(sys.argv[2])
"""


@pytest.mark.slow
def test_bursts_of_steps_give_the_same_paths_and_estimates(monkeypatch):
    def run():
        # Seven steps between saved times, so bursts begin and end anywhere in a pair.
        size = {"t_end": 0.7, "saves": 11, "paths": 256, "keep": 256, "float64": True}
        paths = se.simulate(se.models.sis(sigma=0.025), dt=0.01 / 8, **size)
        risk = se.extinction_probability(gbm(), 0.5, t_end=2, paths=2048, solver="euler")
        return [*paths.kept["I"].ravel(), *paths.step_error["I"], risk.value, risk.step_error]

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_a_run_that_is_sharded_over_devices_gives_the_same_result(tmp_path):
    options = {"t_end": 1, "solver": "euler", "paths": 19_000, "tile": 1024, "saves": 3}
    options |= {"per_path": True, "keep": 2000}
    command = [sys.executable, "-c", SHARDED, repr(options), tmp_path / "run.nc"]
    subprocess.run(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"}, check=True)
    sharded = se.load_result(tmp_path / "run.nc")
    for name, array in se.simulate(gbm(), **options).arrays.items():
        np.testing.assert_allclose(sharded.arrays[name], array, rtol=2e-4, err_msg=name)
