"""Fits of a value for each label, from counts by group."""

from pathlib import Path

import numpy as np
import pandas
import pytest

import stochepi_jax as se
from stochepi_jax._inference.optimise.iterated import maximize_by_iterated_filtering
from stochepi_jax._inference.optimise.objective import Objective
from stochepi_jax._inference.optimise.transform import Transform
from stochepi_jax._inference.problem import Problem

AGES = ["0-14", "15-39", "40-64", "65+"]
PEOPLE = np.array([18_000, 33_000, 31_000, 18_000])
CONTACTS = np.array([[7, 3, 2, 0.5], [1.6, 6, 3, 0.6], [1.2, 3.2, 4, 1], [0.5, 1.1, 1.7, 2]])
TRUTH = np.array([0.6, 1.0, 1.2, 1.6])
NAMES = [f"u[{age}]" for age in AGES]
SEIR = """
infected = ["E", "I"]
groups = { age = { file = "people.csv", column = "age" } }
run = { dt = 1 }
observe = { cases = "negbin(0.3*onset, 50)" }
noise = { beta = "sigma" }
[parameters]
beta = 0.045
sigma = 0
u = { over = "age", value = 1, min = 0, max = 5 }
people = { over = "age", file = "people.csv", column = "people" }
C = { over = ["age", "age"], file = "contacts.csv" }
[initial]
S = "people - 20"
E = 10
I = 10
[flows]
infection = "S -> E: beta*u*S*(C @ (I/people))"
onset = "E -> I: 0.5*E"
recovery = "I -> : 0.25*I"
"""


def weekly_counts(seed, sigma=0.0, weeks=14, steps=700):
    """By Euler's method at a small step."""
    random, dt = np.random.default_rng(seed), 7 / steps
    S, E, I, onsets = PEOPLE - 20.0, np.full(4, 10.0), np.full(4, 10.0), np.zeros((weeks, 4))
    for step, normal in enumerate(random.normal(size=weeks * steps)):
        new = (0.045 * dt + sigma * dt**0.5 * normal) * TRUTH * S * (CONTACTS @ (I / PEOPLE))
        onsets[step // steps] += (onset := 0.5 * E * dt)
        S, E, I = S - new, E + new - onset, I + onset - 0.25 * I * dt
    cases = random.negative_binomial(50, 50 / (50 + 0.3 * onsets))
    dates = (np.datetime64("2024-01-08") + 7 * np.arange(weeks)).astype(str)
    return pandas.DataFrame({"date": dates.repeat(4), "age": AGES * weeks, "cases": cases.ravel()})


def write_model(folder):
    pandas.DataFrame({"age": AGES, "people": PEOPLE}).to_csv(folder / "people.csv", index=False)
    pandas.DataFrame(CONTACTS, AGES, AGES).iloc[::-1].to_csv(folder / "contacts.csv")
    (folder / "seir.toml").write_text(SEIR)
    return folder / "seir.toml"


def assert_recovered(found):
    for name, truth in zip(NAMES, TRUTH, strict=True):
        assert found[name]["low"] < truth < found[name]["high"]
        assert found[name]["stderr"] < 0.06 * truth


@pytest.mark.slow
def test_the_command_recovers_each_susceptibility_and_its_fit_needs_no_files(stochepi, tmp_path):
    write_model(tmp_path)
    weekly_counts(2).sample(frac=1, random_state=0).to_csv("cases.csv", index=False)
    line = "fit seir.toml cases.csv --free u --starts 2 --by age --forecast 2 --profile u[65+]"
    done = stochepi(f"{line} --json --out fit.nc --plot fit.png --checkpoint kept")
    assert done.status == 0, done.err
    found = done.json
    assert_recovered(found["parameters"])
    assert found["converged"]
    assert list(found["profiles"]) == ["u[65+]"]
    assert list(found["forecast"]["quantiles"]["0.5"]) == [f"cases[{age}]" for age in AGES]
    states, u = found["states"]["smoothed"]["0.5"], np.array(found["values"]["u"])
    left = np.array([states[f"S[{age}]"][6] for age in AGES])
    radius = abs(np.linalg.eigvals(0.045 * (u * left)[:, None] * CONTACTS / PEOPLE / 0.25)).max()
    assert states["Rt"][6] == pytest.approx(radius, rel=0.01)

    for file in ("people.csv", "contacts.csv", "seir.toml"):
        Path(file).unlink()
    fit = se.load_result("fit.nc")
    np.testing.assert_array_equal(fit.model.parameters.C, CONTACTS)
    np.testing.assert_array_equal(fit.model.parameters.u, u)
    np.testing.assert_array_equal(fit.model.with_parameters(people=100).initial.S, [80] * 4)
    np.testing.assert_allclose(fit.forecast(2).values, fit.stored_forecast.values)
    assert set(fit.to_pandas().age.dropna()) == set(AGES)
    again = stochepi("likelihood fit.nc cases.csv --json").json
    assert again["loglik"]["value"] == pytest.approx(found["loglik"]["value"], abs=1e-6)


@pytest.fixture(scope="module")
def seir(tmp_path_factory):
    return se.load_model(write_model(tmp_path_factory.mktemp("seir")))


@pytest.mark.slow
def test_iterated_filtering_finds_entries_and_initial_cells(seir):
    model = seir.with_parameters(sigma=0.005, u=TRUTH * [1.5, 1, 1, 0.6])
    transform = Transform.of(model, ["u[65+]", "I[15-39]", "u[0-14]"])
    settings = {"particles": 256, "solver": "euler", "dt": 0.25}
    problem = Problem.of(transform.model, weekly_counts(1, 0.005), settings, transform.names)
    (end,), _ = maximize_by_iterated_filtering(Objective(problem, transform), transform.start[None])
    np.testing.assert_allclose(transform.values(end)[::2], TRUTH[[3, 0]], rtol=0.12)


def test_a_name_frees_each_entry_and_a_label_one(seir):
    transform = Transform.of(seir, ["u[ 65+ ]", "C[65+,0-14]", "u", "I[40–64]"])
    assert transform.names == ("u[65+]", "C[65+,0-14]", *NAMES[:3], "I[40-64]")
    assert transform.high.tolist() == [5, np.inf, 5, 5, 5, np.inf]
    moved = transform.model_at(transform.scaled(np.array([4, 9, 0.1, 0.2, 0.3, 77])))
    np.testing.assert_allclose(moved.parameters.u, [0.1, 0.2, 0.3, 4])
    np.testing.assert_allclose(moved.parameters.C[[3, 0], [0, 3]], [9, 0.5])
    np.testing.assert_allclose(moved.initial.I, [10, 10, 77, 10])


def test_what_cannot_be_freed_is_refused(seir):
    many = se.Model(
        lambda t, y, p: {"X": -p.r}, None, {"r": np.ones(300)}, {"X": 1}, groups={"k": 300}
    )
    for model, free, message in [
        (seir, ["u[old]"], "no label 'old' in age"),
        (seir, ["beta[65+]"], "beta is one number"),
        (seir, ["S[65+]", "people[0-14]"], r"start of S\[0-14\] follows a free parameter"),
        (seir.with_initial({"I[65+]": 0}), ["I"], r"I\[65\+\] starts at 0.*only the other entries"),
        (many, ["r"], r"frees 300 numbers, and the limit is 200.*'r\[1\]'"),
    ]:
        with pytest.raises(se.InputError, match=message):
            se.fit(model, weekly_counts(0, steps=7), free)
