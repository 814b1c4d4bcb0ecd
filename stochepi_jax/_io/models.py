"""Find a model by name or in a file."""

import os
import runpy
import sys
import traceback
from pathlib import Path

from .. import models
from .._core.errors import InputError, suggest
from .._core.model import Model


def load_model(source: str | os.PathLike[str]) -> Model:
    """A built-in model by its name, or `"file.py:name"`.

    A Python file is run, so load only one that you trust. `name` is a `Model` in it, or a function
    without arguments that returns one.
    """
    text = os.fspath(source)
    if text in models.__all__:
        return getattr(models, text)()
    file, _, name = text.rpartition(":")
    if file.endswith(".py"):
        return _from_python(Path(file).expanduser(), name)
    if text.endswith(".py"):
        raise InputError(f"say which model in the file to use, as in {text}:model")
    raise InputError(f"no built-in model '{text}'; {suggest(text, models.__all__)}")


def _from_python(file: Path, name: str) -> Model:
    if not file.is_file():
        raise InputError(f"no file '{file}'; check the path")
    # As when Python runs a script, the file can import its neighbours.
    sys.path.insert(0, folder := str(file.resolve().parent))
    try:
        names = runpy.run_path(str(file), run_name=file.stem)
        found = names.get(name)
        model = found() if callable(found) else found
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(
            f"{file}{f', line {lines[-1]}' if lines else ''}: {kind}{error}"
        ) from error
    finally:
        sys.path.remove(folder)
    if name not in names:
        candidates = [key for key, value in names.items() if isinstance(value, Model)]
        raise InputError(f"no model '{name}' in {file}; {suggest(name, candidates)}")
    if not isinstance(model, Model):
        raise InputError(
            f"'{name}' in {file} is a {type(model).__name__}; name a stochepi_jax.Model"
        )
    return model
