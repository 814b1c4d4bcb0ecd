"""The search for a top, on noisy surfaces whose top is known."""

import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._inference.optimise import maximize as search
from stochepi_jax._inference.optimise.objective import Found, Objective
from stochepi_jax._inference.optimise.transform import Transform
from stochepi_jax._inference.problem import Problem

FREE = ["beta", "gamma", "k"]
TOP = np.array([1.0, -1.5, 2.0])


def bowl(z):
    return -(((z - TOP) / [0.03, 0.1, 0.3]) ** 2).sum(axis=-1) / 2


def bent_ridge(z):
    x, y, w = np.moveaxis(z - TOP, -1, 0)
    return -(((x - 0.3 * y**2) / 0.05) ** 2 + (y / 0.8) ** 2 + (w / 0.2) ** 2) / 2


@pytest.fixture
def climb(monkeypatch):
    """Search a surface that stands in for the filter, with noise that falls with the particles."""

    def run(surface, seed, scatter=0.2, bias=0.0, **settings):
        random = np.random.default_rng(seed)

        def compute(objective, problem, probes):
            z, unit = probes.points, 1e-5 * np.eye(3)
            slopes = (surface(z[:, None] + unit) - surface(z[:, None] - unit)) / 2e-5
            noise = scatter * (2000 / problem.program.paths) ** 0.5 * random.normal(size=len(z))
            return Found(surface(z) + noise, slopes + bias)

        monkeypatch.setattr(Objective, "_compute", compute)
        transform = Transform.of(se.models.sir(), FREE)
        settings |= {"observe": {"n": "negbin(I, k)"}, "dt": 0.5}
        problem = Problem.of(transform.model, {"t": [1, 2], "n": [1, 2]}, settings, FREE)
        return search.maximize(Objective(problem, transform), 2, random)

    return run


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("surface", [bowl, bent_ridge])
def test_it_ends_near_the_top_and_knows_it(climb, surface, seed):
    found = climb(surface, seed)
    assert surface(found.summit.z) > -0.25
    assert found.agreed
    assert found.summit.level
    spread = np.sqrt(np.diag(np.linalg.inv(found.summit.information)))
    assert spread[1] == pytest.approx(0.1 if surface is bowl else 0.8, rel=0.35)


@pytest.mark.parametrize(("bias", "trusted"), [(0, True), (400, False)])
def test_a_gradient_is_used_only_while_it_agrees_with_differences(
    climb, monkeypatch, bias, trusted
):
    def iterate(objective, points):
        return points, [[] for _ in points]

    monkeypatch.setattr(search, "_CHEAP", 0)
    monkeypatch.setattr(search, "maximize_by_iterated_filtering", iterate)
    found = climb(bowl, 0, bias=bias)
    assert found.objective.trusts_gradient == trusted
    assert bowl(found.summit.z) > -0.1


def test_particles_grow_unless_the_user_chose_them(climb):
    found = climb(bowl, 0, scatter=5)
    assert found.objective.problem.program.paths > 30_000
    assert found.precise
    assert bowl(found.summit.z) > -0.5
    assert not climb(bowl, 0, scatter=5, particles=2000).precise


def test_a_top_that_only_one_start_finds_is_not_agreed_on(climb):
    start = Transform.of(se.models.sir(), FREE).start

    def needle(z):
        return np.maximum(bowl(z), 20 - (((z - start) / 0.01) ** 2).sum(axis=-1))

    found = climb(needle, 0)
    assert needle(found.summit.z) > 19
    assert not found.agreed
    assert found.runner_up == pytest.approx(20, abs=2)


@pytest.mark.slow
def test_a_start_that_is_rounded_is_fitted_without_its_gradient(load):
    model = load(
        'parameters = { share = 0.2, rate = 0.1 }\ninitial = { X = "round(5000*share)" }\n'
        'flows = { death = "X -> : rate*X" }\nobserve = { n = "normal(X, 10)" }'
    )
    times = np.arange(1.0, 9)
    fit = se.fit(model, se.Data(times, {"n": 3000 * np.exp(-0.3 * times)}), ["share", "rate"])
    assert fit.converged
    assert fit.parameters.share.value == pytest.approx(0.6, abs=0.001)
    assert fit.parameters.rate.value == pytest.approx(0.3, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "outlier", "particles"), [("particles", 0, 32), ("model", 40, 2000)]
)
def test_a_failure_names_its_cause(load, cause, outlier, particles):
    model = load(
        'signed = ["X"]\nparameters = { m = 1 }\ninitial = { X = 0 }\n'
        'equations = { dX = "(m - X) dt + dB" }\nobserve = { x = "normal(X, 0.3)" }\n'
        'run = { dt = 1, solver = "euler", discrete = true }'
    )
    seen = np.clip(np.random.default_rng(0).normal(size=400), -2.2, 2.2) + 1
    seen[7] += outlier
    with pytest.warns(se.AccuracyWarning) as caught:
        fit = se.fit(model, se.Data(np.arange(1.0, 401), {"x": seen}), ["m"], particles=particles)
    assert not fit.converged
    assert fit.failure["cause"] == cause
    assert any(f"the cause is the {cause}" in str(each.message) for each in caught)
    assert fit.loglik.value > fit.loglik_start.value - 3 * np.hypot(
        fit.loglik.stderr, fit.loglik_start.stderr
    )
