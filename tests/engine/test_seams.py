"""A new path statistic gets all that the runner offers, and every command the same health."""

import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._base.errors import Stopped
from tests.engine.time_above import time_above

MODEL = se.Model(
    lambda t, y, p: {"I": 1.0},
    lambda t, y, p: {"B": {"I": 0.5}},
    initial={"I": 0.0},
    signed=["I"],
    run={"t_end": 1, "dt": 0.1, "paths": 32_768, "solver": "euler"},
)
LEVELS = (0.3, 0.8)
ON_A_HOST = """
import sys
import stochepi_jax as se
se.connect(sys.argv[1], 2, int(sys.argv[2]))
from tests.engine.test_seams import LEVELS, MODEL, time_above
print(time_above(MODEL, LEVELS, devices=1).value.tolist())
"""


def exact(steps):
    """Euler's scheme is exact for this model, so only the statistic's own sum has a step error."""
    t = np.arange(1, steps + 1) / steps
    return stats.norm.sf(np.array(LEVELS)[:, None], t, 0.5 * np.sqrt(t)).mean(axis=1)


def test_it_has_error_bars_and_a_step_error():
    found = time_above(MODEL, LEVELS)
    assert (abs(found.value - exact(10)) < 4 * found.stderr).all()
    error, stderr = found.step_error
    assert (abs(error - (exact(10) - exact(10**5))) < 4 * stderr).all()
    assert (error > 8 * stderr).all()


def test_it_resumes_from_a_checkpoint(tmp_path):
    def stop(done, total):
        if done == 3:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped):
        time_above(MODEL, LEVELS, tmp_path / "run", progress=stop, devices=1)
    done = []
    found = time_above(MODEL, LEVELS, tmp_path / "run", progress=lambda k, _: done.append(k))
    assert 3 < done[0] < done[-1] == 32
    np.testing.assert_array_equal(found.value, time_above(MODEL, LEVELS).value)


@pytest.mark.slow
def test_it_runs_on_several_hosts(request):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        call = [sys.executable, "-c", ON_A_HOST, f"127.0.0.1:{probe.getsockname()[1]}"]
    pipes = {"stdout": subprocess.PIPE, "cwd": request.config.rootpath}
    for host in [subprocess.Popen([*call, str(k)], **pipes) for k in range(2)]:
        found = json.loads(host.communicate(timeout=300)[0])
        np.testing.assert_allclose(found, time_above(MODEL, LEVELS).value, rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "solver", "message"),
    [(3, "euler", "went negative"), (30, "auto", "would overdraw a compartment")],
)
def test_a_likelihood_warns_of_what_a_simulation_does(rate, solver, message):
    model = se.Model(lambda t, y, p: {"I": -p.a * y.I}, parameters={"a": rate}, initial={"I": 1})
    data = se.Data(np.array([1.0, 2.0]), {"x": np.zeros(2)})
    with pytest.warns(se.AccuracyWarning, match=message):
        se.log_likelihood(model, data, observe={"x": "normal(I, 10)"}, dt=0.5, solver=solver)
