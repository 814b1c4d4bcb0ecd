import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import stochepi_jax as se
from stochepi_jax._io.examples import example_text
from stochepi_jax._study.policy.goal import Goal
from tests.studies import cases
from tests.support import gbm, ignore_accuracy

GROWTH = gbm(
    0.5, 0.3, run={"t_end": 1, "dt": 0.05}, outcomes={"end": "final(I)"}, bounds={"s": (0, 1)}
)
LOCKDOWN = """
infected = ["I"]
parameters = { start = 50 }
initial = { S = 0.99, I = 0.01 }
define = { u = "0.5*(start <= t < start + 20)" }
flows = { infection = "S -> I: 0.5*(1 - u)*S*I", recovery = "I -> : 0.25*I" }
run = { t_end = 100, dt = 0.1 }
"""


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("end <= 2", ["end <= 2"]),
        ("1e3≥peak(I)", ["peak(I) <= 1000"]),
        ("ever(I > 2) < 5%", ["ever(I > 2) <= 0.05"]),
        ("r <= end <= 10*r", ["end >= 0.5", "end <= 5"]),
        ("r + s <= 1", ["r + s <= 1"]),
    ],
)
def test_constraints_are_read_as_people_write_them(text, limits):
    assert list(map(str, Goal.of(GROWTH, "end", ["s"], [text]).limits)) == limits


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ned", {"r": (0, 1)}), "no outcome 'ned'"),
        (("end", {"q": (0, 1)}), "no parameter 'q'"),
        (("end", {"r": (1, 0)}), "lower end first"),
        (("end", ["r"]), "two finite ends"),
        (("end", {"s": (0, 2)}), "outside its bounds"),
        (("end", {"I": (0, 2)}), "is a compartment"),
        (("end", {}), "nothing is free"),
        (("end", ["s"], ["end"]), "compares an outcome with a number"),
        (("end", ["s"], ["end <= 1", "end >= 2"]), "clash"),
        (("end", ["s"], ["ever(I > 2) <= 5"]), "between 0 and 1"),
    ],
)
def test_mistakes_are_refused_before_any_work(arguments, message, monkeypatch):
    monkeypatch.setattr("stochepi_jax._study.runs.run_case", None)
    with pytest.raises(se.InputError, match=message):
        se.optimize(GROWTH, *arguments)


@pytest.mark.slow
def test_the_best_day_for_a_lockdown(stochepi, tmp_path):
    (tmp_path / "m.toml").write_text(LOCKDOWN)
    line = "optimize m.toml --minimize final(infection) --free start=0:80 --json --out o.nc"
    found = stochepi(line).json
    assert found["converged"]
    assert found["parameters"]["start"] == pytest.approx(14.2, abs=0.1)
    assert found["objective"]["value"] == pytest.approx(0.5949, abs=1e-4)
    loaded = se.load_result(tmp_path / "o.nc")
    days = loaded.arrays["control_t"][loaded.arrays["policy"][0] > 0]
    assert (days[0], days[-1]) == pytest.approx((14.2, 34.2), abs=0.15)
    assert len(loaded.plot().axes) == 2
    pyplot.close("all")


@pytest.mark.slow
def test_weekly_cuts_cost_what_optimal_control_finds(load):
    model = load(example_text("policy")).with_parameters(sigma=0)
    found = se.optimize(model, "cost", ["cut"], ["top <= 500"])
    cost, truth = np.square(list(found.parameters.values())).sum(), cases.least_squared_cuts(500)
    assert found.converged
    assert found.constraints["top"].value <= 500
    assert found.objective.value == pytest.approx(cost)
    assert cost == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_weekly_cuts_meet_their_limit_under_noise(load):
    model = load(example_text("policy"))
    found = se.optimize(model, "cost", ["cut"], ["top <= 500"])
    again = se.study(model.with_parameters(found.parameters), seed=7).outcomes["baseline"]
    assert found.converged
    assert 495 < again["top"]["mean"].value <= 500


@pytest.mark.slow
def test_a_limit_on_a_probability_binds_where_the_law_says(tmp_path):
    own = {"priors": {"s": "uniform(0.299, 0.301)"}, "paths": 2**16, "checkpoint": tmp_path / "c"}
    problem = GROWTH, "-end", {"r": (-2, 2)}, ["(final(I) > 2) <= 0.1"]
    found = se.optimize(*problem, **own)
    chance = stats.norm(found.parameters["r"] - 0.045, 0.3).sf(np.log(2))
    assert found.converged
    assert 0.092 < chance <= 0.1
    assert se.optimize(*problem, **own).parameters == found.parameters


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_counts_are_searched_without_gradients():
    cost = "final(infection) + 2000*(0.4 - beta)^2"
    found = se.optimize(
        cases.markov_sir(), cost, {"beta": (0.1, 0.4)}, dt=0.1, t_end=150, paths=4096
    )

    def truth(beta):
        return cases.jump_chain(beta)[0] @ np.arange(200) + 2000 * (0.4 - beta) ** 2

    assert found.record["method"] == "COBYQA"
    assert truth(found.parameters["beta"]) < min(map(truth, np.linspace(0.2, 0.35, 16))) + 1


@pytest.mark.slow
def test_doses_are_shared_among_ages_and_a_limit_that_cannot_be_met_is_told(load):
    model = load("""
        groups = { age = ["young", "middle", "old"] }
        initial = { I = 1 }
        equations = { dI = "-doses*I dt" }
        outcomes = { left = "final(sum(risk*I))" }
        run = { t_end = 1, dt = 0.02 }
        [parameters]
        doses = { over = "age", value = 0 }
        risk = { over = "age", value = [1, 2, 4] }
    """)
    found = se.optimize(model, "left", {"doses": (0, 3)}, ["sum(doses) <= 3"])
    assert list(found.parameters.values()) == pytest.approx(1 + np.log([0.5, 1, 2]), abs=2e-3)
    with pytest.warns(se.AccuracyWarning, match="limit on .* is not met"):
        assert not se.optimize(model, "left", {"doses": (2, 3)}, ["sum(doses) <= 3"]).converged
