"""The built-in models against independently computed ensembles and exact laws."""

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import assert_mean

PATHS = 100_000


def assert_ensemble(run, means, sds, quantiles, reference_paths):
    """Errors of both runs count, and so does the reference's rounding to four digits."""
    both = np.sqrt(1 / run.paths + 1 / reference_paths)
    for name, mean, sd in zip(run.names, means, sds, strict=True):
        assert run.mean[name][-1] == pytest.approx(mean, abs=4 * sd * both + 2e-4 * mean)
        assert run.sd[name][-1] == pytest.approx(sd, rel=4 * both + 2e-3)
    for level, value in zip((0.05, 0.5, 0.95), quantiles, strict=False):
        assert run.quantile(level)["I"][-1] == pytest.approx(value, abs=10 * sds[1] * both + 5e-4)


@pytest.mark.parametrize("solver", ["auto", "weak2"])
@pytest.mark.slow
def test_siqs_at_time_10(solver):
    run = se.simulate(se.models.siqs(), t_end=10, paths=1e6, solver=solver)
    means, sds = (8.0330, 1.0740, 0.22847), (0.3610, 0.2063, 0.03424)
    assert_ensemble(run, means, sds, (0.7567, 1.0616, 1.4339), 1e6)


@pytest.mark.parametrize(
    ("sigma", "means", "sds", "quantiles", "paths"),
    [
        (0.1, (7.750, 2.196, 0.4880), (0.640, 0.319, 0.0597), (1.683, 2.189, 2.731), 2e5),
        (0.05, (7.664, 2.215, 0.4922), (0.314, 0.159, 0.0296), (), 1e5),
    ],
)
@pytest.mark.heavy
def test_siqs_when_stationary(sigma, means, sds, quantiles, paths):
    run = se.simulate(se.models.siqs(sigma=sigma), dt=0.05, paths=PATHS)
    assert_ensemble(run, means, sds, quantiles, paths)


def test_siqs_without_noise_reaches_its_equilibrium():
    run = se.simulate(se.models.siqs(sigma=0), t_end=400, paths=1)
    final = [run.mean[name][-1] for name in "SIQ"]
    assert final == pytest.approx([7.634993, 2.221073, 0.493572], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "births"),
    [
        (se.models.siri(sigma=0.3).with_initial(S=1), 1),
        (se.models.sir_mutation(sigma2=0.5), 0.2),
    ],
)
@pytest.mark.heavy
def test_the_total_is_exact_on_every_path(model, births):
    run = se.simulate(model, t_end=20, paths=256, keep=256, float64=True)
    level, start = births / 0.2, sum(model.initial.values())
    exact = level + (start - level) * np.exp(-0.2 * run.t)
    np.testing.assert_allclose(sum(run.kept.values()), np.tile(exact, (256, 1)), rtol=2e-6)


@pytest.mark.parametrize("sigma", [0.02, 0.01])
@pytest.mark.slow
def test_sis_when_stationary(sigma):
    beta, N, a = 0.5, 100, 45
    mean = beta * (2 * (beta * N - a) - sigma**2 * N**2) / (2 * beta**2 - sigma**2 * (beta * N + a))
    run = se.simulate(se.models.sis(sigma=sigma), t_end=4, dt=0.0005, paths=PATHS)
    assert_mean(run, "I", mean)
    assert run.sd["I"][-1] ** 2 == pytest.approx(mean * (beta * N - a) / beta - mean**2, rel=0.03)
    if sigma == 0.02:
        found = [run.quantile(level)["I"][-1] for level in (0.05, 0.5, 0.95)]
        assert found == pytest.approx([0.8461, 5.4162, 15.8399], rel=0.04)


@pytest.mark.parametrize(
    ("model", "births", "deaths"),
    [
        (se.models.sir_proportional(sigma1=0.3), 0.6, 0.6),
        (se.models.sir_saturated(A=2, mu_S=0.5, sigma1=0.3), 2, 0.5),
        (se.models.sir_saturated_proportional(A=2, mu_S=0.5, sigma1=0.3), 2, 0.5),
    ],
)
@pytest.mark.slow
def test_without_infection_the_susceptible_are_inverse_gamma(model, births, deaths):
    run = se.simulate(model.with_initial(I=0), t_end=20, dt=0.02, paths=PATHS)
    mean = births / deaths
    assert_mean(run, "S", mean)
    assert run.sd["S"][-1] ** 2 == pytest.approx(mean**2 * 0.09 / (2 * deaths - 0.09), rel=0.04)
    assert run.max["I"].max() == 0
