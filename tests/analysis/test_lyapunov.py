import jax
import numpy as np
import pytest

import stochepi_jax as se
from tests import references
from tests.support import assert_estimates, gbm


@pytest.mark.parametrize(
    ("name", "cases"),
    [
        ("siqs", [{}, {"sigma": 0.7, "mu": 0.09}]),
        ("sis", [{}, {"sigma": 0.035}]),
        ("sir_proportional", [{}]),
        ("sir_mutation", [{}, {"beta1": 1.2, "A": 0.1}]),
        ("sir_saturated", [{}, references.COUNTEREXAMPLE]),
        ("siri", [{}, {"sigma": 0.15}]),
    ],
)
@pytest.mark.heavy
def test_exponents_match_their_formulas(name, cases):
    for changes in cases:
        model = se.load_model(name).with_parameters(changes)
        found, truth = se.lyapunov(model, paths=1024), references.exponent(model)
        assert_estimates(found, truth)
        assert found.verdict == ("persists" if truth > 0 else "dies out")


def test_the_verdict_is_undecided_while_the_interval_holds_zero():
    assert se.lyapunov(gbm(r=0.125, s=0.5)).verdict == "undecided"
    assert se.lyapunov(gbm(r=0.01, s=0.5, calculus="stratonovich")).value == pytest.approx(0.01)


@pytest.mark.heavy
def test_intervals_cover_the_truth():
    model = se.models.siri(sigma=0.15)
    truth = references.exponent(model)
    found = [se.lyapunov(model, paths=64, dt=0.05, seed=seed) for seed in range(100)]
    assert 87 <= sum(each.low < truth < each.high for each in found) < 100


def test_a_tolerance_picks_the_number_of_paths():
    found = se.lyapunov(se.models.siri(), tolerance=4e-4, dt=0.05)
    assert 2e-4 < found.high - found.value < 4.4e-4


@pytest.mark.heavy
def test_a_run_that_is_too_short_says_so():
    with pytest.warns(se.AccuracyWarning, match="has not settled"):
        se.lyapunov(se.models.sir_mutation(), t_end=10, paths=256)


@pytest.mark.slow
def test_gradient_through_the_direction_of_the_infection():
    def truth(sigma):
        return references.exponent(se.models.siri(sigma=sigma))

    slope = jax.grad(lambda s: se.lyapunov(se.models.siri(sigma=s), paths=1024).value)(0.1)
    assert slope == pytest.approx((truth(0.1001) - truth(0.0999)) / 2e-4, rel=0.03)


@pytest.mark.slow
def test_jit_vmap_and_grad_of_the_whole_model():
    def exponent(sigma, mu):
        return se.lyapunov(se.models.siqs(sigma=sigma, mu=mu), paths=8, t_end=5).value

    def truth(sigma, mu):
        return references.exponent(se.models.siqs(sigma=sigma, mu=mu))

    sigmas = np.array([0.1, 0.6], np.float32)
    both = jax.vmap(jax.value_and_grad(exponent, (0, 1)), (0, None))
    values, (by_sigma, by_mu) = jax.jit(both)(sigmas, 0.05)
    for i, s in enumerate(sigmas.tolist()):
        assert values[i] == pytest.approx(truth(s, 0.05), abs=1e-4)
        assert by_sigma[i] == pytest.approx((truth(s + 1e-6, 0.05) - truth(s, 0.05)) / 1e-6, 1e-3)
        assert by_mu[i] == pytest.approx((truth(s, 0.05 + 1e-7) - truth(s, 0.05)) / 1e-7, 1e-3)
    with pytest.raises(se.InputError, match="first derivatives only"):
        jax.grad(jax.grad(exponent))(0.1, 0.05)


@pytest.mark.slow
def test_the_spectrum_once_the_infection_is_gone():
    model = se.models.sir_proportional(beta=0.5, sigma1=0.3)
    found = se.spectrum(model, paths=256, dt=0.02)
    for estimate, truth in zip(found, [-0.305, -0.605, -0.645], strict=True):
        assert_estimates(estimate, truth, slack=2e-4)


@pytest.mark.slow
def test_the_critical_noise_and_a_phase_diagram():
    model = se.models.siqs()
    x, k = references.siqs_terms(model.parameters)
    result = se.threshold(model, critical={"sigma": (0, 1)}, t_end=2)
    assert_estimates(result.critical, (2 * (0.5 * x - k)) ** 0.5 / x)
    assert se.threshold(model, critical={"sigma": (0, 0.3)}, t_end=2).critical is None

    betas, sigmas = np.array([0.2, 0.5, 0.9]), np.array([0, 0.7])
    swept = se.sweep(se.lyapunov, model, {"beta": betas, "sigma": sigmas}, t_end=2)
    np.testing.assert_allclose(swept.value, betas[:, None] * x - k - (sigmas * x) ** 2 / 2, 1e-6)
    np.testing.assert_allclose(swept.r0[:, 1], betas * x / k, 1e-6)


@pytest.mark.slow
def test_a_sweep_over_the_share_of_the_year_in_school(load):
    model = load(
        'infected = ["I"]\n[parameters]\nterm = 1\n[initial]\nI = 1\n'
        '[equations]\ndI = "(where(mod(t, 7) < term, 3, 1)*I - 2*I) dt + 0.2*I dB"'
    )
    terms = np.array([0.123, 3.3, 6])
    swept = se.sweep("lyapunov", model, {"term": terms}, paths=4, dt=0.5)
    np.testing.assert_allclose(swept.value, 2 * terms / 7 - 1.02, 1e-6)
    np.testing.assert_allclose(swept.r0, terms / 7 + 0.5, 1e-6)


@pytest.mark.slow
def test_under_jit_a_relapse_of_zero_is_no_relapse(load):
    model = load("""
        infected = ["I"]
        parameters = { relapse = 0 }
        initial = { I = 1, R = 0 }
        equations = { dI = "(relapse*R - 2*I) dt", dR = "(I - (0.1 + relapse)*R) dt" }
    """)
    exponent = jax.jit(lambda model: se.lyapunov(model, paths=8).value)
    assert exponent(model) == pytest.approx(-2, rel=1e-3)
    top = np.linalg.eigvals([[-2, 1], [1, -1.1]]).max()
    assert exponent(model.with_parameters(relapse=1)) == pytest.approx(top, rel=1e-3)


def test_noise_that_is_not_linear_has_no_exponent(load):
    model = load('infected = ["I"]\n[initial]\nI = 1\n[equations]\ndI = "I dt + sqrt(I) dB"')
    with pytest.raises(se.InputError, match="no exponent; use `extinction`"):
        se.lyapunov(model)
