"""Models whose verdict was once wrong in silence, and others of the same kinds."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import stochepi_jax as se
from tests.support import ignore_accuracy

pytestmark = pytest.mark.slow


@pytest.fixture
def case(cases):
    return lambda name: se.load_model(cases / f"{name}.toml")


def holds(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


def test_predators_that_cycle_are_not_taken_at_their_unstable_root(case):
    found = se.threshold(case("predator_cycle"))
    assert (found.verdict, found.record["disease_free_kind"]) == ("dies out", "cycle or chaos")
    assert holds(found.lyapunov, -0.03299, 2e-5)
    # Without noise the growth is beta S - 0.8, and R0 is beta S / 0.8, at the mean of S.
    assert found.r0 == pytest.approx(1 + found.record["growth_rate_without_noise"] / 0.8, rel=1e-4)
    assert np.isnan(jax.jit(se.r0)(case("predator_cycle")))


@pytest.mark.usefixtures("cases")
def test_a_strain_invades_the_resident_and_the_flag_picks_it(stochepi):
    found = stochepi("threshold resident.toml --json").json
    assert (found["r0"], found["lyapunov"]["value"]) == pytest.approx((0.75, -0.10025))
    assert found["verdict"] == "dies out"
    assert stochepi("threshold resident.toml --infected I1 --json").json["r0"] == pytest.approx(
        4 / 3
    )
    assert "no compartment 'I3'" in stochepi("threshold resident.toml --infected I3").err


def test_a_campaign_of_one_day_counts_on_any_day(case):
    for day in (102, 103, 0, 363.7):
        found = se.threshold(case("campaign").with_parameters(day=day))
        assert (found.r0, found.lyapunov.value) == pytest.approx((0.6366, -0.0729), abs=5e-5)


def test_r0_integrates_across_a_pulse_however_narrow(case):
    found = se.threshold(case("pulse_r0"))
    assert found.r0 == pytest.approx(1.0271, abs=1e-4)
    assert (found.verdict, holds(found.lyapunov, 2.712, 1e-3)) == ("persists", True)
    assert se.r0(case("pulse_r0").with_parameters(w=1e-8)) == pytest.approx(1.027, abs=1e-3)


def test_a_fixed_infectious_period(case):
    model = case("fixed_period_births")
    assert se.threshold(model).r0 == pytest.approx(0.5 * -np.expm1(-0.04) / 0.01)
    # The root of z = beta (1 - exp(-z tau)) that is not zero, less the death rate.
    root = 0.1 + lambertw(-0.4 * np.exp(-0.4), -1).real / 4
    assert holds(se.lyapunov(model.with_parameters(beta=0.1)), root - 0.01, 1e-4)
    slope = jax.grad(lambda tau: se.r0(model.with_parameters(tau=tau)))(4.0)
    assert slope == pytest.approx(0.5 * np.exp(-0.04), rel=1e-3)


def test_a_fixed_latent_period(case):
    found = se.threshold(case("delay_seir"))
    assert (found.r0, found.lyapunov.value) == pytest.approx((0.4998, -0.0630), abs=5e-5)
    assert found.record["growth_rate_of_paths"] == pytest.approx(-0.063, abs=1e-3)


def test_two_fixed_stays_in_a_closed_population(load):
    model = load("""
        infected = ["E", "I"]
        initial = { S = 9e7, E = 0, I = 1e7, R = 0 }
        define = { contacts = "0.5*S*I/1e8", onsets = "delay(contacts, 3)" }
        flows = { a = "S -> E: contacts", b = "E -> I: onsets", c = "I -> R: delay(onsets, 5)" }
    """)
    assert (se.r0(model), jax.jit(se.r0)(model)) == pytest.approx((2.5, 2.5), rel=1e-4)


def test_an_endemic_state_far_beyond_the_start(case):
    for size in (1e3, 1e9):
        model = case("sis_endemic_missed").with_parameters(N=size, beta=0.5 / size)
        assert se.equilibria(model)[-1].state["I"] == pytest.approx(0.6 * size)


def test_jumps_enter_r0_at_their_mean(case):
    found = se.threshold(case("compensated_jumps"), paths=512)
    assert found.r0 == pytest.approx(1.5)
    assert "R0 and the equilibria take the jumps at their mean" in found.record["notes"]


def test_r0_above_1_with_no_endemic_state_is_a_warning():
    with pytest.warns(se.AccuracyWarning, match="no endemic equilibrium was found"):
        assert se.threshold(se.models.sir()).verdict == "persists"


@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_verdict_that_the_paths_deny_is_undecided(load):
    # A fixed capacity cures a tiny outbreak at once, and has no slope to show for it.
    model = load("""
        infected = ["I"]
        initial = { I = 9 }
        equations = { dI = "(I*(1 - I/100) - where(I > 0, 3, 0)) dt" }
    """)
    found = se.threshold(model)
    assert (found.lyapunov.value, found.verdict) == (pytest.approx(1), "undecided")
    assert "a tiny infection shrinks" in found.conclusion()


def test_the_start_picks_among_attractors_and_the_others_are_named(load):
    allee = load("""
        infected = ["I"]
        initial = { S = 0.25, I = 0.01 }
        [equations]
        dS = "(S*(S - 0.2)*(1 - S) - 0.5*S*I) dt"
        dI = "(0.5*S*max(I, 0) - 0.25*I) dt"
    """)
    found = se.threshold(allee)
    assert (found.r0, found.lyapunov.value) == pytest.approx((2, 0.25))
    assert any("can also settle at S = 0;" in note for note in found.record["notes"])
    assert se.r0(allee.with_initial(S=0.19)) == pytest.approx(0)


@pytest.mark.filterwarnings(ignore_accuracy)
def test_hosts_in_chaos_have_an_honest_error_bar(load):
    def food_chain(t, state):
        x, y, z, _ = state
        first, second = 5 * x * y / (1 + 3 * x), 0.1 * y * z / (1 + 2 * y)
        return [x * (1 - x) - first, first - second - 0.4 * y, second - 0.01 * z, x]

    times = np.linspace(2000, 42_000, 21)
    totals = solve_ivp(food_chain, (0, 42_000), [0.8, 0.2, 9, 0], t_eval=times, rtol=1e-6).y[3]
    rates = np.diff(totals) / 2000 - 0.7
    found = se.lyapunov(
        load("""
        infected = ["I"]
        initial = { X = 0.8, Y = 0.2, Z = 9, I = 0.01 }
        define = { first = "5*X*Y/(1 + 3*X)", second = "0.1*Y*Z/(1 + 2*Y)" }
        [equations]
        dX = "(X*(1 - X) - first - X*I) dt"
        dY = "(first - second - 0.4*Y) dt"
        dZ = "(second - 0.01*Z) dt"
        dI = "(X*I - 0.7*I) dt"
    """),
        paths=64,
    )
    assert found.stderr > 1e-5
    assert holds(found, rates.mean(), 4 * rates.std() / 20**0.5)


@pytest.mark.filterwarnings("ignore:the step error of the exponent")
def test_hosts_that_cycle_by_their_own_delay(load):
    # Hutchinson's hosts have the mean 1, as the mean of d ln S is zero.
    found = se.lyapunov(
        load("""
        infected = ["I"]
        initial = { S = 0.5, I = 0.01 }
        [equations]
        dS = "(S*(1 - delay(S, 2)) - S*S*I) dt"
        dI = "(S*S*I - 1.2*I) dt"
    """)
    )
    hosts = [0.5] * 2001
    for _ in range(400_000):
        hosts.append(hosts[-1] * np.exp(1e-3 * (1 - (hosts[-2001] + hosts[-2000]) / 2)))
    truth = np.average(np.square(hosts[100_000:]), weights=np.hanning(len(hosts) - 100_000)) - 1.2
    assert truth > 0.5
    assert holds(found, truth, 2e-3)
