"""Saved or compiled work never answers for another model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._runtime import resuming
from tests.released.runs import switching
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
RATE = 1.0
SHORT = {"t_end": 1, "dt": 0.01, "paths": 1, "saves": 2, "solver": "euler"}


def test_a_checkpoint_is_refused_for_another_switching_rate(tmp_path):
    def run(rate, **more):
        return se.simulate(switching(rate), t_end=2, paths=256, saves=2, **more).mean["X"][-1]

    file = tmp_path / "run"
    first, saved = run(0.1, checkpoint=file), file.read_bytes()
    with pytest.raises(se.InputError, match="the model's regimes changed"):
        run(9.0, checkpoint=file)
    assert file.read_bytes() == saved
    assert run(0.1, checkpoint=file) == first


def test_a_fits_checkpoint_is_refused_for_another_law(tmp_path):
    model = se.Model(lambda t, y, p: {"X": -p.a * y.X}, parameters={"a": 0.5}, initial={"X": 8.0})
    times = np.arange(1.0, 7)
    data = se.Data(times, {"x": 4 * np.exp(-0.3 * times)})

    def fitted(share, **more):
        law = se.Law("normal", lambda t, y, p: share * y.X, lambda t, y, p: 0.2)
        return (
            se.fit(model, data, ["a"], starts=1, observe={"x": law}, **more).parameters["a"].value
        )

    assert fitted(0.5, checkpoint=tmp_path / "fit") == pytest.approx(0.3, abs=1e-3)
    with pytest.raises(se.InputError, match="the observation laws changed"):
        fitted(1.0, checkpoint=tmp_path / "fit")


def test_an_expectation_follows_an_array_inside_an_inner_jit():
    def weighted(weight):
        weights = jnp.array([weight, 0.0], jnp.float32)
        cost = jax.jit(lambda x: jnp.polyval(weights.astype(x.dtype), x))
        return se.expectation(gbm(), lambda y: cost(y.I), t_end=0.1, paths=256).value

    assert weighted(100.0) == pytest.approx(100 * weighted(1.0), rel=1e-5)


def test_compiled_code_follows_a_global_and_an_array_that_change(monkeypatch):
    shares = np.array([1.0, 0.0])
    model = se.Model(lambda t, y, p: {"X": RATE * jnp.sum(shares)}, initial={"X": 0.0})
    found = [se.simulate(model, **SHORT).mean["X"][-1]]
    monkeypatch.setitem(globals(), "RATE", 2.0)
    found += [se.simulate(model, **SHORT).mean["X"][-1]]
    shares[1] = 2.0
    found += [se.simulate(model, **SHORT).mean["X"][-1]]
    assert found == pytest.approx([1, 2, 6], rel=1e-5)


def test_what_has_no_fingerprint_is_not_reused(tmp_path):
    def drift(t, y, p):
        return {"X": jax.pure_callback(np.ones_like, y.X, y.X, vmap_method="broadcast_all")}

    model, file = se.Model(drift, initial={"X": 0.0}), tmp_path / "run"
    with pytest.warns(UserWarning, match="no checkpoint is kept.*calls back to Python"):
        run = se.simulate(model, **SHORT, checkpoint=file)
    assert run.mean["X"][-1] == pytest.approx(1, rel=1e-5)
    assert not file.exists()


def test_work_by_an_earlier_method_starts_again_and_by_a_later_one_is_refused(
    tmp_path, monkeypatch
):
    def run():
        return se.simulate(gbm(), t_end=0.1, paths=256, checkpoint=tmp_path / "run").mean["I"][-1]

    first = run()
    with monkeypatch.context() as patch:
        patch.setattr(resuming, "METHOD", resuming.METHOD + 1)
        with pytest.warns(UserWarning, match="the method has changed"):
            assert run() == first
    with pytest.raises(se.InputError, match="from a later release"):
        run()


def test_a_models_numpy_arrays_serve_both_precisions():
    rates, order = np.array([0.1, 0.2]), np.array([1, 0])

    def drift(t, y, p):
        return {"X": jnp.interp(t, np.arange(2.0), rates) + jnp.arange(2.0)[order] @ rates}

    model = se.Model(drift, initial={"X": 0.0})
    for float64 in (False, True, False):
        found = se.simulate(model, **SHORT, float64=float64).mean["X"][-1]
        assert found == pytest.approx(0.15 + 0.1, abs=1e-3)
