"""What needs no numbers is answered before JAX is imported."""

import subprocess
import sys

import pytest

import stochepi_jax as se
from stochepi_jax._io.examples import example_text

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
    ],
)
def test_a_mistake_gets_the_message_that_loading_gives(tmp_path, command, example, right, wrong):
    file = tmp_path / "mine.toml"
    file.write_text(example_text(example).replace(right, wrong), encoding="utf-8")
    with pytest.raises(se.InputError) as caught:
        se.load_model(file)
    found = without_jax(command, str(file))
    assert (found.returncode, found.stderr) == (2, f"error: {caught.value}\n")
