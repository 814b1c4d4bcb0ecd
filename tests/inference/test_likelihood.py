from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import stochepi_jax as se
from stochepi_jax._io.examples import example_text
from tests.support import assert_estimates, gbm

OUTBREAKS = Path(__file__).parents[3] / "shared" / "data" / "outbreaks"
OU = """
signed = ["X"]
[parameters]
a = 0.7
s = 0.9
r = 0.5
[initial]
X = 1
[equations]
dX = "-a*X dt + s dB"
[observe]
x = "normal(X, r)"
"twice" = "normal(2*X, 1)"
[run]
dt = 0.05
"""
RANDOM = np.random.default_rng(0)
TIMES = np.cumsum(RANDOM.uniform(0.2, 1.3, 20))
SEEN = np.where(RANDOM.uniform(size=(2, 20)) < 0.2, np.nan, RANDOM.normal(size=20) * [[0.9], [1.5]])
SERIES = se.Data(TIMES, {"x": SEEN[0], "twice": SEEN[1]})


def kalman(a, s, r):
    mean, variance, total = 1.0, 0.0, 0.0
    for gap, row in zip(np.diff(TIMES, prepend=0), SEEN.T, strict=True):
        keep = jnp.exp(-a * gap)
        mean, variance = keep * mean, keep**2 * variance + s**2 * (1 - keep**2) / (2 * a)
        for x, factor, error in zip(row, (1, 2), (r, 1), strict=True):
            if np.isfinite(x):
                spread = factor**2 * variance + error**2
                total += jax.scipy.stats.norm.logpdf(x, factor * mean, spread**0.5)
                gain = variance * factor / spread
                mean, variance = mean + gain * (x - factor * mean), variance * (1 - gain * factor)
    return total


@pytest.mark.slow
def test_the_filter_and_its_gradient_agree_with_kalmans(load):
    model = load(OU)

    def ours(a, s, r, seed):
        changed = model.with_parameters(a=a, s=s, r=r)
        return se.log_likelihood(changed, SERIES, particles=8000, seed=seed).value

    found = se.log_likelihood(model, SERIES)
    assert found.method == "particle filter"
    exact, slopes = jax.value_and_grad(kalman, (0, 1, 2))(0.7, 0.9, 0.5)
    assert_estimates(found, exact)
    gradient = jax.grad(ours, (0, 1, 2))
    by_seed = np.array([gradient(0.7, 0.9, 0.5, seed) for seed in range(12)])
    stderr = by_seed.std(axis=0, ddof=1) / 12**0.5
    assert np.all(abs(by_seed.mean(axis=0) - slopes) < 4 * stderr)
    assert np.all(stderr < 0.15)
    under_jit = np.array(jax.jit(gradient)(0.7, 0.9, 0.5, 0))
    assert np.all(abs(under_jit - slopes) < 4 * by_seed.std(axis=0, ddof=1))


@pytest.mark.slow
def test_a_noisy_fit_finds_kalmans_maximum_and_its_curvature(load):
    best = minimize_scalar(lambda s: -float(kalman(0.7, s, 0.5)), bounds=(0.1, 5)).x
    stderr = float(-jax.grad(jax.grad(lambda s: kalman(0.7, s, 0.5)))(best)) ** -0.5
    fit = se.fit(load(OU).with_parameters(s=4), SERIES, ["s"])
    assert fit.converged
    assert fit.parameters.s.value == pytest.approx(best, abs=0.2 * stderr)
    assert fit.parameters.s.stderr == pytest.approx(stderr, rel=0.2)


def test_totals_start_again_at_each_observation_even_off_the_grid(load):
    model = load(
        '[initial]\nS = 100\n[flows]\ndeath = "S -> : 0.3*S"\n[observe]\nn = "poisson(death)"'
    )
    times, counts = np.array([0.333, 1.0, 2.718, 3.0]), np.array([9, np.nan, 31, 2])
    found = se.log_likelihood(model, se.Data(times, {"n": counts}))
    expected = stats.poisson.logpmf(counts, -np.diff(100 * np.exp(-0.3 * np.r_[0, times])))
    assert (found.method, found.record["paths"]) == ("deterministic", 1)
    assert found.value == pytest.approx(np.nansum(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "arguments", "peer"),
    [
        ("negbin", (12.5, 3.0), stats.nbinom(3, 3 / 15.5)),
        ("poisson", (12.5,), stats.poisson(12.5)),
        ("binomial", (30.0, 0.4), stats.binom(30, 0.4)),
        ("normal", (12.5, 3.0), stats.norm(12.5, 3)),
        ("lognormal", (12.5, 0.3), stats.lognorm(0.3, scale=12.5)),
    ],
)
def test_laws_match_scipy(kind, arguments, peer):
    law = se.Law(kind, *[print] * len(arguments))
    expected = peer.logpmf(9) if hasattr(peer, "logpmf") else peer.logpdf(9)
    assert law.log_density(9.0, *arguments) == pytest.approx(expected, abs=1e-4)
    drawn = law.draw(np.random.default_rng(0), *(np.full(40_000, x) for x in arguments))
    assert abs(drawn.mean() - peer.mean()) < 4 * peer.std() / 200
    assert drawn.std() == pytest.approx(peer.std(), rel=0.03)


def test_a_collapse_names_the_observation():
    data = se.Data(np.array([1.0, 2.0]), {"n": np.array([1.0, 500])})
    with pytest.warns(se.AccuracyWarning, match=r"zero from observation 2 \(2.0\), where n is 500"):
        found = se.log_likelihood(se.models.sir(sigma=0), data, observe={"n": "binomial(I, 0.5)"})
    assert found.value == -np.inf


@pytest.mark.heavy
def test_transitions_far_apart_are_not_biased():
    # A step of Euler's over such an interval would make s 40% too small.
    model = se.Model(
        lambda t, y, p: {"X": -y.X},
        lambda t, y, p: {"B": {"X": p.s}},
        {"s": 3.0},
        {"X": 0.0},
        signed=["X"],
    )
    shocks = np.random.default_rng(1).normal(size=400) * ((1 - np.exp(-2)) / 2) ** 0.5
    path = [0.0]
    for shock in shocks:
        path.append(path[-1] * np.exp(-1) + shock)
    fit = se.fit(model, se.Data(np.arange(401.0), {"X": np.array(path)}), ["s"], dt=0.1)
    exact = (np.mean(shocks**2) / ((1 - np.exp(-2)) / 2)) ** 0.5
    assert fit.record["method"] == "transition"
    assert fit.parameters.s.value == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_fewer_noises_than_compartments():
    truth = se.models.siqs()
    run = se.simulate(
        truth, t_end=20, saves=101, paths=1, dt=0.002, solver="milstein", float64=True
    )
    data = se.Data(run.t, {name: run.kept[name][0] for name in run.names})
    fit = se.fit(
        truth.with_parameters(sigma=0.3, rho=0.6), data, ["sigma", "rho"], dt=0.05, starts=1
    )
    assert_estimates(fit.parameters.sigma, 0.1)
    assert_estimates(fit.parameters.rho, 0.3)


def test_a_column_needs_a_law_or_the_whole_state():
    table = {"t": [1, 2], "cases": [3, 4]}
    with pytest.raises(se.InputError, match='--observe "cases ~ negbin'):
        se.log_likelihood(gbm(), table)
    with pytest.raises(se.InputError, match="did you mean 'negbin'"):
        se.log_likelihood(gbm(), table, observe={"cases": "negbim(I, 1)"})


@pytest.mark.skipif(not OUTBREAKS.is_dir(), reason="the cholera data are not beside this checkout")
@pytest.mark.heavy
def test_dhaka_cholera_at_the_published_estimate(tmp_path):
    (tmp_path / "cholera.toml").write_text(example_text("cholera"))
    model = se.load_model(tmp_path / "cholera.toml", OUTBREAKS / "dhaka_cholera_covariates.csv")
    found = se.log_likelihood(
        model, OUTBREAKS / "dhaka_cholera_deaths.csv", particles=5000, replicates=4
    )
    assert found.value == pytest.approx(-3748.6, abs=1.5)
