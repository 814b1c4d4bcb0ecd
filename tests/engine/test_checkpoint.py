import errno
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._base.errors import Stopped
from stochepi_jax._inference.optimise.objective import Objective
from stochepi_jax._montecarlo.ensemble import time_series
from stochepi_jax._montecarlo.estimates import estimator
from stochepi_jax._montecarlo.reducers import histograms
from stochepi_jax._montecarlo.reducers.moments import Moments
from stochepi_jax._montecarlo.runner import Outcome
from stochepi_jax._runtime import checkpoint
from stochepi_jax._runtime.workers import batches
from tests.support import gbm, ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
SMALL = {"t_end": 1, "solver": "euler", "paths": 20_000, "tile": 1024, "saves": 3}
STORED = Path(__file__).parent.parent / "io" / "stored" / "simulate-1.checkpoint"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.checkpoint"


def signalling(number, after):
    calls = iter(range(10**6))
    return lambda *_: next(calls) == after and signal.raise_signal(number)


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x: calls.append(0) or original(*x))
    return calls


def assert_same(a, b):
    for name, array in a.arrays.items():
        np.testing.assert_array_equal(array, b.arrays[name])


@pytest.mark.parametrize(("number", "paths"), [(signal.SIGTERM, 20_000), (signal.SIGINT, 16_000)])
def test_a_signal_saves_and_the_rest_runs_on_other_devices(file, monkeypatch, number, paths):
    options = SMALL | {"paths": paths, "per_path": True}
    whole = se.simulate(gbm(), **options)
    calls = counting(monkeypatch, time_series, "trajectories")
    with pytest.raises(Stopped, match="the work so far"):
        se.simulate(gbm(), checkpoint=file, progress=signalling(number, 2), devices=1, **options)
    assert 3 <= len(calls) < paths // 1024
    assert_same(whole, se.simulate(gbm(), checkpoint=file, devices=3, **options))
    assert len(calls) == -(-paths // 1024)


def test_batches_that_share_a_launch_give_the_same_digits(monkeypatch):
    # Some paths overflow, so their launches run again to take them out of the histograms.
    def drift(t, y, p):
        return {"X": 1e30 * (y.X > 4) * y.X**2}

    model = se.Model(drift, lambda t, y, p: {"B": {"X": y.X / 2}}, {}, {"X": 1.0})
    options = {"t_end": 1, "solver": "euler", "paths": 50_001, "saves": 3, "per_path": True}
    calls = counting(monkeypatch, time_series, "trajectories")
    together = se.simulate(model, devices=1, **options)
    launches = len(calls)
    monkeypatch.setattr(time_series, "_WORK_IN_A_LAUNCH", 0)
    assert_same(together, se.simulate(model, devices=1, **options))
    assert 0 < together.failed_paths < 1000
    assert launches < len(calls) - launches


@pytest.mark.heavy
@pytest.mark.parametrize(
    "run",
    [
        lambda **x: se.extinction_probability(gbm(), 0.5, t_end=2, paths=40_000, **x),
        lambda **x: se.sweep("lyapunov", gbm(), {"s": np.linspace(0, 1, 30)}, t_end=2, **x),
    ],
    ids=["extinction", "sweep"],
)
def test_estimates_resume_without_repeating_work(file, monkeypatch, run):
    calls = counting(monkeypatch, estimator, "sample_forward")
    whole, needed = run(), len(calls)
    with pytest.raises(Stopped):
        run(checkpoint=file, progress=signalling(signal.SIGTERM, 1), devices=1)
    assert needed < len(calls) < 2 * needed
    resumed = run(checkpoint=file)
    np.testing.assert_array_equal([resumed.value, resumed.stderr], [whole.value, whole.stderr])
    assert len(calls) == 2 * needed


@pytest.mark.slow
def test_a_fit_resumes(file, monkeypatch):
    def run(**more):
        data = {"t": [1, 2, 3, 4], "x": [1.2, 1.1, 1.6, 1.5]}
        settings = {"observe": {"x": "normal(I, 0.2)"}, "particles": 64, "solver": "euler"}
        return se.fit(gbm(s=0.1), data, ["r"], dt=0.25, **settings, **more).parameters["r"]

    calls = counting(monkeypatch, Objective, "_compute")
    whole, needed = run(), len(calls)
    with pytest.raises(Stopped):
        run(checkpoint=file, progress=signalling(signal.SIGTERM, 20))
    resumed = run(checkpoint=file, devices=1)
    assert (resumed.value, resumed.stderr) == (whole.value, whole.stderr)
    assert len(calls) == 2 * needed


def _other(t, y, p):
    return {"I": 2 * p.r * y.I}


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (gbm(), {"seed": 1}, "seed was 0, and is now 1"),
        (gbm(), {"paths": 30_000}, "paths was 20000"),
        (gbm(s=0.4), {}, "parameter s was 0.5"),
        (se.Model(_other, None, {"r": 0.1, "s": 0.5}, {"I": 1}, infected=["I"]), {}, "changed"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_untouched(file, model, changes, message):
    se.simulate(gbm(), checkpoint=file, **SMALL)
    content = file.read_bytes()
    with pytest.raises(se.InputError, match=message):
        se.simulate(model, checkpoint=file, **SMALL | changes)
    assert file.read_bytes() == content


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x[:-1], "damaged"),
        (lambda x: x[:900] + bytes([x[900] ^ 1]) + x[901:], "damaged"),
        (lambda x: b"t,cases", "no checkpoint"),
        (lambda x: x.replace(b"checkpoint 1", b"checkpoint 3"), "upgrade"),
    ],
)
def test_a_damaged_file_is_refused_and_untouched(file, spoil, message):
    file.write_bytes(content := spoil(STORED.read_bytes()))
    with pytest.raises(se.InputError, match=message):
        se.simulate(gbm(), checkpoint=file, **SMALL)
    assert file.read_bytes() == content


def test_a_checkpoint_of_format_1_still_resumes(file, monkeypatch):
    whole, calls = se.simulate(gbm(), **SMALL), counting(monkeypatch, time_series, "trajectories")
    file.write_bytes(STORED.read_bytes())
    resumed = se.simulate(gbm(), checkpoint=file, **SMALL)
    assert 0 < len(calls) < 20
    np.testing.assert_allclose(resumed.mean["I"], whole.mean["I"], rtol=1e-6)
    np.testing.assert_allclose(resumed.quantile(0.9)["I"], whole.quantile(0.9)["I"], rtol=1e-4)


def test_a_full_disk_loses_nothing(file, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    file.write_bytes(STORED.read_bytes())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="not saved.*No space left"):
        assert se.simulate(gbm(), checkpoint=file, **SMALL).paths == 20_000
    assert [each.read_bytes() for each in file.parent.iterdir()] == [STORED.read_bytes()]


def test_paths_beyond_32_bits_are_counted_and_have_noise_of_their_own(file, monkeypatch):
    """A checkpoint stands in for the first 2^32 - 1000 paths."""
    skipped, options = 2**32 - 1000, SMALL | {"paths": 2**32 + 2048}
    recall, seen, run = checkpoint.Checkpoint.recall, [], time_series.TimeSeries.simulate

    def nearly_done(self, key, otherwise):
        if not key.startswith("ensemble"):
            return recall(self, key, otherwise)
        ((summary, health),) = otherwise[1]
        summary = summary._replace(moments=Moments(skipped, *np.ones((4, 3, 1))))
        return skipped, [Outcome(summary, health._replace(paths=skipped))]

    def watched(self, paths):
        seen.append((paths, found := run(self, paths)))
        return found

    monkeypatch.setattr(checkpoint.Checkpoint, "recall", nearly_done)
    monkeypatch.setattr(time_series.TimeSeries, "simulate", watched)
    found = se.simulate(gbm(), devices=1, **options)
    assert (found.paths, found.failed_paths) == (2**32 + 2048, 0)
    assert found.stderr["I"][-1] == pytest.approx(found.sd["I"][-1] / 2**16)
    assert [paths for paths, _ in seen] == list(batches(2**32 + 2048, 1024, skipped))
    assert seen[1][0].start == 2**32
    monkeypatch.undo()
    first = se.simulate(gbm(), **SMALL).kept["I"][:, -1]
    assert not np.isin(first, seen[1][1][0].final["I"]).any()


def test_histograms_start_afresh_before_a_count_can_overflow(monkeypatch):
    whole = se.simulate(gbm(), **SMALL)
    monkeypatch.setattr(histograms, "_MOST_COUNTED", 3000)
    assert_same(whole, se.simulate(gbm(), **SMALL))
