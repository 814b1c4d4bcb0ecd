"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._core.errors import InputError


def check_destination(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Path:
    """Make sure now that the file can be written later, and return where it really lies."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of '{path}'; end it in {' or '.join(suffixes)}")
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write '{path}': it is not a file; choose another name")
        if not target.parent.is_dir():
            raise InputError(f"cannot write '{path}': its folder does not exist; create it first")
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write '{path}': {error.strerror}; choose another folder"
        ) from error
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if all goes well."""
    target = check_destination(path, suffixes)
    temporary = _beside(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write '{path}': {reason}; any earlier file is intact") from error
    finally:
        temporary.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".stochepi-{secrets.token_hex(6)}.tmp")
