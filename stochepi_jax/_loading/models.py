"""Find a model by name or in a file."""

import os
import runpy
import sys
import traceback
from pathlib import Path

from .. import models
from .._base import ledger
from .._base.errors import InputError, suggest
from .._io.examples import example_names
from .._language.model_file import model_of
from .._model.model import Model
from .model_files import read_model_file


def load_model(
    source: str | os.PathLike[str], covariates: str | os.PathLike[str] | None = None
) -> Model:
    """Return the model that a name or a file stands for.

    A model file is only data. A Python file is run, so load only one that you trust; `name` is a
    `Model` in it, or a function without arguments that returns one.

    Args:
        source: a built-in name, a `.toml` file, a fit saved as `.nc`, or `"file.py:name"`.
        covariates: a table to use in place of the one that a model file names.
    """
    text = os.fspath(source)
    if text.lower().endswith(".nc"):
        return _from_fit(text)
    if draft := read_model_file(text, covariates):
        return model_of(draft)
    if covariates is not None:
        raise InputError(f"covariates from a file need a .toml model, which '{text}' is not")
    if text in models.__all__:
        return getattr(models, text)()
    file, _, name = text.rpartition(":")
    if file.endswith(".py"):
        return _from_python(Path(file).expanduser(), name)
    if text.endswith(".py"):
        raise InputError(f"say which model in the file to use, as in {text}:model")
    if text in example_names():
        raise InputError(f"save that example first: stochepi example {text} > {text}.toml")
    raise InputError(f"no file or built-in model '{text}'; {suggest(text, models.__all__)}")


def _from_fit(file: str) -> Model:
    from .results import load_result

    ledger.note_input(file, "the model", is_result=True)
    result = load_result(file)
    if result.KIND != "fit":
        raise InputError(f"'{file}' holds no fit; only the result of `fit` can stand for a model")
    return result.model


def _from_python(file: Path, name: str) -> Model:
    if not file.is_file():
        raise InputError(f"no file '{file}'; check the path")
    ledger.note_input(file, "the model")
    with ledger.noting_reads("a file that the model reads"):
        names, model = _run(file, name)
    if name not in names:
        candidates = [key for key, value in names.items() if isinstance(value, Model)]
        raise InputError(f"no model '{name}' in {file}; {suggest(name, candidates)}")
    if not isinstance(model, Model):
        raise InputError(
            f"'{name}' in {file} is a {type(model).__name__}; name a stochepi_jax.Model"
        )
    return model


def _run(file: Path, name: str) -> tuple[dict[str, object], object]:
    """Run a file. Returns all its names, and the wanted one, called if it is a function."""
    # As when Python runs a script, the file can import its neighbours.
    sys.path.insert(0, folder := str(file.resolve().parent))
    try:
        names = runpy.run_path(str(file), run_name=file.stem)
        found = names.get(name)
        return names, found() if callable(found) else found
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
