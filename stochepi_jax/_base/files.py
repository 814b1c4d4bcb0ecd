"""Read a file of bounded size, and write one whole or not at all, but never over an input."""

import codecs
import contextlib
import hashlib
import itertools
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import ledger
from .errors import InputError

_OURS = b",format_version"
_PIECE = 2**20


def read_bytes(file: Path, most: int, role: str) -> bytes:
    """Read up to `most` bytes. `role` says what the file is to the user, such as "the data"."""
    try:
        with file.open("rb") as stream:
            # One read would set aside the whole limit, however small the file is.
            pieces = iter(lambda: stream.read(_PIECE), b"")
            content = b"".join(itertools.islice(pieces, most // _PIECE + 1))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read it ({reason}); check the path") from None
    if len(content) > most:
        raise InputError(f"it is larger than the limit of {most / 1e6:g} MB; make it smaller")
    # A table that we wrote ends its first line so.
    ledger.note_input(file, role, is_result=content.partition(b"\n")[0].strip().endswith(_OURS))
    return content


def unicode_in(content: bytes) -> str | None:
    """The text, if it is UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    head = content[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeError:
        return None


def check_destination(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> Path:
    """Make sure now that the file can be written later, and return where it really lies."""
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of '{path}'; end it in {' or '.join(suffixes)}")
    ledger.check_not_input(path)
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
def replacing(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> Iterator[Path]:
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


def remove_leftovers(target: Path) -> None:
    """Delete the temporary files of writes to `target` that were killed half way."""
    for file in target.parent.glob(f"{_prefix(target)}*.tmp"):
        with contextlib.suppress(OSError):
            file.unlink()


def _prefix(target: Path) -> str:
    return f".stochepi-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


def _beside(target: Path) -> Path:
    return target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}.tmp")
