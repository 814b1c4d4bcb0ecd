"""Each sampler is a quantile function, so its whole law can be set beside SciPy's."""

import jax
import numpy as np
import pytest
from scipy import stats

from stochepi_jax._solve.random import samplers

GRID = ((np.arange(200_000) + 0.5) / 200_000).astype(np.float32)
binomial = jax.jit(jax.vmap(samplers.binomial, in_axes=(0, None, None)))
poisson = jax.jit(jax.vmap(samplers.poisson, in_axes=(0, None)))


def assert_law(drawn, exact):
    values, counts = np.unique(drawn, return_counts=True)
    assert (values == values.round()).all()
    assert exact.support()[0] <= values[0] <= values[-1] <= exact.support()[1]
    assert abs(counts.cumsum() / len(drawn) - exact.cdf(values)).max() < 1e-4
    assert abs(drawn.mean() - exact.mean()) < 2e-4 * exact.std() + 2e-5


@pytest.mark.parametrize("n", [1, 2, 7, 21, 25, 100, 10**4, 10**6, 10**9])
def test_binomial_from_one_person_to_a_billion(n):
    with jax.enable_x64():
        for p in [1e-3, 0.1, 0.48, 0.5, 0.9, *(m / n for m in (0.01, 1, 9.9, 10.1, 50) if m < n)]:
            drawn = np.asarray(binomial(GRID, np.float64(n), np.float64(p)))
            assert_law(drawn, stats.binom(n, p))


@pytest.mark.parametrize("mean", [1e-3, 0.5, 5, 9.99, 10, 30, 1e3, 1e8])
def test_poisson(mean):
    with jax.enable_x64():
        assert_law(np.asarray(poisson(GRID, np.float64(mean))), stats.poisson(mean))


def test_certain_outcomes_hold_at_the_extreme_uniforms():
    u = np.float32([2.0**-32, 0.5, 1 - 2.0**-24])
    for n, p, expected in [(0, 0.3, 0), (50, 0, 0), (50, 1, 50)]:
        assert (binomial(u, np.float32(n), np.float32(p)) == expected).all()
    assert (poisson(u, np.float32(0)) == 0).all()


def test_a_rare_event_keeps_its_chance():
    assert binomial(np.float32([0.9e-8, 1.1e-8]), np.float32(10), np.float32(1e-9)).tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("shape", [0.02, 0.3, 1, 10, 1e4])
def test_gamma(shape):
    uniforms = list(np.random.default_rng(0).uniform(1e-9, 1 - 1e-7, (4, 400_000)).astype("f4"))
    with jax.enable_x64():
        logs = np.asarray(jax.jit(samplers.log_gamma)(uniforms, np.float64(shape)))
    assert stats.kstest(logs + np.log(shape), stats.loggamma(shape).cdf).pvalue > 1e-3
    assert abs(np.exp(logs).mean() - 1) < 4 / np.sqrt(shape * len(logs))


def test_a_gpu_draws_the_same_counts_without_its_branches(monkeypatch):
    rng = np.random.default_rng(0)
    u = np.r_[2.0**-32, 1 - 2.0**-24, 2.0 ** rng.uniform(-32, 0, 20_000)].astype(np.float32)
    mean = np.r_[9.999, 9.999, rng.uniform(0, 12, 20_000)].astype(np.float32)
    people = np.ceil(mean * 10 ** rng.uniform(0.1, 4, len(u))).astype(np.float32)

    def drawn():
        def both(u, mean, people):
            return samplers.poisson(u, mean), samplers.binomial(u, people, mean / people)

        return np.array(jax.jit(both)(u, mean, people))

    usual = drawn()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    assert usual.max() > 30
    np.testing.assert_array_equal(drawn(), usual)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_count_does_not_depend_on_the_others_of_its_batch(dtype):
    rng = np.random.default_rng(0)
    u, means = rng.random(64, np.float32), (10 ** rng.uniform(-3, 3, 64)).astype(dtype)
    means[:3] = np.nan, np.inf, 0
    with jax.enable_x64(dtype is np.float64):
        for draw in (samplers.poisson, lambda u, x: samplers.binomial(u, dtype(1000), x / 1000)):
            draw = jax.jit(draw)
            together = np.asarray(draw(u, means))
            alone = [
                draw(np.full_like(u, u[k]), np.full_like(means, means[k]))[0] for k in range(64)
            ]
            assert np.isnan(together[0])
            np.testing.assert_array_equal(together[2:], alone[2:])
