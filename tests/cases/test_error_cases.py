"""Models on which an answer was once wrong in silence, and others of the same kinds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi_jax as se
from tests import references
from tests.support import assert_estimates, gbm, ignore_accuracy


@pytest.fixture
def case(cases):
    return lambda name: se.load_model(cases / f"{name}.toml")


def near(low, value, high, truth):
    """Within the interval's whole width, which is four standard errors or so."""
    return low <= value <= high and abs(value - truth) <= high - low


@pytest.mark.slow
def test_a_million_paths_hold_the_equations_own_mean_and_quantile(stochepi):
    run = stochepi("simulate sis --t-end 5 --paths 1e6 --json").json
    mean = [run[key]["I"][-1] for key in ("low", "mean", "high")]
    assert mean[0] < 6.4944 < mean[2]
    assert mean[2] - mean[0] < 2 * 3.92 * run["stderr"]["I"][-1]
    low, high = (run[f"quantiles_{end}"]["0.05"]["I"][-1] for end in ("low", "high"))
    assert low < 0.8469 < high < low + 0.025
    assert "extrapolated" in run["notes"][0]


def test_doses_empty_their_source_and_the_rest_goes_on(case):
    run = se.simulate(case("doses"), paths=1, t_end=20, dt=0.1)
    assert run.low["I"][-1] < 100 * np.exp(-2) < run.high["I"][-1] < run.low["I"][-1] + 0.01
    assert run.mean["S"][-1] == 0
    assert run.mean["V"][-1] == pytest.approx(100, rel=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "rates",
    [
        '[flows]\nborn = "-> S: 3"\njab = "S -> V: v"\nill = "I -> : 0.1*I"',
        '[flows]\nborn = "-> S: 3"\njab = "S -> V: min(1e6*S, v)"\nill = "I -> : 0.1*I"',
        '[define]\nj = "v*S/(S + 1e-7)"\n[equations]\ndS = "(3 - j) dt"\ndV = "j dt"\n'
        'dI = "-0.1*I dt"',
    ],
    ids=["bare", "least", "saturating"],
)
def test_doses_beyond_the_births_go_to_the_newborn(load, rates):
    model = load(f"parameters = {{ v = 20 }}\ninitial = {{ S = 100, V = 0, I = 100 }}\n{rates}")
    run = se.simulate(model, paths=1, t_end=20, dt=0.1)
    ends = [run.mean[name][-1] for name in "SVI"]
    assert ends == pytest.approx([0, 160, 100 * np.exp(-2)], rel=1e-4, abs=1e-3)
    assert run.dt == pytest.approx(0.1)


def test_a_treatment_capacity_ends_an_outbreak_as_scipy_says():
    def drift(t, y, p):
        infection, treatment = 0.3 * y.S * y.I / 1000, jnp.where(y.I > 0, 9.0, 0.0)
        return {
            "S": 0.05 * y.R - infection,
            "I": infection - treatment,
            "R": treatment - 0.05 * y.R,
        }

    def plain(t, y):
        infection = 0.3 * y[0] * y[1] / 1000
        return [0.05 * y[2] - infection, infection - 9, 9 - 0.05 * y[2]]

    def empties(t, y):
        return y[1]

    empties.terminal = True
    until = solve_ivp(plain, (0, 20), [980, 20, 0], events=empties, rtol=1e-10)
    run = se.simulate(se.Model(drift, initial={"S": 980, "I": 20, "R": 0}), paths=1, t_end=20)
    assert run.mean["R"][-1] == pytest.approx(
        until.y[2, -1] * np.exp(0.05 * (until.t[-1] - 20)), rel=1e-3
    )
    assert run.mean["I"][-1] == 0


@pytest.mark.heavy
def test_a_path_that_left_the_domain_before_it_died_out_is_counted(load):
    text = 'infected = ["I"]\ninitial = { S = 1, I = 1 }\n[equations]\n'
    model = load(text + 'dS = "-1 dt"\ndI = "(S - 1)*I dt + 0.1*I dB"')
    with pytest.warns(se.AccuracyWarning, match="256 of 256 paths went negative"):
        se.extinction_probability(model, t_end=10, dt=0.05, paths=256)


@pytest.mark.heavy
def test_a_mean_that_a_few_paths_carry(case):
    with pytest.warns(se.AccuracyWarning, match="a few paths carry the mean of I"):
        se.simulate(case("heavy_tail"), dt=0.1)
    with pytest.warns(se.AccuracyWarning, match="a few paths carry the mean of the function"):
        se.expectation(gbm(0.1, 0.5), lambda y: y.I**12, t_end=1, paths=100_000)


@pytest.mark.heavy
def test_an_infinite_variance_does_not_settle(case):
    with pytest.warns(se.AccuracyWarning, match="variance of S, so it does not settle"):
        law = se.stationary(case("infinite_variance"), paths=4096, dt=0.05)
    assert not law.converged
    assert se.stationary(case("infinite_variance").with_parameters(s=0.2), dt=0.05).converged


@pytest.mark.slow
def test_diffusion_near_zero_ignores_a_compartment_that_acts_on_nothing(case):
    # Feller's diffusion of growth r and variance v I is at 0 with chance exp(-2r/(v(1 - e^-rt))).
    truth, model = np.exp(-0.6 / 0.7 / (1 - np.exp(-0.3 * 5))), case("sir_diffusion")
    for recovered in (0, 1000):
        found = se.extinction_probability(model.with_initial(R=recovered), t_end=5, paths=16384)
        assert_estimates(found, truth, slack=0.003)
    run = se.simulate(model, t_end=5, paths=256, keep=256, float64=True)
    assert sum(run.kept.values()) == pytest.approx(6e7, rel=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_diffusion_says_where_it_cannot_stand_for_people(case):
    model, options = case("seir_diffusion"), {"paths": 256, "dt": 0.1, "t_end": 50}
    for run in (se.extinction_probability(model, **options), se.simulate(model, **options)):
        assert any('demographic = "counts"' in message for message in run.record["warnings"])
    assert not se.simulate(model.with_initial(I=500), **options).warnings


def test_a_law_of_dead_and_living_paths_says_so(case):
    with pytest.warns(se.AccuracyWarning, match="died out on some paths.*--given-survival"):
        law = se.stationary(case("sis_qsd"), paths=2048, t_end=40, dt=0.02)
    assert (law.status, law.converged) == ("mixed", False)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "error", "width"), [(150, 0.2, 0.4), (50, 0.03, 0.1)])
def test_the_law_given_survival_and_the_mean_time(cases, load, size, error, width, tmp_path):
    model = load((cases / "sis_qsd.toml").read_text() + "[run]\nt_end = 50").with_parameters(N=size)
    mean, sd, rate, time = references.sis_given_survival(size, 1.5, 12)
    se.stationary(model, given_survival=True).save(tmp_path / "law.nc")
    se.extinction_probability(model, t_end=1, mean_time=True).save(tmp_path / "time.nc")
    law, waiting = (
        se.load_result(tmp_path / "law.nc"),
        se.load_result(tmp_path / "time.nc").mean_time,
    )
    assert law.converged
    assert (law.mean.I.value, law.sd.I) == pytest.approx((mean, sd), rel=0.01)
    for found, truth in ((law.extinction_rate, rate), (waiting, time)):
        assert found.value == pytest.approx(truth, rel=error)
        assert found.low < truth < found.high < found.low + width * truth


@pytest.mark.heavy
def test_the_mean_time_of_a_fading_infection_is_walds():
    found = se.extinction_probability(gbm(-0.3, 0.4, 5), 1, t_end=5, dt=0.05, mean_time=True)
    waiting = found.mean_time
    assert near(waiting.low, waiting.value, waiting.high, np.log(5) / 0.38)
    assert waiting.high - waiting.low < 0.2
    assert "mean time" in repr(found)


def test_survival_needs_rates_that_do_not_follow_time():
    with pytest.raises(se.InputError, match="changes with time"):
        se.stationary(se.models.sir_saturated(), given_survival=True)


@pytest.mark.parametrize("kind", ["counts", "diffusion"])
def test_a_delayed_outflow_of_people_is_refused(cases, load, kind):
    model = load((cases / "latent_counts.toml").read_text().replace("counts", kind))
    with pytest.raises(se.InputError, match=r"'onset'.*chain of n compartments"):
        se.extinction_probability(model, t_end=250, dt=0.02, paths=400)


def test_a_delayed_force_of_infection_is_not(load):
    text = 'demographic = "counts"\ninitial = { S = 90, I = 10 }\n[flows]\nborn = "-> S: 1"\n'
    model = load(text + 'ill = "S -> I: 0.01*S*delay(I, 1)"\nwell = "I -> S: 0.2*I"')
    assert se.simulate(model, t_end=1, paths=256).mean["I"][-1] > 10


@pytest.mark.slow
def test_the_gradient_of_a_diffusion_that_may_die_out(case):
    def recovered(beta, paths=8000):
        model = case("langevin").with_parameters(beta=beta)
        return se.expectation(model, lambda y: y.R, t_end=60, dt=0.05, paths=paths, seed=4).value

    assert jax.grad(recovered)(0.4) == pytest.approx(2500, rel=0.12)


@pytest.mark.parametrize(
    "rate", ["where(t == 2, a, 0)", "a*(mod(t, 7) == 0)", "where(t - a != 0, 0, 5)", "a*(t == 0)"]
)
def test_a_rate_cannot_act_in_an_instant(cases, load, rate):
    text = (cases / "instant.toml").read_text()
    with pytest.raises(se.InputError, match="cannot act in an instant"):
        se.simulate(load(text.replace("where(t == 2, a, 0)", rate)))


@pytest.mark.parametrize(
    ("rate", "added"), [("a*(floor(t) == 2)", 10), ("a*where(t == 0, 1, sin(t)/t)", 17.582)]
)
def test_other_tests_of_time_are_not_instants(load, rate, added):
    model = load(
        f'parameters = {{ a = 10 }}\ninitial = {{ I = 0 }}\nflows = {{ x = "-> I: {rate}" }}'
    )
    assert se.simulate(model, t_end=4, paths=1).mean["I"][-1] == pytest.approx(added, rel=1e-4)


QUICK = se.Model(
    lambda t, y, p: {"E": -p.k * y.E, "I": p.k * y.E - y.I},
    lambda t, y, p: {"B": {"I": 0.01 * y.I}},
    parameters={"k": 30.0},
    initial={"E": 1.0, "I": 0.0},
)


@pytest.mark.heavy
def test_a_traced_call_refines_its_step_as_a_plain_one_does():
    def mean(model):
        return se.expectation(model, lambda y: y.I, t_end=1, dt=0.2, paths=64).value

    assert [mean(QUICK), jax.jit(mean)(QUICK)] == pytest.approx([0.381, 0.381], abs=0.003)


@pytest.mark.filterwarnings("ignore:the filter collapses")
@pytest.mark.heavy
def test_a_likelihood_says_that_guards_slowed_it():
    data = se.Data(np.array([1.0, 2.0]), {"x": 30 / 29 * np.exp(-np.array([1.0, 2.0]))})
    settings = {"observe": {"x": "normal(I, 0.05)"}, "particles": 64, "replicates": 4}
    with pytest.warns(se.AccuracyWarning, match="a rate was slowed"):
        se.log_likelihood(QUICK, data, dt=0.2, **settings)
    assert se.log_likelihood(QUICK, data, dt=0.005, **settings).value == pytest.approx(
        4.15, abs=0.03
    )
