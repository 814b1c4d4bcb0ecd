import gc
import json
import os
from types import SimpleNamespace

import matplotlib
import pytest
from hypothesis import settings

from stochepi_jax import load_model
from stochepi_jax._cli.main import run
from stochepi_jax._cli.process import prepare_jax
from stochepi_jax._engine import shelf

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000)
    os.environ["STOCHEPI_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "compiled")
    prepare_jax()
    # One process traces each kernel once, so keeping them would only cost time.
    shelf._folders.clear()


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
def load(tmp_path):
    """Load a model from text or bytes, as the file mine.toml."""

    def call(content):
        file = tmp_path / "mine.toml"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_model(file)

    return call
