import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import stochepi_jax as se
from tests.studies import cases
from tests.support import assert_estimates, assert_mean, shared

DSMTS = {
    "001-01_birth_death": (100, "0.1*X", "0.11*X"),
    "001-03_birth_death_fast": (100, "X", "1.1*X"),
    "001-05_birth_death": (10_000, "0.1*X", "0.11*X"),
    "002-01_immigration_death": (0, "1", "0.1*X"),
    "002-04_immigration_death": (0, "1000", "0.1*X"),
    "002-09_timed_event": (0, "1", "0.1*X", "event = [{ at = 25, set = { X = 50 } }]"),
}
EYAM = {
    "t": np.arange(1, 8) / 2 + [0, 0, 0, 0, 0, 0, 0.5],
    "S": [235, 201, 153, 121, 110, 97, 83],
    "I": [14, 22, 29, 20, 8, 8, 0],
}


def birth_death(start, birth, death, more=""):
    return f"""
        demographic = "counts"
        infected = ["X"]
        initial = {{ X = {start} }}
        flows = {{ birth = "-> X: {birth}", death = "X -> : {death}" }}
        run = {{ t_end = 50, solver = "exact" }}
        {more}
    """


def sis_generator(size, beta):
    count = np.arange(size + 1)
    moves = np.diag((beta * count * (size - count) / size)[:-1], 1) + np.diag(count[1:], -1)
    return moves - np.diag(moves.sum(axis=1))


@pytest.mark.heavy
def test_immigration_and_death_give_poissons_law_on_any_devices(load):
    model = load(birth_death(0, 3, "0.5*X"))
    run = se.simulate(model, t_end=2, saves=3, paths=4096, keep=4096)
    law = stats.poisson(6 * (1 - np.exp(-1)))
    seen = np.bincount(run.kept["X"][:, -1].astype(int).clip(max=9))
    assert stats.chisquare(seen, 4096 * np.diff(np.r_[0, law.cdf(range(9)), 1])).pvalue > 1e-3
    assert not run.step_error["X"].any()
    again = se.simulate(model, t_end=2, saves=3, paths=4096, keep=4096, devices=1)
    np.testing.assert_array_equal(again.kept["X"], run.kept["X"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a few paths carry")
@pytest.mark.parametrize("case", DSMTS)
def test_the_discrete_stochastic_models_test_suite(load, case):
    truth = pd.read_csv(shared(f"data/dsmts/dsmts-{case}.csv"))
    run = se.simulate(load(birth_death(*DSMTS[case])), saves=51, paths=10_000)
    mean, sd, varies = truth["X-mean"], truth["X-sd"], truth["X-sd"] > 0
    assert (run.mean["X"] == mean)[~varies].all()
    assert (abs(100 * (run.mean["X"] - mean) / sd)[varies] > 3).sum() <= 1
    if "fast" not in case:
        assert (abs(5000**0.5 * (run.sd["X"] ** 2 / sd**2 - 1))[varies] > 5).sum() <= 1


@pytest.mark.slow
def test_the_markov_sir_is_its_jump_chains():
    found = se.study(cases.markov_sir(), solver="exact", paths=200_000)
    for scenario, beta in (("baseline", 0.4), ("low", 0.3)):
        (law, over), own = cases.jump_chain(beta), found.outcomes[scenario]
        for name, truth in (("size", law @ range(200)), ("minor", law[:21].sum()), ("over", over)):
            assert_estimates(own[name]["mean"], truth)
            assert own[name]["mean"].step_error == 0


@pytest.mark.slow
def test_a_seasonal_sis_follows_its_master_equation(load):
    model = load(birth_death(5, "2*(1 + 0.9*sin(3*t))*(1 - 0.5*(t > 2.2))*X*(30 - X)/30", "X"))

    def slope(t, chances):
        return chances @ sis_generator(30, 2 * (1 + 0.9 * np.sin(3 * t)) * (1 - 0.5 * (t > 2.2)))

    run = se.simulate(model, t_end=4, saves=5, dt=0.1, paths=100_000)
    laws = integrate.solve_ivp(slope, (0, 4), np.eye(31)[5], t_eval=run.t, rtol=1e-8, atol=1e-10).y
    for place in range(1, 5):
        assert_mean(run, "X", np.arange(31) @ laws[:, place], place)
    assert_estimates(se.extinction_probability(model, t_end=4, dt=0.1, paths=50_000), laws[0, -1])


@pytest.mark.slow
def test_the_long_run(load):
    law = se.stationary(load(birth_death(0, 3, "0.5*X")), paths=512)
    assert_estimates(law.mean["X"], 6)
    assert_estimates(law.variance["X"], 6)
    given = se.stationary(load(birth_death(5, "1.5*X*(30 - X)/30", "X")), given_survival=True)
    assert_estimates(
        given.extinction_rate, -max(linalg.eigvals(sis_generator(30, 1.5)[1:, 1:]).real)
    )


@pytest.mark.slow
def test_the_eyam_likelihood(load):
    model = load("""
        demographic = "counts"
        initial = { S = 254, I = 7 }
        flows = { infection = "S -> I: 0.0212*S*I", removal = "I -> : 3.39*I" }
        observe = { S = "exact(S)", I = "exact(I)" }
    """)
    found = se.log_likelihood(model, EYAM, solver="exact", states=False)
    assert found.value == pytest.approx(-40.959, abs=0.1)


@pytest.mark.slow
def test_a_trigger_acts_at_the_very_event(load):
    more = 'event = [{ when = "X >= 4", set = { X = 0 } }]'
    run = se.simulate(load(birth_death(0, 2, "0*X", more)), t_end=3, saves=2, paths=50_000)
    assert run.max["X"][-1] == 3
    assert_mean(run, "X", stats.poisson(6).expect(lambda k: k % 4))


@pytest.mark.slow
def test_groups_regimes_and_jumps(load):
    model = load("""
        demographic = "counts"
        groups = { place = 3 }
        parameters.M = { over = ["place", "place"], value = [[0, 1, 2], [0, 0, 1], [1, 0, 0]] }
        initial = { X = { value = [30, 0, 0] }, Y = { over = [], value = 0 } }
        flows = { move = { flow = "X -> X: X", along = "M" }, arrival = "-> Y: nu" }
        regimes = { switching = [[0, 1], [2, 0]], parameters = { nu = [0, 6] } }
        jump = [{ rate = 2, size = "uniform(0, 5)", change = { Y = "size" } }]
    """)
    run = se.simulate(model, t_end=1, saves=2, paths=20_000, by="place", solver="exact")
    moves = model.parameters["M"] - np.diag([3, 1, 1])
    for label, share in zip(model.groups["place"], linalg.expm(moves)[0], strict=True):
        assert_mean(run, f"X[{label}]", 30 * share)
    assert_mean(run, "Y", 5 + 2 * (1 - (1 - np.exp(-3)) / 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (birth_death(5, "X", "X").replace('demographic = "counts"', ""), "this model has none"),
        (birth_death(5, "delay(X, 1)", "X"), "a delay needs the past"),
        pytest.param(
            birth_death(1e9, "X", "X"), "too many; use the solver auto", marks=pytest.mark.slow
        ),
    ],
)
def test_what_it_cannot_do_is_refused(load, text, message):
    with pytest.raises(se.InputError, match=message):
        se.simulate(load(text))
