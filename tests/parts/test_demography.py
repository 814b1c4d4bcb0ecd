from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import stochepi_jax as se
from stochepi_jax._solve.events.base import in_whole_people
from tests.support import assert_estimates, assert_mean, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
KINDS = ("diffusion", "counts")
SUITE = Path(__file__).parents[3] / "shared" / "data" / "dsmts"
FLOWS = {
    "birth": se.Flow(None, "I", lambda t, y, p: p.b * y.I + p.a),
    "death": se.Flow("I", None, lambda t, y, p: p.m * y.I),
}
SIR = {
    "infection": se.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / (y.S + y.I + y.R)),
    "recovery": se.Flow("I", "R", lambda t, y, p: p.gamma * y.I),
    "vaccination": se.Flow("S", "R", lambda t, y, p: p.v * y.S),
}


def births(kind, start, b=0.0, m=0.0, a=0.0):
    parameters = {"a": a, "b": b, "m": m}
    return se.Model.from_flows(FLOWS, parameters, {"I": start}, infected=["I"], demographic=kind)


def sir(kind, S, I, v=0.0):
    parameters, initial = {"beta": 2, "gamma": 1, "v": v}, {"S": S, "I": I, "R": 0}
    return se.Model.from_flows(SIR, parameters, initial, infected=["I"], demographic=kind)


def extinct_as_a_diffusion(b, m, start, end):
    return np.exp(-2 * (b - m) * start / ((b + m) * (1 - np.exp((m - b) * end))))


def extinct_in_whole_people(b, m, start, end):
    growth = np.exp((b - m) * end)
    return (m * (growth - 1) / (b * growth - m)) ** start


@pytest.mark.parametrize(("b", "m", "start"), [(0.6, 0.4, 2), (0.3, 0.5, 5)])
@pytest.mark.parametrize(
    ("kind", "formula"),
    [("diffusion", extinct_as_a_diffusion), ("counts", extinct_in_whole_people)],
)
@pytest.mark.slow
def test_extinction_of_births_and_deaths(kind, formula, b, m, start):
    risk = se.extinction_probability(births(kind, start, b, m), t_end=10, paths=30_000)
    assert risk.value == pytest.approx(formula(b, m, start, 10), rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("case", "numbers"),
    [
        ("001-01_birth_death", {"start": 100, "b": 0.1, "m": 0.11}),
        ("001-05_birth_death", {"start": 10_000, "b": 0.1, "m": 0.11}),
        ("002-04_immigration_death", {"start": 0, "a": 1000, "m": 0.1}),
    ],
)
@pytest.mark.slow
def test_the_discrete_stochastic_models_test_suite(kind, case, numbers):
    if not SUITE.is_dir():
        pytest.skip("the suite's files are not beside this checkout")
    _, mean, sd = np.loadtxt(SUITE / f"dsmts-{case}.csv", delimiter=",", skiprows=2).T
    paths, dt = 1000, {"diffusion": 0.01, "counts": 0.001}[kind]
    run = se.simulate(births(kind, **numbers), t_end=50, saves=51, paths=paths, dt=dt)
    z = paths**0.5 * (run.mean["I"][1:] - mean) / sd
    y = (paths / 2) ** 0.5 * ((run.sd["I"][1:] / sd) ** 2 - 1)
    assert (abs(z) > 3).sum() <= 1
    assert (abs(y) > 5).sum() <= 1


@pytest.mark.parametrize("start", [1, 3])
@pytest.mark.slow
def test_the_chance_of_a_minor_outbreak(start):
    risk = se.extinction_probability(sir("counts", 1e9, start), t_end=8, dt=0.005, paths=16_384)
    assert_estimates(risk, 0.5**start, slack=0.002)


@pytest.mark.parametrize("size", [1, 30, 1e9])
def test_counts_are_whole_and_conserved_at_any_size_and_step(size):
    model = sir("counts", size, np.ceil(size / 10), v=0.3)
    options = {"t_end": 20, "dt": 1, "solver": "euler", "paths": 256, "keep": 256}
    run = se.simulate(model, float64=True, **options)
    people = np.array(list(run.kept.values()))
    assert (people >= 0).all()
    assert (people == people.round()).all()
    assert (people.sum(axis=0) == size + np.ceil(size / 10)).all()
    assert run.mean["R"][-1] > size / 2


@pytest.mark.parametrize("kind", KINDS)
def test_a_population_of_none_ends_normally(kind):
    run = se.simulate(sir(kind, 0, 0), t_end=1, paths=256, float64=True)
    assert (run.failed_paths, run.warnings) == (0, [])
    assert not np.any(list(run.max.values()))


def test_counts_that_outgrow_float32_stay_exact():
    run = se.simulate(births("counts", 2**24 + 1), t_end=1, paths=256)
    assert (run.kept["I"] == 2**24 + 1).all()


def test_counts_that_outgrow_float32_on_the_way_lose_nobody():
    run = se.simulate(births("counts", 1001, a=4e7), t_end=1, paths=256, track=["birth"])
    assert (run.kept["I"] - run.kept["birth"] == 1001).all()
    assert run.mean["I"][-1] == pytest.approx(4e7 + 1001, abs=4 * (4e7 / 256) ** 0.5)
    assert abs(run.step_error["I"][-1]) < 4 * run.step_error_stderr["I"][-1]


@pytest.mark.heavy
@pytest.mark.parametrize(("start", "dt"), [(30, 0.02), (3000, 0.02), (3000, 0.1), (3e6, 0.02)])
def test_the_step_error_of_counts_is_that_of_the_chain(start, dt):
    options = {"t_end": 4, "dt": dt, "saves": 2, "paths": 20_000, "solver": "euler"}
    run = se.simulate(births("counts", start, 0.6, 0.4), **options)
    exact = start * np.exp(0.2 * 4)
    error = start * (0.6 * dt + np.exp(-0.4 * dt)) ** round(4 / dt) - exact
    # It is scaled back from a longer step, and so comes with a doubt of about a fifth.
    allowed = 3 * run.step_error_stderr["I"][-1] + 0.2 * abs(error)
    assert run.step_error["I"][-1] == pytest.approx(error, abs=allowed)
    assert allowed < (1 if start > 30 else 3) * abs(error)
    assert run.low["I"][-1] < exact < run.high["I"][-1]


@pytest.mark.slow
def test_a_diffusion_is_absorbed_and_keeps_its_mean_and_its_gradient():
    model, options = births("diffusion", 2, 0.4, 0.5), {"t_end": 5, "paths": 16_384}
    run = se.simulate(model, **options)
    assert run.min["I"].min() == 0 == run.quantile(0.25)["I"][-1]
    assert_mean(run, "I", 2 * np.exp(-0.5))

    def mean(b):
        return se.expectation(model.with_parameters(b=b), lambda y: y.I, **options).value

    assert jax.grad(mean)(0.4) == pytest.approx(10 * np.exp(-0.5), rel=0.1)


def test_counts_refuse_a_gradient_a_fraction_and_white_noise():
    model = births("counts", 2, 0.4, 0.5)
    with pytest.raises(se.InputError, match="whole people"):
        se.extinction_probability(model, gradient=["b"])
    with pytest.raises(se.InputError, match="whole number"):
        model.with_initial(I=2.5).start()
    with pytest.raises(se.InputError, match="gamma"):
        se.Model.from_flows(
            FLOWS, dict(model.parameters), {"I": 1}, demographic="counts", noise={"b": 0.1}
        )


@pytest.mark.slow
def test_a_filter_on_counts_gives_the_exact_likelihood_and_iterating_it_the_maximum():
    """Deaths that are seen exactly are binomial, given those before."""
    deaths = np.array([9, 5, 8, 4, 3, 3, 1, 2, 2, 0])
    alive = 40 - np.r_[0, deaths.cumsum()[:-1]]

    def exact(m):
        return stats.binom.logpmf(deaths, alive, 1 - np.exp(-m)).sum()

    data = se.read_data({"t": np.arange(1, 11), "deaths": deaths})
    settings = {"observe": {"deaths": "normal(death, 0.1)"}, "dt": 0.5}
    constant = len(deaths) * stats.norm.logpdf(0, scale=0.1)
    found = se.log_likelihood(births("counts", 40, m=0.2), data, **settings)
    assert_estimates(found, exact(0.2) + constant)

    best = optimize.minimize_scalar(lambda m: -exact(m), bounds=(0.01, 1)).x
    stderr = 1e-3 / np.sqrt(2 * exact(best) - exact(best + 1e-3) - exact(best - 1e-3))
    fitted = se.fit(births("counts", 40, m=0.5), data, ["m"], **settings).parameters["m"]
    assert fitted.value == pytest.approx(best, abs=stderr / 4)
    assert fitted.stderr == pytest.approx(stderr, rel=0.25)


@pytest.mark.parametrize(
    "shares", [(-0.1, 0.1), (0.37, -0.37), (-0.5, 0.499, 0.001), (0.003, -0.9, 0.6, 0.297)]
)
def test_a_rounded_change_keeps_the_total_and_the_means_in_float32(shares):
    rng = np.random.default_rng(0)
    people = np.round(10 ** rng.uniform(0, 6, 100_000)).astype(np.float32)
    change = {f"X{k}": np.float32(x) * people for k, x in enumerate(shares)}
    change["imported"] = np.full_like(people, 0.3)
    u = {people.shape: rng.random(people.shape, np.float32)}
    found = in_whole_people(change, dict.fromkeys(change, people), u)
    assert not np.any(sum(found[f"X{k}"] for k in range(len(shares))))
    for name, wanted in change.items():
        assert abs(np.mean(found[name] - wanted)) < 4 * 0.5 / len(people) ** 0.5
