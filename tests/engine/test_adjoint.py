"""Gradients of estimates in reverse mode, against forward mode on the same paths."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._montecarlo.estimates import estimator, sampling
from stochepi_jax._solve import tuning
from stochepi_jax._solve.reverse.adjoint import Memory
from tests.support import ignore_accuracy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(ignore_accuracy)]
PULSE = """
[parameters]
beta = 1.5
start = 0.83
cut = 0.4
sigma = 0.1
I0 = 0.1
[initial]
I = "I0"
[define]
b = "beta*(1 + 0.3*sin(3*t))*where(t > start, 1 - cut, 1)"
[flows]
infection = "-> I: b*I*(1 - I)"
recovery = "I -> : I"
[noise]
beta = "sigma"
"""


def both_ways(monkeypatch, gradient):
    found = []
    for most_forward in (1000, 1):
        monkeypatch.setattr(estimator, "MOST_FORWARD", most_forward)
        found.append(gradient())
    return found


@pytest.mark.parametrize(("slots", "dt"), [(64, 0.01), (4, 0.0013)])
def test_a_mean_with_a_moving_switch_and_any_size_of_stack(monkeypatch, load, slots, dt):
    monkeypatch.setattr(sampling, "memory_for", lambda *_: Memory(slots=slots, kept=True))
    model, size = load(PULSE), {"t_end": 2, "dt": dt, "paths": 32 * slots, "solver": "euler"}

    def mean(p):
        return se.expectation(model.with_parameters(p), lambda y: y.I**2, **size).value

    forward, reverse = both_ways(monkeypatch, lambda: jax.grad(mean)(dict(model.parameters)))
    assert all(forward.values())
    for name, value in forward.items():
        assert float(reverse[name]) == pytest.approx(float(value), rel=2e-3), name


@pytest.mark.parametrize(("paths", "antithetic"), [(3, False), (993, False), (100, True)])
def test_a_short_last_batch_weighs_only_as_its_paths_do(monkeypatch, paths, antithetic):
    model, names = se.models.sis(), ("beta", "gamma", "sigma")
    size = {"t_end": 0.5, "dt": 0.01, "paths": paths, "antithetic": antithetic}

    def mean(p):
        return se.expectation(model.with_parameters(p), lambda y: y.I, **size).value

    given = {name: float(model.parameters[name]) for name in names}
    forward, reverse = both_ways(monkeypatch, lambda: jax.grad(mean)(given))
    for name, value in forward.items():
        assert float(reverse[name]) == pytest.approx(float(value), rel=1e-4), name


def test_a_heavy_tail_from_noise_at_zero_does_not_hide_in_the_batches(monkeypatch):
    # The mean is linear in the inflow, whatever the noise. Paths touch zero again and again.
    model = se.Model(
        lambda t, y, p: {"I": p.inflow - p.gamma * y.I},
        lambda t, y, p: {"B": {"I": p.sigma * jnp.sqrt(jnp.maximum(y.I, 0))}},
        {"inflow": 0.05, "gamma": 1.0, "sigma": 1.0},
        {"I": 0.3},
    )
    monkeypatch.setattr(estimator, "MOST_FORWARD", 1)

    def mean(p, seed):
        size = {"t_end": 2, "dt": 0.02, "paths": 4096, "seed": seed}
        return se.expectation(model.with_parameters(p), lambda y: y.I, **size).value

    for seed in range(20):
        with warnings.catch_warnings(record=True, action="always") as warned:
            slope = jax.grad(mean)(dict(model.parameters), seed)["inflow"]
        assert warned or slope == pytest.approx(1 - np.exp(-2), rel=0.2), seed


def test_an_exponent_has_its_closed_form_in_every_parameter():
    # The exponent of sis is beta N - mu - gamma - (sigma N)²/2.
    model = se.models.sis()
    p = model.parameters
    truth = {"beta": p.N, "mu": -1, "gamma": -1, "sigma": -p.sigma * p.N**2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimator, "MOST_FORWARD", 1)
        found = se.lyapunov(model, gradient=list(truth)).gradient
    for name, value in truth.items():
        assert found[name].value == pytest.approx(value, rel=2e-3, abs=4 * found[name].stderr)


def test_a_chance_of_extinction_with_its_error_bars(monkeypatch):
    model, size = se.models.sis(sigma=0.02), {"t_end": 1, "dt": 0.005, "paths": 4096}

    def gradient():
        own = {"gradient": ["beta", "sigma"], "method": "plain", "solver": "euler"}
        return se.extinction_probability(model, 0.8 * model.initial["I"], **own, **size).gradient

    forward, reverse = both_ways(monkeypatch, gradient)
    for name, one in forward.items():
        assert reverse[name].value == pytest.approx(one.value, rel=1e-4)
        # Sixteen batches tell an error bar to about a fifth.
        assert 0.4 < reverse[name].stderr / one.stderr < 2
        assert np.isfinite(reverse[name].step_error)


def test_batches_that_go_back_together_give_what_each_does_alone(monkeypatch):
    # Guards act in some batches, and the last launch is not full.
    model, size = se.models.sis(sigma=0.035), {"t_end": 0.5, "dt": 0.01, "paths": 2200}
    widths, launch = set(), sampling.gradients_of_batch

    def watched(kernel, *rest):
        widths.add(kernel.width)
        return launch(kernel, *rest)

    def run():
        own = {"gradient": ["beta", "sigma"], "method": "plain", "devices": 1}
        found = se.extinction_probability(model, 0.5 * model.initial["I"], **own, **size)
        return [(x.value, x.stderr, x.step_error) for x in (found, *found.gradient.values())]

    monkeypatch.setattr(estimator, "MOST_FORWARD", 1)
    with monkeypatch.context() as patch:
        patch.setattr(estimator, "_MOST_IN_REVERSE", 1)
        alone = run()
    monkeypatch.setattr(sampling, "gradients_of_batch", watched)
    assert np.all(alone)
    for device in (tuning.CPU, tuning.GPU):
        monkeypatch.setattr(tuning, "CPU", device)
        widths.clear()
        np.testing.assert_allclose(run(), alone, rtol=1e-5)
        assert max(widths) >= 4


@pytest.mark.parametrize("name", ["sir_saturated", "sir_mutation"])
def test_an_odd_number_of_steps_with_seasons_or_several_noises(monkeypatch, name):
    model = se.load_model(name)
    size = {"t_end": 0.33, "dt": 0.01, "paths": 256, "float64": True}

    def mean(p):
        return se.expectation(model.with_parameters(p), lambda y: y.S**2, **size).value

    with jax.enable_x64():
        forward, reverse = both_ways(monkeypatch, lambda: jax.grad(mean)(dict(model.parameters)))
    for key, value in forward.items():
        assert float(reverse[key]) == pytest.approx(float(value), rel=1e-6, abs=1e-12), key
