import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochepi_jax as se
from stochepi_jax._solve.solvers.bounded_noise import bounded_normal
from tests.support import assert_mean, gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
spreads = st.one_of(st.just(0.0), st.floats(1e-3, 3.9))


@given(spreads, spreads, st.floats(0, 1))
def test_bounded_noise_has_mean_zero_and_stops_short_of_both_walls(below, above, strength):
    z = np.linspace(-12, 12, 48_001)
    with jax.enable_x64():
        moves = np.asarray(jax.jit(bounded_normal)(z, below, above, strength))
    assert abs(np.average(moves, weights=stats.norm.pdf(z))) < 1e-5
    assert (1 + below * moves).min() > 0
    assert (1 - above * moves).min() > 0


def test_large_proportional_noise_at_a_coarse_step_keeps_its_law():
    run = se.simulate(gbm(0.2, 2.0), t_end=0.5, dt=0.25, paths=400_000, saves=2, per_path=True)
    assert_mean(run, "I", np.exp(0.1))
    logs = np.log(run.final["I"])
    assert abs(logs.mean() - (0.2 - 2) * 0.5) < 4 * np.sqrt(2 / logs.size) + 0.005
    assert logs.std() == pytest.approx(np.sqrt(2), rel=0.01)


@pytest.mark.heavy
def test_noise_between_two_walls_conserves_the_total_and_the_mean():
    model = se.Model(
        lambda t, y, p: {"S": 0, "I": 0},
        lambda t, y, p: {"B": {"S": -5 * y.S * y.I, "I": 5 * y.S * y.I}},
        initial={"S": 0.9, "I": 0.1},
    )
    run = se.simulate(model, t_end=1, dt=0.1, paths=200_000, keep=256, float64=True)
    assert min(run.min["S"].min(), run.min["I"].min()) > 0
    np.testing.assert_allclose(run.kept["S"] + run.kept["I"], 1, rtol=1e-13)
    assert_mean(run, "I", 0.1)


@pytest.mark.slow
def test_siqs_at_large_noise_stays_positive_and_unbiased_where_euler_does_not():
    model = se.models.siqs(sigma=2).with_initial(Q=0)
    options = {"t_end": 3, "paths": 100_000, "saves": 7}
    run = se.simulate(model, dt=0.05, **options)
    fine = se.simulate(model, dt=0.002, solver="weak2", seed=1, **options)
    assert run.out_of_domain_paths == 0
    assert all(run.min[name][1:].min() > 0 for name in "SIQ")
    for name in "SIQ":
        assert_mean(run, name, fine.mean[name][-1], slack=4 * fine.stderr[name][-1])
    with pytest.warns(se.AccuracyWarning, match="went negative: euler stepped out"):
        assert se.simulate(model, dt=0.05, solver="euler", **options).out_of_domain_paths > 1000


@pytest.mark.heavy
def test_sis_stays_below_its_population():
    run = se.simulate(se.models.sis(sigma=0.15).with_initial(I=90), t_end=0.1)
    assert 0 < run.min["I"].min() < run.max["I"].max() < 100


@pytest.mark.heavy
def test_square_root_noise_is_absorbed_as_often_as_the_formula_says():
    birth, death, start, t_end = 1.2, 1.0, 2.0, 5.0
    model = se.Model(
        lambda t, y, p: {"I": (birth - death) * y.I},
        lambda t, y, p: {"B": {"I": jnp.sqrt((birth + death) * y.I)}},
        initial={"I": start},
    )
    run = se.simulate(model, t_end=t_end, paths=20_000, saves=2, per_path=True)
    r = birth - death
    exact = np.exp(-2 * r * start / ((birth + death) * (1 - np.exp(-r * t_end))))
    assert run.failed_paths == run.out_of_domain_paths == 0
    assert abs((run.final["I"] == 0).mean() - exact) < 4 * np.sqrt(0.25 / run.paths)
    assert_mean(run, "I", start * np.exp(r * t_end))


def test_fast_rates_from_empty_compartments_get_a_smaller_step():
    model = se.Model(
        lambda t, y, p: {"E": -30 * y.E, "I": 30 * y.E - 50 * y.I, "R": 30 * y.I, "D": 20 * y.I},
        initial={"E": 1, "I": 0, "R": 0, "D": 0},
    )
    run = se.simulate(model, t_end=2, dt=0.2, paths=1)
    assert min(values.min() for values in run.min.values()) >= 0
    assert (run.mean["R"][-1], run.mean["D"][-1]) == pytest.approx((0.6, 0.4), abs=1e-6)
    assert run.mean["I"][1] == pytest.approx(1.5 * (np.exp(-6) - np.exp(-10)), rel=0.25)
    assert "too coarse" in run.notes[0]


def test_noise_that_does_not_vanish_at_zero_is_not_forced():
    model = se.Model(
        lambda t, y, p: {"X": 0}, lambda t, y, p: {"B": {"X": 1.0}}, initial={"X": 0.5}
    )
    with pytest.warns(se.AccuracyWarning, match="its noise does not vanish at X = 0"):
        run = se.simulate(model, t_end=1, saves=2)
    assert_mean(run, "X", 0.5)
    # Reflection principle, with the barrier moved for watching only at steps.
    crossed = 2 * stats.norm.cdf(-0.5 - 0.5826 * 0.1)
    assert run.out_of_domain_paths / run.paths == pytest.approx(crossed, abs=0.02)


@pytest.mark.slow
def test_an_outflow_that_does_not_vanish_at_zero_is_not_forced():
    model = se.Model(lambda t, y, p: {"X": -jnp.where(t > 0.5, 2, 0)}, initial={"X": 1})
    with pytest.warns(se.AccuracyWarning, match="drift points outwards at X = 0"):
        assert se.simulate(model, t_end=2, paths=1).mean["X"][-1] == pytest.approx(-2, abs=1e-4)
    assert "no path left it" in se.simulate(model, t_end=0.8, paths=1).notes[-1]


@pytest.mark.slow
def test_the_recovered_of_sir_mutation_go_below_zero():
    run = se.simulate(
        se.models.sir_mutation(sigma2=0.5), t_end=30, saves=3001, paths=2000, keep=2000
    )
    assert (run.kept["R"].min(1) < 0).mean() == pytest.approx(0.36, abs=0.045)
    assert any("R is signed" in note for note in run.notes)
