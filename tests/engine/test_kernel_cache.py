"""Compiled kernels that are kept between commands."""

import dataclasses
import threading

import jax
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._base import kernels
from stochepi_jax._runtime import kernel_cache
from stochepi_jax._runtime.kernel_files import KernelFiles
from tests.support import gbm

traces = []


@kernels.compiled_quickly(static=1)
def drift_of(equations, y, p):
    traces.append(equations)
    return equations.drift(0.0, y, p)


@pytest.fixture
def in_a_new_process(tmp_path):
    """Call a function with nothing but the folder left of the kernels before it."""

    def call(function, *arguments, **named):
        kernel_cache.keep_in(KernelFiles(tmp_path))
        return function(*arguments, **named)

    traces.clear()
    yield call
    kernel_cache.keep_in(None)


def drift(model):
    return jax.device_get(drift_of(model.equations, model.start(), dict(model.parameters)))


def test_a_kept_kernel_is_not_traced_again_and_takes_new_numbers(in_a_new_process):
    models = se.models.sis(), se.models.sis(beta=0.3)
    found = [in_a_new_process(drift, model) for model in models]
    assert len(traces) == 1
    kernel_cache.keep_in(None)
    assert found == list(map(drift, models))
    assert found[0] != found[1]


def test_each_built_in_model_has_a_kernel_of_its_own(in_a_new_process, tmp_path):
    for name in se.models.__all__:
        in_a_new_process(drift, se.load_model(name))
    assert len(list(tmp_path.iterdir())) == len(se.models.__all__)


def test_a_users_function_is_never_kept(in_a_new_process, tmp_path):
    in_a_new_process(drift, gbm())
    assert not list(tmp_path.iterdir())


def test_a_flow_that_stops_at_an_empty_source_is_told_from_one_that_does_not(
    in_a_new_process, load
):
    model = load('[initial]\nS = 0\nV = 0\n[flows]\ndoses = "S -> V: 5"')
    unstopped = dataclasses.replace(model.equations, fixed_outflows=())
    y = {"S": 0.0, "V": 0.0}
    assert in_a_new_process(drift_of, model.equations, y, {})["V"] == 0
    assert in_a_new_process(drift_of, unstopped, y, {})["V"] == 5


def test_a_damaged_kernel_is_compiled_again(in_a_new_process, tmp_path):
    first = in_a_new_process(drift, se.models.sis())
    (file,) = tmp_path.iterdir()
    for _ in range(2):
        file.write_bytes(file.read_bytes()[:-1])
        assert in_a_new_process(drift, se.models.sis()) == first
        assert in_a_new_process(drift, se.models.sis()) == first


@pytest.mark.slow
def test_kept_kernels_give_the_same_paths(in_a_new_process, tmp_path):
    options = {"t_end": 0.01, "solver": "euler", "paths": 20_000, "saves": 2}
    usual = se.simulate(se.models.sis(), **options)
    for _ in range(2):
        for name, array in in_a_new_process(se.simulate, se.models.sis(), **options).arrays.items():
            np.testing.assert_array_equal(array, usual.arrays[name])
    assert len(list(tmp_path.iterdir())) >= 2


def test_kernels_loaded_ahead_serve_only_their_own_calls(in_a_new_process, tmp_path):
    models = se.models.sis(), se.models.siri()
    expected = [in_a_new_process(drift, model) for model in models]
    for model, own in [*zip(models, expected, strict=True)] * 2:
        kernel_cache.keep_in(KernelFiles(tmp_path, "simulate mine.toml"))
        assert drift(model) == own
    assert len(traces) == 2


def test_the_same_occasion_loads_its_kernels_before_they_are_asked_for(in_a_new_process, tmp_path):
    kernel_cache.keep_in(KernelFiles(tmp_path, "simulate sis"))
    first = drift(se.models.sis())
    kernel_cache.keep_in(KernelFiles(tmp_path, "simulate sis"))
    for thread in threading.enumerate():
        if thread.name.startswith("stochepi-kernels"):
            thread.join()
    (file,) = tmp_path.glob("kernel-*")
    file.unlink()
    assert drift(se.models.sis()) == first
    assert len(traces) == 1
