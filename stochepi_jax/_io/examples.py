"""The files that ship with the package."""

from importlib import resources
from pathlib import PurePath

from .._base.errors import known

_FOLDER = resources.files("stochepi_jax") / "examples"


def _files() -> dict[str, str]:
    names = sorted(file.name for file in _FOLDER.iterdir())
    return {PurePath(name).stem: name for name in names if name.endswith((".toml", ".csv"))}


def example_names() -> list[str]:
    return list(_files())


def example_text(name: str) -> str:
    (name,) = known(PurePath(name).stem, _files(), "example", "the package")
    return (_FOLDER / _files()[name]).read_text(encoding="utf-8")
