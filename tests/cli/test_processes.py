"""Real processes, on loopback alone."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from stochepi_jax._runtime.hosts import SILENT_SECONDS

MODEL = """
infected = ["I"]
parameters = { r = 0.1, s = 0.5 }
initial = { I = 1 }
equations = { dI = "r*I dt + s*I dB" }
run = { t_end = 1, dt = 0.001, solver = "euler" }
"""
RUN = "simulate m.toml --paths 1e6 --saves 3 --json"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "m.toml").write_text(MODEL)
    started = []

    def call(line, **variables):
        environment = {**os.environ, "STOCHEPI_CHECKPOINT_SECONDS": "0.05", **variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "stochepi_jax", *line.split()]
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield call
    for process in started:
        with process:
            process.kill()


def coordinator():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"--coordinator 127.0.0.1:{probe.getsockname()[1]}"


def pair(start, line):
    line = f"{line} --devices 1 {coordinator()} --processes 2"
    return [start(f"{line} --process-id {k}") for k in range(2)]


def result(first, *others):
    out, err = first.communicate(timeout=600)
    assert first.returncode == 0, err
    for other in others:
        assert (other.communicate(timeout=600)[0], other.returncode) == ("", 0)
    return json.loads(out), err


def wait_for_a_save(file, process):
    def stamp():
        return file.exists() and file.stat().st_mtime_ns

    before, deadline = stamp(), time.monotonic() + 600
    while stamp() == before:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_alike(found, whole):
    for key in ("mean", "sd", "min", "kept"):
        np.testing.assert_allclose(found[key]["I"], whole[key]["I"], rtol=1e-12)
    assert found["quantiles"] == whole["quantiles"]


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_gives_the_same_answer(start, stochepi, tmp_path):
    whole = stochepi(RUN).json
    for delay in (0, 0.07, 0.2):
        process = start(f"{RUN} --checkpoint c --devices 1")
        wait_for_a_save(tmp_path / "c", process)
        time.sleep(delay)
        process.kill()
        assert process.wait() == -9
    assert_alike(stochepi(f"{RUN} --checkpoint c").json, whole)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["c", "m.toml"]


@pytest.mark.slow
def test_if_one_process_dies_the_other_stops_and_both_resume(start, stochepi, tmp_path):
    whole = stochepi(RUN).json
    first, second = pair(start, f"{RUN} --checkpoint c")
    for _ in range(2):
        wait_for_a_save(tmp_path / "c", first)
    second.kill()
    out, err = first.communicate(timeout=2 * SILENT_SECONDS)
    assert (first.returncode, out) == (1, "")
    assert "another process has stopped" in err
    found, err = result(*pair(start, f"{RUN} --checkpoint c"))
    assert_alike(found, whole)
    assert "Ran on 1 CPU core in each of 2 processes" in err


@pytest.mark.parametrize(
    ("line", "key", "names"),
    [
        (
            "extinction m.toml --level 0.5 --paths 10000 --dt 0.01",
            "probability",
            ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
        ),
        pytest.param(
            "study m.toml --outcome top=peak(I) --prior r=uniform(0,1) --paths 20000 --dt 0.01 "
            "--sensitivity --per-path p.csv",
            "outcomes",
            ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID"),
            marks=pytest.mark.slow,
        ),
        (
            "fit m.toml d.csv --observe x~normal(I,0.2) --free r --particles 64 --dt 0.25",
            "parameters",
            ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
        ),
    ],
    ids=["slurm", "study", "mpi"],
)
@pytest.mark.slow
def test_processes_under_a_launcher_give_one_answer(start, stochepi, tmp_path, line, key, names):
    (tmp_path / "d.csv").write_text("t,x\n1,1.2\n2,1.1\n3,1.6\n4,1.5\n")
    whole, line = stochepi(f"{line} --json").json, f"{line} --json {coordinator()}"
    both = [start(line, **dict(zip(names, "2" + k + k, strict=True))) for k in "01"]
    assert result(*both)[0][key] == whole[key]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "must find each other"),
        ("--process-id 1", "number of processes is missing"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "from 0 to 1"),
    ],
)
def test_incomplete_flags_are_refused(stochepi, flags, message):
    done = stochepi(f"simulate siqs {flags}")
    assert done.status == 2
    assert message in done.err


def test_a_gpu_that_jax_cannot_see_is_a_warning(start, tmp_path, monkeypatch):
    from stochepi_jax._cli import cluster

    monkeypatch.setattr(cluster, "_NVIDIA_CARDS", tmp_path)
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.warns(UserWarning, match=r"stochepi-jax\[cuda\]"):
        cluster.ClusterFlags().join()


@pytest.mark.heavy
def test_bench_writes_its_figures(start, stochepi, tmp_path):
    assert stochepi("bench m.toml --solver euler --seconds 0.01 --devices 2").status == 0
    found = json.loads((tmp_path / "stochepi-bench.json").read_text())
    assert [x["precision"] for x in found["throughput"]] == ["float32", "float64"]
    assert [x["devices"] for x in found["scaling"]] == [1, 2]
    assert (tmp_path / "stochepi-bench.png").stat().st_size > 10_000
