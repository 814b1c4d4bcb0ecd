import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from tests.support import assert_mean, gbm, ignore_accuracy


def kept(run):
    return np.stack(list(run.kept.values()))


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("sigma", [0.1, 0.7], ids=["plain", "some paths guarded"])
def test_paths_do_not_depend_on_tile_devices_or_saves(sigma):
    model, options = se.models.siqs(sigma=sigma), {"t_end": 9, "paths": 300, "keep": 300}
    options["float64"] = True
    first = se.simulate(model, **options)
    for changes in ({"tile": 7, "devices": 3}, {"tile": 256, "devices": 1}):
        other = se.simulate(model, **options, **changes)
        np.testing.assert_allclose(kept(other), kept(first), rtol=1e-10)
        np.testing.assert_allclose(other.sd["I"], first.sd["I"], rtol=1e-10)
    ends = se.simulate(model, saves=2, **options)
    np.testing.assert_allclose(kept(ends)[..., -1], kept(first)[..., -1], rtol=1e-10)
    assert not np.allclose(kept(se.simulate(model, seed=1, **options)), kept(first))


@pytest.mark.slow
def test_the_first_thousand_of_a_million_paths_are_a_run_of_a_thousand():
    few, many = (se.simulate(se.models.siqs(), t_end=1, paths=n, keep=1000) for n in (1e3, 1e6))
    np.testing.assert_allclose(kept(many), kept(few), rtol=2e-6)


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("paths", [1001, 20_001], ids=["exact", "streamed"])
def test_summaries_are_those_of_the_paths_over_ten_orders_of_magnitude(paths):
    run = se.simulate(gbm(0, 2), t_end=4, dt=0.05, paths=paths, keep=paths, saves=5)
    samples = run.kept["I"].astype(float)
    assert samples[:, -1].max() / samples[:, -1].min() > 1e10
    np.testing.assert_allclose(run.mean["I"], samples.mean(0), rtol=1e-5)
    np.testing.assert_allclose(run.sd["I"], samples.std(0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(run.stderr["I"], run.sd["I"] / np.sqrt(paths))
    np.testing.assert_array_equal([run.min["I"], run.max["I"]], [samples.min(0), samples.max(0)])
    width = np.ptp(np.quantile(samples, [0.05, 0.95], axis=0), axis=0)
    for level in (0, 0.01, 0.05, 1 / 3, 0.5, 0.95):
        exact = np.quantile(samples, level, axis=0)
        assert np.all(abs(run.quantile(level)["I"] - exact) <= 0.005 * width)
        np.testing.assert_allclose(run.quantile(level)["I"], exact, rtol=0.03)


@pytest.mark.slow
def test_peaks_are_found_between_saved_times():
    options = {"t_end": 3, "paths": 100, "keep": 100}
    every_step = se.simulate(se.models.sir_proportional(), saves=301, **options)
    run = se.simulate(se.models.sir_proportional(), saves=2, per_path=True, **options)
    paths = every_step.kept["I"]
    np.testing.assert_allclose(run.peak["I"], paths.max(1), rtol=1e-5)
    np.testing.assert_allclose(run.final["I"], paths[:, -1], rtol=1e-5)
    np.testing.assert_allclose(run.peak_time["I"], every_step.t[paths.argmax(1)], atol=1e-5)


@pytest.mark.slow
def test_new_numbers_compile_nothing(caplog):
    se.simulate(se.models.siri(), t_end=2, paths=20_000)
    changed = se.models.siri(lam=0.2).with_initial(I=1)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        # The setting is per thread unless it is set globally.
        jax.config.update("jax_log_compiles", True)
        try:
            se.simulate(changed, t_end=3, dt=0.005, paths=21_000, seed=2**40)
            assert not caplog.records
            se.simulate(changed, t_end=3, paths=10, saves=3, solver="weak2")
            assert caplog.records
        finally:
            jax.config.update("jax_log_compiles", False)


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("paths", [2000, 20_000], ids=["exact", "streamed"])
def test_failed_paths_are_counted_and_left_out_at_every_time(paths):
    model = se.Model(
        lambda t, y, p: {"X": 1e-3 * jnp.sqrt(1 - y.X)},
        lambda t, y, p: {"B": {"X": 1}},
        initial={"X": 0},
        signed=["X"],
    )
    with pytest.warns(se.AccuracyWarning, match="infinite or NaN.*try dt"):
        run = se.simulate(model, t_end=1, paths=paths, keep=paths, saves=3, solver="euler")
    good = run.kept["X"][np.isfinite(run.kept["X"][:, -1])]
    assert run.failed_paths == paths - len(good) > paths / 5
    np.testing.assert_allclose(run.mean["X"], good.mean(0, dtype=float), atol=1e-6)
    np.testing.assert_allclose(run.quantile(0.9)["X"], np.quantile(good, 0.9, axis=0), atol=0.003)


@pytest.mark.slow
def test_milstein_warns_of_noises_that_do_not_commute():
    options = {"t_end": 1, "dt": 0.002, "paths": 100, "solver": "milstein"}
    with pytest.warns(se.AccuracyWarning, match="B1 and B2 do not commute"):
        se.simulate(se.models.sir_saturated(), **options)
    assert not se.simulate(se.models.sir_mutation(), **options).warnings


def test_the_step_error_is_measured_and_warned_of():
    with pytest.warns(se.AccuracyWarning, match="step error in the mean of I"):
        run = se.simulate(gbm(1, 0.05), t_end=2, dt=0.05, solver="euler")
    assert run.step_error["I"][-1] == pytest.approx(1.05**40 - np.exp(2), rel=0.1)


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("seed", range(8))
def test_large_noise_does_not_hide_a_gross_step_error(seed):
    # At dt 0.5 the mean is 15% low, which 256 such paths cannot show.
    run = se.simulate(gbm(2, 2.5), t_end=1, dt=0.5, paths=400_000, seed=seed)
    assert run.dt < 0.5
    assert_mean(run, "I", np.exp(2), slack=0.05 * np.exp(2))


@pytest.mark.slow
def test_a_million_steps_of_one_path():
    run = se.simulate(se.models.siqs(), t_end=10_000, paths=1)
    assert run.dt == 0.01
    assert run.mean["I"][1:].mean() == pytest.approx(2.196, abs=4 * 0.319 / 10)


def test_an_infection_that_dips_below_float32_comes_back():
    model = se.Model(
        lambda t, y, p: {"I": jnp.where(t < 50, -p.r, p.r) * y.I}, None, {"r": 2.4}, {"I": 1}
    )
    run = se.simulate(model, dt=0.001, paths=1, saves=2)
    assert (run.precision, run.mean["I"][-1]) == ("float64", pytest.approx(1, rel=1e-3))
    with pytest.warns(se.AccuracyWarning) as caught:
        se.simulate(model.with_parameters(r=16), dt=0.001, paths=1, saves=2)
    assert any("came back too early" in str(each.message) for each in caught)


@pytest.mark.parametrize("population", [1e8, 1e5])
def test_small_changes_to_a_large_population_are_not_swallowed(population):
    model = se.Model(lambda t, y, p: {"S": -0.1 * y.I, "I": 0}, initial={"S": population, "I": 1})
    assert se.simulate(model, paths=1).mean["S"][-1] == pytest.approx(population - 10, abs=1e-3)
    if population == 1e5:
        with pytest.warns(se.AccuracyWarning, match="float32 is too coarse"):
            se.simulate(model, paths=1, float64=False)


def test_late_calendar_times_keep_their_step():
    model = se.Model(lambda t, y, p: {"X": jnp.cos(2 * jnp.pi * t)}, initial={"X": 1})
    run = se.simulate(model, t_start=1891, t_end=1896, dt=1 / 240, paths=1)
    np.testing.assert_allclose(
        run.mean["X"], 1 + np.sin(2 * np.pi * run.t) / (2 * np.pi), atol=1e-5
    )


def test_expectation_of_a_function_of_the_final_state():
    estimate = se.expectation(gbm(0.1, 0.3), lambda y: y.I**2, t_end=1, paths=100_000)
    assert abs(estimate.value - np.exp(0.29)) < 4 * estimate.stderr
    assert estimate.stderr == pytest.approx(np.sqrt((np.exp(0.94) - np.exp(0.58)) / 1e5), rel=0.05)
    assert 1 <= (estimate.high - estimate.low) / (3.92 * estimate.stderr) < 1.2


def test_the_library_changes_no_global_setting():
    before = dict(jax.config.values)
    se.simulate(gbm(), t_end=1, paths=10, float64=True)
    assert dict(jax.config.values) == before
