import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochepi_jax as se
from stochepi_jax._montecarlo.estimates.resampling import spread_evenly
from tests.references import SIS_EXTINCTION, gbm_reaches, slow_sis
from tests.support import assert_estimates, gbm, ignore_accuracy


@pytest.mark.slow
def test_crossings_between_steps_count_and_so_does_the_curve():
    found = se.extinction_probability(gbm(start=10), 1, t_end=20, dt=0.02, paths=40_000)
    assert found.method == "plain"
    truth = gbm_reaches(0.1, 0.5, 10, 1, found.t[1:])
    assert np.all(abs(found.curve[1:] - truth) < 4 * found.curve_stderr[1:] + 1e-4)
    assert gbm_reaches(0.1, 0.5, 10, 1, found.time_quantile(0.25)) == pytest.approx(0.25, abs=0.01)
    assert np.isnan(found.time_quantile(0.5))


@pytest.mark.heavy
def test_a_rare_event_changes_to_splitting():
    found = se.extinction_probability(gbm(0.4, 0.3, 20), 1, t_end=20, dt=0.02, paths=40_000)
    assert found.method == "splitting"
    assert_estimates(found, gbm_reaches(0.4, 0.3, 20, 1, 20))
    assert found.stderr < 0.1 * found.value


@pytest.mark.parametrize("sigma", [0.007, 0.005])
@pytest.mark.slow
def test_sis_and_its_derivative_match_the_backward_equation(sigma):
    options = {"t_end": 50, "dt": 0.025, "paths": 24_576, "gradient": ["sigma"]}
    found = se.extinction_probability(slow_sis(sigma), 1, **options)
    assert_estimates(found, SIS_EXTINCTION[sigma][0])
    assert_estimates(found.gradient["sigma"], SIS_EXTINCTION[sigma][1])
    assert found.gradient["sigma"].stderr < 0.06 * SIS_EXTINCTION[sigma][1]


@pytest.mark.slow
def test_jit_and_grad_give_the_same_numbers():
    options = {"t_end": 20, "dt": 0.1, "paths": 16_384}
    plain = se.extinction_probability(gbm(start=10), 1, gradient=["s"], **options)

    def probability(s):
        return se.extinction_probability(gbm(s=s, start=10), 1, **options).value

    assert_estimates(plain.gradient["s"], 2.41400)
    for transformed in (jax.value_and_grad(probability), jax.jit(jax.value_and_grad(probability))):
        assert transformed(0.5) == pytest.approx((plain.value, plain.gradient["s"].value), rel=2e-3)


@pytest.mark.heavy
def test_intervals_cover_the_truth():
    truth = gbm_reaches(0.1, 0.5, 10, 1, 20)
    options = {"t_end": 20, "dt": 0.1, "paths": 500, "method": "plain"}
    found = [se.extinction_probability(gbm(start=10), 1, seed=s, **options) for s in range(60)]
    assert sum(each.low < truth < each.high for each in found) >= 52


def test_it_never_prints_a_bare_zero():
    found = se.extinction_probability(gbm(s=0, start=10), 1, t_end=20, dt=0.02, paths=100)
    assert found.value == 0 < found.high
    assert str(found).startswith("below ")


@pytest.mark.heavy
def test_level_zero_is_explained_unless_it_can_be_reached(load):
    with pytest.raises(se.InputError, match="never reaches exactly 0"):
        se.extinction_probability(se.models.siqs(), 0)
    feller = load(
        'infected = ["I"]\n[parameters]\nr = 0.2\n[initial]\nI = 3\n'
        '[equations]\ndI = "r*I dt + sqrt(2*I) dB"'
    )

    truth = np.exp(-2 * 0.2 * 3 / (2 * (1 - np.exp(-0.2 * 5))))
    assert_estimates(se.extinction_probability(feller, 0, t_end=5, paths=8192), truth)


@pytest.mark.slow
def test_the_gradient_where_the_total_has_no_noise_of_its_own(load):
    # ln I is the integral of a Brownian motion less a steep drift, so it is lowest at the end.
    model = load(
        'infected = ["I"]\nsigned = ["X"]\n[parameters]\ns = 0.5\n[initial]\nI = 1\nX = -3\n'
        '[equations]\ndI = "X*I dt"\ndX = "s dB"'
    )
    found = se.extinction_probability(model, np.exp(-3.3), t_end=1, dt=0.002, gradient=["s"])
    z = 0.3 * 3**0.5 / 0.5
    assert_estimates(found, stats.norm.sf(z))
    assert_estimates(found.gradient["s"], stats.norm.pdf(z) * z / 0.5, slack=0.01)


@pytest.mark.slow
def test_a_sweep_shares_its_random_numbers():
    options = {"level": 1, "t_end": 20, "dt": 0.1, "paths": 2048}
    swept = se.sweep(se.extinction_probability, gbm(start=10), {"s": [0.5, 0.501, 0.7]}, **options)
    truth = gbm_reaches(0.1, swept.axes["s"], 10, 1, 20)
    assert np.all(abs(swept.value - truth) < 4 * swept.stderr)
    assert abs(swept.value[1] - swept.value[0]) < swept.stderr[0] / 2


def test_resampling_keeps_each_paths_weight_on_average():
    random = np.random.default_rng(0)
    height = random.normal(size=256)
    weight = np.exp(8 * height) * (random.uniform(size=256) < 0.9)
    with jax.enable_x64():
        spread = jax.jit(jax.vmap(spread_evenly, (None, None, 0)))
        chosen, new = map(np.asarray, spread(height, weight, (np.arange(2000) + 0.5) / 2000))
    np.testing.assert_allclose(new.sum(axis=1), weight.sum(), 1e-12)
    kept = np.bincount(chosen.ravel(), new.ravel(), 256) / 2000
    np.testing.assert_allclose(kept, weight, rtol=0.02)


@pytest.mark.slow
def test_gradient_of_an_expectation():
    def second_moment(r, s, start):
        model = gbm(r, s).with_initial(I=start)
        return se.expectation(model, lambda y: y.I**2, t_end=1, paths=50_000).value

    exact = 4 * np.exp(0.2 + 0.09)
    slopes = jax.grad(second_moment, (0, 1, 2))(0.1, 0.3, 2.0)
    assert slopes == pytest.approx((2 * exact, 0.6 * exact, exact), rel=0.04)
    assert jax.jit(second_moment)(0.1, 0.3, 2.0) == pytest.approx(
        second_moment(0.1, 0.3, 2.0), 1e-5
    )


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.slow
def test_the_gradient_is_finite_where_paths_have_died_out():
    def mean(r):
        model = se.Model(
            lambda t, y, p: {"I": p.r * y.I},
            lambda t, y, p: {"B": {"I": jnp.sqrt(y.I)}},
            {"r": r},
            {"I": 1.0},
        )
        return se.expectation(model, lambda y: y.I, t_end=2, paths=20_000).value

    assert jax.grad(mean)(-0.1) == pytest.approx(2 * np.exp(-0.2), rel=0.1)


@pytest.mark.slow
def test_gradient_in_the_time_of_a_step_change(load):
    model = load(
        '[parameters]\nc = 3\n[initial]\nI = 1\n[equations]\ndI = "where(t < c, 1, -1)*I dt"'
    )

    def log_size(c):
        changed = model.with_parameters(c=c)
        return se.expectation(changed, lambda y: jnp.log(y.I), t_end=5, paths=1).value

    assert jax.grad(log_size)(3.0) == pytest.approx(2, rel=1e-3)


def test_the_gradient_of_an_indicator_warns():
    def chance(s):
        return se.expectation(gbm(s=s), lambda y: y.I > 1, t_end=1, paths=50_000).value

    with pytest.warns(se.AccuracyWarning, match="the gradient misses that"):
        jax.grad(chance)(0.3)


@pytest.mark.heavy
@pytest.mark.parametrize("dt", [0.1, 0.025])
def test_a_jump_passes_the_level_only_if_it_comes_early_enough(dt):
    # A cull of a fifth takes exp(2 t) below 0.9 until t = ln(1.125)/2, and two until ln(1.406)/2.
    model = gbm(2, 0, jumps=[se.Jump(0.1, {"I": lambda t, y, p: -0.2 * y.I})])
    first, second = 0.1 * np.log([0.9 / 0.8, 0.9 / 0.64]) / 2
    found = se.extinction_probability(model, 0.9, t_end=1, dt=dt, paths=2e5, method="plain")
    assert_estimates(found, -np.expm1(-first) + (second - first) ** 2 / 2, slack=2e-4)
