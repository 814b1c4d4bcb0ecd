"""Posteriors, against quadrature, closed forms and calibration."""

import textwrap
import warnings

import numpy as np
import pytest
import xarray
from matplotlib import pyplot
from scipy import signal, stats

import stochepi_jax as se
from stochepi_jax._inference.posterior.diagnostics import effective_size, summary_of
from stochepi_jax._inference.posterior.target import Unknowns
from stochepi_jax._io.examples import example_text
from stochepi_jax._model.study.priors import Prior
from tests.events.test_exact import EYAM
from tests.forecasts.cases import EYAM_MODEL, SCHOOL, SCHOOL_TRUTH, WALK, walk_posterior

DATA = {"t": [1, 2, 3, 4], "x": [0.9, 1.1, 2.6, 2.9]}


def assert_near(fit, truth):
    assert fit.converged
    for name, (mean, sd) in truth.items():
        assert fit.posterior[name]["mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert fit.posterior[name]["sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(memory):
    noise = np.random.default_rng(0).normal(size=(8, 20_000))
    found = effective_size(signal.lfilter([1], [1, -memory], noise))
    assert found == pytest.approx(noise.size * (1 - memory) / (1 + memory), rel=0.1)


def test_rhat_sees_a_chain_with_another_centre_or_spread():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    first = np.arange(4)[:, None] == 0
    assert summary_of(draws)["rhat"] < 1.005
    assert summary_of(draws + first)["rhat"] > 1.05 < summary_of(draws * (1 + 2 * first))["rhat"]


@pytest.mark.parametrize(
    "law",
    [
        *("normal(0.4, 2)", "lognormal(0.3, 0.7)", "uniform(0, 2)", "gamma(3, 2)", "beta(2, 5)"),
        *("exponential(5)", "loguniform(0.01, 3)"),
    ],
)
def test_the_density_on_the_unconstrained_scale(law):
    model = se.models.sir().with_study(priors={"gamma": law})
    unknowns, z = Unknowns.of(model, ()), np.linspace(-2, 1, 7)[:, None]
    value = unknowns.transform.values
    truth = Prior.of(law).within(-np.inf, np.inf).law.cdf
    slopes = (truth(value(z + 1e-4)) - truth(value(z - 1e-4)))[:, 0]
    assert np.ptp(unknowns.log_prior(z) - np.log(slopes)) < 1e-4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"free": ["r", "s"], "posterior": True}, r'prior for s; .* s = "lognormal\(0.5, 0.5\)"'),
        ({"free": ["r"], "draws": 100}, "add --posterior"),
        ({"posterior": True, "chains": 0}, "chains"),
        ({"posterior": True, "profile": ["r"]}, "no starts or profiles"),
        ({"posterior": True, "sampler": "gibbs"}, "nuts, metropolis"),
    ],
)
def test_refusals(load, given, message):
    with pytest.raises(se.InputError, match=message):
        se.fit(load(WALK), DATA, **given)


@pytest.mark.heavy
def test_a_filters_posterior_is_kept_resumed_and_carried_on(load, tmp_path):
    own = {"posterior": True, "particles": 64, "checkpoint": tmp_path / "c"}
    fit = se.fit(load(WALK), DATA, **own)
    mean, sd = walk_posterior(DATA["x"])
    assert_near(fit, {"r": (mean, sd)})
    assert se.fit(load(WALK), DATA, **own).posterior == fit.posterior
    with pytest.raises(se.InputError, match="other settings"):
        se.fit(load(WALK), DATA, priors={"r": "normal(0, 2)"}, **own)
    fit.save(tmp_path / "fit.nc")
    draws = xarray.load_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf").r
    assert draws.dims == ("chain", "draw")
    stored = se.load_result(tmp_path / "fit.nc")
    np.testing.assert_array_equal(stored.draws["r"], draws)
    pyplot.close(stored.plot())
    end = se.study(stored.model, outcomes={"end": "final(X)"}, t_end=4, paths=4096)
    assert end.outcomes["baseline"]["end"]["sd"] == pytest.approx(np.hypot(4 * sd, 1), rel=0.08)
    with pytest.warns(se.AccuracyWarning, match="not converged"):
        assert not se.fit(load(WALK), DATA, posterior=True, particles=64, draws=20).converged


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "name"), [("nuts", "NUTS"), ("auto", "Metropolis-Hastings")])
def test_the_boarding_school(tmp_path, sampler, name):
    (tmp_path / "flu.csv").write_text(example_text("boarding_school"))
    fit = se.fit(se.models.sir(sigma=0, k=0.2), tmp_path / "flu.csv", sampler=sampler, **SCHOOL)
    assert_near(fit, SCHOOL_TRUTH)
    assert fit.record["sampler"] == name
    with pytest.warns(se.AccuracyWarning, match="no endemic equilibrium"):
        found = se.threshold(fit.model).record["posterior"]
    ratio = fit.draws["beta"] / fit.draws["gamma"]
    assert found["r0"]["sd"] == pytest.approx(ratio.std(), rel=0.15)
    assert found["chance_of_persisting"] == 1


@pytest.mark.slow
def test_a_curved_posterior_is_left_to_nuts(load):
    text = """
    parameters = { a = 0.1, b = 0.1 }
    initial = { X = 1 }
    equations = { dX = "0 dt" }
    observe = { x = "normal(b - a**2, 0.5)" }
    priors = { a = "normal(0, 1)", b = "normal(0, 3)" }
    run = { dt = 1, solver = "euler" }
    """
    fit = se.fit(load(textwrap.dedent(text)), {"t": [1], "x": [0.0]}, posterior=True)
    assert fit.record["sampler"] == "NUTS"
    a = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(a) * stats.norm.pdf(a**2, scale=np.hypot(3, 0.5))
    assert fit.posterior["a"]["sd"] == pytest.approx(np.average(a**2, weights=weights) ** 0.5, 0.1)


@pytest.mark.slow
def test_the_chance_of_extinction_over_a_posterior(load):
    text = WALK.replace("X = 0", "X = 1").replace(
        'signed = ["X"]', 'signed = ["X"]\ninfected = ["X"]'
    )
    fit = se.fit(load(text), {"t": [1], "x": [1.2]}, posterior=True, particles=64)
    found = se.extinction_probability(fit.model, 0.5, t_end=1, dt=0.02).record["posterior"]
    r = fit.draws["r"]
    truth = stats.norm.cdf(-1 - 2 * r) + np.exp(-4 * r) * stats.norm.cdf(2 * r - 1)
    assert found["mean"] == pytest.approx(truth.mean(), abs=4 * found["stderr"])
    assert found["sd"] == pytest.approx(truth.std(), rel=0.15)


@pytest.mark.slow
def test_a_rare_extinction_over_a_posterior(load):
    text = WALK.replace("X = 0", "X = 2").replace("normal(0, 1)", "normal(1, 0.05)")
    fit = se.fit(load('infected = ["X"]' + text), {"t": [1], "x": [3]}, posterior=True)
    with warnings.catch_warnings(action="ignore", category=se.AccuracyWarning):
        found = se.extinction_probability(fit.model, 0.5, t_end=2, dt=0.02).record["posterior"]
    r = fit.draws["r"]
    chances = stats.norm.cdf(np.array([-1.5 - 2 * r, 2 * r - 1.5]) / 0.5**0.5)
    truth = (chances[0] + np.exp(-12 * r) * chances[1]).mean()
    assert found["mean"] == pytest.approx(truth, abs=3 * found["stderr"])
    assert found["stderr"] < truth / 3


@pytest.mark.slow
def test_eyam_through_the_filter(load):
    fit = se.fit(load(EYAM_MODEL), EYAM, posterior=True, solver="exact")
    assert_near(fit, {"alpha": (3.218, 0.292), "beta": (0.01969, 0.0018)})
