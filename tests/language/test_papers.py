from pathlib import Path

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import coefficients, ignore_accuracy

FOLDER = Path(__file__).parent / "papers"
PAPERS = ("siqs", "sir_saturated", "sir_mutation", "sir_proportional", "siri")


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.slow
def test_a_typed_paper_gives_the_paths_of_the_built_in(name):
    options = {"t_end": 10, "paths": 256, "keep": 256, "float64": True}
    typed = se.simulate(se.load_model(FOLDER / f"{name}.toml"), **options)
    built_in = se.simulate(se.load_model(name), **options)
    assert typed.parameters == built_in.parameters
    np.testing.assert_allclose(typed.arrays["kept"], built_in.arrays["kept"], 1e-11, 1e-13)


@pytest.mark.parametrize("name", ["siqs", "siri", "sir_saturated"])
def test_flows_with_noise_give_the_papers_terms(name):
    flows, paper = se.load_model(FOLDER / f"{name}_flows.toml"), se.load_model(name)
    for values in np.random.default_rng(0).uniform(0.1, 9, (3, 3)):
        state = dict(zip(paper.compartments, values, strict=True))
        np.testing.assert_allclose(
            coefficients(flows, **state), coefficients(paper, **state), 1e-12
        )


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.toml")), ids=lambda file: file.stem)
def test_what_is_shown_as_understood_is_what_runs(file, load):
    model = se.load_model(file)
    lines = [line.replace("= ", '= "', 1) + '"' for line in model.about.equations.splitlines()]
    tables = {
        "parameters": [f"{name} = {value}" for name, value in model.parameters.items()],
        "initial": [f"{name} = {value}" for name, value in model.initial.items()],
        "define": [line for line in lines if not line.startswith("d")],
        "equations": [line for line in lines if line.startswith("d")],
    }
    again = load("\n".join(f"[{name}]\n" + "\n".join(rows) for name, rows in tables.items()))
    order = [0, *(1 + model.noises.index(noise) for noise in again.noises)]
    np.testing.assert_allclose(coefficients(again), coefficients(model)[order], 1e-12)


def test_a_file_loaded_twice_shares_its_compiled_code():
    first, second = (se.load_model(FOLDER / "siqs_flows.toml") for _ in range(2))
    assert first.equations == second.equations
    assert hash(first.equations) == hash(second.equations)
