import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import stochepi_jax as se

OWN_MODEL = """
import stochepi_jax as se
print("chatter")
model = se.Model(lambda t, y, p: {"I": p.r * y.I**2}, parameters={"r": -1}, initial={"I": 1})
"""


def test_simulate_prints_the_json_of_the_contract(stochepi):
    data = stochepi("simulate siqs --t-end 1 --paths 1e3 --set sigma=0.2 --init I=2 --json").json
    run = se.simulate(se.models.siqs(sigma=0.2).with_initial(I=2), t_end=1, paths=1000)
    assert (len(data["t"]), data["paths"], data["failed_paths"]) == (101, 1000, 0)
    for key in ("mean", "sd", "min", "max"):
        assert data[key]["I"] == getattr(run, key)["I"].tolist()
    assert list(data["quantiles"]) == ["0.05", "0.25", "0.5", "0.75", "0.95"]


def test_a_saved_run_is_drawn_again(stochepi):
    result = stochepi("simulate siqs --t-end 1 --paths 1e3 --out run.nc --plot first.png")
    assert "95% interval" in result.out
    assert stochepi("plot run.nc").status == 0
    assert Path("run.png").read_bytes() == Path("first.png").read_bytes()


def test_a_python_file_gives_a_model(stochepi):
    Path("mine.py").write_text(OWN_MODEL)
    data = stochepi("simulate mine.py:model --t-end 1 --paths 1 --json").json
    assert data["mean"]["I"][-1] == pytest.approx(0.5, rel=1e-4)
    assert data["sd"]["I"][-1] is None
    assert "did you mean 'model'" in stochepi("simulate mine.py:modl").err


@pytest.mark.parametrize("paths", [3, 20_000])
def test_a_run_in_which_every_path_fails(stochepi, paths):
    Path("mine.py").write_text(OWN_MODEL)
    line = f"simulate mine.py:model --set r=1 --t-end 2 --solver euler --paths {paths}"
    result = stochepi(f"{line} --json --plot a.png")
    assert (result.json["failed_paths"], result.json["mean"]["I"][-1]) == (paths, None)
    assert "try dt" in result.err
    assert "Every path failed" in stochepi(line).out


def test_models_lists_and_describes(stochepi):
    assert all(name in stochepi("models").out for name in se.models.__all__)
    shown = stochepi("models siri").out
    assert all(text in shown for text in ("dR = ", "relapse rate", "Lei and Yang"))
    for facts in stochepi("models --json").json["models"]:
        assert facts["meanings"].keys() >= facts["parameters"].keys() | facts["initial"].keys()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("siqs --set sigam=1", "no parameter 'sigam' in siqs; did you mean 'sigma'?"),
        ("sir_saturated --set sigma=1", "did you mean 'sigma1' or 'sigma2'"),
        ("sqis", "did you mean"),
        ("siqs --init X=1", "no compartment 'X'"),
        ("siqs --init I=-1", "0 or more"),
        ("siqs --init I=nan", "finite"),
        ("sis --init I=101", "ceiling"),
        ("siqs --set sigma", "NAME=VALUE"),
        ("siqs --set sigma=0,3", "needs a number"),
        ("siqs --dt 0", "greater than 0"),
        ("siqs --dt -1", "greater than 0"),
        ("siqs --dt 200", "beyond the time span"),
        ("siqs --dt 1e-12", "limit"),
        ("siqs --t-end 0", "later than the start"),
        ("siqs --t-end inf", "finite"),
        ("siqs --paths 0", "whole number"),
        ("siqs --paths 1.5", "whole number"),
        ("siqs --paths many", "needs a number"),
        ("siqs --saves 1", "whole number from 2"),
        ("siqs --seed -1", "seed"),
        ("siqs --solver rk4", "choose from auto"),
        ("siqs --paths 1e11 --keep 1e11", "keep fewer paths"),
        ("siqs --paths 1e12 --per-path", "per-path"),
        ("siqs --saves 1e8", "fewer saves"),
        ("siqs --paths 1e12 --out missing/run.nc", "folder does not exist"),
        ("siqs --paths 1e12 --plot /proc/run.png", "cannot write"),
        ("siqs --paths 1e12 --out run.xlsx", "end it in .nc"),
        ("siqs --pahts 5", "--paths"),
        ("absent.py:model", "no file"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(stochepi, line, message):
    result = stochepi(f"simulate {line}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_a_damaged_result_is_refused(stochepi):
    Path("run.nc").write_text("not netCDF")
    result = stochepi("plot run.nc")
    assert (result.status, "damaged" in result.err) == (2, True)


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "stochepi_jax", "simulate", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--t-end" in result.stdout
    assert "jaxlib" not in result.stderr


@pytest.mark.slow
def test_a_second_process_reuses_its_code_until_the_equations_change(stochepi, tmp_path):
    def final(rate, *flags):
        Path("m.toml").write_text(
            f'parameters = {{ r = 1 }}\ninitial = {{ I = 1 }}\nequations = {{ dI = "{rate} dt" }}'
        )
        line = "simulate m.toml --t-end 1 --solver euler --paths 256 --float64 --json"
        command = [sys.executable, "-m", "stochepi_jax", *line.split(), *flags]
        environment = {**os.environ, "STOCHEPI_CACHE_DIR": str(tmp_path / "cache")}
        return json.loads(subprocess.check_output(command, env=environment))["mean"]["I"][-1]

    def kept():
        return {file.name: file.stat().st_mtime_ns for file in Path("cache").glob("kernel-*")}

    assert final("2*r") == pytest.approx(3)
    first = kept()
    assert len(first) >= 2
    assert final("2*r", "--seed", "1", "--set", "r=2") == pytest.approx(5)
    assert kept() == first
    assert final("3*r") == pytest.approx(4)


@pytest.mark.slow
def test_compiled_code_that_was_half_written_is_made_again(tmp_path):
    line = "simulate sis --t-end 1 --paths 256 --json"
    command = [sys.executable, "-m", "stochepi_jax", *line.split()]
    environment = {**os.environ, "STOCHEPI_CACHE_DIR": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    whole = subprocess.run(command, env=environment, capture_output=True, check=True)
    halves = {file: file.stat().st_size // 2 for file in tmp_path.iterdir()}
    assert any(file.name.endswith("-cache") for file in halves)
    for file, size in halves.items():
        os.truncate(file, size)
    again = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert (again.stdout, again.stderr) == (whole.stdout, whole.stderr)
    assert all(file.stat().st_size > size for file, size in halves.items())
