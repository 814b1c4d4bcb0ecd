"""What a release wrote opens whole, and resumes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import stochepi_jax as se
from stochepi_jax._runtime.checkpoint import Checkpoint
from tests.released.runs import CHECKPOINTS, ENSEMBLE, RESULTS, STORED, answer, outbreak
from tests.support import ignore_accuracy

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


def stored_json(name):
    return json.loads((STORED / f"{name}.json").read_text())


@pytest.mark.parametrize("name", [*(f"{x}-1" for x in (*RESULTS, "bench")), "fit-weekly-2"])
def test_a_result_opens_with_all_its_numbers(name, tmp_path):
    se.load_result(STORED / f"{name}.nc").save(tmp_path / "again.nc")
    result = se.load_result(tmp_path / "again.nc")
    for suffix in ("json", "csv"):
        result.save(tmp_path / f"now.{suffix}")
    then, now = stored_json(name), json.loads((tmp_path / "now.json").read_text())
    assert {key: now[key] for key in then} == then
    assert repr(result)
    assert result.conclusion()
    pyplot.close(result.plot())


@pytest.mark.parametrize("name", ["fit-1", "fit-dated-1", "fit-weekly-1", "fit-weekly-2"])
def test_a_fit_gives_its_model_and_its_forecast_again(name):
    fit, then = se.load_result(STORED / f"{name}.nc"), stored_json(name)
    assert dict(fit.model.parameters) == then["values"]
    again = fit.forecast(2)
    assert again.to_dict()["time"] == then["forecast"]["time"]
    np.testing.assert_allclose(again.values, fit.stored_forecast.values)


@pytest.fixture
def recalled(monkeypatch):
    """The keys of the work that was taken from the file, and not done again."""
    keys, kept, recall, keep = set(), set(), Checkpoint.recall, Checkpoint.keep

    def watched_recall(self, key, otherwise):
        found = recall(self, key, otherwise)
        if found is not otherwise and key not in kept:
            keys.add(key)
        return found

    monkeypatch.setattr(Checkpoint, "recall", watched_recall)
    monkeypatch.setattr(Checkpoint, "keep", lambda *x: kept.add(x[1]) or keep(*x))
    return keys


@pytest.mark.parametrize(
    ("name", "edition"),
    [
        *((name, 1) for name in ("simulate-file", "simulate-built-in", "fit-smooth")),
        *((name, 2) for name in ("simulate-file", "simulate-built-in", "simulate-python")),
        *((name, 2) for name in ("fit-weekly", "fit-python", "extinction")),
        *(
            pytest.param(name, 1, marks=pytest.mark.slow)
            for name in ("extinction", "sweep", "fit-filter", "fit-counts")
        ),
    ],
)
def test_a_checkpoint_resumes(name, edition, tmp_path, recalled):
    file = shutil.copy(STORED / f"{name}-{edition}.checkpoint", tmp_path)
    found = answer(CHECKPOINTS[name][0](checkpoint=file))
    assert recalled
    # Another processor rounds float32 otherwise, which parts a filter's paths.
    noisy = name in ("fit-filter", "fit-counts")
    then = stored_json(f"{name}-{edition}.answer")
    np.testing.assert_allclose(found, then, rtol=1e-4, atol=then[-1] / 2 if noisy else 1e-7)


@pytest.mark.parametrize("name", ["simulate-python", "fit-python"])
def test_a_checkpoint_that_cannot_tell_python_models_apart_is_refused_and_left_whole(
    name, tmp_path
):
    file = Path(shutil.copy(STORED / f"{name}-1.checkpoint", tmp_path))
    with pytest.raises(se.InputError, match="too little to tell one Python model from another"):
        CHECKPOINTS[name][0](checkpoint=file)
    assert file.read_bytes() == (STORED / file.name).read_bytes()


def test_a_checkpoint_with_each_week_matched_to_the_one_before_starts_again(tmp_path, recalled):
    file, run = shutil.copy(STORED / "fit-weekly-1.checkpoint", tmp_path), CHECKPOINTS["fit-weekly"]
    with pytest.warns(UserWarning, match="the run starts again"):
        found = answer(run[0](checkpoint=file))
    assert not recalled
    assert found == answer(run[0]()) != stored_json("fit-weekly-1.answer")


def test_a_checkpoint_is_refused_for_other_values_of_its_model(tmp_path):
    file = shutil.copy(STORED / "simulate-file-1.checkpoint", tmp_path)
    with pytest.raises(se.InputError, match="parameter beta was"):
        se.simulate(outbreak(beta=0.123), **ENSEMBLE, checkpoint=file)
