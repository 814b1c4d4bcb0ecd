"""Fits and likelihoods that once went wrong, and others of the same kinds."""

from pathlib import Path

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import ignore_accuracy, shared

WALK = {"R0": 1.1, "s": 0.08, "I0": 15_000, "k": 100}


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(("seed", "factor"), [(0, 1), (1, 3), (2, 1 / 3)])
def test_a_random_walk_reaches_its_top_on_real_weeks(cases, seed, factor):
    model = se.load_model(cases / "random_walk.toml")
    model = model.with_parameters({name: factor * x for name, x in WALK.items()})
    fit = se.fit(model, shared("cases/fits/massachusetts_ili.csv"), list(WALK), seed=seed)
    assert fit.converged
    assert fit.loglik.value >= -121.9
    assert fit.loglik_start.value < -126
    for name, value in {"R0": 1.06, "s": 0.056, "I0": 19_000}.items():
        assert abs(fit.parameters[name].value - value) < fit.parameters[name].stderr


@pytest.mark.parametrize(
    "law",
    [
        "poisson(infection)",
        pytest.param("poisson(infection + 1e-9)", marks=pytest.mark.slow),
        pytest.param("negbin(infection, 5, floor=1e-18)", marks=pytest.mark.slow),
        pytest.param("normal(infection, 0.2)", marks=pytest.mark.slow),
    ],
)
def test_no_floor_hides_that_every_particle_has_died(stochepi, cases, law):
    result = stochepi(
        "likelihood dead.toml dead.csv --seed 2 --dt 0.1 --json --observe", f"cases ~ {law}"
    )
    assert "the filter collapses" in result.err
    assert "observation 4" in result.err
    assert result.json["worst_rows"][0]["row"] == 4


@pytest.mark.slow
def test_consett_from_a_poor_start(cases):
    model = se.load_model(cases / "consett.toml").with_parameters(Beta=15, rho=0.5, eta=0.06)
    fit = se.fit(model, shared("data/outbreaks/consett_measles_1948.csv"), ["Beta", "rho", "eta"])
    assert fit.loglik.value >= -104.6
    assert fit.model.parameters.Beta * fit.model.parameters.eta == pytest.approx(2.22, abs=0.05)


@pytest.mark.slow
def test_london_as_published(cases):
    """The value is that of the plain filter in checks/london.py. The paper has -3804.9."""
    covariates = shared("data/outbreaks/london_measles_covariates.csv")
    model = se.load_model(cases / "london.toml", covariates)
    found = se.log_likelihood(model, shared("data/outbreaks/london_measles_1950_63.csv"))
    assert abs(found.value + 3801.7) < 2 * found.stderr < 2
    assert found.step_error == 0


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("start", ['"round(X0)"', '"X0"', '"X0*2/2.0001"'])
def test_a_start_of_counts_is_fitted(load, tmp_path, start):
    """Deaths among n people are multinomial, so the most likely n is known."""
    model = load(
        f'demographic = "counts"\nparameters = {{ X0 = 20001 }}\ninitial = {{ X = {start} }}\n'
        'flows = { death = "X -> : 0.2*X" }\nobserve = { n = "binomial(death, 0.5)" }\n'
        "run = { dt = 1, discrete = true }".replace("20001", "40" if "/" not in start else "40.002")
    )
    counts = np.array([3.0, 2, 2, 0, 1])
    seen, sizes = 0.5 * (1 - np.exp(-1)), np.arange(8, 200)
    best = sizes[np.argmax([np.log(n - np.arange(8)).sum() + n * np.log1p(-seen) for n in sizes])]
    fit = se.fit(model, se.Data(np.arange(1.0, 6), {"n": counts}), ["X0"])
    fit.save(tmp_path / "fit.nc")
    found = se.load_model(tmp_path / "fit.nc").start()["X"]
    assert found == round(found) == pytest.approx(best, abs=2)


def test_a_saved_fit_says_where_its_paths_start(stochepi):
    stored = Path(__file__).parents[1] / "io" / "stored" / "fit-1.nc"
    size = ("--paths", "64", "--solver", "euler", "--dt", "0.01")
    assert "start from the fit's initial state" in stochepi("simulate", stored, *size).out
    moved = stochepi("simulate", stored, "--t-start", "20", "--t-end", "25", *size)
    assert "--t-start moves the clock alone" in moved.err
    assert "fit --forecast" in moved.err


def test_the_start_follows_a_covariate_to_wherever_the_run_begins(load, tmp_path):
    (tmp_path / "people.csv").write_text("time,pop\n0,1000\n10,2001\n")
    model = load(
        'covariates = { file = "people.csv" }\ninitial = { S = "round(pop/2)" }\n'
        'flows = { death = "S -> : 0.1*S" }\nrun = { t_end = 10 }'
    )
    assert model.initial.S == 500
    assert se.simulate(model, t_start=4, paths=2).mean.S[0] == 700
    late = se.log_likelihood(
        model, {"t": [5, 6], "n": [600, 600]}, observe={"n": "poisson(S)"}, t_start=4
    )
    assert pytest.approx(700 * np.exp([-0.1, -0.2]), rel=1e-5) == late.states.smoothed().S


def test_a_model_that_calls_something_round_keeps_its_meaning(load):
    model = load(
        'define = { round = "2*t" }\ninitial = { X = 0 }\nequations = { "X\'" = "round(t)" }'
    )
    assert se.simulate(model, t_end=3, paths=2).mean.X[-1] == pytest.approx(9, rel=1e-4)


@pytest.mark.parametrize("start", ["round(pop*share)", "pop*share + 0", "max(first, 1)"])
def test_a_start_may_be_any_function_of_a_covariate(load, tmp_path, start):
    (tmp_path / "pop.csv").write_text("time,pop\n0,1000\n10,2000\n")
    model = load(
        '[covariates]\nfile = "pop.csv"\n[parameters]\nshare = 0.25\n'
        '[define]\nfirst = "pop*share"\n'
        f'[initial]\nS = "{start}"\n[flows]\ndeath = "S -> : first*S"\n[run]\nt_end = 1'
    )
    assert model.initial["S"] == 250
