from collections import namedtuple

import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._runtime import export_cache
from tests.support import gbm

Program = namedtuple("Program", "equations")


def test_each_built_in_model_has_a_key_of_its_own_and_a_users_function_has_none():
    def key(model):
        return export_cache._key(Program(model.equations), ())

    keys = {key(se.load_model(name)) for name in se.models.__all__}
    assert len(keys - {None}) == len(se.models.__all__)
    assert key(gbm()) is None


@pytest.mark.slow
def test_a_kept_kernel_gives_the_same_paths(tmp_path, monkeypatch):
    def run():
        return se.simulate(se.models.sis(), t_end=0.01, solver="euler", paths=20_000, saves=2)

    usual = run()
    monkeypatch.setattr(export_cache, "_folders", [tmp_path])
    for name, array in run().arrays.items():
        np.testing.assert_array_equal(array, usual.arrays[name])
    assert len(list(tmp_path.iterdir())) == 2


def test_a_damaged_kernel_is_traced_again(tmp_path):
    file, x = tmp_path / "traced", np.float32(3)
    export_cache._fetched(file, lambda x: 2 * x, [x])
    assert export_cache._fetched(file, lambda x: 5 * x, [x]).call(x) == 6
    file.write_bytes(file.read_bytes()[:-1])
    assert export_cache._fetched(file, lambda x: 5 * x, [x]).call(x) == 15
