"""The tuning for a GPU, run on the CPU."""

import dataclasses
import os
import subprocess
import sys
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._analysis.long_run import survival
from stochepi_jax._base.xla import written_out
from stochepi_jax._inference.optimise import iterated
from stochepi_jax._inference.optimise.objective import Objective
from stochepi_jax._inference.optimise.transform import Transform
from stochepi_jax._inference.problem import Problem
from stochepi_jax._montecarlo.estimates import estimator
from stochepi_jax._solve import tuning
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
SHARDED = """
import sys, stochepi_jax as se
from stochepi_jax._solve import tuning
from tests.support import gbm
tuning.CPU = tuning.GPU
se.simulate(gbm(), devices=4, **eval(sys.argv[1])).save(sys.argv[2])
"""


@pytest.mark.slow
def test_bursts_of_steps_give_the_same_paths_and_estimates(monkeypatch):
    def run():
        # Seven steps between saved times, so bursts begin and end anywhere in a pair.
        size = {"t_end": 0.7, "saves": 11, "paths": 256, "keep": 256, "float64": True}
        paths = se.simulate(se.models.sis(sigma=0.025), dt=0.01 / 8, **size)
        risk = se.extinction_probability(gbm(), 0.5, t_end=2, paths=2048, solver="euler")
        return [*paths.kept["I"].ravel(), *paths.step_error["I"], risk.value, risk.step_error]

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_a_run_that_is_sharded_over_devices_gives_the_same_result(tmp_path):
    options = {"t_end": 1, "solver": "euler", "paths": 19_000, "tile": 1024, "saves": 3}
    options |= {"per_path": True, "keep": 2000}
    command = [sys.executable, "-c", SHARDED, repr(options), tmp_path / "run.nc"]
    subprocess.run(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"}, check=True)
    sharded = se.load_result(tmp_path / "run.nc")
    for name, array in se.simulate(gbm(), **options).arrays.items():
        np.testing.assert_allclose(sharded.arrays[name], array, rtol=2e-4, err_msg=name)


@pytest.mark.slow
def test_many_batches_in_a_launch_give_the_same_answers(monkeypatch):
    model, size = se.models.sis(sigma=0.02), {"t_end": 1, "dt": 0.01, "solver": "euler"}

    def run():
        rare = se.extinction_probability(model, 3, paths=30_000, method="splitting", **size)
        points, level = {"sigma": [0.01, 0.02, 0.025]}, 0.8 * model.initial["I"]
        swept = se.sweep("extinction_probability", model, points, level=level, paths=1500, **size)
        law = se.stationary(model, paths=5000, **size).mean["I"]
        paths = se.simulate(model, paths=16_000, saves=3, float64=True, **size)
        estimates = [rare.value, rare.stderr, rare.step_error, law.value, law.step_error]
        return np.r_[estimates, swept.value, swept.step_error, paths.step_error["I"]]

    usual = run()
    assert all(0 < x < 1 for x in (usual[0], *usual[5:8]))
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("float64", [False, True])
def test_passes_that_are_written_out_give_the_loop_and_its_slopes(float64):
    def run(loop, rate, y):
        def body(k, batch):
            y, total = batch
            # The root has no finite slope at 0, so a zero tangent must stay out of it.
            season = jnp.sqrt(k - 2.0) + rate * jnp.cos(k * rate)
            return jnp.where(k % 3 > 0, y * season + total, y - k), total + rate * k

        return loop(body, jnp.int32(2), (y, jnp.zeros_like(rate)))[0]

    def found(loop):
        def with_slope(rate):
            return jax.jvp(lambda x: run(loop, x, jnp.linspace(1, 2, 7)), (rate,), (rate,))

        return jax.jit(jax.vmap(with_slope))(jnp.array([0.3, -1.1]))

    with jax.enable_x64(float64):
        plain = found(lambda body, first, batch: jax.lax.fori_loop(first, first + 5, body, batch))
        together = found(lambda body, first, batch: written_out(body, 5, 7, first, batch))
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(together, plain, rtol=1e-12 if float64 else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ages", "places", "delay", "events", "gamma", "lockdown"])
def test_each_kind_of_model_has_the_same_paths(name, monkeypatch):
    model = se.load_model(resources.files("stochepi_jax") / "examples" / f"{name}.toml")

    def run():
        kept = se.simulate(model, paths=32, keep=32, saves=8, float64=True).kept
        return np.array([kept[compartment] for compartment in model.compartments])

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    # A count may differ by one where rounding falls the other way, and that path then parts.
    agree = np.isclose(run(), usual, rtol=1e-5, atol=1e-7 * usual.max())
    assert agree.mean() > 0.9 if name in ("ages", "gamma") else agree.all()


@pytest.mark.slow
def test_the_batches_with_twins_share_their_launches(monkeypatch):
    def run():
        size = {"t_end": 0.2, "dt": 0.1, "paths": 2**17, "devices": 1}
        found = se.extinction_probability(gbm(), 0.9, method="plain", solver="euler", **size)
        return found.value, found.stderr, found.step_error

    usual, twins, launch = run(), [], estimator.sample_forward

    def watched(kernel, inputs, directions, request):
        twins.extend([request.with_half_step] * (kernel.width > 1))
        return launch(kernel, inputs, directions, request)

    monkeypatch.setattr(estimator, "sample_forward", watched)
    monkeypatch.setattr(tuning, "CPU", dataclasses.replace(tuning.GPU, most_paths=2**13))
    np.testing.assert_allclose(run(), usual, rtol=1e-7)
    assert len(twins) >= 8
    assert 0 < sum(map(np.any, twins)) <= len(twins) // 2 + 1


def watch(monkeypatch, module, name):
    """How many runs each launch of a kernel holds. Its last argument is their stream."""
    widths, launch = [], getattr(module, name)

    def watched(*arguments):
        widths.append(len(arguments[-1].first_path))
        return launch(*arguments)

    monkeypatch.setattr(module, name, watched)
    return widths


@pytest.mark.slow
def test_groups_of_survivors_share_their_launches(monkeypatch):
    model = se.models.sis(sigma=0.03)

    def run():
        size = {"t_end": 0.5, "dt": 0.002, "paths": 13 * 2048, "solver": "euler", "devices": 1}
        found = se.extinction_probability(model, 1, mean_time=True, **size).mean_time
        return found.value, found.stderr, found.step_error

    usual, widths = run(), watch(monkeypatch, survival, "follow_survivors")
    assert np.isfinite(usual).all()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-6)
    assert max(widths) >= 12


@pytest.mark.slow
@pytest.mark.parametrize("room", [2, 8])
def test_the_swarms_of_iterated_filtering_share_their_launches(monkeypatch, room):
    data = {"t": [1, 2, 3, 4], "in_bed": [3, 8, 26, 76]}
    size = {"observe": {"in_bed": "poisson(I)"}, "particles": 64, "float64": True, "devices": 1}
    model = se.models.sir(sigma=0.2)

    def run():
        problem = Problem.of(model, data, size, ("beta", "gamma"))
        transform = Transform.of(problem.model, ("beta", "gamma"))
        starts = transform.start + np.array([[0.0], [0.3], [-0.2]])
        return iterated.maximize_by_iterated_filtering(Objective(problem, transform), starts)

    ends, history = run()
    widths = watch(monkeypatch, iterated, "_pass")
    monkeypatch.setattr(tuning, "CPU", dataclasses.replace(tuning.GPU, filter_paths=64 * room))
    together = run()
    np.testing.assert_allclose(together[0], ends, rtol=1e-5)
    np.testing.assert_allclose(together[1], history, rtol=1e-5)
    assert set(widths) == {min(room, 3)}


@pytest.mark.slow
def test_estimates_with_groups_are_the_same_where_guards_act(monkeypatch):
    flows = {
        "infection": se.Flow("S", "I", lambda t, y, p: p.beta * y.S * (p.C @ y.I) / 100),
        "recovery": se.Flow("I", "S", lambda t, y, p: y.I),
    }
    parts = {"groups": {"age": 3}, "infected": ["I"], "noise": {"beta": 0.9}}
    given = {"beta": 0.8, "C": np.tri(3) + 0.1}, {"S": 95, "I": 5}
    model = se.Model.from_flows(flows, *given, **parts)
    data, law = {"t": [1, 2, 3, 4], "ill": [14, 17, 12, 20]}, {"ill": "poisson(sum(I) + 0.1)"}

    def run():
        risk = se.extinction_probability(model, 1, t_end=2, dt=0.02, paths=5000)
        fit = se.log_likelihood(model, data, observe=law, particles=256, dt=0.05, float64=True)
        return [(x.value, x.stderr, x.step_error) for x in (risk, fit)]

    usual = run()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    np.testing.assert_allclose(run(), usual, rtol=1e-6)
