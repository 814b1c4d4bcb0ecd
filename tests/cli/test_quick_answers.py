"""What needs no numbers is answered before JAX is imported."""

import subprocess
import sys

import pytest

import stochepi_jax as se
from stochepi_jax._io.examples import example_names, example_text

SCRIPT = """
import sys
from stochepi_jax._cli.main import run
status = run(sys.argv[1:])
sys.exit(99 if "jax" in sys.modules else status)
"""


def without_jax(*words, module="jax"):
    command = [sys.executable, "-c", SCRIPT.replace('"jax"', repr(module)), *words]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "status"), [("auto", 0), ("euler", 99)])
def test_only_its_own_solvers_wait_for_diffrax(solver, status):
    words = "simulate", "sis", "--t-end", "1", "--paths", "8", "--solver", solver
    assert without_jax(*words, module="diffrax").returncode == status


def test_help_and_the_list_of_models():
    assert without_jax("simulate", "--help").returncode == 0
    listed = without_jax("models")
    assert listed.returncode == 0
    rows = [tuple(line.split(None, 1)) for line in listed.stdout.splitlines()[:-2]]
    assert rows == [(name, getattr(se.models, name)().about.title) for name in se.models.__all__]


@pytest.mark.parametrize(
    ("command", "example", "right", "wrong"),
    [
        ("simulate", "flows", "[initial]", "[initial"),
        ("threshold", "counts", "gamma*I", "gama*I"),
        ("models", "equations", "[parameters]", "[parameter]"),
        ("report", "places", "(W @ (I/N))", "(W @ (I/N)"),
        ("simulate", "flows", "beta0 = 0.3", "beta0 = 0,3"),
        ("bench", "flows", 'infected = ["I"]', 'infected = ["J"]'),
        ("extinction", "flows", "I0 = 10", "I0 = 20000"),
        ("stationary", "flows", "t_end = 730", "t_end = 2021-01-01"),
        ("simulate", "flows", "gamma*I", "gamma*I/(1 - 1)"),
        ("simulate", "flows", "gamma = 0.1", "gamma = { value = 0.1, min = 1 }"),
        ("simulate", "pulses", 'every = "T"', 'evry = "T"'),
        ("simulate", "telegraph", '["quiet", "busy"]', '["quiet"]'),
        ("simulate", "jumps", 'rate = "nu"', 'rate = "nu"\nsize = "normal(0, -1)"'),
        ("simulate", "respiratory", "negbin(", "negbn("),
        ("study", "respiratory", "normal(0, 0.05)", "normal(0)"),
        ("simulate", "cholera", "covariates.csv", "missing.csv"),
    ],
)
def test_a_mistake_gets_the_message_that_loading_gives(tmp_path, command, example, right, wrong):
    file = tmp_path / "mine.toml"
    file.write_text(example_text(example).replace(right, wrong), encoding="utf-8")
    with pytest.raises(se.InputError) as caught:
        se.load_model(file)
    found = without_jax(command, str(file))
    assert (found.returncode, found.stderr) == (2, f"error: {caught.value}\n")


def test_any_model_file_is_read_without_jax(tmp_path):
    (tmp_path / "rain.csv").write_text("t,rain\n0,1\n730,2\n")
    texts = [example_text(name) for name in example_names() if name != "cholera"]
    texts = [text for text in texts if "[initial]" in text]
    rainy = example_text("flows").replace("waning*R", "waning*rain*R")
    for number, text in enumerate([*texts, f'{rainy}\n[covariates]\nfile = "rain.csv"']):
        (tmp_path / f"{number}.toml").write_text(text, encoding="utf-8")
    script = """
import pathlib, sys
from stochepi_jax._loading.model_files import read_model_file
drafts = [read_model_file(str(x), None) for x in pathlib.Path().glob("*.toml")]
print(sum(map(bool, drafts)), "jax" in sys.modules)
"""
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert shown.split() == [str(len(texts) + 1), "False"]


def test_a_forecast_reads_its_model_file_first(tmp_path):
    (file := tmp_path / "mine.toml").write_text("[initial")
    found = without_jax("forecast", "fit.nc", "--model", str(file))
    assert found.returncode == 2
    assert found.stderr == without_jax("simulate", str(file)).stderr
