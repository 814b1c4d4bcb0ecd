import gc
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import pytest
from hypothesis import settings

from stochepi_jax import load_model, read_data
from stochepi_jax._cli.main import run
from stochepi_jax._cli.process import prepare_jax
from stochepi_jax._runtime import kernel_cache

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000)
    os.environ["STOCHEPI_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "compiled")
    prepare_jax()
    # One process traces each kernel once, so keeping them would only cost time.
    kernel_cache.keep_in(None)


@pytest.fixture(autouse=True, scope="module")
def room_for_kernels():
    """Each compiled kernel maps memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def stochepi(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def call(line, *more):
        status = run([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        data = json.loads(out, parse_constant=refuse) if "--json" in line and not status else None
        return SimpleNamespace(status=status, out=out, err=err, json=data)

    return call


@pytest.fixture
def cases(request, tmp_path):
    """Copies of the files in `cases/data`, in the folder where commands run."""
    return shutil.copytree(
        request.config.rootpath / "tests/cases/data", tmp_path, dirs_exist_ok=True
    )


@pytest.fixture
def read(tmp_path):
    """Read a table from text or bytes, as the file data.csv."""

    def call(content, **options):
        file = tmp_path / "data.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(file, **options)

    return call


@pytest.fixture
def load(tmp_path):
    """Load a model from text or bytes, as the file mine.toml."""

    def call(content):
        file = tmp_path / "mine.toml"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_model(file)

    return call
